import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect } from "effect"
import { Cadence, PollingTask } from "../../src/index.ts"
import { InvalidInterval } from "../../src/PollingError.ts"

const messageOf = (options: object) =>
  PollingTask.make(Effect.void, { schedule: 1000, ...options }).pipe(
    Effect.sandbox,
    Effect.flip,
    Effect.map((cause) => {
      const defect = Cause.squash(cause)
      assert.instanceOf(defect, InvalidInterval)
      return defect.message
    })
  )

describe("a schedule that follows the calendar is sent to Cadence.cron, and not to a duration", () => {
  for (const [schedule, advice] of Object.entries({
    "@daily": "goes in Cadence.cron",
    "0 9 L * *": "goes in Cadence.cron",
    "CRON_TZ=UTC 0 9 1 1 1": "goes in Cadence.cron",
    weekly: 'Cadence.cron("@weekly")',
    "1 month": 'Cadence.cron("@monthly")',
    P1M: 'Cadence.cron("@monthly")',
    "3 months": 'Cadence.cron("0 0 1 */3 *")',
    P1Y: 'Cadence.cron("@yearly")'
  })) {
    it.effect(schedule, () =>
      Effect.gen(function* () {
        for (const given of [schedule, Cadence.backoff(schedule as never, { initial: 1, max: 2 })]) {
          const message = yield* messageOf({ schedule: given })
          assert.include(message, advice)
          assert.notInclude(message, "Write a duration")
        }
      })
    )
  }
})

it.effect("what is a duration in another spelling is not sent to a cron", () =>
  Effect.gen(function* () {
    assert.include(yield* messageOf({ schedule: "PT1M" }), 'such as "1 minute"')
    assert.include(yield* messageOf({ schedule: "@every 5m" }), 'such as "5 minutes"')
  })
)

it.effect("an option that takes no cron is told a month in days", () =>
  Effect.gen(function* () {
    assert.match(yield* messageOf({ timeout: "P1M" }), /no fixed length. Write a duration such as "30 days"/)
  })
)
