import { assert, describe } from "@effect/vitest"
import { Effect, Exit, Fiber } from "effect"
import * as PollingThread from "../../src/PollingThread.ts"
import { during, shape, timed } from "../support/index.ts"
import { bundledWorker } from "../support/workers.ts"
import { HELD, livesOf, test } from "./lives.ts"

const WORKER = bundledWorker("lives")
const spawn = livesOf(WORKER)

describe("runAndWait", () => {
  test("it gives the outcome of a run that begins after the call, which callers share", function* () {
    const { cells, close, thread } = yield* spawn({ lives: [["block", "count", "fail"]] })
    const waiting = yield* Effect.forEach([1, 2], () => timed(PollingThread.runAndWait(thread)))
    cells.add("gate")
    for (const fiber of waiting) assert.deepStrictEqual((yield* Fiber.join(fiber)).exit, Exit.succeed(2))
    assert.strictEqual(yield* Effect.flip(PollingThread.runAndWait(thread)), "down")
    yield* close
    assert.strictEqual(shape(yield* Effect.exit(PollingThread.runAndWait(thread))), "Interrupt")
  })

  test("it is interrupted at a stop that comes before its run, though a run still blocks", function* () {
    const { cells, close, thread } = yield* spawn({ lives: [["block"]] })
    const waiting = yield* timed(PollingThread.runAndWait(thread))
    yield* close
    assert.strictEqual(shape((yield* Fiber.join(waiting)).exit), "Interrupt")
    cells.add("gate")
  })

  test("it dies with a crash, and a call during the wait is answered by the next worker", function* () {
    const { thread } = yield* spawn({ lives: [["exit"], ["count"]], options: HELD }, { restart: 1000 })
    assert.strictEqual(shape(yield* Effect.exit(PollingThread.runAndWait(thread))), "Die:ThreadCrash")
    assert.deepStrictEqual((yield* during(1000, PollingThread.runAndWait(thread))).exit, Exit.succeed(2))
  })
})
