import { assert, describe } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { PollingTask, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { during, owned, shape } from "../support/index.ts"
import { bundledWorker } from "../support/workers.ts"
import { HELD, livesOf, test } from "./lives.ts"
import { HOUR } from "./support.ts"
import { cellsOver } from "./workers/cells.ts"

const WORKER = bundledWorker("lives")
const spawn = livesOf(WORKER)

describe("flushWithin", () => {
  const shutdown = Shutdown.flushWithin(50)

  test("a sleeping worker makes one last run, whose checker says running", function* () {
    const { close, read } = yield* spawn({ lives: [["running"]], options: HELD }, { shutdown })
    const reading = yield* read
    yield* close
    assert.deepStrictEqual(yield* Fiber.join(reading), [true])
  })

  test("the last run waits for a younger task in the scope", function* () {
    const data = { lives: [["running"]], options: HELD, buffer: cellsOver().buffer }
    const younger = PollingTask.make(Effect.sleep(100), { schedule: HOUR, shutdown: Shutdown.wait })
    const { close, task: thread } = yield* owned(Effect.tap(PollingThread.make(WORKER, { data, shutdown }), younger))
    const closing = yield* Effect.forkChild(close, { startImmediately: true })
    assert.strictEqual((yield* PollingThread.status(thread)).state, "sleeping")
    yield* TestClock.adjust(100)
    yield* Fiber.join(closing)
    assert.strictEqual((yield* PollingThread.status(thread)).runs, 1)
  })

  test("the last run follows a blocking run that has seen the stop", function* () {
    const { close, read } = yield* spawn({ lives: [["untilStop", "running"]] }, { shutdown })
    const reading = yield* read
    yield* close
    assert.deepStrictEqual(yield* Fiber.join(reading), [undefined, true])
  })

  test("a last run that has not ended at the deadline is late, even if it has yet to begin", function* () {
    // Without a layer, whose release would count as work in flight too.
    const data = { lives: [["block"]], options: { ...HELD, layer: undefined } }
    const { thread } = yield* spawn(data, { shutdown: Shutdown.flushWithin(0) })
    assert.strictEqual(shape((yield* during(0, PollingThread.cancel(thread))).exit), "Fail:CancelTimeout")
    yield* PollingThread.await(thread)
  })

  test("a worker whose schedule has ended makes none", function* () {
    const { cells, close, thread } = yield* spawn({ variant: "ending" }, { shutdown })
    yield* PollingThread.await(thread)
    yield* close
    assert.deepStrictEqual([cells.get("acquired"), cells.get("begun")], [1, 1])
  })
})
