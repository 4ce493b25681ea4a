/**
 * Runs a task on a worker thread: for work that blocks, and for heartbeats that must go on while the main thread is
 * busy. The worker's file calls `PollingThreadRunner.run` with the task and its schedule.
 *
 * - The stop is a flag in shared memory, so `checker.isRunning()` sees it even in a synchronous loop.
 * - Every `Shutdown` policy works. The worker is terminated at a deadline, and under `interrupt` if the run does not
 *   yield. Its finalizers then do not run.
 */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Inspectable } from "effect/Inspectable"
import * as Layer from "effect/Layer"
import type { Pipeable } from "effect/Pipeable"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { Covariant } from "effect/Types"
import type * as Cadence from "./Cadence.ts"
import { containerOf } from "./internal/task/scope.ts"
import * as stop from "./internal/task/stop.ts"
import { type Handle, startThread } from "./internal/thread/host.ts"
import type { TypeId } from "./internal/thread/protocol.ts"
import type { CancelTimeout, ThreadCrash, ThreadStartError } from "./PollingError.ts"
import type * as PollingTask from "./PollingTask.ts"
import type { Shutdown } from "./Shutdown.ts"

/**
 * A handle on a task in a worker thread, whose runs succeed with `A` or fail with `E`.
 */
export interface PollingThread<out A = unknown, out E = unknown> extends Pipeable, Inspectable {
  readonly [TypeId]: { readonly _A: Covariant<A>; readonly _E: Covariant<E> }
  /** The `name` option. */
  readonly name: string | undefined
}

/**
 * The options that every worker takes.
 */
export interface WorkerOptions {
  /**
   * Lists the thread in this thread's `PollingRegistry`, turns on its metrics here, and goes into both threads' logs.
   */
  readonly name?: string | undefined
  /** How long a named thread may go without a success, in real time, before `PollingRegistry` calls it unhealthy. */
  readonly maxAge?: Duration.Input | undefined
  /**
   * How long to wait after a crash before starting a new worker, as a duration or a Schedule. The handle, its counts
   * and its `results` carry on. Without it, or when the Schedule ends, a crash ends the task. It does not apply to the
   * first start.
   */
  readonly restart?: Cadence.Input<never, ThreadCrash> | undefined
  /** The worker's `workerData`. It is cloned; a `SharedArrayBuffer` in it is shared. */
  readonly data?: unknown
  /** Node's options for the worker, such as `["--import", "tsx"]`. The default is those of this thread. */
  readonly execArgv?: ReadonlyArray<string> | undefined
  /** Limits on the worker's heap and stack. A worker that passes one crashes, and the process goes on. */
  readonly resourceLimits?:
    | {
        readonly maxOldGenerationSizeMb?: number | undefined
        readonly maxYoungGenerationSizeMb?: number | undefined
        readonly codeRangeSizeMb?: number | undefined
        readonly stackSizeMb?: number | undefined
      }
    | undefined
}

/**
 * The options of a worker that a scope owns.
 */
export interface Options extends WorkerOptions {
  /** What a stop does to a run in flight. The default is `Shutdown.signal`. */
  readonly shutdown?: Shutdown | undefined
}

/**
 * A thread's task at one moment. It has no `lastExit`, because results cross threads only for {@link results}.
 * While `PollingRegistry.pause` holds it, it is `"sleeping"`, with no `nextRunAt`.
 */
export interface Status extends Omit<PollingTask.Status, "lastExit" | "state"> {
  readonly state: "running" | "sleeping" | "stopping" | "stopped"
}

// The casts are safe: a handle is a `Handle`, under a type that hides its state and remembers `A` and `E`.
const open = <A, E>(self: PollingThread<A, E>): Handle => self as unknown as Handle
const hide = <A, E>(handle: Handle): PollingThread<A, E> => handle as unknown as PollingThread<A, E>

/**
 * Starts a worker that runs its task until the scope closes or the schedule ends, and keeps the process alive
 * meanwhile.
 *
 * It returns once the worker has started its task, and fails if the worker ends before that. If the file neither calls
 * the runner nor ends, this waits for ever, and interrupting it ends that worker. `A` and `E` say what the worker's
 * runs give, and nothing checks them.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Shutdown } from "effect-polling"
 * import * as PollingThread from "effect-polling/PollingThread"
 *
 * const program = Effect.gen(function* () {
 *   const thread = yield* PollingThread.make(new URL("./worker.js", import.meta.url), {
 *     data: { folder: "uploads" },
 *     shutdown: Shutdown.waitWithin("5 seconds")
 *   })
 *   yield* PollingThread.runNow(thread)
 * }).pipe(Effect.scoped)
 * ```
 */
export const make = <A = unknown, E = unknown>(
  file: URL | string,
  options: Options = {}
): Effect.Effect<PollingThread<A, E>, ThreadStartError, Scope.Scope> =>
  Effect.flatMap(Effect.scope, (scope) => Effect.map(startThread(file, options, containerOf(scope)), hide<A, E>))

/**
 * A worker that polls for the life of a layer.
 */
export const layer = (file: URL | string, options?: Options): Layer.Layer<never, ThreadStartError> =>
  Layer.effectDiscard(make(file, options))

/**
 * Starts a worker that needs no Scope, and waits until it has started its task. From then on the worker does not keep
 * the process alive, so a run can be cut off anywhere. Use it only for work that may be lost.
 */
export const fireAndForget = (file: URL | string, options: WorkerOptions = {}): Effect.Effect<void, ThreadStartError> =>
  Effect.asVoid(startThread(file, options, undefined))

/**
 * Stops the task as its `shutdown` option says, and fails with `CancelTimeout` if the run misses the deadline.
 *
 * You may call it several times, or from several fibers. Every call shares the deadline and the outcome of the first,
 * and closing the scope afterwards neither waits nor reports the deadline again.
 */
export const cancel = <A, E>(self: PollingThread<A, E>): Effect.Effect<void, CancelTimeout> =>
  stop.cancel(() => [open(self).supervisor.task])

const await_ = <A, E>(self: PollingThread<A, E>): Effect.Effect<void> => open(self).supervisor.allExited.await

export {
  /**
   * Waits until the worker has exited, for whatever reason, and no other will be started.
   */
  await_ as await
}

/**
 * The task's state, counts and times at this moment. It reads shared memory, so it answers even while a run blocks.
 */
export const status = <A, E>(self: PollingThread<A, E>): Effect.Effect<Status> => Effect.sync(() => open(self).status)

/**
 * Asks for a run and returns. Any number of requests during a run give one more run. It does nothing once stopped.
 */
export const runNow = <A, E>(self: PollingThread<A, E>): Effect.Effect<void> =>
  Effect.sync(() => open(self).supervisor.runNow())

/**
 * Asks for a run as {@link runNow} does, and gives the outcome of a run that began after this call, cloned as in
 * {@link results}. It is interrupted if the task stops first, and dies with `ThreadCrash` if the worker crashes.
 */
export const runAndWait = <A, E>(self: PollingThread<A, E>): Effect.Effect<A, E> =>
  // The cast rests on the type arguments of `make`.
  open(self).supervisor.runAndWait() as Effect.Effect<A, E>

/**
 * A structured clone of the `Exit` of each run that ends from now on. The stream ends when the last worker has exited.
 *
 * An error keeps its name, message, stack and fields, `_tag` among them, but not its class. A value that cannot be
 * cloned arrives as an `UncloneableResult` defect. A reader never holds the task up: one that falls behind, or whose
 * thread is blocked, loses older results and gets the newest.
 */
export const results = <A, E>(self: PollingThread<A, E>): Stream.Stream<Exit.Exit<A, E>> =>
  // The cast rests on the type arguments of `make`.
  open(self).supervisor.inbox.results() as Stream.Stream<Exit.Exit<A, E>>
