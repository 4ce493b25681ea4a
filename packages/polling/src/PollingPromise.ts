/**
 * Repeats an async function in the background, for code that is not written in Effect. The handle's methods return
 * promises, and `cancel` or `await using` stops the task. All the rules of `PollingTask` apply, and you import nothing
 * from `effect`.
 */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Cadence from "./Cadence.ts"
import { requireOptions } from "./internal/options/require.ts"
import { call, requireBody } from "./internal/promise/call.ts"
import { withCaller } from "./internal/promise/caller.ts"
import { withClock } from "./internal/promise/clock.ts"
import { makeHandle } from "./internal/promise/handle.ts"
import { toPromise } from "./internal/promise/outcome.ts"
import { requireSignal } from "./internal/promise/signal.ts"
import * as internal from "./internal/promise/start.ts"
import * as wait from "./internal/task/waitFor.ts"
import { CurrentRegistry, report } from "./internal/telemetry/registry.ts"
import type { Report } from "./PollingRegistry.ts"
import type * as PollingTask from "./PollingTask.ts"
import { type Shutdown, signal as leaveCheck } from "./Shutdown.ts"
import type { TaskChecker } from "./TaskChecker.ts"

/**
 * The part of a {@link RunChecker} that tells of the stop. Its `signal` aborts at the stop and at the `timeout`.
 */
export interface Checker extends TaskChecker {
  /** When this run was due, in milliseconds since the epoch. Under `Cadence.cron` it is the match itself. */
  readonly scheduledAt: number
}

/**
 * What each run is given. Pass `signal` to work that a stop may abandon, and `cutOff` to work that a stop should let
 * finish. In a loop, ask `isRunning()` before each piece of work, and never after the last.
 */
export interface RunChecker extends Checker {
  /**
   * Aborts when the run must really end: at its `timeout`, at the shutdown deadline, and at once under
   * `Shutdown.interrupt`. In a check of {@link waitFor} it aborts when the wait ends.
   */
  readonly cutOff: AbortSignal
}

/**
 * A handle on a running task whose runs resolve with `A`. Its methods need no `this`.
 */
export interface PollingPromise<out A = unknown> {
  /**
   * Stops the task as its `shutdown` option says, and rejects with `CancelTimeout` if the run misses the deadline. You
   * may call it several times.
   *
   * From the task's own run, it tells the task to stop and resolves without waiting. A browser cannot tell that the
   * call comes from the run, so do not await it there.
   */
  readonly cancel: () => Promise<void>
  /** Asks for a run. Any number of requests during a run give one more run. It works while paused. */
  readonly runNow: () => Promise<void>
  /**
   * Asks for a run as `runNow` does, and gives the result or the error of a run that began after this call. It rejects
   * with an `AbortError` if the task stops first. A run must not await it, since it would wait for itself.
   */
  readonly runAndWait: () => Promise<A>
  /** Gives the result or the error of the run in flight. If there is none, it does what `runAndWait` does. */
  readonly runOrJoin: () => Promise<A>
  /** Replaces the schedule, as `PollingTask.reschedule` does. With a bad schedule it rejects, and changes nothing. */
  readonly reschedule: (schedule: Cadence.Input<A>) => Promise<void>
  /** Holds back scheduled runs until `resume`. The run in flight finishes. */
  readonly pause: () => Promise<void>
  /** Ends a `pause`. An overdue task runs once, and one that is not yet due keeps its time. */
  readonly resume: () => Promise<void>
  /** The task's state, counts and times at this moment. */
  readonly status: () => Promise<Status<A>>
  /** Resolves when the task has stopped, for whatever reason, and its last run has settled. It never rejects. */
  readonly await: () => Promise<void>
  /**
   * Waits until the schedule ends or gives up, and gives the result or the error of the last run. It rejects with an
   * `AbortError` if the task is stopped first.
   */
  readonly join: () => Promise<A>
  /** Stops the task as closing its scope would. A deadline that `cancel` has reported is not reported again. */
  readonly [Symbol.asyncDispose]: () => Promise<void>
}

/**
 * The options of a task, with plain functions for callbacks.
 */
export interface Options<A = unknown> {
  /** The time to wait after each run, or a schedule from `Cadence`. */
  readonly schedule: Cadence.Input<A>
  /** What a stop does to a run in flight. The default is `Shutdown.signal`. */
  readonly shutdown?: Shutdown | undefined
  /** Lists the task in {@link health}, goes into its logs and errors, and turns on its metrics. */
  readonly name?: string | undefined
  /** The longest that a run may take. Its signals then abort, and when it has settled it fails with `RunTimeout`. */
  readonly timeout?: Duration.Input | undefined
  /** The wait before the first run: a duration, a function that gives one, or `Cadence.spread`. */
  readonly initialDelay?:
    | Duration.Input
    | (() => Duration.Input | PromiseLike<Duration.Input>)
    | Effect.Effect<Duration.Input, unknown>
    | undefined
  /**
   * When the task last ran, as you have stored it. The schedule counts from then, so an overdue task runs at once. It
   * cannot be given with `initialDelay`.
   */
  readonly lastRunAt?: number | Date | undefined
  /**
   * Is called with what a failed run threw, in place of the error log. The next sleep and a stop wait for it. If it
   * takes longer than `timeout`, the task logs that and stops waiting.
   */
  readonly onFailure?: ((error: unknown) => unknown) | undefined
  /**
   * Gives an async iterable of pushes. Each element makes the task run now, but waits for the end of a pause, a backoff
   * or an `initialDelay`. The function is called before the first run, and again if its iterable throws. `signal`
   * aborts when the task stops reading that iterable.
   */
  readonly wakeOn?: ((signal: AbortSignal) => AsyncIterable<unknown>) | undefined
  /** How long a named task may go without a success before {@link health} calls it unhealthy. */
  readonly maxAge?: Duration.Input | undefined
  /** Aborting it stops the task by its policy. If it has already aborted, nothing runs. */
  readonly signal?: AbortSignal | undefined
  /** With `false`, the task lets the process exit, as a timer does after `unref`. */
  readonly keepAlive?: boolean | undefined
}

/**
 * The options of {@link waitFor}, other than `until`.
 */
export interface WaitOptions<A = unknown> {
  /** The time to wait after each check, or a schedule from `Cadence`. */
  readonly schedule: Cadence.Input<A>
  /** The limit of the whole wait. The default is none. */
  readonly within?: Duration.Input | undefined
  /** Says which rejections to retry. By default none is retried if you give `until`, and all are if you do not. */
  readonly retryIf?: ((error: unknown) => boolean) | undefined
  /** Aborting it ends the wait, which rejects with the signal's reason. */
  readonly signal?: AbortSignal | undefined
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
 * The first call is made before this returns, unless an `initialDelay`, a `lastRunAt` or a cron holds it back. A promise
 * cannot be interrupted, so pass `signal` or `cutOff` on: the next run waits until this one has settled.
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
export const start = <A>(task: (checker: RunChecker) => A | PromiseLike<A>, options: Options<A>): PollingPromise<A> =>
  // The cast is safe: the results are those of `task`.
  makeHandle(internal.start(task, options)) as PollingPromise<A>

/**
 * Calls `check` on a schedule until its result passes `until`, and resolves with that result. A type guard narrows it.
 *
 * It rejects with `WaitTimeout` when `within` has passed or the schedule ends, even if a check hangs: that check's
 * signal aborts, and it is left behind. A check that rejects ends the wait, unless `retryIf` says otherwise.
 *
 * Without `until`, it waits through rejections and resolves with the first success. Without `within`, it rejects with the
 * last rejection when the `times` of a `Cadence.backoff` are used up.
 *
 * @example
 * ```ts
 * import { PollingPromise } from "effect-polling"
 *
 * const getJob = async (_: AbortSignal) => ({ status: "done" })
 *
 * const job = await PollingPromise.waitFor(({ signal }) => getJob(signal), {
 *   until: (job) => job.status === "done",
 *   schedule: "2 seconds",
 *   within: "5 minutes"
 * })
 * ```
 */
export const waitFor: {
  <A, B extends A>(
    check: (checker: RunChecker) => A | PromiseLike<A>,
    options: WaitOptions<NoInfer<A>> & { readonly until: (result: A) => result is B }
  ): Promise<B>
  <A>(
    check: (checker: RunChecker) => A | PromiseLike<A>,
    options: WaitOptions<NoInfer<A>> & { readonly until?: (result: NoInfer<A>) => boolean }
  ): Promise<A>
} = async (check: (checker: RunChecker) => unknown, options: wait.Options & Pick<WaitOptions, "signal">) => {
  requireBody("check", check)
  requireOptions("options", options, '{ until: (job) => job.done, schedule: "1 second" }')
  const { signal } = options
  requireSignal(signal)
  if (signal?.aborted) throw signal.reason
  return toPromise(withCaller(withClock(true)), wait.waitFor(call(check, "check"), options, leaveCheck), signal)
}

/**
 * The report of `PollingRegistry`: everything named that polls in this process, and whether it is well. It is plain
 * JSON, and safe to serve.
 */
export const health = async (): Promise<Report> => report(Context.get(Context.empty(), CurrentRegistry))
