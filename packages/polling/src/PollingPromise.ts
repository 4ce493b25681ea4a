/**
 * The polling loop for code that is not written in Effect: an async function, a handle with promise methods, and
 * `await using` in place of a Scope. The rules of `PollingTask` all hold, and nothing need be imported from `effect`.
 */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import type * as Cadence from "./Cadence.ts"
import { CurrentChecker } from "./internal/task/userCode.ts"
import * as control from "./internal/task/control.ts"
import { call } from "./internal/promise/call.ts"
import { caller } from "./internal/promise/caller.ts"
import { makeClock } from "./internal/promise/clock.ts"
import { requireFunction } from "./internal/options/require.ts"
import { startScoped } from "./internal/task/start.ts"
import * as stop from "./internal/task/stop.ts"
import type { Task } from "./internal/task/state.ts"
import type { AnyExit } from "./internal/time/description.ts"
import type * as PollingTask from "./PollingTask.ts"
import type { Shutdown } from "./Shutdown.ts"
import type { TaskChecker } from "./TaskChecker.ts"

/**
 * A handle on a running task whose runs resolve with `A`. Its methods need no `this`.
 */
export interface PollingPromise<out A = unknown> {
  /**
   * Stops the task by its policy, and rejects with `CancelTimeout` if the run misses the deadline. It is safe to repeat.
   *
   * From inside the task's own function it signals and resolves. After an `await` there, that takes Node 20.16 or
   * later: elsewhere, call it without awaiting it.
   */
  readonly cancel: () => Promise<void>
  /** Asks for a run. Any number of requests during a run give one more run. It works while paused. */
  readonly runNow: () => Promise<void>
  /** Holds back scheduled runs until `resume`. The run in flight finishes. */
  readonly pause: () => Promise<void>
  /** Ends a `pause`. An overdue task runs once, and one that is not yet due keeps its time. */
  readonly resume: () => Promise<void>
  /** How the task is now. */
  readonly status: () => Promise<Status<A>>
  /** Resolves when the task has stopped, for whatever reason, and its last run has settled. It never rejects. */
  readonly await: () => Promise<void>
  /** Settles as the last run did, once the schedule ends. Rejects with an `AbortError` if the task is stopped first. */
  readonly join: () => Promise<A>
  /** Stops the task as closing its scope would. A deadline that `cancel` has reported is not reported again. */
  readonly [Symbol.asyncDispose]: () => Promise<void>
}

/**
 * The options of a task, with plain functions for callbacks.
 */
export interface Options<A = unknown> {
  /** A duration, which is the pause after each run, or a schedule from `Cadence`. */
  readonly schedule: Cadence.Input<A>
  /** What a stop does to a run in flight. The default is `Shutdown.signal`. */
  readonly shutdown?: Shutdown | undefined
  /** Goes into the task's logs and errors, and turns on its metrics. */
  readonly name?: string | undefined
  /** The limit of one run. Its signal then aborts, and once it has settled it fails with `RunTimeout`. */
  readonly timeout?: Duration.Input | undefined
  /** The wait before the first run: a duration, a function that gives one, or `Cadence.spread`. */
  readonly initialDelay?:
    | Duration.Input
    | (() => Duration.Input | PromiseLike<Duration.Input>)
    | Effect.Effect<Duration.Input, unknown>
    | undefined
  /** Replaces the error log for a failed run. It gets what was thrown, is awaited, and counts as part of the run. */
  readonly onFailure?: ((error: unknown) => unknown) | undefined
}

/**
 * A task at one moment, in plain values. Times are milliseconds since the epoch.
 */
export interface Status<out A = unknown> extends Omit<
  PollingTask.Status,
  "lastExit" | "lastSuccessAt" | "nextRunAt" | "runningSince"
> {
  /** How the last run ended, in the form that `Promise.allSettled` gives. */
  readonly lastResult: PromiseSettledResult<A> | undefined
  /** When the last successful run ended. */
  readonly lastSuccessAt: number | undefined
  /** When the sleep ends, if the task is sleeping until a known time. */
  readonly nextRunAt: number | undefined
  /** When the run in flight began, if there is one. */
  readonly runningSince?: number
}

/**
 * Starts calling `task` on a schedule, and keeps the process alive until it is stopped. A run that rejects or throws
 * is reported, and polling goes on. A bad option throws here.
 *
 * The first call is made before this returns, unless there is an `initialDelay`. A promise cannot be interrupted, so
 * pass `signal` on: it aborts at the stop and at the `timeout`, and the next run waits until this one has settled.
 *
 * @example
 * ```ts
 * import { PollingPromise, Shutdown } from "effect-polling"
 * import { readFile } from "node:fs/promises"
 *
 * await using poller = PollingPromise.start(({ signal }) => readFile(import.meta.filename, { signal }), {
 *   schedule: "30 seconds",
 *   shutdown: Shutdown.waitWithin("5 seconds")
 * })
 * ```
 */
export const start = <A>(
  task: (checker: TaskChecker) => A | PromiseLike<A>,
  options: Options<A>
): PollingPromise<A> => {
  const { initialDelay, onFailure } = options
  requireFunction("task", task)
  if (onFailure !== undefined) requireFunction("onFailure", onFailure)
  const scope = Scope.makeUnsafe()
  const started = startScoped(
    call(task),
    {
      ...options,
      // Nothing waits for a delay that a stop has made pointless, so this one is not a `call`.
      initialDelay: typeof initialDelay === "function" ? Effect.promise(async () => initialDelay()) : initialDelay,
      onFailure: onFailure && ((cause: Cause.Cause<unknown>) => call(() => onFailure(toError(cause))))
    },
    { readWakeOn: undefined }
  )
  const services = callerContext().pipe(Context.add(Scope.Scope, scope), Context.add(Clock.Clock, makeClock()))
  const exit = Effect.runSyncExitWith(services)(started)
  if (exit._tag === "Success") return makeHandle(exit.value, scope)
  // A schedule whose set-up is asynchronous would otherwise start the task later, with no handle.
  Scope.closeUnsafe(scope, exit)
  throw toError(exit.cause)
}

/** Tells the core which run is calling, so that no run waits for its own end. */
const callerContext = (): Context.Context<never> => {
  const checker = caller()
  return checker === undefined ? Context.empty() : Context.make(CurrentChecker, checker)
}

const toError = (cause: Cause.Cause<unknown>): unknown =>
  Cause.hasInterruptsOnly(cause) ? new DOMException("The polling task was stopped.", "AbortError") : Cause.squash(cause)

const toResult = (exit: AnyExit): PromiseSettledResult<unknown> =>
  exit._tag === "Success"
    ? { status: "fulfilled", value: exit.value }
    : { status: "rejected", reason: toError(exit.cause) }

const run = async <A>(effect: Effect.Effect<A, unknown>): Promise<A> => {
  const exit = await Effect.runPromiseExitWith(callerContext())(effect)
  if (exit._tag === "Failure") throw toError(exit.cause)
  return exit.value
}

const makeHandle = <A>(task: Task, scope: Scope.Closeable): PollingPromise<A> => {
  // Where the runtime has no such symbol, compilers that rewrite `await using` look for this one.
  const dispose: typeof Symbol.asyncDispose = Symbol.asyncDispose ?? Symbol.for("Symbol.asyncDispose")
  const handle: PollingPromise = {
    cancel: () => run(stop.cancel(() => [task])),
    runNow: async () => task.request(),
    pause: async () => task.pause(),
    resume: async () => task.resume(),
    status: async () => {
      const { lastExit, lastSuccessAt, nextRunAt, runningSince, ...counts } = control.status(task)
      return {
        ...counts,
        lastResult: Option.getOrUndefined(Option.map(lastExit, toResult)),
        lastSuccessAt: Option.getOrUndefined(lastSuccessAt),
        nextRunAt: Option.getOrUndefined(nextRunAt),
        ...(runningSince._tag === "Some" && { runningSince: runningSince.value })
      }
    },
    await: () => run(control.awaitEnd(task)),
    join: () => run(control.join(task)),
    [dispose]: () => run(Scope.close(scope, Exit.void))
  }
  // The cast is safe: the results are those of the function that `start` was given.
  return handle as PollingPromise<A>
}
