/**
 * The worker's half of `PollingThread`: the file that the thread starts calls {@link run}.
 *
 * Each module that a worker imports delays its start, so import `effect/Effect` and `effect-polling/TaskChecker` there
 * rather than the two roots.
 */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { getEnvironmentData, parentPort, setEnvironmentData } from "node:worker_threads"
import { PROTOCOL_KEY, type WorkerInit } from "./internal/thread/protocol.ts"
import { reportUncaught, Runner } from "./internal/thread/runner.ts"
import { InvalidRunnerCall } from "./PollingError.ts"
import type { RunOptions } from "./PollingTask.ts"

/**
 * The `layer` option. It is required if the task or its options need services `R`, because those of the main program do
 * not cross threads. It is built before the first run and released after the last. A shutdown deadline covers that
 * release.
 */
export type Services<R> = [R] extends [never]
  ? { readonly layer?: Layer.Layer<never, unknown> | undefined }
  : { readonly layer: Layer.Layer<R, unknown> }

// The cast is safe: only `PollingThread` sets this key.
const init = getEnvironmentData(PROTOCOL_KEY) as WorkerInit | undefined

// On import, because the worker's file may throw before it calls `run`.
if (init !== undefined && parentPort !== null) reportUncaught(parentPort)

let called = false

/**
 * Runs `task` on its schedule in this worker, until the main program stops it or the schedule ends. Then it ends the
 * thread. Call it once, at the top level of the worker's file. The `data` option of `PollingThread.make` arrives as
 * `workerData` of `node:worker_threads`.
 *
 * It takes the options of a task, and a `layer`. Give `shutdown` to `PollingThread.make` instead. If both sides give a
 * `name` or a `maxAge`, the main program's applies.
 *
 * The task may block, and `checker.isRunning()` still sees the stop. A `timeout` cannot end a run that never yields. It
 * throws `InvalidRunnerCall` anywhere but in a worker that `PollingThread` has started.
 *
 * @example
 * ```ts no-run
 * import * as PollingThreadRunner from "effect-polling/PollingThreadRunner"
 * import * as Effect from "effect/Effect"
 * import { writeFileSync } from "node:fs"
 * import { workerData } from "node:worker_threads"
 *
 * const beat = Effect.sync(() => writeFileSync(workerData.file, String(Date.now())))
 *
 * PollingThreadRunner.run(beat, { schedule: "1 second" })
 * ```
 */
export const run = <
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
  options: RunOptions<A, E, Timeout, RS, RF, RD, RW> & NoInfer<Services<Exclude<R | RF | RD | RW, Scope.Scope> | RS>>
): void => {
  if (parentPort === null) throw new InvalidRunnerCall({ reason: "outside a worker thread" })
  if (called) throw new InvalidRunnerCall({ reason: "twice in one worker" })
  if (init === undefined) throw new InvalidRunnerCall({ reason: "in a worker that PollingThread did not start" })
  called = true
  // Workers that this one starts would inherit it.
  setEnvironmentData(PROTOCOL_KEY, undefined)
  new Runner(parentPort, init).launch(task, options)
}
