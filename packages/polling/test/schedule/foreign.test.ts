import { assert, describe, it } from "@effect/vitest"
import { Effect, Random, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask } from "../../src/index.ts"
import { counted, shape, withLogs } from "../support/index.ts"
import { DAY, MIDNIGHT, MINUTE, nightly, notices, test, utc } from "../support/nights.ts"

describe("a cron beside another Schedule", () => {
  test("does not hold that one's runs back", function* (logs) {
    const { runs, until } = yield* nightly({
      schedule: Schedule.min([utc("0 15 * * *"), Schedule.spaced("10 minutes")])
    })
    yield* until(12)
    assert.deepStrictEqual([runs.length, logs], [73, []])
  })

  test("keeps its match, also one that passes during the other's run", function* () {
    const schedule = Schedule.min([utc("0 1,3 * * *"), Schedule.spaced("50 minutes")])
    const { seen, until } = yield* nightly({ schedule }, (run) => Effect.sleep(run === 5 ? 30 * MINUTE : 0))
    yield* until(3.5)
    assert.deepStrictEqual(seen(), ["00:00", "00:50", "01:00", "01:50", "02:40", "03:10 for 03:00"])
  })

  test("loses no match in its jitter to the other's", function* () {
    const schedule = Schedule.min([utc("0 3 * * *", { jitter: "2 hours" }), utc("1 3 * * *")])
    const { runs, until } = yield* Random.withSeed(nightly({ schedule }), 1)
    yield* until(5 * 24)
    assert.lengthOf(runs, 10)
  })

  test("that only wraps it waits for the match, and hears of real runs alone", function* () {
    let taps = 0
    const { seen, until } = yield* nightly({
      schedule: Schedule.tap(utc("0 3 * * *"), () => Effect.sync(() => taps++))
    })
    yield* until(4)
    assert.deepStrictEqual([seen(), taps], [["03:00"], 1])
  })
})

describe("Schedule.jittered", () => {
  for (const [name, cadence] of Object.entries({ cron: utc("0 0 * * *"), fixedRate: Cadence.fixedRate(DAY) })) {
    test(`around a daily ${name} gives one run a day, and one warning that names the cure`, function* (logs) {
      const { runs, until } = yield* Random.withSeed(nightly({ schedule: Schedule.jittered(cadence) }), 1)
      yield* until(30.5 * 24)
      assert.deepStrictEqual(
        runs.map(({ at }) => Math.floor((at - MIDNIGHT) / DAY)).filter((day) => day > 0),
        Array.from({ length: 30 }, (_, day) => day + 1)
      )
      assert.match(notices(logs).join("|"), /^Warn [^|]*jitter option[^|]*Cadence.spread[^|]*$/)
    })
  }
})

describe("a Schedule that gives a negative delay never spins", () => {
  it.effect("the last good delay stays, with a warning", () =>
    withLogs(function* (logs) {
      const schedule = Schedule.modifyDelay(Schedule.forever, ({ attempt }) => Effect.succeed(attempt === 1 ? 100 : -1))
      const { starts, task } = counted()
      yield* PollingTask.make(task, { schedule })
      yield* TestClock.adjust(200)
      assert.deepStrictEqual(
        [starts, logs.map((log) => log.level)],
        [
          [0, 100, 200],
          ["Warn", "Warn"]
        ]
      )
    })
  )

  it.effect("with no good delay before it, the task ends", () =>
    withLogs(function* () {
      const task = yield* PollingTask.make(Effect.void, { schedule: Schedule.spaced(-1) })
      assert.strictEqual(shape(yield* Effect.exit(PollingTask.join(task))), "Die:InvalidInterval")
    })
  )
})
