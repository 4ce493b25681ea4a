import { assert, describe } from "@effect/vitest"
import { Duration, Effect } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask } from "../../src/index.ts"
import { counted } from "../support/index.ts"
import { test } from "../support/nights.ts"

describe("an interval that is negative", () => {
  for (const past of [-30_000, { seconds: -30 }, Duration.millis(-1), -Infinity]) {
    test(`is raised to min: ${JSON.stringify(past)}`, function* (logs) {
      const { starts, task } = counted((n) => Effect.succeed(n === 2 ? past : 59_000))
      yield* PollingTask.make(task, { schedule: Cadence.selfUpdating({ initial: 5000, min: "1 second" }) })
      yield* TestClock.adjust(61_000)
      assert.deepStrictEqual([starts, logs], [[0, 59_000, 60_000], []])
    })
  }
})

describe("the next of dynamic", () => {
  test("may be a plain function, whose throw keeps the interval", function* (logs) {
    const intervals = [10, 20]
    const next = () => intervals.shift() ?? assert.fail("no more")
    const { starts, task } = counted()
    yield* PollingTask.make(task, { schedule: Cadence.dynamic({ initial: 1, next }) })
    yield* TestClock.adjust(50)
    assert.deepStrictEqual(starts, [0, 10, 30, 50])
    assert.match(logs[0]!.text, /keeping 20ms no more/)
  })

  test("may give a promise", function* () {
    const { starts, task } = counted()
    const handle = yield* PollingTask.make(task, { schedule: Cadence.dynamic({ initial: 1, next: async () => 70 }) })
    yield* Effect.andThen(PollingTask.awaitIdle(handle), TestClock.adjust(70))
    assert.deepStrictEqual(starts, [0, 70])
  })
})
