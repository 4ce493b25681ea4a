/**
 * Lets a long run notice that its task is stopping, and end early.
 *
 * The checker is available in every run, and you do not have to provide it. Outside a task it always says running.
 */
import * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as checker from "./internal/task/checker.ts"
import { CurrentChecker } from "./internal/task/userCode.ts"

/**
 * The stop signal in plain form, for synchronous code and for APIs that take an `AbortSignal`.
 */
export interface TaskChecker {
  /** False once the task has been told to stop. */
  isRunning(): boolean
  /**
   * Aborts at the stop, and at the run's `timeout`. Each run gets a new one, so you need not remove your listeners.
   *
   * If it cuts your work short, let the run fail with the abort error, or ask `isRunning`. A run that catches the error
   * and returns counts as a success.
   */
  readonly signal: AbortSignal
  /** See {@link scheduledAt}. Every run's checker has it. You may leave it out of one that you provide in a test. */
  readonly scheduledAt?: number | undefined
}

/**
 * The checker of the current run, as a plain object.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { TaskChecker } from "effect-polling"
 *
 * const run = Effect.gen(function* () {
 *   const checker = yield* TaskChecker.TaskChecker
 *   for (const file of ["a.txt", "b.txt"]) {
 *     if (!checker.isRunning()) return
 *     yield* Effect.log(file)
 *   }
 * })
 * ```
 */
export const TaskChecker: Context.Reference<TaskChecker> = CurrentChecker

/**
 * False once the task has been told to stop.
 *
 * Ask before each piece of work, and never after the last. A run that has been told false is unfinished: it counts as
 * neither a success nor a failure, and the cluster makes it again.
 */
export const isRunning: Effect.Effect<boolean> = checker.isRunning

/**
 * When this run was due, in milliseconds since the epoch.
 *
 * Under `Cadence.cron` it is the match, without any jitter. It stays the same in each retry and in each batch of a
 * `drain`, so it makes a good idempotency key. A rerun gets the time that was asked for, and an unfinished run that is
 * made again gets the same time as before.
 *
 * For a run that `runNow` or `wakeOn` has caused, it is the time when the run began, unless that run is the retry of a
 * match. Outside a run it is the present time.
 */
export const scheduledAt: Effect.Effect<number> = TaskChecker.use(({ scheduledAt: at }) =>
  at === undefined ? Clock.currentTimeMillis : Effect.succeed(at)
)

/**
 * Waits until the task is told to stop. Outside a task it waits for ever.
 *
 * A run that returns after this has ended is unfinished, as if {@link isRunning} had given false.
 */
export const awaitStop: Effect.Effect<void> = checker.awaitStop

/**
 * Marks a part of a run as safe to abandon, such as a long poll. When the task is told to stop, `effect` is interrupted
 * and the run ends there. That run is unfinished, and is not a failure. If the task is already stopping, `effect` does
 * not begin.
 *
 * @example
 * ```ts
 * import { Effect, Queue } from "effect"
 * import { TaskChecker } from "effect-polling"
 *
 * const handleOne = (jobs: Queue.Dequeue<string>) =>
 *   TaskChecker.interruptOnStop(Queue.take(jobs)).pipe(Effect.flatMap((job) => Effect.log("handled", job)))
 * ```
 */
export const interruptOnStop = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  checker.interruptOnStop(effect)
