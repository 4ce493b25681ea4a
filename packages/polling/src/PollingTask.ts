/**
 * Repeats an Effect in the background, on a schedule, until a Scope closes.
 *
 * - A task runs first, and then sleeps. Its runs never overlap.
 * - Each run has its own Scope. A run that fails is reported once, and the task goes on.
 * - Closing the scope stops a sleeping task at once. The `shutdown` option says what happens to a run in flight.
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
import type { FromOptions } from "./internal/options/types.ts"
import type * as Cadence from "./Cadence.ts"
import * as control from "./internal/task/control.ts"
import * as internalResults from "./internal/task/results.ts"
import { startDetached, startScoped } from "./internal/task/start.ts"
import * as stop from "./internal/task/stop.ts"
import { type Task, TypeId } from "./internal/task/state.ts"
import * as wait from "./internal/task/waitFor.ts"
import { readWakeOn } from "./internal/task/wakeOnStream.ts"
import type { CancelTimeout, RunTimeout, WaitTimeout } from "./PollingError.ts"
import { interrupt, type Shutdown } from "./Shutdown.ts"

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
 * schedule, `RF` for those of `onFailure`, `RD` for those of `initialDelay`, and `RW` for those of `wakeOn`.
 */
export interface RunOptions<
  A = unknown,
  E = unknown,
  Timeout extends Duration.Input | undefined = Duration.Input | undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never
> {
  /** The time to wait after each run, or a Schedule such as those of `Cadence`, which gets each run's `Exit`. */
  readonly schedule: Cadence.Input<A, RunError<E, Timeout>, RS>
  /** Lists the task in `PollingRegistry`, turns on metrics and a span for each run, and goes into its logs. */
  readonly name?: string | undefined
  /**
   * The longest that a run may take. After that it is interrupted, and fails with `RunTimeout`. The same limit applies
   * to `onFailure`, and to a schedule or `initialDelay` that is slow to compute.
   */
  readonly timeout?: Timeout | undefined
  /** The time to wait before the first run, or an Effect that gives it, such as `Cadence.spread`. */
  readonly initialDelay?: Duration.Input | Effect.Effect<Duration.Input, unknown, RD> | undefined
  /**
   * When the task last ran, if you have stored that yourself. The task behaves as if a successful run had ended then:
   * it runs at once if it is overdue, and under a cron it makes up the latest match. You cannot also give
   * `initialDelay`.
   */
  readonly lastRunAt?: number | Date | undefined
  /**
   * A Stream of pushes. Each element makes the task run now, and any number during a run cause one more run. A push
   * waits for the end of a pause, a backoff, an `initialDelay` or a server's delay. If the Stream fails, it is started
   * again. If it ends, it is not.
   */
  readonly wakeOn?: Stream.Stream<unknown, unknown, RW> | undefined
  /** How long a named task may go without a success before `PollingRegistry` calls it unhealthy. */
  readonly maxAge?: Duration.Input | undefined
  /** Is called with the cause of each failed run, in place of the error log. The next sleep and a stop wait for it. */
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
  RD = never,
  RW = never
> extends RunOptions<A, E, Timeout, RS, RF, RD, RW> {
  /** What a stop does to a run in flight. The default is `Shutdown.signal`. */
  readonly shutdown?: Shutdown | undefined
}

/**
 * A task at one moment. Times are milliseconds since the epoch, by Effect's `Clock`.
 */
export interface Status<out A = unknown, out E = unknown> {
  /** A paused task is `"running"` while a run is in flight. One that waits under `concurrency` is `"sleeping"`. */
  readonly state: "running" | "sleeping" | "paused" | "stopping" | "stopped"
  /** The runs that have ended, in any way. */
  readonly runs: number
  /** The runs that have failed. A run that a stop has left unfinished is not among them. */
  readonly failures: number
  /** The failures since the last success. */
  readonly consecutiveFailures: number
  /** How the last run ended. */
  readonly lastExit: Option.Option<Exit.Exit<A, E>>
  /** When the last successful run ended. */
  readonly lastSuccessAt: Option.Option<number>
  /** When the sleep ends. `None` unless the task is sleeping until a known time. */
  readonly nextRunAt: Option.Option<number>
  /** When the run in flight began. */
  readonly runningSince: Option.Option<number>
}

/**
 * The options of {@link waitFor}, other than `until`.
 */
export interface WaitOptions<A = unknown, E = unknown, RS = never> {
  /** The time to wait after each check, or a Schedule, which gets each check's `Exit`. */
  readonly schedule: Cadence.Input<A, E, RS>
  /** The limit of the whole wait. The default is none. */
  readonly within?: Duration.Input | undefined
  /**
   * Says which errors of a check to retry. By default none is retried if you give `until`, and all are if you do not. A
   * defect always ends the wait.
   */
  readonly retryIf?: ((error: E) => boolean) | undefined
}

// The casts are safe: a handle is the `Task` itself, under a type that hides its state and remembers `A` and `E`.
const toHandle = <A, E>(task: Task): PollingTask<A, E> => task as unknown as PollingTask<A, E>
const fromHandle = <A, E>(handle: PollingTask<A, E>): Task => handle as unknown as Task

/**
 * Tells whether a value is a task's handle.
 */
export const isPollingTask = (value: unknown): value is PollingTask => hasProperty(value, TypeId)

/**
 * Starts a task that polls until its scope closes or its schedule ends, and keeps the process alive meanwhile.
 *
 * Unless there is an `initialDelay`, a `lastRunAt` or a cron, the first run has begun when this returns. A bad interval is an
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
  RD = never,
  RW = never
>(
  task: Effect.Effect<A, E, R>,
  options: Options<A, E, Timeout, RS, RF, RD, RW>
): Effect.Effect<
  PollingTask<A, RunError<E, Timeout>>,
  never,
  Scope.Scope | Exclude<R | FromOptions<RS | RF | RD | RW>, Scope.Scope>
> => Effect.map(startScoped(task, options, { readWakeOn, ownOptions: [] }), toHandle<A, RunError<E, Timeout>>)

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
  RD = never,
  RW = never
>(
  task: Effect.Effect<A, E, R>,
  options: Options<A, E, Timeout, RS, RF, RD, RW>
): Layer.Layer<never, never, Exclude<R | FromOptions<RS | RF | RD | RW>, Scope.Scope>> =>
  Layer.effectDiscard(startScoped(task, options, { readWakeOn, ownOptions: [] }))

/**
 * Starts a task that needs no Scope. It runs until its schedule ends or the process exits. Neither its own sleeps nor
 * those inside its runs keep the process alive, so a run can be cut off anywhere. Use it only for work that may be
 * lost.
 *
 * If you provide a Clock other than the system's, that Clock decides whether a sleep keeps the process alive.
 */
export const fireAndForget = <
  A,
  E,
  R,
  Timeout extends Duration.Input | undefined = undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never
>(
  task: Effect.Effect<A, E, R>,
  options: RunOptions<A, E, Timeout, RS, RF, RD, RW>
): Effect.Effect<void, never, Exclude<R | FromOptions<RF | RD | RW>, Scope.Scope> | FromOptions<RS>> =>
  Effect.asVoid(startDetached(task, options, readWakeOn))

/**
 * Stops the task as its `shutdown` option says, and fails with `CancelTimeout` if the run misses the deadline.
 *
 * You may call it several times, or from several fibers. Every call shares the deadline and the outcome of the first,
 * and closing the scope afterwards neither waits nor reports the deadline again.
 *
 * From the task's own run or callbacks, it tells the task to stop and returns without waiting. After such a call, or
 * one that was interrupted, closing the scope still waits for the run.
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
 * Waits until the task has gone to sleep: after the run in flight, any run that was asked for, and the backlog of a
 * `drain`. It returns at once if the task is already asleep, or can begin no run because its scope is closing.
 *
 * In a test of a task that does real I/O, call it after `TestClock.adjust`.
 */
export const awaitIdle = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> => control.awaitIdle(fromHandle(self))

/**
 * The task's state, counts and times at this moment.
 */
export const status = <A, E>(self: PollingTask<A, E>): Effect.Effect<Status<A, E>> =>
  // The cast is safe: `lastExit` is an Exit of this task's runs.
  Effect.sync(() => control.status(fromHandle(self)) as Status<A, E>)

/**
 * Asks for a run, and returns without waiting. If a run is in flight, one more follows it, however many times you ask,
 * unless the schedule ends there. It works while the task is paused, and does nothing once it has stopped.
 *
 * A fixed delay counts from the end of that run, while a cron or a fixed rate keeps its times. If a match is waiting
 * for its retry, this run is the retry.
 */
export const runNow = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> =>
  Effect.sync(() => fromHandle(self).request())

/**
 * Asks for a run as {@link runNow} does, and gives the outcome of a run that began after this call. Callers that wait
 * together share one run.
 *
 * It is interrupted as soon as no such run can begin: the task has stopped, or its scope is closing. In the task's own
 * run or callbacks it is a defect, since it would wait for itself.
 */
export const runAndWait = <A, E>(self: PollingTask<A, E>): Effect.Effect<A, E> =>
  // The cast is safe: this is the Exit of one of the task's runs.
  control.runAndWait(fromHandle(self)) as Effect.Effect<A, E>

/**
 * Gives the outcome of the run in flight. If there is none, it is {@link runAndWait}.
 *
 * Use it for a "check now" button, where a run that has already begun is good enough. That run may have read its data before
 * this call, so after a write of your own use `runAndWait`.
 */
export const runOrJoin = <A, E>(self: PollingTask<A, E>): Effect.Effect<A, E> =>
  // The cast is safe: this is the Exit of one of the task's runs.
  control.runAndWait(fromHandle(self), "runOrJoin") as Effect.Effect<A, E>

/**
 * Holds back the scheduled runs, and the reruns that are waiting, until {@link resume}. A run in flight finishes.
 */
export const pause = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> => Effect.sync(() => fromHandle(self).pause())

/**
 * Ends a {@link pause}. An overdue task runs once, and one that is not yet due keeps its time.
 */
export const resume = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> =>
  Effect.sync(() => fromHandle(self).resume())

/**
 * Replaces the task's schedule. A new interval counts from the end of the last run, so the task runs at once if that
 * much time has already passed. A new cron waits for its next match, but a match of the old cron that is already due
 * still gets its run.
 *
 * The task keeps its count of retries, a wait that `retryAfter` has asked for, a backlog and an `initialDelay`. So
 * giving it the same `Cadence` again changes nothing.
 *
 * A bad interval is an `InvalidInterval` defect, and the task keeps its old schedule.
 */
export const reschedule: {
  <A, E, R = never>(schedule: Cadence.Input<A, E, R>): (self: PollingTask<A, E>) => Effect.Effect<void, never, R>
  <A, E, R = never>(
    self: PollingTask<A, E>,
    schedule: Cadence.Input<NoInfer<A>, NoInfer<E>, R>
  ): Effect.Effect<void, never, R>
} = /* @__PURE__ */ dual(2, (self: PollingTask, schedule: unknown): Effect.Effect<void> =>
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

/**
 * Runs `check` on a schedule until its result passes `until`, and gives that result. If `until` is a type guard, it
 * narrows the result. It needs no Scope, and logs nothing.
 *
 * When `within` has passed or the schedule ends, it interrupts the check and fails with `WaitTimeout`. If a check
 * fails, the wait ends with that failure, unless `retryIf` says to go on.
 *
 * Without `until`, it retries every error and gives the first success. Without `within`, it fails with the last error
 * when the `times` of a `Cadence.backoff` are used up. Only checks that fail use those up. To limit checks that succeed
 * and do not pass `until`, give `within` or a schedule that ends.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingTask } from "effect-polling"
 *
 * const getJob = Effect.succeed({ status: "done" })
 *
 * const finished = PollingTask.waitFor(getJob, {
 *   until: (job) => job.status === "done",
 *   schedule: "2 seconds",
 *   within: "5 minutes"
 * })
 * ```
 */
export const waitFor: {
  <A, B extends A, E, RS = never>(
    options: WaitOptions<A, E, RS> & { readonly until: (result: A) => result is B }
  ): <E1 extends E, R>(
    check: Effect.Effect<A, E1, R> & Effect.Effect<unknown, E, unknown>
  ) => Effect.Effect<B, E1 | WaitTimeout<A>, Exclude<R, Scope.Scope> | RS>
  <A, E, RS = never>(
    options: WaitOptions<A, E, RS> & { readonly until: (result: A) => boolean }
  ): <E1 extends E, R>(
    check: Effect.Effect<A, E1, R> & Effect.Effect<unknown, E, unknown>
  ) => Effect.Effect<A, E1 | WaitTimeout<A>, Exclude<R, Scope.Scope> | RS>
  <E, RS = never>(
    options: WaitOptions<unknown, E, RS> & { readonly until?: never }
  ): <A, E1 extends E, R>(
    check: Effect.Effect<A, E1, R> & Effect.Effect<unknown, E, unknown>
  ) => Effect.Effect<A, E1 | WaitTimeout<A>, Exclude<R, Scope.Scope> | RS>
  <A, B extends A, E, R, RS = never>(
    check: Effect.Effect<A, E, R>,
    options: WaitOptions<NoInfer<A>, NoInfer<E>, RS> & { readonly until: (result: A) => result is B }
  ): Effect.Effect<B, E | WaitTimeout<A>, Exclude<R, Scope.Scope> | RS>
  <A, E, R, RS = never>(
    check: Effect.Effect<A, E, R>,
    options: WaitOptions<NoInfer<A>, NoInfer<E>, RS> & { readonly until?: (result: NoInfer<A>) => boolean }
  ): Effect.Effect<A, E | WaitTimeout<A>, Exclude<R, Scope.Scope> | RS>
} = /* @__PURE__ */ dual(
  (args) => args.length > 1 || Effect.isEffect(args[0]),
  (check: Effect.Effect<unknown, unknown, unknown>, options: wait.Options): Effect.Effect<unknown, unknown> =>
    Effect.flatMap(wait.asCallersCode(check), (code) => wait.waitFor(code, options, interrupt, []))
)
