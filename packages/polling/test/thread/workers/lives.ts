// A worker that is told what to do life by life. `workerData.lives` holds one list of steps for each start of the file,
// a step for each run, and the last of either repeats. In place of a list, "throw" fails the start.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Stream from "effect/Stream"
import { workerData } from "node:worker_threads"
import * as Cadence from "../../../src/Cadence.ts"
import { overrideClock, systemClock } from "../../../src/internal/runtime/clock.ts"
import * as PollingThreadRunner from "../../../src/PollingThreadRunner.ts"
import * as TaskChecker from "../../../src/TaskChecker.ts"
import { cellsOver } from "./cells.ts"

const { add, block, get } = cellsOver(workerData.buffer)
const nth = <A>(list: Array<A>, count: number) => list[Math.min(count, list.length) - 1]!

const life = add("acquired")
const steps = nth<Array<string> | "throw">(workerData.lives ?? [["count"]], life)
if (steps === "throw") throw new Error("no configuration")

const actions: Record<string, (run: number) => Effect.Effect<unknown, unknown>> = {
  count: Effect.succeed,
  fail: () => Effect.fail("down"),
  exit: () => Effect.sync(() => process.exit(7)),
  block: () => Effect.sync(() => block("gate", 1)),
  stuck: () => Effect.uninterruptible(Effect.never),
  running: () => TaskChecker.TaskChecker.useSync(({ isRunning, signal }) => isRunning() && !signal.aborted),
  untilStop: () =>
    TaskChecker.TaskChecker.useSync(({ isRunning }) => {
      while (isRunning());
    }),
  scheduledAt: () => TaskChecker.scheduledAt
}

let runs = 0
const run = Effect.suspend(() => actions[nth(steps, ++runs)]!(add("begun")))

/** Each life's wall clock begins at its own entry of `workerData.clocks`. */
const clockFrom = (time: number) => {
  let offset: number | undefined
  const currentTimeMillisUnsafe = () => Date.now() + (offset ??= time - Date.now())
  return Layer.succeed(Clock.Clock, overrideClock(systemClock(), { currentTimeMillisUnsafe }))
}

const variants: Record<string, () => object> = {
  cron: () => ({ schedule: Cadence.cron("0 * * * *"), layer: clockFrom(nth(workerData.clocks, life)) }),
  failingSchedule: () => ({ schedule: Cadence.until(5, () => JSON.parse("{ secret")) }),
  ending: () => ({ schedule: Cadence.until(5, () => true) }),
  wakeOn: () => ({
    wakeOn: Stream.tick(2).pipe(
      Stream.filter(() => get("spins") > 0 && add("spins", -1) >= 0),
      Stream.ensuring(Effect.sync(() => add("released")))
    )
  })
}

PollingThreadRunner.run(run, {
  schedule: "1 hour",
  layer: Logger.layer([Logger.make(() => add("aborted"))]),
  ...variants[workerData.variant]?.(),
  ...workerData.options
})
