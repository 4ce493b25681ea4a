import { assert, describe } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { PollingTask } from "../../src/index.ts"
import { DAY, HOUR, MIDNIGHT, nightly, notices, problems, test, utc } from "../support/nights.ts"

const YEAR = 365 * DAY

describe("a wall clock that was a year ahead, and is corrected", () => {
  for (const [when, wait] of Object.entries({ "before any match": 0.25, "after a match has run": 1.25 })) {
    test(`${when}, leaves the cron hourly, with a warning`, function* (logs) {
      const { jump, seen, until } = yield* nightly({ schedule: utc("0 * * * *") }, undefined, MIDNIGHT + YEAR)
      yield* TestClock.adjust(wait * HOUR)
      jump(-YEAR)
      yield* until(4)
      assert.deepStrictEqual(seen(), [wait > 1 ? "+365 01:00" : "01:00", "02:00", "03:00", "04:00"])
      assert.match(notices(logs).join("|"), /^Warn The wall clock has gone back from 2027[^|]*afresh$/)
      assert.deepStrictEqual(yield* problems, ["job: well"])
    })
  }

  test("is noticed within a minute, though the sleep was to last for most of a day", function* () {
    const { jump, seen, until } = yield* nightly({ schedule: utc("0 3 * * *") }, undefined, MIDNIGHT + YEAR + 4 * HOUR)
    jump(-YEAR - 2 * HOUR)
    yield* until(4)
    assert.deepStrictEqual(seen(), ["03:00"])
  })

  test("during a run, too", function* () {
    const made = yield* nightly({ schedule: utc("0 * * * *") }, () => Effect.sleep(1000), MIDNIGHT + YEAR)
    yield* TestClock.adjust(HOUR)
    made.jump(-YEAR)
    yield* made.until(2)
    assert.deepStrictEqual(made.seen(), ["+365 01:00", "02:00"])
  })
})

test("a clock that goes a year back by mistake, and is put right, does not repeat the last match", function* () {
  const { jump, seen, until } = yield* nightly({ schedule: utc("0 3 * * *") })
  yield* until(4)
  jump(-YEAR)
  yield* TestClock.adjust(HOUR)
  jump(YEAR)
  yield* until(28)
  assert.deepStrictEqual(seen(), ["03:00", "+1 03:00"])
})

test("while matches that the clock has gone back over are left out, a log line and the health say so", function* (logs) {
  const { jump, seen, until } = yield* nightly({ schedule: utc("0 * * * *") })
  yield* until(2.5)
  jump(-2 * HOUR)
  yield* until(1)
  assert.match((yield* problems)[0]!, /clock has gone back.*2026-06-01T02:00:00.000Z again.$/)
  yield* until(3)
  assert.deepStrictEqual([seen(), yield* problems], [["01:00", "02:00", "03:00"], ["job: well"]])
  assert.match(notices(logs).join("|"), /^Warn [^|]*leaves out the matches that it had passed$/)
})

test("a long initialDelay is not taken for a clock that has gone back, nor after a request in it", function* (logs) {
  const { seen, task, until } = yield* nightly({ schedule: utc("0 * * * *"), initialDelay: 9.5 * HOUR })
  yield* Effect.all([until(1), PollingTask.runNow(task), PollingTask.reschedule(task, utc("0 * * * *")), until(10)])
  assert.deepStrictEqual([seen(), logs], [["01:00", "10:00"], []])
})
