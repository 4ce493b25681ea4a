// A worker whose run waits, with `waitFor`, until its check sees the stop.
import * as PollingTask from "../../../src/PollingTask.ts"
import * as PollingThreadRunner from "../../../src/PollingThreadRunner.ts"
import * as TaskChecker from "../../../src/TaskChecker.ts"

const run = PollingTask.waitFor(TaskChecker.isRunning, { until: (running) => !running, schedule: 5 })

PollingThreadRunner.run(run, { schedule: "1 hour" })
