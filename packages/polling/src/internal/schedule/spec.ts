// How a cadence says what it is, and what it answers after a run. It is told all that it needs in `LastRun`, so the
// library's own cadences count nothing themselves.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import type * as Schedule from "effect/Schedule"
import type { CronMatch, CronRule } from "./matches.ts"

export type AnyExit = Exit.Exit<unknown, unknown>

export type AnySchedule = Schedule.Schedule<unknown, AnyExit, unknown, unknown>

export interface CadenceSpec {
  /** The cadence and its options as text. Two cadences that would time runs differently have different labels. */
  readonly label: string
  /** The cadence for a person to read, such as `every 30s, with backoff`. */
  readonly words: string
  /** Set if every run is followed by this many milliseconds. */
  readonly constant?: number | undefined
  /** Whether a `giveUpOn` in it ends the task at this run. `backoff` asks, since it keeps failures from its base. */
  readonly givesUp?: ((run: LastRun) => boolean) | undefined
  /**
   * The delay after a run of which no more is known than how it ended, such as one on another replica. A part that
   * only the user's code can answer for is handed to `probe`.
   */
  estimate(succeeded: boolean, probe: (part: CadenceSpec) => Estimate | undefined): Estimate | undefined
  /** Sets the cadence up for one task, and enters into `traits` what the task must know of it. */
  start(traits: Traits): Effect.Effect<Step, never, unknown>
}

export type Estimate =
  /** `fixed`: neither a result nor earlier runs could make the delay longer. */
  { readonly delay: number; readonly fixed: boolean } | "cron"

/** Says what follows a run. It answers at once where it can, and gives an Effect only for the user's own. */
export type Step = (run: LastRun) => Next | Effect.Effect<Next, unknown, unknown>

/** Milliseconds after the end of the last run, a match of a cron, the rest of a backlog, or the end of the task. */
export type Next = number | CronMatch | "at once" | End

/** The schedule has no more runs, or a `giveUpOn` has ended it. */
export type End = "end" | "give up"

export const isEnd = (next: Next): next is End => next === "end" || next === "give up"

/** What a cadence is told. The counts are those of `Failing` in `progress.ts`. */
export interface LastRun {
  readonly exit: AnyExit
  /** On the monotonic clock. `anchor` is tick zero of a fixed rate. */
  readonly startedAt: number
  readonly endedAt: number
  readonly anchor: number
  /** By the wall clock. A cron answers with its first match after `doneUntil`. */
  readonly endedAtWall: number
  readonly doneUntil: number
  readonly failuresInARow: number
  readonly retriesUsed: number
  readonly backoffStep: number
  /** From 0 to 1, for jitter. */
  readonly chance: number
  /** Set by a `backoff` that has already put this run to `givesUp`. */
  readonly passedGiveUp?: true
  readonly remarks: Remarks
}

/** What cadences say beside their answer. It holds also if a Schedule around them changes the delay, or never answers. */
interface Remarks {
  /** A `backoff` retries the run. */
  willRetry?: true
  /** A `backoff` has made as many retries as its `times` allow. Another one around it or in it may still retry. */
  timesUsedUp?: true
  /** The milliseconds that the error has asked for, through `retryAfter`. */
  askedWait?: number
  /** One of Effect's Schedules has had a say, so the wait after a failure may be meant as a backoff. */
  byForeignSchedule?: true
  /** Such a Schedule has put a cron's run off, so that run is no longer aimed at its match. */
  delayedPastMatch?: true
  warnings?: Array<string>
}

export const warn = ({ remarks }: LastRun, warning: string): void => void (remarks.warnings ??= []).push(warning)

const unknownTo = (exit: AnyExit, field: "value" | "cause"): AnyExit =>
  Object.create(exit, {
    [field]: {
      get(): never {
        throw new Error("The result of this run is not known")
      }
    }
  })

/** Runs that were made elsewhere. Reading the value or the cause throws, so that no callback gets a made-up one. */
export const UNKNOWN_SUCCESS: AnyExit = unknownTo(Exit.void, "value")
export const UNKNOWN_FAILURE: AnyExit = unknownTo(Exit.die(undefined), "cause")

export const isKnown = (exit: AnyExit): boolean => exit !== UNKNOWN_SUCCESS && exit !== UNKNOWN_FAILURE

export const hasResult = (exit: AnyExit): exit is Exit.Success<unknown, unknown> =>
  exit._tag === "Success" && isKnown(exit)

/** The typed error of a failed run, in an Option. A defect has none. */
export const errorOf = ({ exit }: LastRun): Option.Option<unknown> =>
  exit._tag === "Failure" && isKnown(exit) ? Cause.findErrorOption(exit.cause) : Option.none()

/** A first run, of no length, that has ended at this time of the wall clock. It is for asking a spare copy of a schedule. */
export const sampleRun = (exit: AnyExit, endedAtWall: number): LastRun => {
  const counts = { failuresInARow: 1, retriesUsed: 0, backoffStep: 0, chance: 1 }
  return { exit, startedAt: 0, endedAt: 0, anchor: 0, endedAtWall, doneUntil: endedAtWall, ...counts, remarks: {} }
}

export const isComputed = (next: ReturnType<Step>): next is Effect.Effect<Next, unknown, unknown> =>
  typeof next === "object" && Effect.isEffect(next)

export const asEffect = (next: () => ReturnType<Step>): Effect.Effect<Next, unknown, unknown> =>
  Effect.suspend(() => {
    const answer = next()
    return isComputed(answer) ? answer : Effect.succeed(answer)
  })

/** The milliseconds from the end of `run` to `next`. */
export const delayOf = (next: Exclude<Next, End>, run: LastRun): number =>
  typeof next === "number" ? next : next === "at once" ? 0 : Math.max(0, next.at - run.endedAtWall)

/** `spec`, which has `warning` for the log as it is set up. */
export const withWarning = (spec: CadenceSpec, warning: string | undefined): CadenceSpec =>
  warning === undefined
    ? spec
    : {
        label: spec.label,
        words: spec.words,
        givesUp: spec.givesUp,
        estimate: (succeeded, probe) => spec.estimate(succeeded, probe),
        start: (traits) => Effect.suspend(() => (traits.warn(warning), spec.start(traits)))
      }

/** What a task must know about its schedule. Each cadence in the schedule fills in its part as it is set up. */
export class Traits {
  /** The services of the schedule. */
  readonly context: Context.Context<never>
  crons: ReadonlyArray<CronRule> = NO_CRONS
  /** Another Schedule beside the crons calls for runs too, so the first run does not wait for a match. */
  runsBetweenMatches: boolean = false
  /** That of a `fixedRate`. */
  period: number | undefined = undefined
  backsOff: boolean = false
  jitters: boolean = false
  /** The test of a `drain`. */
  hasMore: ((exit: AnyExit) => boolean) | undefined = undefined
  /** The labels of the cadences inside Effect's Schedules, which the schedule's own label does not show. */
  hiddenLabels: string = ""
  /** The delay that stays when the user's code gives none that is of use. */
  lastGoodDelay: number | undefined = undefined
  /** Whoever has set the schedule up logs these. */
  private warnings: Array<string> | undefined = undefined

  constructor(context: Context.Context<never>) {
    this.context = context
  }

  /** Whether only a match calls for a run, so that a start or a change of schedule waits for one. */
  get waitsForMatch(): boolean {
    return this.crons.length > 0 && !this.runsBetweenMatches
  }

  warn(warning: string): void {
    ;(this.warnings ??= []).push(warning)
  }

  takeWarnings(): ReadonlyArray<string> | undefined {
    const { warnings } = this
    if (warnings !== undefined) this.warnings = undefined
    return warnings
  }
}

const NO_CRONS: ReadonlyArray<CronRule> = []
