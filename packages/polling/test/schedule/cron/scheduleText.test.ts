import { assert, describe, it } from "@effect/vitest"
import { Clock, Cron, Effect, Result } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask } from "../../../src/index.ts"
import { describe as describeSchedule } from "../../../src/internal/schedule/schedules.ts"
import { InvalidOption } from "../../../src/PollingError.ts"
import { Random } from "../../model/random.ts"

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000]

/** When the runs begin, within `span`. Each takes 100 ms. */
const startsOf = Effect.fnUntraced(function* (text: string, span: number, options?: Cadence.CronOptions) {
  const starts: Array<number> = []
  const run = Effect.flatMap(Clock.currentTimeMillis, (now) => (starts.push(now), Effect.sleep(100)))
  yield* PollingTask.make(run, { schedule: Result.getOrThrow(Cadence.parse(text, options)) })
  yield* TestClock.adjust(span + 100)
  return starts
})

const refusal = (text: unknown, options?: unknown) => {
  const result = Cadence.parse(text as string, options as Cadence.CronOptions)
  assert(Result.isFailure(result), "it was read")
  assert.instanceOf(result.failure, InvalidOption)
  return result.failure.message
}

describe("Cadence.parse reads a duration as a fixed delay", () => {
  for (const [text, millis] of Object.entries({
    "30s": 30 * SECOND,
    "1h30m": 90 * MINUTE,
    "1H30M": 90 * MINUTE,
    "2 mins": 2 * MINUTE,
    " 45 Seconds\n": 45 * SECOND,
    "1 hour, 2 minutes and 3 seconds": HOUR + 2 * MINUTE + 3 * SECOND,
    "1 h 30 m 5 s": 90 * MINUTE + 5 * SECOND,
    "1.1s": 1100,
    ".5h": 30 * MINUTE,
    "250ms": 250,
    "500000 micros": 500,
    "1w2d": 9 * DAY,
    PT30S: 30 * SECOND,
    PT1M: MINUTE,
    "P0Y0M1DT0,5H": DAY + 30 * MINUTE,
    "@every 5m": 5 * MINUTE,
    "every hour": HOUR,
    "Every Day": DAY,
    "each week": 7 * DAY,
    "every 20 minutes": 20 * MINUTE,
    "every 5 min": 5 * MINUTE,
    "every 30s": 30 * SECOND
  })) {
    it.effect(JSON.stringify(text), () =>
      Effect.gen(function* () {
        assert.deepStrictEqual(yield* startsOf(text, millis + 100), [0, millis + 100])
      })
    )
  }
})

describe("Cadence.parse reads a cron", () => {
  it.effect("in the zone of the options", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(yield* startsOf("@daily", DAY, { timeZone: "Asia/Tokyo" }), [15 * HOUR])
    })
  )

  it.effect("in a zone of its own", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(yield* startsOf("CRON_TZ=Asia/Tokyo 0 9 L * *", 31 * DAY), [30 * DAY])
    })
  )

  it.effect("in a zone that follows its fields, which must agree with the option", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(yield* startsOf("30 4 * * * Europe/Oslo", DAY, { timeZone: "Europe/Oslo" }), [3.5 * HOUR])
      assert.match(refusal("30 4 * * * Europe/Oslo", { timeZone: "UTC" }), /"Europe\/Oslo".*"UTC".*timeZone/)
    })
  )
})

it("what the page shows for a plain cron or interval is read as that same schedule", () => {
  const everyMinute = Array.from({ length: 60 }, (_, minute) => minute).join(",")
  const crons = ["30 4 * * *", "*/5 0 9 ? * MON-FRI", "@daily", "0 9 L * *", `${everyMinute} 3 * * *`]
  const zones = [undefined, "UTC", "Europe/Oslo", "America/Argentina/Salta", "Japan", "Etc/GMT+2", "+05:30", "-03:00"]
  const intervals = [1, 1.5, 30 * SECOND, 90 * MINUTE + 250, 400 * DAY]
  for (const schedule of [
    ...crons.flatMap((cron) => zones.map((timeZone) => Cadence.cron(cron, { timeZone }))),
    ...["0 3 * * 1-5", "*/10 * * * * *", "0 9 1,15 * MON"].map((cron) => Cadence.cron(Cron.parseUnsafe(cron, "UTC"))),
    ...intervals.flatMap((millis) => [Cadence.fixedDelay(millis), Cadence.fixedRate(millis)]),
    Cadence.fixedDelay(Infinity)
  ]) {
    const { label, words } = describeSchedule("schedule", schedule)
    assert.strictEqual(describeSchedule("schedule", Result.getOrThrow(Cadence.parse(words))).label, label, words)
  }
})

describe("Cadence.parse refuses, and says what to write", () => {
  for (const [text, advice] of Object.entries({
    "": /a duration such as "30s".*or a cron such as/,
    soon: /a duration such as "30s".*or a cron such as/,
    "30": /with a unit/,
    "1h30": /each number with its unit/,
    "0": /above zero/,
    "0s": /above zero/,
    PT0S: /above zero/,
    "1ns": /a millisecond at least/,
    "-5s": /above zero/,
    "1 month": /"@monthly".*no fixed length/,
    P1M: /"@monthly"/,
    "1y 2d": /"@yearly"/,
    "5M": /"5 minutes", or for months/,
    "1,500 ms": /a duration such as/,
    "5m 5m": /a duration such as/,
    Infinity: /a duration such as/,
    "99999999999999999999d": /shorter/,
    "9:30": /"30 9 \* \* \*"/,
    daily: /"@daily"/,
    "every 5": /with a unit/,
    "every 0s": /above zero/,
    "without a pause": /above zero/,
    "every month": /"@monthly".*no fixed length/,
    "every other day": /a duration such as/,
    "every day at 5am": /a cron such as "0 5 \* \* \*"/,
    "Daily at 12:15 a.m.": /"15 0 \* \* \*"/,
    "every weekday at 5:30pm": /"30 17 \* \* MON-FRI"/,
    "at noon on Mondays and Fridays": /"0 12 \* \* MON,FRI"/,
    "every evening at 8": /"0 20 \* \* \*"/,
    "every sunday": /"0 0 \* \* SUN"/,
    "every day at 25:00": /a cron for a time of day/,
    "the 1st of the month at 5am": /a cron for a time of day/,
    "0 0 31 2 *": /months has: .*only by hand, give both schedule: Infinity and initialDelay: Infinity/,
    "0 0 31 4 *": /"L" for the last.*only by hand/,
    "30 4 * * * Europe/Olso": /time zone: "Europe\/Olso".*known time zone/,
    "30 24 * * * Europe/Oslo": /hour a number between 0 and 23/,
    "30 4 * * * EST": /"EST".*abbreviation/,
    "TZ=UTC 30 4 * * * Europe/Oslo": /one zone only/,
    "0 24 * * *": /hour a number between 0 and 23/,
    "0 9 * *": /this has 4/,
    "0 0 30 2 *": /never matches/,
    "@reboot": /schedule that repeats/,
    "TZ=EST 0 9 * * *": /"EST".*abbreviation/
  })) {
    it(JSON.stringify(text), () => assert.match(refusal(text), advice))
  }

  it("an option that cannot work, beside a cron or a duration", () => {
    for (const text of ["@daily", "5m"]) {
      assert.match(refusal(text, { timeZone: "BST" }), /timeZone: "BST".*abbreviation/)
      assert.match(refusal(text, { timeZone: "Europe/Pariss" }), /known time zone/)
      assert.match(refusal(text, { tz: "UTC" }), /as timeZone/)
      assert.match(refusal(text, { jitter: "5m" }), /jitter.*"5 minutes"/)
      assert.match(refusal(text, { skipIfLate: -1 }), /skipIfLate.*negative/)
      assert.match(refusal(text, null), /an object/)
      for (const timeZone of ["UTC", "GMT"]) assert.isTrue(Result.isSuccess(Cadence.parse(text, { timeZone })))
    }
  })

  it("what is no text, such as a variable that is not set", () => {
    for (const value of [undefined, null, 5000, {}, Symbol("5m")]) assert.match(refusal(value), /Give text/)
  })

  it("a long text, with a bounded message", () => {
    for (const piece of ["1", "1h", " ", "1 ", "P1", ".", "every ", "*"]) {
      assert.isBelow(refusal(`${piece.repeat(300_000)}!`).length, 400)
    }
  })
})

it.effect("whatever Cadence.parse takes, a task can be made with, and all else is refused as the text's fault", () =>
  Effect.gen(function* () {
    const pieces = [..."0 1 5 31 * * * ? L W # / - , . h m M P T @every @daily TZ=UTC MON".split(" "), " ", " ", " * "]
    let taken = 0
    for (let seed = 0; seed < 5000; seed++) {
      const random = new Random(seed)
      const word = () => random.list(1, 3, () => random.pick(...pieces)).join("")
      const text = random.chance(50) ? word() : random.list(5, 6, () => (random.chance(75) ? "*" : word())).join(" ")
      const result = Cadence.parse(text, { timeZone: "UTC" })
      if (Result.isFailure(result)) assert.notStrictEqual(result.failure.option, "cron options", text)
      else if (++taken % 5 === 0) yield* Effect.scoped(PollingTask.make(Effect.void, { schedule: result.success }))
    }
    assert.isAbove(taken, 500)
  })
)
