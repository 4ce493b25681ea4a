// How a cadence says what it is. The loop and the cluster know a schedule only through its `Description`.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Schedule from "effect/Schedule"
import type { Calendar } from "./cron/calendar.ts"

export type AnyExit = Exit.Exit<unknown, unknown>

export type AnySchedule = Schedule.Schedule<unknown, AnyExit, unknown, unknown>

export interface Description {
  /** The cadence and its options as text. Two cadences that would time runs differently have different labels. */
  readonly label: string
  /** The cadence for a person to read, such as `every 30s, with backoff`. */
  readonly words: string
  /** Set if every run is followed by this many milliseconds, so that there is nothing to step. */
  readonly constant?: number | undefined
  /** Whether a `giveUpOn` in it ends the task at this run. `backoff` asks, since it keeps failures from its base. */
  readonly givesUp?: ((run: LastRun) => boolean) | undefined
  /**
   * The delay after a run of which no more is known than how it ended, such as one on another replica. A part that
   * only the user's code can answer for is handed to `probe`.
   */
  estimate(succeeded: boolean, probe: (part: Description) => Estimate | undefined): Estimate | undefined
  /** Sets the cadence up for one task. */
  start(timing: Timing): Effect.Effect<Step, never, unknown>
}

export type Estimate =
  /** `fixed`: neither a result nor earlier runs could make the delay longer. */
  | { readonly delay: number; readonly fixed: boolean }
  /** The next match of the cron in `Timing`. */
  | "cron"

/** Decides what follows a run. It answers at once where it can, and gives an Effect only for the user's own. */
export type Step = (run: LastRun, timing: Timing) => Next | Effect.Effect<Next, unknown, unknown>

/** Milliseconds after the end of the last run, a match of a cron, another run at once, or the end of the task. */
export type Next = number | Appointment | "at once" | "end"

export interface LastRun {
  readonly exit: AnyExit
  /** On the monotonic clock. */
  readonly startedAt: number
  readonly endedAt: number
  /** Its end by the wall clock. */
  readonly endedAtWall: number
  /** This run among them. Left out, a failed run is taken for the first. */
  readonly failuresInARow?: number | undefined
}

/** A good run of which only the time is known. Reading its result throws, so that no callback gets a made-up one. */
export const WITHOUT_RESULT: AnyExit = Object.create(Exit.void, {
  value: {
    get(): never {
      throw new Error("The result of this run is not known")
    }
  }
})

export const hasResult = (exit: AnyExit): exit is Exit.Success<unknown, unknown> =>
  exit._tag === "Success" && exit !== WITHOUT_RESULT

/** A run that is aimed at the wall clock. */
export interface Appointment {
  readonly match: number
  /** The match and its jitter. */
  readonly at: number
  /** Asked when the run could begin, at `now`. Gives the appointment that holds: a later one if this was missed. */
  confirm(now: number, timing: Timing): Appointment
}

export interface CronTimes {
  readonly calendar: Calendar
  /** The appointment for the first match after `instant`. */
  after(instant: number, timing: Timing): Appointment
}

/** What a cadence has for the log: a match that will have no further run, or a warning in words. */
export type Notice = { readonly lost: "given up" | "skipped"; readonly match: number; readonly why: string } | string

/** What all the cadences in one task's schedule share. */
export class Timing {
  /** The services of the schedule. */
  readonly context: Context.Context<never>
  /** The start of the first run under this schedule, on the monotonic clock. */
  origin: number = NaN
  /** The crons in the schedule. Each adds itself as it is set up. */
  crons: ReadonlyArray<CronTimes> | undefined = undefined
  /** No match up to this time of the wall clock is run, or run again. */
  settledUntil: number | undefined = undefined
  /** The match that the task is working on, through its retries and its backlog. */
  match: number | undefined = undefined
  /** What the last step made of a failed run: a wait for a retry, a foreign wait that may be one, or the end. */
  afterFailure: "retry" | "foreign wait" | "given up" | undefined = undefined
  /** The delay that stays when the schedule gives none that is of use. */
  lastGood: number | undefined = undefined

  // Most tasks never have these, and so do not pay for them.

  /** Set by `drain`. */
  declare hasMore: ((exit: AnyExit) => boolean) | undefined
  /** Set by `fixedRate`. */
  declare hasTicks: boolean | undefined
  /** Another Schedule beside the crons calls for runs too, so the first does not wait for a match. */
  declare runsFirst: boolean | undefined
  /** The task has taken its failures in a row over from another, so a `backoff` goes on from their number. */
  declare carriesOn: boolean | undefined
  /** A match that awaited its retry under the replaced schedule, until this one has said whether it retries too. */
  declare takenOver: number | undefined
  /** What a `backoff` would have made of its base's answer. It is for the delay that is kept when none comes in time. */
  declare whenCutOff: ((next: Next) => Next) | undefined
  /** What `settledUntil` was before the wall clock went far back. */
  declare settledBefore: number | undefined
  /** Whoever steps the schedule logs these. */
  declare notices: Array<Notice> | undefined

  constructor(context: Context.Context<never>) {
    this.context = context
  }

  /** The earliest match after `instant`, if the schedule has a cron. */
  firstAppointment(instant: number): Appointment | undefined {
    return this.crons?.map((cron) => cron.after(instant, this)).reduce((a, b) => (b.at < a.at ? b : a))
  }

  say(notice: Notice): void {
    ;(this.notices ??= []).push(notice)
  }

  /** The match whose run has failed, while a retry of it is awaited. */
  get matchToRetry(): number | undefined {
    return this.afterFailure === "retry" ? this.match : undefined
  }
}

export const isComputed = (next: ReturnType<Step>): next is Effect.Effect<Next, unknown, unknown> =>
  typeof next === "object" && Effect.isEffect(next)

export const asEffect = (next: () => ReturnType<Step>): Effect.Effect<Next, unknown, unknown> =>
  Effect.suspend(() => {
    const answer = next()
    return isComputed(answer) ? answer : Effect.succeed(answer)
  })

export const mapAnswer = (answer: ReturnType<Step>, f: (next: Next) => Next): ReturnType<Step> =>
  isComputed(answer) ? Effect.map(answer, f) : f(answer)

/** The milliseconds from the end of `run` to `next`. */
export const delayOf = (next: Exclude<Next, "end">, run: LastRun): number =>
  typeof next === "number" ? next : next === "at once" ? 0 : Math.max(0, next.at - run.endedAtWall)

/** `description`, which has `warning` for the log as it is set up. */
export const withWarning = (description: Description, warning: string | undefined): Description =>
  warning === undefined
    ? description
    : {
        label: description.label,
        words: description.words,
        givesUp: description.givesUp,
        estimate: (succeeded, probe) => description.estimate(succeeded, probe),
        start: (timing) => Effect.suspend(() => (timing.say(warning), description.start(timing)))
      }
