import { assert, describe } from "@effect/vitest"
import { Effect, Option, Stream } from "effect"
import { expect, onTestFinished, vi } from "vitest"
import { PollingRegistry, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { bundledWorker, pause, until } from "../support/workers.ts"
import { entries, healthIs, livesOf, test } from "./lives.ts"
import { cellsOver } from "./workers/cells.ts"

const WORKER = bundledWorker("lives")
const spawn = livesOf(WORKER)

describe("health", () => {
  test("a named thread is one entry until it is stopped, whichever side has named it", function* () {
    const parents = yield* spawn({ options: { name: "ignored" } }, { name: "parent's" })
    const workers = yield* spawn({ options: { name: "worker's" } })
    yield* spawn({})
    yield* Effect.andThen(parents.asleepAfter(1), workers.asleepAfter(1))
    const times = { lastSuccessAt: expect.any(Number), nextRunAt: expect.any(Number) }
    const entry = { state: "sleeping", healthy: true, runs: 1, failures: 0, consecutiveFailures: 0, ...times }
    expect(yield* entries).toStrictEqual([
      { name: "parent's", ...entry },
      { name: "worker's", ...entry }
    ])
    assert.isTrue(Option.isNone(yield* PollingRegistry.get("parent's")))
    yield* Effect.andThen(parents.close, workers.close)
    assert.deepStrictEqual(yield* entries, [])
  })

  for (const [side, data, options] of [
    ["parent", {}, { maxAge: 500 }],
    ["worker", { maxAge: 500 }, {}]
  ] as const) {
    test(`the ${side}'s maxAge passes while the worker is blocked, and a success mends it`, function* () {
      const before = performance.now()
      const { cells } = yield* spawn(
        { lives: [["block"]], options: { ...data, schedule: 5 } },
        { name: "x", ...options }
      )
      yield* healthIs(false)
      assert.isAtLeast(performance.now() - before, 499)
      expect(yield* entries).toMatchObject([{ state: "running", problem: expect.stringMatching(/maxAge of 500ms/) }])
      cells.add("gate")
      yield* healthIs(true)
    })
  }

  test("a maxAge with no name on either side gets a warning", function* (logs) {
    yield* spawn({ options: { maxAge: 5 } })
    expect(logs).toMatchObject([{ level: "Warn", text: expect.stringMatching(/maxAge has no effect/) }])
  })

  for (const step of ["block", "stuck"]) {
    test(`a run past its timeout is unhealthy, and is logged once, by the parent: ${step}`, function* (logs) {
      const { cells } = yield* spawn(
        { lives: [[step]], options: { timeout: 20 } },
        { name: "x", shutdown: Shutdown.waitWithin(0) }
      ).pipe(Effect.tap(({ thread }) => Effect.addFinalizer(() => Effect.ignore(PollingThread.cancel(thread)))))
      yield* healthIs(false)
      const problem = "A run is still going after its timeout of 20ms."
      expect(yield* entries).toMatchObject([{ problem, stuck: true, runningSince: expect.any(Number) }])
      yield* until(() => logs.length > 0)
      yield* pause(1200)
      expect(logs).toMatchObject([{ level: "Error", text: expect.stringMatching(/still going after its timeout/) }])
      assert.strictEqual(cells.get("aborted"), 0, "the worker's own lines")
    })
  }

  for (const [fault, data] of [
    ["its thread crashed", { lives: [["exit"]] }],
    ["its schedule failed", { variant: "failingSchedule" }]
  ] as const) {
    test(`it stays listed until its scope closes when ${fault}, which is logged once`, function* (logs) {
      const { cells, close, thread } = yield* spawn(data, { name: "x" })
      yield* PollingThread.await(thread)
      yield* PollingThread.cancel(thread)
      expect(yield* entries).toMatchObject([
        { state: "stopped", stuck: true, problem: `Polling ended because ${fault}.` }
      ])
      assert.strictEqual(logs.length + cells.get("aborted"), 1)
      yield* close
      assert.deepStrictEqual(yield* entries, [])
    })
  }

  test("a crash while the parent reads results is logged once, to the parent's logger", function* (logs) {
    const printed = vi.spyOn(console, "log")
    onTestFinished(() => printed.mockRestore())
    const data = { buffer: cellsOver().buffer, lives: [["count", "exit"]], options: { schedule: 100 } }
    yield* Effect.scoped(
      Effect.flatMap(PollingThread.make(WORKER, { data }), (t) => Stream.runDrain(PollingThread.results(t)))
    )
    assert.deepStrictEqual([logs.length, printed.mock.calls], [1, []])
  })
})
