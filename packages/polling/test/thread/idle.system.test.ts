// `PollingRegistry.awaitIdle` for a task in a worker thread.
import { assert, expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { PollingRegistry } from "../../src/index.ts"
import { bundledWorker, pause, until } from "../support/workers.ts"
import { inspect, spawner, test } from "./support.ts"

const spawn = spawner(bundledWorker("operated"))
const awaitIdle = PollingRegistry.awaitIdle("feed")

test("it waits for a run that blocks its thread, and for what was asked for behind it", function* () {
  const { cells } = yield* spawn({ steps: ["block", "slow"] })
  yield* Effect.all([PollingRegistry.runNow("feed"), PollingRegistry.runFor("feed", 1)])
  const waiting = yield* Effect.forkChild(PollingRegistry.awaitIdle())
  yield* pause(100)
  assert.isUndefined(waiting.pollUnsafe())
  cells.add("gate")
  yield* Fiber.join(waiting)
  expect(yield* inspect).toMatchObject({ runs: 3, state: "sleeping" })
  assert.strictEqual((yield* Effect.flip(PollingRegistry.awaitIdle("feed", "key")))._tag, "UnknownTask")
})

test("it ends though the worker never rests, and after a pause no run is in flight", function* () {
  const { cells } = yield* spawn({ steps: ["slow"], options: { schedule: 0 } })
  yield* awaitIdle
  yield* Effect.andThen(PollingRegistry.pause("feed"), awaitIdle)
  expect(yield* inspect).toMatchObject({ runs: cells.get("begun"), state: "paused" })
})

test("a crash ends it, unless a rerun waits for the next worker", function* () {
  const { cells } = yield* spawn({ steps: ["block", "exit", "count", "slow"] }, { restart: 0 })
  yield* until(() => cells.get("begun") === 1)
  yield* Effect.all([PollingRegistry.runFor("feed", 1), PollingRegistry.runFor("feed", 2)])
  yield* Effect.all([awaitIdle, Effect.sync(() => cells.add("gate"))], { concurrency: 2 })
  expect((yield* inspect).recent).toContainEqual(expect.objectContaining({ scheduledAt: 2, outcome: "success" }))

  for (const options of [{ name: "restarts", restart: "1 hour" }, { name: "ends" }] as const) {
    yield* spawn({ steps: ["count", "exit"] }, options)
    yield* Effect.andThen(PollingRegistry.awaitIdle(options.name), PollingRegistry.runNow(options.name))
    yield* PollingRegistry.awaitIdle(options.name)
    assert.isFalse((yield* PollingRegistry.inspect(options.name)).healthy)
  }
})
