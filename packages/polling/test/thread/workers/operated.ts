// A worker whose runs do what `workerData.steps` says, counted through restarts. The last step repeats.
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import { workerData } from "node:worker_threads"
import * as Cadence from "../../../src/Cadence.ts"
import { overrideClock, systemClock } from "../../../src/internal/runtime/clock.ts"
import * as PollingThreadRunner from "../../../src/PollingThreadRunner.ts"
import * as TaskChecker from "../../../src/TaskChecker.ts"
import { cellsOver } from "./cells.ts"

const HOUR = 3_600_000
const { add, block, get } = cellsOver(workerData.buffer)
const { steps = ["count"] } = workerData
const hold = (millis: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis)

const actions: Record<string, (run: number) => Effect.Effect<unknown, unknown>> = {
  count: Effect.succeed,
  fail: () => Effect.fail(new RangeError("down")),
  failAtLength: () => Effect.fail("\u0000".repeat(5000)),
  exit: () => Effect.sync(() => process.exit(7)),
  block: () => Effect.sync(() => block("gate", 1)),
  blockThenExit: () => Effect.sync(() => (block("gate", 1), process.exit(7))),
  blockLater: () => Effect.sync(() => void setTimeout(() => (add("ended"), block("gate", 1)))),
  slow: () => Effect.sync(() => hold(100)),
  // It keeps the thread from the stop's message for more than half of a deadline of four seconds.
  deaf: () => Effect.sync(() => (block("gate", 1), hold(2100))),
  watchSignal: () =>
    TaskChecker.TaskChecker.use(({ signal }) => {
      signal.addEventListener("abort", () => add("aborted"))
      return Effect.never
    })
}

const run = Effect.suspend(() => {
  const count = add("begun")
  return actions[steps[Math.min(count, steps.length) - 1]]!(count)
})

// Counts the lines that match `workerData.line`.
const logger = Logger.make(({ logLevel, message }) => {
  if (new RegExp(workerData.line).test(`${logLevel} ${message}`)) add("finalized")
})

/** A minute of it passes in 60 milliseconds. */
const fastClock = overrideClock(systemClock(), {
  monotonicTimeNanosUnsafe: () => 1000n * process.hrtime.bigint(),
  sleep: (duration) => systemClock().sleep(Duration.divideUnsafe(duration, 1000))
})

const retry = { initial: 1, max: 1 }
const variants: Record<string, object> = {
  times: { schedule: Cadence.backoff(HOUR, { ...retry, times: 2 }) },
  retryAfter: {
    schedule: Cadence.backoff(HOUR, { ...retry, retryAfter: (error) => (error instanceof RangeError ? 2 * HOUR : 0) })
  },
  giveUpOn: { schedule: Cadence.giveUpOn(1, (_, failures) => failures === 3) },
  cron: { schedule: Cadence.backoff(Cadence.cron("* * * * * *"), { initial: HOUR, max: HOUR }) },
  dynamic: { schedule: Cadence.dynamic({ initial: 1, next: async () => 2 * HOUR }) },
  drain: { schedule: Cadence.drain(HOUR, () => get("spins") > 0 && add("spins", -1) > 0) },
  noAnswer: {
    schedule: Cadence.dynamic({ initial: 1, next: Effect.never }),
    layer: Layer.merge(Logger.layer([logger]), Layer.succeed(Clock.Clock)(fastClock))
  },
  hungCallback: { timeout: 50, schedule: 1, onFailure: () => Effect.never },
  blockedCallback: { timeout: 50, onFailure: () => Effect.sync(() => block("gate", 1)) }
}

PollingThreadRunner.run(run, {
  schedule: HOUR,
  layer: Layer.merge(Logger.layer([logger]), Layer.effectDiscard(Effect.sync(() => add("acquired")))),
  ...variants[workerData.variant],
  ...workerData.options
})
