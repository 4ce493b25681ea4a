import { assert, describe, expect } from "@effect/vitest"
import { Effect } from "effect"
import { PrometheusMetrics } from "effect/observability"
import { PollingRegistry, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { bundledWorker, pause, until } from "../support/workers.ts"
import { inspect, restingAfter, seen, spawner, test } from "./support.ts"

const spawn = spawner(bundledWorker("operated"))
const often = { schedule: 0 }

describe("inspect", () => {
  test("gives the schedule and the runs, also while the worker blocks", function* () {
    const { cells } = yield* spawn({ steps: ["fail", "count", "block"], options: { schedule: 1 } })
    yield* until(() => cells.get("begun") === 3)
    const details = yield* inspect
    cells.add("gate")
    const failure = { outcome: "failure", trigger: "schedule", error: "RangeError: down" }
    expect(details).toMatchObject({ state: "running", schedule: "every 1ms", paused: false, lastFailure: failure })
    expect(details).toMatchObject({ lastRun: { outcome: "success" }, recent: [{ outcome: "success" }, failure] })
    assert.strictEqual((yield* Effect.flip(PollingRegistry.inspect("feed", "key")))._tag, "UnknownTask")
  })

  test("keeps the last 20 runs whole and in order while the worker adds more, and an older failure", function* () {
    yield* spawn({ steps: ["failAtLength", "count"], options: often })
    yield* seen(({ runs }) => runs > 40)
    for (let look = 0; look < 200; look++) {
      const starts = (yield* inspect).recent.map(({ startedAt }) => startedAt)
      assert.lengthOf(starts, 20)
      expect(starts).toStrictEqual(starts.toSorted((a, b) => b - a))
    }
    assert.lengthOf((yield* inspect).lastFailure!.error!, 1000)
  })

  test("keeps the runs across a restart, and shows the one that crashed", function* () {
    yield* spawn({ steps: ["count", "count", "exit", "count"] }, { restart: 0 })
    yield* restingAfter(1)
    yield* PollingRegistry.runNow("feed")
    yield* restingAfter(2)
    yield* PollingRegistry.runFor("feed", 1234)
    const { lastFailure, recent } = yield* restingAfter(3)
    expect(recent.map(({ outcome, trigger }) => `${outcome} ${trigger}`)).toStrictEqual([
      "success schedule",
      "failure request",
      "success request",
      "success schedule"
    ])
    expect(lastFailure).toMatchObject({ scheduledAt: 1234, error: expect.stringMatching(/ThreadCrash.*code 7/) })
  })

  for (const first of ["fail", "exit"]) {
    test(`says since when it fails, through restarts and until a success: ${first}`, function* () {
      const { cells } = yield* spawn({ steps: [first, "exit", "block"], options: often }, { restart: 0 })
      yield* until(() => cells.get("begun") === 3)
      const { failingSince, recent } = yield* inspect
      yield* pause(1100)
      const gauge = /^polling_failing_seconds{.*"feed".* (\d+)$/m.exec(yield* PrometheusMetrics.format())?.[1]
      cells.add("gate")
      assert.isAtLeast(failingSince!, recent[1]!.startedAt)
      assert.isAtMost(failingSince!, recent[0]!.startedAt)
      assert.isAtLeast(Number(gauge), 1)
      yield* seen((now) => now.failingSince === undefined)
    })
  }

  test("finds a thread that only its worker has named", function* () {
    yield* spawn({ options: { name: "feed" } }, { name: undefined })
    assert.lengthOf((yield* restingAfter(1)).recent, 1)
  })
})

describe("pause", () => {
  test("holds back the very next run of a worker that blocks, and excuses maxAge", function* () {
    const { cells, thread } = yield* spawn({ steps: ["block"], options: often }, { maxAge: 20 })
    yield* until(() => cells.get("begun") === 1)
    yield* PollingRegistry.pause("feed")
    cells.add("gate")
    yield* restingAfter(1)
    yield* pause(100)
    expect(yield* inspect).toMatchObject({ state: "paused", paused: true, healthy: true, runs: 1 })
    expect(yield* PollingThread.status(thread)).toMatchObject({ state: "sleeping", nextRunAt: { _tag: "None" } })
    yield* PollingRegistry.resume("feed")
    yield* seen(({ runs }) => runs > 3)
  })

  test("lets a request through, and outlasts a restart", function* () {
    const { cells } = yield* spawn({ steps: ["count", "exit", "count"] }, { restart: 0 })
    yield* restingAfter(1)
    yield* PollingRegistry.pause("feed")
    yield* PollingRegistry.runNow("feed")
    yield* seen(({ healthy }) => healthy && cells.get("acquired") === 2)
    yield* pause(100)
    assert.strictEqual(cells.get("begun"), 2)
    yield* PollingRegistry.resume("feed")
    yield* restingAfter(2)
  })
})

describe("runFor", () => {
  test("gives each time its own run, swallows no runNow, and leaves the schedule", function* () {
    const { cells } = yield* spawn({ steps: ["count", "block"] })
    const before = yield* restingAfter(1)
    yield* PollingRegistry.runFor("feed", 1)
    yield* until(() => cells.get("begun") === 2)
    yield* PollingRegistry.runFor("feed", 1)
    cells.add("gate")
    assert.closeTo((yield* restingAfter(3)).nextRunAt!, before.nextRunAt!, 20)
    yield* Effect.all([PollingRegistry.runFor("feed", 2), PollingRegistry.runNow("feed")])
    const times = (yield* restingAfter(5)).recent.map(({ scheduledAt }) => (scheduledAt > 2 ? "now" : scheduledAt))
    expect(times).toStrictEqual(["now", 2, 1, 1, "now"])
  })

  test("is kept for the next worker, unless its own run has crashed", function* () {
    const { cells } = yield* spawn({ steps: ["block", "exit", "count"] }, { restart: 0 })
    yield* until(() => cells.get("begun") === 1)
    yield* Effect.all([PollingRegistry.runFor("feed", 1), PollingRegistry.runFor("feed", 2)])
    cells.add("gate")
    const asked = (yield* restingAfter(3)).recent.filter(({ trigger }) => trigger === "request")
    expect(asked.map(({ outcome, scheduledAt }) => `${scheduledAt} ${outcome}`)).toStrictEqual([
      "2 success",
      "1 failure"
    ])
  })

  for (const [first, steps] of Object.entries({ crashes: ["blockThenExit"], ends: ["block", "exit"] })) {
    test(`in a pause outlasts a crash, when an earlier rerun for the same time ${first}`, function* () {
      const { cells } = yield* spawn({ steps: ["count", ...steps, "count"] }, { restart: 0 })
      yield* restingAfter(1)
      yield* PollingRegistry.runFor("feed", 1)
      yield* until(() => cells.get("begun") === 2)
      yield* PollingRegistry.pause("feed")
      yield* Effect.forEach(steps, () => PollingRegistry.runFor("feed", 1))
      cells.add("gate")
      yield* seen(({ healthy }) => healthy && cells.get("acquired") === 2)
      yield* PollingRegistry.awaitIdle("feed")
      assert.deepStrictEqual([cells.get("begun"), (yield* inspect).reruns], [steps.length + 2, undefined])
    })
  }

  test("that crashes the worker leaves a retry its time, which is the one that the error asked for", function* () {
    const { cells } = yield* spawn({ steps: ["fail", "exit", "count"], variant: "retryAfter" }, { restart: 0 })
    const before = yield* restingAfter(1)
    yield* PollingRegistry.runFor("feed", 1)
    yield* seen(({ healthy }) => healthy && cells.get("acquired") === 2)
    yield* pause(100)
    const after = yield* restingAfter(1)
    assert.closeTo(after.nextRunAt!, before.nextRunAt!, 1000)
    assert.strictEqual(cells.get("begun"), 2)
  })

  test("that a stop comes before is logged once", function* (logs) {
    const { cells, close, linesInWorker } = yield* spawn({ steps: ["block"] }, { shutdown: Shutdown.wait })
    yield* until(() => cells.get("begun") === 1)
    yield* PollingRegistry.runFor("feed", 0)
    yield* Effect.all([close, Effect.sync(() => cells.add("gate"))], { concurrency: 2 })
    const warnings = logs.filter(({ level }) => level === "Warn").map(({ text }) => text)
    expect(warnings).toStrictEqual([expect.stringContaining("without the run for 1970-01-01T00:00:00.000Z")])
    assert.deepStrictEqual([cells.get("begun"), linesInWorker()], [1, 0])
  })
})
