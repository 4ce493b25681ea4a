// How a cadence says what it is. The loop and the cluster know a schedule only through its `Description`.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Schedule from "effect/Schedule"
import type { Calendar } from "./calendar.ts"

export type AnyExit = Exit.Exit<unknown, unknown>

export type AnySchedule = Schedule.Schedule<unknown, AnyExit, unknown, unknown>

export interface Description {
  /** The cadence and its options as text. Two cadences that would time runs differently have different labels. */
  readonly label: string
  /** Set if every run is followed by this many milliseconds, so that there is nothing to step. */
  readonly constant?: number | undefined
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
}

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

/** What all the cadences in one task's schedule share. */
export class Timing {
  /** The services of the schedule. */
  readonly context: Context.Context<never>
  /** The start of the first run under this schedule, on the monotonic clock. */
  origin: number = NaN
  /** The crons that the first run waits for. Each adds itself as it is set up. */
  crons: ReadonlyArray<CronTimes> | undefined = undefined
  /** No match up to this time of the wall clock is run, or run again. */
  settledUntil: number | undefined = undefined
  /** The match that the task is working on, through its retries and its backlog. */
  match: number | undefined = undefined

  constructor(context: Context.Context<never>) {
    this.context = context
  }

  /** The earliest match after `instant`, if the schedule has a cron. */
  firstAppointment(instant: number): Appointment | undefined {
    return this.crons?.map((cron) => cron.after(instant, this)).reduce((a, b) => (b.at < a.at ? b : a))
  }
}

export const isComputed = (next: ReturnType<Step>): next is Effect.Effect<Next, unknown, unknown> =>
  typeof next === "object" && Effect.isEffect(next)

export const asEffect = (next: () => ReturnType<Step>): Effect.Effect<Next, unknown, unknown> =>
  Effect.suspend(() => {
    const answer = next()
    return isComputed(answer) ? answer : Effect.succeed(answer)
  })

/** The milliseconds from the end of `run` to `next`. */
export const delayOf = (next: Exclude<Next, "end">, run: LastRun): number =>
  typeof next === "number" ? next : next === "at once" ? 0 : Math.max(0, next.at - run.endedAtWall)
