// Blocks until it is told to stop, on every run but the first.
import * as Effect from "effect/Effect"
import * as PollingThreadRunner from "effect-polling/PollingThreadRunner"
import * as TaskChecker from "effect-polling/TaskChecker"
import { workerData } from "node:worker_threads"

let runs = 0

const task = Effect.gen(function* () {
  const checker = yield* TaskChecker.TaskChecker
  if (++runs > 1) while (workerData.stuck || checker.isRunning());
  return `${workerData.label} ${runs}`
})

PollingThreadRunner.run(task, { schedule: "1 hour" })
