/**
 * Recurring background work: one fiber, driven by a Schedule, owned by a Scope.
 *
 * - It runs first, then sleeps. Runs never overlap, and none begins after the stop signal.
 * - Each run has its own Scope. A run that fails is reported once, and polling goes on.
 * - Closing the scope ends a sleep at once. A run in flight is treated as the `shutdown` policy says.
 */
import type * as Cause from "effect/Cause"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { dual } from "effect/Function"
import type { Inspectable } from "effect/Inspectable"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import type { Pipeable } from "effect/Pipeable"
import { hasProperty } from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { Covariant } from "effect/Types"
import type * as Cadence from "./Cadence.ts"
import * as control from "./internal/task/control.ts"
import { fromHandle, toHandle } from "./internal/task/handle.ts"
import * as internalResults from "./internal/task/results.ts"
import { startDetached, startScoped } from "./internal/task/start.ts"
import * as stop from "./internal/task/stop.ts"
import { TypeId } from "./internal/task/state.ts"
import type { CancelTimeout, RunTimeout } from "./PollingError.ts"
import type { Shutdown } from "./Shutdown.ts"

/**
 * A handle on a running task whose runs succeed with `A` or fail with `E`.
 */
export interface PollingTask<out A = unknown, out E = unknown> extends Pipeable, Inspectable {
  readonly [TypeId]: { readonly _A: Covariant<A>; readonly _E: Covariant<E> }
  /** The `name` option. */
  readonly name: string | undefined
}

/**
 * The error of a run: the task's own `E`, and `RunTimeout` where a `timeout` is given.
 */
export type RunError<E, Timeout> = [Timeout] extends [undefined] ? E : E | RunTimeout

/**
 * The options that every kind of task takes. The type parameters are inferred: `RS` stands for the services of the
 * schedule, `RF` for those of `onFailure`, and `RD` for those of `initialDelay`.
 */
export interface RunOptions<
  A = unknown,
  E = unknown,
  Timeout extends Duration.Input | undefined = Duration.Input | undefined,
  RS = never,
  RF = never,
  RD = never
> {
  /** A duration, which is the pause after each run, or a Schedule, which gets each run's `Exit`. */
  readonly schedule: Cadence.Input<A, RunError<E, Timeout>, RS>
  /** ConcurrencyLimit on metrics and a span for each run, and goes into the task's logs. */
  readonly name?: string | undefined
  /** The limit of one run, which is then interrupted and fails with `RunTimeout`. */
  readonly timeout?: Timeout | undefined
  /** The wait before the first run. An Effect is run in the background; see `Cadence.spread`. */
  readonly initialDelay?: Duration.Input | Effect.Effect<Duration.Input, unknown, RD> | undefined
  /** Replaces the error log for a failed run. It counts as part of the run. */
  readonly onFailure?: ((cause: Cause.Cause<RunError<E, Timeout>>) => Effect.Effect<unknown, unknown, RF>) | undefined
}

/**
 * The options of a task that a scope owns.
 */
export interface Options<
  A = unknown,
  E = unknown,
  Timeout extends Duration.Input | undefined = Duration.Input | undefined,
  RS = never,
  RF = never,
  RD = never
> extends RunOptions<A, E, Timeout, RS, RF, RD> {
  /** What a stop does to a run in flight. The default is `Shutdown.signal`. */
  readonly shutdown?: Shutdown | undefined
}

/**
 * A task at one moment. Times are milliseconds since the epoch, by Effect's `Clock`.
 */
export interface Status<out A = unknown, out E = unknown> {
  /** A paused task is `"running"` while a run is in flight. One that waits for its turn is `"sleeping"`. */
  readonly state: "running" | "sleeping" | "paused" | "stopping" | "stopped"
  /** The runs that have ended, in any way. */
  readonly runs: number
  /** The runs that have failed. One that a stop cut short is not among them. */
  readonly failures: number
  /** The failures since the last success. */
  readonly consecutiveFailures: number
  /** How the last run ended. */
  readonly lastExit: Option.Option<Exit.Exit<A, E>>
  /** When the last successful run ended. */
  readonly lastSuccessAt: Option.Option<number>
  /** When the sleep ends. `None` unless the task is sleeping until a known time. */
  readonly nextRunAt: Option.Option<number>
}

/**
 * Tells whether a value is a task's handle.
 */
export const isPollingTask = (value: unknown): value is PollingTask => hasProperty(value, TypeId)

/**
 * Starts a task that polls until its scope closes or its schedule ends, and keeps the process alive meanwhile.
 *
 * Unless there is an `initialDelay`, the first run has begun when this returns. A bad interval is an
 * `InvalidInterval` defect.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingTask, Shutdown } from "effect-polling"
 *
 * const program = Effect.gen(function* () {
 *   const task = yield* PollingTask.make(Effect.log("beat"), {
 *     schedule: "30 seconds",
 *     shutdown: Shutdown.waitWithin("5 seconds")
 *   })
 *   yield* PollingTask.runNow(task)
 * }).pipe(Effect.scoped)
 * ```
 */
export const make = <
  A,
  E,
  R,
  Timeout extends Duration.Input | undefined = undefined,
  RS = never,
  RF = never,
  RD = never
>(
  task: Effect.Effect<A, E, R>,
  options: Options<A, E, Timeout, RS, RF, RD>
): Effect.Effect<PollingTask<A, RunError<E, Timeout>>, never, Scope.Scope | Exclude<R | RS | RF | RD, Scope.Scope>> =>
  Effect.map(startScoped(task, options), toHandle<A, RunError<E, Timeout>>)

/**
 * A task that polls for the life of a layer. The layers that it depends on are released after it has stopped.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingTask, Shutdown } from "effect-polling"
 *
 * const Heartbeat = PollingTask.layer(Effect.log("beat"), {
 *   schedule: "30 seconds",
 *   shutdown: Shutdown.waitWithin("5 seconds")
 * })
 * ```
 */
export const layer = <
  A,
  E,
  R,
  Timeout extends Duration.Input | undefined = undefined,
  RS = never,
  RF = never,
  RD = never
>(
  task: Effect.Effect<A, E, R>,
  options: Options<A, E, Timeout, RS, RF, RD>
): Layer.Layer<never, never, Exclude<R | RS | RF | RD, Scope.Scope>> => Layer.effectDiscard(startScoped(task, options))

/**
 * Starts a task that nothing owns. It polls until its schedule ends or the process exits, and neither its sleeps nor
 * those inside its runs keep the process alive. So a run can be cut off anywhere: use it for work that may be lost.
 *
 * On a Clock other than the system's, that Clock's sleeps decide whether the process stays.
 */
export const fireAndForget = <
  A,
  E,
  R,
  Timeout extends Duration.Input | undefined = undefined,
  RS = never,
  RF = never,
  RD = never
>(
  task: Effect.Effect<A, E, R>,
  options: RunOptions<A, E, Timeout, RS, RF, RD>
): Effect.Effect<void, never, Exclude<R | RF | RD, Scope.Scope> | RS> => Effect.asVoid(startDetached(task, options))

/**
 * Stops the task by its policy, and fails with `CancelTimeout` if the run misses the deadline.
 *
 * It is safe to repeat or race: every call shares the first one's deadline and outcome, and the scope's later close
 * neither waits nor dies again. From inside the task's own run or callbacks it signals and returns. After such a call,
 * or one that was interrupted, the close still waits for the run as the policy says.
 */
export const cancel = <A, E>(self: PollingTask<A, E>): Effect.Effect<void, CancelTimeout> =>
  stop.cancel(() => [fromHandle(self)])

const await_ = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> => control.awaitEnd(fromHandle(self))

export {
  /**
   * Waits until the task has stopped, for whatever reason, and its last run has really ended.
   */
  await_ as await
}

/**
 * Waits for the schedule to end, and gives the outcome of the last run. It is interrupted if the task was stopped
 * first, and dies if the schedule failed.
 */
export const join = <A, E>(self: PollingTask<A, E>): Effect.Effect<A, E> =>
  // The cast is safe: the loop ends with a run's Exit, an interruption or a defect.
  control.join(fromHandle(self)) as Effect.Effect<A, E>

/**
 * Waits for the run in flight and any requested run, until the next sleep has begun. Returns at once when the task is
 * asleep. After `TestClock.adjust`, it makes a test of a task with real I/O exact.
 */
export const awaitIdle = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> => control.awaitIdle(fromHandle(self))

/**
 * How the task is now.
 */
export const status = <A, E>(self: PollingTask<A, E>): Effect.Effect<Status<A, E>> =>
  // The cast is safe: `lastExit` is an Exit of this task's runs.
  Effect.sync(() => control.status(fromHandle(self)) as Status<A, E>)

/**
 * Asks for a run and returns. Any number of requests during a run give one more run, unless the schedule ends there.
 * It works while paused, and does nothing once stopped. The next sleep counts from that run.
 */
export const runNow = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> =>
  Effect.sync(() => control.runNow(fromHandle(self)))

/**
 * Holds back scheduled runs until {@link resume}. The run in flight finishes.
 */
export const pause = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> =>
  Effect.sync(() => control.pause(fromHandle(self)))

/**
 * Ends a {@link pause}. An overdue task runs once, and one that is not yet due keeps its time.
 */
export const resume = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> =>
  Effect.sync(() => control.resume(fromHandle(self)))

/**
 * Gives the task a new schedule, and re-times the current sleep from the end of the last run. If that time is past,
 * the task runs at once. An `initialDelay` is left as it is.
 *
 * A bad interval is an `InvalidInterval` defect, and the task goes on as it was.
 */
export const reschedule: {
  <A, E, R = never>(schedule: Cadence.Input<A, E, R>): (self: PollingTask<A, E>) => Effect.Effect<void, never, R>
  <A, E, R = never>(
    self: PollingTask<A, E>,
    schedule: Cadence.Input<NoInfer<A>, NoInfer<E>, R>
  ): Effect.Effect<void, never, R>
} = dual(2, (self: PollingTask, schedule: unknown): Effect.Effect<void> =>
  control.reschedule(fromHandle(self), schedule)
)

/**
 * The `Exit` of each run that ends from now on. The stream ends with the task.
 *
 * A reader never holds the task up: one that falls more than 64 results behind loses the oldest.
 */
export const results = <A, E>(self: PollingTask<A, E>): Stream.Stream<Exit.Exit<A, E>> =>
  // The cast is safe: these are the Exits of this task's runs.
  internalResults.results(fromHandle(self)) as Stream.Stream<Exit.Exit<A, E>>
