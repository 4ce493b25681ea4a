import { assert, describe, it } from "@effect/vitest"
import { Duration, Effect, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, defectOf } from "../support/index.ts"
import { refused } from "./support.ts"

describe("rule 7: a bad written interval is an InvalidInterval defect at make", () => {
  it.effect("the message names the option, the value and a spelling that works", () =>
    Effect.gen(function* () {
      const messages = yield* Effect.forEach(["30s", NaN, -1], (schedule) =>
        Effect.map(refused({ schedule }), (e) => e.message)
      )
      assert.deepStrictEqual(messages, [
        'Invalid schedule: "30s" cannot be read as a duration. Write a duration such as "30 seconds".',
        'Invalid schedule: NaN is not a number. Write a duration such as "30 seconds".',
        'Invalid schedule: -1 is negative. Write a duration such as "30 seconds".'
      ])
    })
  )

  const spellings = {
    "5m": "5 minutes",
    "1h": "1 hour",
    "1h30m": "90 minutes",
    "250ms": "250 millis",
    "1.5s": "1500 millis",
    "2 Days": "2 days",
    "10 mins": "10 minutes",
    "5seconds": "5 seconds",
    "100 milliseconds": "100 millis",
    " 5 seconds": "5 seconds",
    "-5 seconds": "5 seconds",

    PT45S: "45 seconds",
    P1DT12H: "36 hours",
    "": "30 seconds"
  }
  for (const [schedule, spelling] of Object.entries(spellings)) {
    it.effect(`${JSON.stringify(schedule)} suggests "${spelling}"`, () =>
      Effect.gen(function* () {
        assert.include((yield* refused({ schedule })).message, `such as "${spelling}"`)
        assert.strictEqual(Duration.fromInput(spelling as Duration.Input)._tag, "Some")
      })
    )
  }

  it.effect("a bare number in a string, a cron expression and missing options are each told apart", () =>
    Effect.gen(function* () {
      assert.include(
        (yield* refused({ schedule: "5000" })).message,
        'has no unit. Write a duration such as "30 seconds"'
      )
      assert.include((yield* refused({ schedule: "0 3 * * *" })).message, "goes in Schedule.cron")
      assert.include((yield* defectOf(PollingTask.make(Effect.void, undefined as never))).message, "Invalid schedule")
    })
  )

  it.effect("shapes that Duration reads as zero or below are refused too", () =>
    Effect.gen(function* () {
      const values = [
        undefined,
        null,
        true,
        {},
        { second: 5 },
        { seconds: NaN },
        { seconds: "5" },
        { seconds: -1 },
        [NaN, 0],
        [1],
        -1n,
        -Infinity,
        "-Infinity",
        new Date(0),
        Duration.millis(-1),
        () => 5
      ]
      for (const schedule of values) assert.strictEqual((yield* refused({ schedule }))._tag, "InvalidInterval")
    })
  )

  it.effect("every form of Duration.Input is taken", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const forms: Array<Duration.Input> = [
        1500,
        "1.5 seconds",
        1_500_000_000n,
        [1, 500_000_000],
        { seconds: 1, milliseconds: 500 },
        Duration.millis(1500)
      ]
      for (const schedule of forms) yield* PollingTask.make(task, { schedule })
      yield* TestClock.adjust(1500)
      assert.deepStrictEqual(starts.slice(forms.length), Array(forms.length).fill(1500))
    })
  )

  const next = Effect.succeed(1)
  const places: Array<[option: string, options: object]> = [
    ["timeout", { timeout: -1 }],
    ["initialDelay", { initialDelay: NaN }],
    ["spread", { initialDelay: Cadence.spread(-1) }],
    ["spread", { initialDelay: Cadence.spread(Infinity) }],
    ["shutdown deadline", { shutdown: Shutdown.waitWithin(NaN) }],
    ["shutdown deadline", { shutdown: Shutdown.trackWithin(-1) }],
    ["schedule", { schedule: Cadence.fixedDelay(NaN) }],
    ["fixedDelay", { schedule: Schedule.jittered(Cadence.fixedDelay(NaN)) }],
    ["fixedRate", { schedule: Cadence.fixedRate(-1) }],
    ["dynamic initial", { schedule: Cadence.dynamic({ initial: NaN, next }) }],
    ["dynamic min", { schedule: Cadence.dynamic({ initial: 1, next, min: -1 }) }],
    ["selfUpdating max", { schedule: Cadence.selfUpdating({ initial: 1, min: 5, max: 4 }) }],
    ["fixedDelay", { schedule: Cadence.backoff(-1, Schedule.forever) }],
    ["fixedRate", { schedule: Cadence.backoff(1, Cadence.fixedRate(NaN)) }],
    ["fixedDelay", { schedule: Cadence.until(NaN, () => true) }]
  ]
  places.forEach(([option, options], index) => {
    it.effect(`it is found in ${option} (${index + 1})`, () =>
      Effect.gen(function* () {
        assert.include(yield* refused(options), { _tag: "InvalidInterval", option })
      })
    )
  })

  it.effect("fireAndForget refuses it too", () =>
    Effect.gen(function* () {
      assert.strictEqual(
        (yield* defectOf(PollingTask.fireAndForget(Effect.void, { schedule: -1 })))._tag,
        "InvalidInterval"
      )
    })
  )
})
