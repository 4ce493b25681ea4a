import { assert, expect } from "@effect/vitest"
import { onTestFinished, vi } from "vitest"
import { PollingRegistry } from "../../src/index.ts"
import { bundledWorker, until } from "../support/workers.ts"
import { HOUR, inspect, restingAfter, seen, spawner, test } from "./support.ts"

const spawn = spawner(bundledWorker("operated"))

/** Gives the function that moves the parent's time on. The worker's stays as it is. */
const parentsTime = () => {
  const real = process.hrtime.bigint.bind(process.hrtime)
  let ahead = 0n
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] })
  vi.spyOn(process.hrtime, "bigint").mockImplementation(() => real() + ahead)
  onTestFinished(() => void vi.useRealTimers().restoreAllMocks())
  return (millis: number) => {
    ahead += BigInt(millis) * 1_000_000n
    vi.advanceTimersByTime(millis)
  }
}

test("a worker that blocks outside a run is stuck, with one line, once its next run is overdue", function* (logs) {
  const pass = parentsTime()
  const { cells } = yield* spawn({ steps: ["blockLater"] })
  yield* until(() => cells.get("ended") === 1)
  pass(HOUR - 60_000)
  assert.deepStrictEqual([(yield* inspect).healthy, logs], [true, []])
  pass(120_000)
  expect(yield* inspect).toMatchObject({ healthy: false, stuck: true, problem: expect.stringContaining("blocked") })
  expect(logs).toMatchObject([{ level: "Error", text: expect.stringContaining("blocked outside a run") }])
  cells.add("gate")
})

for (const [what, ask] of Object.entries({
  runNow: PollingRegistry.runNow("feed"),
  runFor: PollingRegistry.runFor("feed", 0)
})) {
  test(`so is one that does not answer ${what}, however far off its next run is, until it does`, function* (logs) {
    const pass = parentsTime()
    const { cells } = yield* spawn({ steps: ["blockLater"] })
    yield* until(() => cells.get("ended") === 1)
    yield* PollingRegistry.pause("feed")
    yield* ask
    assert.isTrue((yield* inspect).healthy)
    pass(20_000)
    expect(yield* inspect).toMatchObject({ healthy: false, stuck: true })
    expect(logs.filter(({ level }) => level === "Error")).toMatchObject([{ text: expect.stringContaining("blocked") }])
    cells.add("gate")
    yield* restingAfter(2)
    pass(20_000)
    assert.isTrue((yield* inspect).healthy)
  })
}

test("time spent paused is no stall, nor is the moment after the resume", function* (logs) {
  const pass = parentsTime()
  const { cells } = yield* spawn({ steps: ["blockLater"] })
  yield* restingAfter(1)
  yield* until(() => cells.get("ended") === 1)
  yield* PollingRegistry.pause("feed")
  pass(2 * HOUR)
  yield* PollingRegistry.resume("feed")
  assert.isTrue((yield* inspect).healthy)
  assert.isEmpty(logs.filter(({ level }) => level === "Error"))
  cells.add("gate")
})

test("a worker whose schedule gives no answer is unhealthy, with one line, and not stuck", function* () {
  const { linesInWorker } = yield* spawn({ variant: "noAnswer", line: "^Warn Polling has waited a minute" })
  const { problem, stuck } = yield* seen(({ healthy }) => !healthy)
  assert.match(problem!, /has not given the next run's time/)
  assert.deepStrictEqual([stuck, linesInWorker()], [undefined, 1])
})
