import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber, Latch } from "effect"
import { TestClock } from "effect/testing"
import { PolledValue, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, defectOf, owned, shape } from "../support/index.ts"
import { quiet, test } from "./support.ts"

const HOUR = 3_600_000

describe("refreshIfOlder", () => {
  test("is get until the last load began that long ago, and then refresh", function* () {
    const { task } = counted((run) => (run === 2 ? Effect.as(Effect.sleep(400), run) : Effect.succeed(run)))
    const value = yield* PolledValue.make(task, quiet)
    const ask = value.pipe(PolledValue.refreshIfOlder("1 second"))
    yield* TestClock.adjust(999)
    assert.strictEqual(yield* ask, 1)
    yield* TestClock.adjust(1)
    const asking = yield* Effect.forkChild(ask, { startImmediately: true })
    yield* TestClock.adjust(999)
    assert.deepStrictEqual([yield* Fiber.join(asking), yield* ask], [2, 2])
    yield* TestClock.adjust(1)
    assert.strictEqual(yield* ask, 3)
  })

  test("counts a failed load, and is then Stale where get is", function* () {
    const { starts, task } = counted((run) => (run === 1 ? Effect.succeed(run) : Effect.fail("down")))
    const value = yield* PolledValue.make(task, { ...quiet, maxAge: 1500 })
    const ask = PolledValue.refreshIfOlder(value, 1000)
    yield* TestClock.adjust(1000)
    assert.deepStrictEqual([yield* Effect.flip(ask), yield* ask], ["down", 1])
    yield* TestClock.adjust(500)
    assert.deepStrictEqual([shape(yield* Effect.exit(ask)), starts], ["Fail:Stale", [0, 1000]])
  })

  test("shares a load in flight, however it began and however old it is", function* () {
    for (const scheduled of [true, false]) {
      const gate = yield* Latch.make()
      const { starts, task } = counted((run) => Effect.as(run === 2 ? gate.await : Effect.void, run))
      const value = yield* PolledValue.make(task, { schedule: scheduled ? 1000 : "1 day" })
      yield* TestClock.adjust(1000)
      const crowd = Effect.forkChild(
        Effect.replicateEffect(PolledValue.refreshIfOlder(value, 100), 500, { concurrency: "unbounded" })
      )
      const early = yield* crowd
      yield* TestClock.adjust(5000)
      const late = yield* crowd
      yield* TestClock.adjust(1)
      yield* gate.open
      assert.deepStrictEqual(new Set((yield* Fiber.joinAll([early, late])).flat()), new Set([2]))
      yield* PollingTask.awaitIdle(value.task)
      assert.strictEqual(starts.length, 2)
    }
  })

  test("loads a value that has only its initial one", function* () {
    const value = yield* PolledValue.make(Effect.succeed<number>(1), { ...quiet, initial: 0, initialDelay: "1 hour" })
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, "1 hour"), 1)
  })

  test("is a defect with a bad duration, and in the value's own source", function* () {
    let self: PolledValue.PolledValue | undefined
    const source: Effect.Effect<unknown, unknown> = Effect.suspend(() =>
      self === undefined ? Effect.void : PolledValue.refreshIfOlder(self, "1 hour")
    )
    self = yield* PolledValue.make(source, quiet)
    assert.include((yield* defectOf(PolledValue.refreshIfOlder(self, "5s" as never))).message, '"5 seconds"')
    assert.include((yield* defectOf(PolledValue.refresh(self))).message, "would wait for itself")
  })

  test("after a stop is get", function* () {
    const value = yield* PolledValue.make(Effect.succeed(1), quiet)
    yield* PollingTask.cancel(value.task)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, 1000), 1)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, 0), 1)
  })

  it.effect("gives the last good value to a caller whose load the stop cuts short", () =>
    Effect.gen(function* () {
      const { task } = counted((run) => (run === 1 ? Effect.succeed(run) : Effect.never))
      const { close, task: value } = yield* owned(
        PolledValue.make(task, { schedule: HOUR, shutdown: Shutdown.interrupt })
      )
      const request = yield* Effect.forkChild(PolledValue.refreshIfOlder(value, 0), { startImmediately: true })
      yield* close
      assert.strictEqual(yield* Fiber.join(request), 1)
    })
  )

  it.effect("is Stale, as get is, when a stopped value has aged", () =>
    Effect.gen(function* () {
      const value = yield* PolledValue.make(Effect.succeed(1), { schedule: HOUR, maxAge: 100 })
      yield* PollingTask.cancel(value.task)
      yield* TestClock.adjust(100)
      assert.strictEqual((yield* Effect.flip(PolledValue.refreshIfOlder(value, 0)))._tag, "Stale")
    })
  )
})
