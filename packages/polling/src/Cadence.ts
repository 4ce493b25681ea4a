/**
 * Schedules for polling. Their input is a run's `Exit`, and their output is the delay that they chose.
 *
 * They are ordinary Schedules, so Effect's combinators work on them, and one value given to two tasks shares no
 * state. A bad written interval is an `InvalidInterval` defect when the task is made.
 */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Pull from "effect/Pull"
import * as Random from "effect/Random"
import * as Ref from "effect/Ref"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import { readInterval } from "./internal/options/interval.ts"
import { constantDelays, CurrentTiming, refuse, warnKept, written } from "./internal/time/stepper.ts"
import { untilNextTick } from "./internal/time/ticks.ts"
import { timersOf } from "./internal/time/timers.ts"
import { InvalidInterval } from "./PollingError.ts"

/**
 * A Schedule that is given the `Exit` of each run.
 */
export type Cadence<A = unknown, E = unknown, R = never, ScheduleError = never> = Schedule.Schedule<
  Duration.Duration,
  Exit.Exit<A, E>,
  ScheduleError,
  R
>

/**
 * A duration, which means {@link fixedDelay}, or any Schedule that takes a run's `Exit`.
 */
export type Input<A = unknown, E = unknown, R = never, ScheduleError = unknown> =
  | Duration.Input
  | Schedule.Schedule<unknown, Exit.Exit<A, E>, ScheduleError, R>

/**
 * The first value of a computed interval, and its limits.
 */
export interface Bounds {
  /** The interval until a good one has been computed. */
  readonly initial: Duration.Input
  /** Shorter intervals are raised to this. Set it whenever the interval comes from outside. */
  readonly min?: Duration.Input | undefined
  /** Longer intervals are lowered to this. */
  readonly max?: Duration.Input | undefined
}

type Step = [Duration.Duration, Duration.Duration]

const after = (delay: Duration.Input): Step => {
  const duration = Duration.fromInputUnsafe(delay)
  return [duration, duration]
}

/**
 * The next run begins `delay` after this one ends. A plain duration as `schedule` means the same.
 */
export const fixedDelay = (delay: Duration.Input): Schedule.Schedule<Duration.Duration> => {
  const steps = Effect.map(
    Effect.suspend(() => written("fixedDelay", delay)),
    (millis) => () => Effect.succeed(after(millis))
  )
  const schedule = Schedule.fromStep(steps)
  constantDelays.set(schedule, { delay })
  return schedule
}

/**
 * Runs begin on the multiples of `period`, counted from the start of the first run by the monotonic clock. Ticks that
 * pass during a run are skipped, never made up.
 *
 * ```text
 * fixedRate(100)   0    100   200   300   400
 * a run of 250 ms  ██████████████···█████████
 * ```
 *
 * To keep replicas apart use {@link spread}. `Schedule.jittered` would wake the task before its tick, and then again
 * on it.
 */
export const fixedRate = (period: Duration.Input): Schedule.Schedule<Duration.Duration> =>
  Schedule.fromStep(
    Effect.gen(function* () {
      const millis = yield* written("fixedRate", period)
      const timing = yield* CurrentTiming
      // Outside a task, as in `Effect.repeat`, ticks count from when the schedule is set up.
      const timers = timersOf(yield* Clock.Clock)
      const setUpAt = timers.monotonic()
      return () =>
        Effect.sync(() => {
          if (timing !== undefined) {
            return after(untilNextTick(millis, timing.startedAt - timing.origin, timing.endedAt - timing.origin))
          }
          const elapsed = timers.monotonic() - setUpAt
          return after(untilNextTick(millis, elapsed, elapsed))
        })
    })
  )

/** The cadence behind `dynamic` and `selfUpdating`. `ask` gives `keep` to leave the interval as it is. */
const computed = <In, R>(
  label: string,
  bounds: Bounds,
  ask: (input: In) => Effect.Effect<unknown, unknown, R>
): Schedule.Schedule<Duration.Duration, In, never, R> =>
  Schedule.fromStep(
    Effect.gen(function* () {
      const min = bounds.min === undefined ? 0 : yield* written(`${label} min`, bounds.min)
      const max = bounds.max === undefined ? Infinity : yield* written(`${label} max`, bounds.max)
      if (max < min) {
        const suggestion = min === Infinity ? "Infinity" : `${min} millis`
        yield* refuse(
          new InvalidInterval({ option: `${label} max`, value: bounds.max, reason: "is below min", suggestion })
        )
      }
      const clamp = (millis: number): number => Math.min(max, Math.max(min, millis))
      const interval = yield* Ref.make(clamp(yield* written(`${label} initial`, bounds.initial)))
      const update = (value: unknown): Effect.Effect<void, InvalidInterval> => {
        if (value === keep) return Effect.void
        const millis = readInterval(`${label} interval`, value)
        return typeof millis === "number" ? Ref.set(interval, clamp(millis)) : Effect.fail(millis)
      }
      return (_now: number, input: In) =>
        Effect.suspend(() => ask(input)).pipe(
          Effect.flatMap(update),
          Effect.catchCause((cause) => Effect.flatMap(Ref.get(interval), (kept) => warnKept(cause, kept))),
          Effect.andThen(Effect.map(Ref.get(interval), after))
        )
    })
  )

const keep = Symbol("keep")

/**
 * Asks the Effect `next` for the interval after every run. If it fails or gives no valid interval, the last good one
 * stays and a warning is logged. A stop does not wait for it.
 *
 * @example
 * ```ts
 * import { Config } from "effect"
 * import { Cadence } from "effect-polling"
 *
 * const schedule = Cadence.dynamic({ initial: "30 seconds", next: Config.Duration("POLL_EVERY"), min: "1 second" })
 * ```
 */
export const dynamic = <R = never>(
  options: Bounds & { readonly next: Effect.Effect<Duration.Input, unknown, R> }
): Schedule.Schedule<Duration.Duration, unknown, never, Exclude<R, Scope.Scope>> =>
  computed("dynamic", options, () => Effect.scoped(options.next))

/**
 * Each run sets the next interval: it is what the run returned, or `next` of that. `undefined` and a failed run keep
 * the interval. An invalid one keeps it too, with a warning.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Cadence, PollingTask } from "effect-polling"
 *
 * const Settings = PollingTask.layer(Effect.succeed({ everySeconds: 5 }), {
 *   schedule: Cadence.selfUpdating({ initial: "10 seconds", next: (settings) => settings.everySeconds * 1000 })
 * })
 * ```
 */
export const selfUpdating: {
  <A>(options: Bounds & { readonly next: (result: A) => Duration.Input | undefined }): Cadence<A>
  (options: Bounds & { readonly next?: undefined }): Cadence<Duration.Input | undefined>
} = <A>(options: Bounds & { readonly next?: ((result: A) => Duration.Input | undefined) | undefined }): Cadence<A> =>
  computed("selfUpdating", options, (exit: Exit.Exit<A, unknown>) => {
    if (exit._tag === "Failure") return Effect.succeed(keep)
    const value = options.next === undefined ? exit.value : options.next(exit.value)
    return Effect.succeed(value === undefined ? keep : value)
  })

type Stepping<A, E, R, X> = (now: number, exit: Exit.Exit<A, E>) => Pull.Pull<Step, X, Duration.Duration, R>

/** The steps of a duration or of any Schedule, with the delay as their output. */
const stepsOf = <A, E, R, X>(input: Input<A, E, R, X>): Effect.Effect<Stepping<A, E, R, X>, never, R> =>
  Effect.map(
    // The cast is safe: `isSchedule` only loses the type parameters.
    Schedule.toStep((Schedule.isSchedule(input) ? input : fixedDelay(input)) as Cadence<A, E, R, X>),
    (step) => (now, exit) =>
      Pull.matchEffect(step(now, exit), {
        onSuccess: ([, delay]) => Effect.succeed(after(delay)),
        onDone: () => Cause.done(Duration.zero),
        onFailure: Effect.failCause
      })
  )

/**
 * Follows `base` after a success and `policy` after a failure. A success starts `policy` afresh. When either ends, the
 * task ends.
 *
 * @example
 * ```ts
 * import { Schedule } from "effect"
 * import { Cadence } from "effect-polling"
 *
 * const schedule = Cadence.backoff(
 *   "30 seconds",
 *   Schedule.min([Schedule.exponential("1 second"), Schedule.spaced("5 minutes")])
 * )
 * ```
 */
export const backoff = <A = unknown, E = unknown, R1 = never, R2 = never, X1 = never, X2 = never>(
  base: Input<A, E, R1, X1>,
  policy: Schedule.Schedule<unknown, Exit.Exit<A, E>, X2, R2>
): Cadence<A, NoInfer<E>, R1 | R2, Pull.ExcludeDone<X1 | X2>> =>
  Schedule.fromStep(
    Effect.gen(function* () {
      const onSuccess = yield* stepsOf(base)
      // Set up once now, so that a bad interval in it shows before the first failure does.
      yield* stepsOf(policy)
      let onFailure: Stepping<A, E, R2, X2> | undefined
      const step: Stepping<A, E, R1 | R2, X1 | X2> = (now, exit) => {
        if (exit._tag === "Success") {
          onFailure = undefined
          return onSuccess(now, exit)
        }
        return onFailure?.(now, exit) ?? Effect.flatMap(stepsOf(policy), (fresh) => (onFailure = fresh)(now, exit))
      }
      return step
    })
  )

/**
 * Follows `base` until a run's result passes `predicate`. Then the task ends, and `PollingTask.join` gives that result.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Cadence, PollingTask } from "effect-polling"
 *
 * const finishedJob = PollingTask.make(Effect.succeed({ done: true }), {
 *   schedule: Cadence.until("2 seconds", (job) => job.done)
 * }).pipe(Effect.flatMap(PollingTask.join), Effect.scoped)
 * ```
 */
export const until = <A, E = unknown, R = never, X = never>(
  base: Input<A, E, R, X>,
  predicate: (result: A) => boolean
): Cadence<A, NoInfer<E>, R, Pull.ExcludeDone<X>> =>
  Schedule.fromStep(
    Effect.map(
      stepsOf(base),
      (step): Stepping<A, E, R, X> =>
        (now, exit) =>
          exit._tag === "Success" && predicate(exit.value) ? Cause.done(Duration.zero) : step(now, exit)
    )
  )

/**
 * A random duration below `max`, from Effect's `Random`. As `initialDelay` it keeps replicas from polling in step.
 */
export const spread = (max: Duration.Input): Effect.Effect<Duration.Duration> => {
  const read = readInterval("spread", max)
  const millis =
    read === Infinity
      ? new InvalidInterval({ option: "spread", value: max, reason: "is infinite", suggestion: "30 seconds" })
      : read
  if (typeof millis !== "number") return Effect.die(millis)
  return Effect.map(Random.next, (random) => Duration.millis(Math.floor(random * millis)))
}
