import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PolledValue } from "../../src/index.ts"
import { counted, during, withLogs } from "../support/index.ts"

const HOUR = 3_600_000
const nightly = Cadence.cron("0 3 * * *", { timeZone: "UTC" })

describe("under a cron", () => {
  it.effect("a value with no initial loads at the start, and then at each match", () =>
    withLogs(function* (logs) {
      const { starts, task } = counted(Effect.succeed)
      assert.strictEqual(yield* PolledValue.get(yield* PolledValue.make(task, { schedule: nightly })), 1)
      yield* TestClock.adjust(28 * HOUR)
      assert.deepStrictEqual([starts, logs], [[0, 3 * HOUR, 27 * HOUR], []])
    })
  )

  it.effect("a start at a match gives one load", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      yield* TestClock.setTime(3 * HOUR)
      yield* PolledValue.make(task, { schedule: nightly })
      yield* TestClock.adjust(HOUR)
      assert.deepStrictEqual(starts, [3 * HOUR])
    })
  )

  it.effect("a value with an initial waits for the match", () =>
    Effect.gen(function* () {
      const { starts, task } = counted(Effect.succeed)
      yield* PolledValue.make(task, { schedule: nightly, initial: 0 })
      yield* TestClock.adjust(4 * HOUR)
      assert.deepStrictEqual(starts, [3 * HOUR])
    })
  )
})

it.effect("initial: null is served until the first load, whatever maxAge and equivalence make of it", () =>
  Effect.gen(function* () {
    const value = yield* PolledValue.make(Effect.delay(Effect.succeed({ life: 50 }), 10), {
      schedule: HOUR,
      initial: null,
      maxAge: ({ life }) => life,
      equivalence: () => true
    })
    assert.isNull(yield* PolledValue.get(value))
    const { exit } = yield* during(10, Stream.runCollect(Stream.take(PolledValue.changes(value), 2)))
    assert.deepStrictEqual(exit, Exit.succeed([null, { life: 50 }]))
    yield* TestClock.adjust(50)
    assert.strictEqual((yield* Effect.flip(PolledValue.get(value)))._tag, "Stale")
  })
)

it.effect("a value's cron does not hold up the start of the program", () =>
  withLogs(function* (logs) {
    const schedule = Cadence.cron("0 3 * * *", { timeZone: "UTC" })
    yield* PolledValue.make(Effect.succeed(1), { schedule, initial: 0 })
    assert.lengthOf(logs, 0)
    const { at } = yield* during(4 * HOUR, PolledValue.make(Effect.succeed(1), { schedule }))
    assert.deepStrictEqual([at, logs.length], [0, 0])
  })
)
