/**
 * Lets a long run see the stop signal and end early.
 *
 * The checker is there in every task and adds nothing to `R`. Outside a task it always says running.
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
  /** Aborts at the stop, and at the run's `timeout`. Each run has its own, and listeners on it end with that run. */
  readonly signal: AbortSignal
  /** See {@link scheduledAt}. Every run's checker has it, and one that you provide in a test may. */
  readonly scheduledAt?: number | undefined
}

/**
 * The checker of the task that the current fiber works for.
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
 * False once the task has been told to stop. Ask between the steps of a long run.
 */
export const isRunning: Effect.Effect<boolean> = checker.isRunning

/**
 * When this run was due, in milliseconds since the epoch, for use as an idempotency key.
 *
 * Under `Cadence.cron` it is the match itself, without jitter, also for a retry under `backoff` and for the further runs
 * of a `drain`. For a run that `runNow` or `wakeOn` asked for it is the start, unless a match awaits its
 * retry. Outside a run it is the present time.
 */
export const scheduledAt: Effect.Effect<number> = TaskChecker.use(({ scheduledAt: at }) =>
  at === undefined ? Clock.currentTimeMillis : Effect.succeed(at)
)

/**
 * Waits for the stop signal. Outside a task it waits for ever.
 */
export const awaitStop: Effect.Effect<void> = checker.awaitStop

/**
 * Marks a part of a run as safe to abandon, such as a long poll. At the stop signal that part is interrupted, and the
 * run ends there. Being cut short this way is no failure. After the signal, `effect` does not begin.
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
