// ConcurrencyLimit the `schedule` option into what one task steps through.
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { InvalidInterval } from "../../PollingError.ts"
import { readInterval, requireInterval } from "../options/interval.ts"
import type { AnyExit, Task } from "../task/state.ts"

export type AnySchedule = Schedule.Schedule<unknown, AnyExit, unknown, unknown>

/** What a task and its cadences tell each other, through any Schedule combinators that stand between them. */
export interface Timing {
  /** The start of the first run under this schedule. Like the next two, in milliseconds on the monotonic clock. */
  origin: number
  startedAt: number
  endedAt: number
  /** A cadence's bad option. `Schedule.toStep` would hold the defect back until the first run had ended. */
  invalid: InvalidInterval | undefined
}

export const CurrentTiming: Context.Reference<Timing | undefined> = Context.Reference<Timing | undefined>(
  "effect-polling/Timing",
  { defaultValue: () => undefined }
)

/** Tells the cadences of the task's last run, and gives that run's end by the wall clock: the `now` of the next step. */
export const noteLastRun = (task: Task, timing: Timing): number => {
  if (Number.isNaN(timing.origin)) timing.origin = task.startedAt
  timing.startedAt = task.startedAt
  timing.endedAt = task.endedAt
  return task.timers.clock.currentTimeMillisUnsafe() - task.timers.since(task.endedAt)
}

/** A Schedule in use by one task. */
export interface Stepper {
  readonly step: (now: number, exit: AnyExit) => Effect.Effect<[unknown, Duration.Duration], unknown, unknown>
  readonly context: Context.Context<never>
  readonly timing: Timing
  lastGood: number | undefined
}

/** A number is a constant delay in milliseconds, for which no Schedule need be stepped. */
export type TaskSchedule = number | Stepper

export declare namespace TaskSchedule {
  type Adapter = (schedule: AnySchedule) => AnySchedule
}

/** The delay, as it was written, of each Schedule from `Cadence.fixedDelay`. */
export const constantDelays: WeakMap<object, { readonly delay: unknown }> = new WeakMap()

/** Dies with `InvalidInterval` if the schedule holds a bad interval. */
export const setUpSchedule = (
  input: unknown,
  context: Context.Context<never>,
  adapt: TaskSchedule.Adapter | undefined
): Effect.Effect<TaskSchedule> =>
  Effect.suspend((): Effect.Effect<TaskSchedule> => {
    const constant = Schedule.isSchedule(input) ? constantDelays.get(input) : { delay: input }
    // The cast is safe: the public signatures tie a schedule's input to the task's Exit.
    if (constant === undefined) return stepSchedule(adapt?.(input as AnySchedule) ?? (input as AnySchedule), context)
    const millis = requireInterval("schedule", constant.delay)
    return adapt === undefined ? Effect.succeed(millis) : stepSchedule(adapt(Schedule.spaced(millis)), context)
  })

const stepSchedule = (schedule: AnySchedule, services: Context.Context<never>): Effect.Effect<Stepper> => {
  const timing: Timing = { origin: NaN, startedAt: NaN, endedAt: NaN, invalid: undefined }
  const context = Context.add(services, CurrentTiming, timing)
  // The cast is safe: the public signatures make the caller provide the schedule's services.
  return Effect.flatMap(Effect.setContext(Schedule.toStep(schedule), context as Context.Context<unknown>), (step) =>
    timing.invalid === undefined
      ? Effect.succeed({ step, context, timing, lastGood: undefined })
      : Effect.die(timing.invalid)
  )
}

/** Reads a cadence's written interval while the cadence is set up. A bad one is a defect, and `make` hears of it. */
export const written = (option: string, value: unknown): Effect.Effect<number> => {
  const millis = readInterval(option, value)
  return typeof millis === "number" ? Effect.succeed(millis) : refuse(millis)
}

export const refuse = (invalid: InvalidInterval): Effect.Effect<never> =>
  CurrentTiming.use((timing) => {
    if (timing !== undefined) timing.invalid ??= invalid
    return Effect.die(invalid)
  })

/** Warns of a computed interval that is of no use, given as an `InvalidInterval` or the `Cause` of its failure. */
export const warnKept = (problem: unknown, kept: number): Effect.Effect<void> =>
  Effect.logWarning(`Polling interval not usable; keeping ${Duration.format(Duration.millis(kept))}`, problem)
