/**
 * Schedules for tasks. Their input is a run's `Exit`, and their output is the delay that they chose.
 *
 * They are ordinary Schedules, so Effect's combinators work on them. You can give one to several tasks, which then
 * share no state. An invalid interval among their arguments is an `InvalidInterval` defect when the task starts.
 */
import type * as Cron from "effect/Cron"
import type * as DateTime from "effect/DateTime"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { dual, identity } from "effect/Function"
import type * as Pull from "effect/Pull"
import * as Random from "effect/Random"
import * as Result from "effect/Result"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import { readInterval, requireInterval } from "./internal/options/interval.ts"
import { requireFunction } from "./internal/options/require.ts"
import { unknownOptions } from "./internal/options/unknown.ts"
import { Backoff } from "./internal/schedule/cadences/backoff.ts"
import * as combinators from "./internal/schedule/cadences/combinators.ts"
import * as computed from "./internal/schedule/cadences/computed.ts"
import * as internalCron from "./internal/schedule/cadences/cron.ts"
import { exponential } from "./internal/schedule/cadences/exponential.ts"
import * as fixed from "./internal/schedule/cadences/fixed.ts"
import { readScheduleText } from "./internal/schedule/cron/scheduleText.ts"
import { withWarning } from "./internal/schedule/spec.ts"
import { describe, toSchedule } from "./internal/schedule/schedules.ts"
import { InvalidInterval, type InvalidOption } from "./PollingError.ts"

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
  /** Shorter intervals are raised to this, and negative ones too. Set it whenever the interval comes from outside. */
  readonly min?: Duration.Input | undefined
  /** Longer intervals are lowered to this. */
  readonly max?: Duration.Input | undefined
}

/**
 * How long {@link backoff} waits after each failure.
 */
export interface BackoffOptions<in E = unknown> {
  /** The wait after the first failure. */
  readonly initial: Duration.Input
  /** The longest wait. */
  readonly max: Duration.Input
  /** What each wait is multiplied by to give the next. The default is 2. */
  readonly factor?: number | undefined
  /** Makes each wait a random time between half of it and all of it. */
  readonly jitter?: boolean | undefined
  /**
   * The most retries in a row. Under a cron, each match has this many. When they are used up, the task waits for the
   * next run of its base schedule.
   */
  readonly times?: number | undefined
  /**
   * Gives the wait that an error asks for, or `undefined` to use the computed wait. Such a wait is obeyed even if it is
   * longer than `max`, lasts past a cron's next match, or the schedule is replaced meanwhile.
   */
  readonly retryAfter?: ((error: E) => Duration.Input | undefined) | undefined
}

/**
 * The options of {@link cron}.
 */
export interface CronOptions {
  /** Such as `"Europe/Paris"` or `"UTC"`. The default is the zone of the `Cron`, or else that of the machine. */
  readonly timeZone?: string | DateTime.TimeZone | undefined
  /** Delays each run by a random time below this, and never past the next match. */
  readonly jitter?: Duration.Input | undefined
  /**
   * Skips a match whose run would begin more than this late, and logs a warning. By default the latest match always
   * runs, however late.
   */
  readonly skipIfLate?: Duration.Input | undefined
}

/**
 * What a callback's parameter is taken for where TypeScript cannot infer it, as before `.pipe` or in an object that
 * has the task too. The compiler's error prints it, and so names the cures.
 * An overload with the plain type follows each that has it, for callers who are generic themselves.
 */
// oxlint-disable-next-line no-empty-object-type
interface GiveThisParameterItsType<_Or> {}

type Inferred<A> = unknown extends A
  ? GiveThisParameterItsType<"or use PollingGroup.entry for { task, schedule }, or nest the cadences of a pipe">
  : A

/** Such a policy takes the type of its error from the task beside it. Any other must not, or it would fix that type. */
type WithRetryAfter<E> = BackoffOptions<E> & { readonly retryAfter: unknown }

/** Checks a function of the user's. The cast is safe: the public signatures tie it to the task's result. */
const ofResult = <A>(option: string, f: (result: A) => unknown): ((result: unknown) => unknown) => {
  requireFunction(option, f)
  return f as (result: unknown) => unknown
}

// `backoff`, `drain` and `until` have a data-last form for the sake of inference too: TypeScript then checks a call of
// theirs after the task beside it, so their callback knows the result of a task such as `({ signal }) => …`.
const beginsWithSchedule = (args: IArguments): boolean => args.length > 1 || typeof args[0] !== "function"

/**
 * The next run begins `delay` after this one ends. A plain duration as `schedule` means the same.
 */
export const fixedDelay = (delay: Duration.Input): Schedule.Schedule<Duration.Duration> =>
  toSchedule((option) => fixed.fixedDelay(requireInterval(option, delay)))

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
  toSchedule(() => fixed.fixedRate(requireInterval("fixedRate", period)))

/**
 * Runs at the times that `expression` matches, by the wall clock.
 *
 * - The first run is at the first match. Each match runs once and never early, however the clock is set.
 * - If several matches pass while the task cannot run, it runs once for the latest, and reports the others as missed.
 * - After the machine wakes from a suspend, the task notices within a minute.
 * - When the clocks go back, a fixed hour runs once, and `*` as the hour runs through the repeated hour. When they go
 *   forward, a time that is skipped runs once, after the change.
 *
 * An expression that cannot be read or never matches is a defect when the task starts. So is an unknown zone.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Cadence, PollingTask } from "effect-polling"
 *
 * const Report = PollingTask.layer(Effect.log("report"), {
 *   schedule: Cadence.cron("0 3 * * *", { timeZone: "Europe/Paris", jitter: "5 minutes" })
 * })
 * ```
 */
export const cron = (expression: string | Cron.Cron, options: CronOptions = {}): Schedule.Schedule<Duration.Duration> =>
  toSchedule(() => internalCron.cron(expression, options))

/**
 * Asks `next`, an Effect or a function, for the interval after every run. If it fails or gives no valid interval, the
 * last good one stays and a warning is logged. A stop does not wait for it.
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
  options: Bounds & {
    readonly next: Effect.Effect<Duration.Input, unknown, R> | (() => Duration.Input | PromiseLike<Duration.Input>)
  }
): Schedule.Schedule<Duration.Duration, unknown, never, Exclude<R, Scope.Scope>> =>
  toSchedule(() => computed.dynamic(options, options.next))

/**
 * Lets each run set the next interval. The interval is what `next` gives for the run's result, or without `next` the
 * result itself.
 *
 * The last interval stays after `undefined` or a failed run, and with a warning after an invalid interval. If it is
 * zero, a failed run waits for `initial` instead. To work off a backlog, use {@link drain}.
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
  // No call matches this. TypeScript types a call to a function that has such a signature last, and so knows `A` by then
  // even if it comes from another callback, as in `PollingPromise.start`.
  <A>(first: never, second: never): (result: A) => never
  <A>(options: Bounds & { readonly next: (result: Inferred<A>) => Duration.Input | undefined }): Cadence<A>
  <A>(options: Bounds & { readonly next: (result: A) => Duration.Input | undefined }): Cadence<A>
  (options: Bounds & { readonly next?: undefined }): Cadence<Duration.Input | undefined>
} = (options: Bounds & { readonly next?: ((result: never) => unknown) | undefined }) =>
  // The cast is for the signature that no call matches.
  toSchedule(() => computed.selfUpdating(options, ofResult("selfUpdating next", options.next ?? identity))) as never

/**
 * Follows `base` after a success, and retries by `policy` after a failure. `policy` is a set of options, or any
 * Schedule. After a success, the policy starts again from its first wait. If either schedule ends, the task ends.
 *
 * Under a cron, retries do not delay the next match. When it comes, the task gives up the old match and logs an error.
 *
 * @example
 * ```ts
 * import { Cadence } from "effect-polling"
 *
 * const schedule = Cadence.backoff("30 seconds", { initial: "1 second", max: "5 minutes", jitter: true })
 * ```
 */
export const backoff: {
  <E>(
    policy: WithRetryAfter<E>
  ): <A = unknown, R = never, X = never>(base: Input<A, E, R, X>) => Cadence<A, E, R, Pull.ExcludeDone<X>>
  <E, A = unknown, R = never, X = never>(
    base: Input<A, NoInfer<E>, R, X>,
    policy: WithRetryAfter<E>
  ): Cadence<A, E, R, Pull.ExcludeDone<X>>
  <A = unknown, E = unknown, R2 = never, X2 = never>(
    policy: BackoffOptions<E> | Schedule.Schedule<unknown, Exit.Exit<A, E>, X2, R2>
  ): <R1 = never, X1 = never>(base: Input<A, E, R1, X1>) => Cadence<A, NoInfer<E>, R1 | R2, Pull.ExcludeDone<X1 | X2>>
  <A = unknown, E = unknown, R1 = never, R2 = never, X1 = never, X2 = never>(
    base: Input<A, E, R1, X1>,
    policy: BackoffOptions<E> | Schedule.Schedule<unknown, Exit.Exit<A, E>, X2, R2>
  ): Cadence<A, NoInfer<E>, R1 | R2, Pull.ExcludeDone<X1 | X2>>
} = /* @__PURE__ */ dual(
  (args) => args.length > 1 || isDuration(args[0]),
  (base: unknown, policy: unknown) =>
    toSchedule(() => {
      const afterSuccess = describe("fixedDelay", base)
      if (!isOptions(policy)) return new Backoff(afterSuccess, describe("backoff policy", policy))
      const warning = unknownOptions("Cadence.backoff", policy, BACKOFF_OPTIONS)
      return withWarning(new Backoff(afterSuccess, exponential(policy), policy), warning)
    })
)

const BACKOFF_OPTIONS = ["initial", "max", "factor", "jitter", "times", "retryAfter"]

const isDuration = (input: unknown): boolean => typeof readInterval("backoff policy", input) === "number"

const isOptions = (policy: unknown): policy is BackoffOptions =>
  typeof policy === "object" && policy !== null && !Schedule.isSchedule(policy) && !isDuration(policy)

/**
 * Runs again at once for as long as `hasMore` is true of the run's result. Otherwise, and after a failed run, it
 * follows `idle`. A run that had more resets `idle`, so an `idle` that grows slows the task down only while there is no
 * work.
 *
 * Timers, I/O and other tasks still get to run in between.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Cadence, PollingTask } from "effect-polling"
 *
 * const relayBatch = Effect.succeed({ rows: 17 })
 *
 * const Relay = PollingTask.layer(relayBatch, { schedule: Cadence.drain("5 seconds", (batch) => batch.rows === 100) })
 * ```
 */
export const drain: {
  <A, E = unknown, R = never, X = never>(
    idle: Input<A, E, R, X>,
    hasMore: (result: Inferred<A>) => boolean
  ): Cadence<A, NoInfer<E>, R, Pull.ExcludeDone<X>>
  <A>(
    hasMore: (result: Inferred<A>) => boolean
  ): <E = unknown, R = never, X = never>(idle: Input<A, E, R, X>) => Cadence<A, NoInfer<E>, R, Pull.ExcludeDone<X>>
  <A>(
    hasMore: (result: A) => boolean
  ): <E = unknown, R = never, X = never>(idle: Input<A, E, R, X>) => Cadence<A, NoInfer<E>, R, Pull.ExcludeDone<X>>
  <A, E = unknown, R = never, X = never>(
    idle: Input<A, E, R, X>,
    hasMore: (result: A) => boolean
  ): Cadence<A, NoInfer<E>, R, Pull.ExcludeDone<X>>
} = /* @__PURE__ */ dual(beginsWithSchedule, (idle: unknown, hasMore: (result: unknown) => boolean) =>
  toSchedule(() => combinators.drain(describe("drain idle", idle), ofResult("drain hasMore", hasMore)))
)

/**
 * Follows `base` until a run's result passes `predicate`. Then the task ends, and `PollingTask.join` gives that result.
 * To wait for that result and no more, use `PollingTask.waitFor`.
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
export const until: {
  <A, E = unknown, R = never, X = never>(
    base: Input<A, E, R, X>,
    predicate: (result: Inferred<A>) => boolean
  ): Cadence<A, NoInfer<E>, R, Pull.ExcludeDone<X>>
  <A>(
    predicate: (result: Inferred<A>) => boolean
  ): <E = unknown, R = never, X = never>(base: Input<A, E, R, X>) => Cadence<A, NoInfer<E>, R, Pull.ExcludeDone<X>>
  <A>(
    predicate: (result: A) => boolean
  ): <E = unknown, R = never, X = never>(base: Input<A, E, R, X>) => Cadence<A, NoInfer<E>, R, Pull.ExcludeDone<X>>
  <A, E = unknown, R = never, X = never>(
    base: Input<A, E, R, X>,
    predicate: (result: A) => boolean
  ): Cadence<A, NoInfer<E>, R, Pull.ExcludeDone<X>>
} = /* @__PURE__ */ dual(beginsWithSchedule, (base: unknown, predicate: (result: unknown) => boolean) =>
  toSchedule(() => combinators.until(describe("fixedDelay", base), ofResult("until predicate", predicate)))
)

/**
 * Follows `base` until a run fails with an error that passes `predicate`, such as a revoked key. Then the task ends,
 * `PollingTask.join` fails with that error, and the health report shows the task as unhealthy. `predicate` is not
 * called for a defect.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Cadence, PollingTask } from "effect-polling"
 *
 * const Sync = PollingTask.layer(Effect.fail({ status: 401 }), {
 *   schedule: Cadence.giveUpOn("1 minute", (error, failuresInARow) => error.status === 401 || failuresInARow >= 100)
 * })
 * ```
 */
export const giveUpOn: {
  <E>(
    predicate: (error: E, failuresInARow: number) => boolean
  ): <A = unknown, R = never, X = never>(base: Input<A, E, R, X>) => Cadence<A, E, R, Pull.ExcludeDone<X>>
  <E, A = unknown, R = never, X = never>(
    base: Input<A, NoInfer<E>, R, X>,
    predicate: (error: E, failuresInARow: number) => boolean
  ): Cadence<A, E, R, Pull.ExcludeDone<X>>
} = /* @__PURE__ */ dual(
  beginsWithSchedule,
  (base: unknown, predicate: (error: unknown, failuresInARow: number) => boolean) =>
    toSchedule(() => {
      requireFunction("giveUpOn predicate", predicate)
      return combinators.giveUpOn(describe("fixedDelay", base), predicate)
    })
)

/**
 * Reads text from an environment variable, a file or a form: a cron, or a duration as people type it, such as `30s`,
 * `1h30m` or `every hour`, which gives a fixed delay. It also reads what the operator's page shows for a plain cron or
 * interval. It never throws, and its error can be shown to whoever typed the text.
 *
 * @example
 * ```ts
 * import { Result } from "effect"
 * import { Cadence } from "effect-polling"
 *
 * const schedule = Cadence.parse(process.env.SCHEDULE ?? "@daily", { timeZone: "Europe/Paris" })
 * if (Result.isFailure(schedule)) console.error(schedule.failure.message)
 * ```
 */
export const parse = (
  text: string,
  options: CronOptions = {}
): Result.Result<Schedule.Schedule<Duration.Duration>, InvalidOption> =>
  Result.map(readScheduleText(text, options), (read) =>
    "cron" in read ? cron(read.cron, options) : (read.isRate ? fixedRate : fixedDelay)(read.millis)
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
