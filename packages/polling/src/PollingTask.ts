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
  /** A duration, which is the pause after each run, or a Schedule, which gets each run's `Exit`. */
  readonly schedule: Cadence.Input<A, RunError<E, Timeout>, RS>
  /** Lists the task in `PollingRegistry`, turns on metrics and a span for each run, and goes into its logs. */
  readonly name?: string | undefined
  /** The limit of one run, which then fails with `RunTimeout`. It also bounds `onFailure` and the computing of a delay. */
  readonly timeout?: Timeout | undefined
  /** The wait before the first run. An Effect is run in the background; see `Cadence.spread`. */
  readonly initialDelay?: Duration.Input | Effect.Effect<Duration.Input, unknown, RD> | undefined
  /**
   * When the task last ran, as you have stored it. The schedule counts from then as from the end of a good run: an
   * overdue task runs at once, and a cron makes up one missed match. It cannot be given with `initialDelay`.
   */
  readonly lastRunAt?: number | Date | undefined
  /**
   * A push that makes a poll worth doing now. An element ends the sleep, and any number during a run give one more run.
   * It never overrides a pause, a backoff, an `initialDelay` or a server's delay. A Stream that fails
   * is started again, and one that ends stays ended.
   */
  readonly wakeOn?: Stream.Stream<unknown, unknown, RW> | undefined
  /** How long a named task may go without a success before `PollingRegistry` calls it unhealthy. */
  readonly maxAge?: Duration.Input | undefined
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
  /** When the run in flight began. */
  readonly runningSince: Option.Option<number>
}

/**
 * The options of {@link waitFor}, less `until`.
 */
export interface WaitOptions<A = unknown, E = unknown, RS = never> {
  /** The pause after each check, or a Schedule, which gets each check's `Exit`. */
  readonly schedule: Cadence.Input<A, E, RS>
  /** The limit of the whole wait. The default is none. */
  readonly within?: Duration.Input | undefined
  /** Which failures of a check to wait through. By default none with `until`, and all without it. A defect ends the wait. */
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
  RD = never,
  RW = never
>(
  task: Effect.Effect<A, E, R>,
  options: RunOptions<A, E, Timeout, RS, RF, RD, RW>
): Effect.Effect<void, never, Exclude<R | FromOptions<RF | RD | RW>, Scope.Scope> | FromOptions<RS>> =>
  Effect.asVoid(startDetached(task, options, readWakeOn))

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
 * Waits for the run in flight, any requested run and the backlog of a `drain`, until the next sleep has begun. Returns
 * at once when the task is asleep, or can begin no run because its scope is closing.
 *
 * After `TestClock.adjust`, it makes a test of a task with real I/O exact.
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
 * It works while paused, and does nothing once stopped. The next sleep counts from that run. While a match of a cron
 * awaits its retry, the run is that retry.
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
 * Holds back scheduled runs until {@link resume}. The run in flight finishes.
 */
export const pause = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> => Effect.sync(() => fromHandle(self).pause())

/**
 * Ends a {@link pause}. An overdue task runs once, and one that is not yet due keeps its time.
 */
export const resume = <A, E>(self: PollingTask<A, E>): Effect.Effect<void> =>
  Effect.sync(() => fromHandle(self).resume())

/**
 * Gives the task a new schedule, and re-times the current sleep from the end of the last run. If that time is past,
 * the task runs at once. An `initialDelay` is left as it is, and a `Cadence.cron` waits for its next match. A match of
 * the old cron that is already due still has its run.
 *
 * A bad interval is an `InvalidInterval` defect, and the task goes on as it was.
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
 * Runs `check` on a schedule until its result passes `until`, and gives that result. A type guard narrows it.
 *
 * It fails with `WaitTimeout` when `within` has passed or the schedule ends, and a check in flight is interrupted. A
 * check that fails ends the wait with that failure, unless `retryIf` says otherwise. It needs no Scope, and logs nothing.
 *
 * Without `until`, it waits through failures and gives the first success. Without `within`, it fails with the last failure
 * when the `times` of a `Cadence.backoff` are used up.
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
