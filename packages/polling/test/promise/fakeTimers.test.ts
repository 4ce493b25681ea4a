// The mock timers of `node:test`, which fake `Date` only when asked, and `performance` never.
import { mock } from "node:test"
import { afterEach, assert, describe, it } from "vitest"
import { Cadence, PollingPromise } from "../../src/index.ts"

const HOUR = 3_600_000

const tick = async (millis: number) => {
  mock.timers.tick(millis)
  for (let turn = 0; turn < 10; turn++) await undefined
}

afterEach(() => mock.timers.reset())

describe.each([[["setTimeout", "Date"]], [["setTimeout"]]] as const)("with %j mocked", (apis) => {
  it.each([HOUR, 60_000])("a cron runs at each match, in ticks of %i ms", async (step) => {
    // Half an hour from now, so that no match falls in the real time that the test takes.
    mock.timers.enable({ apis, now: Date.now() })
    const schedule = Cadence.cron(`${(new Date().getUTCMinutes() + 30) % 60} * * * *`, { timeZone: "UTC" })
    const matches: Array<number> = []
    await using _ = PollingPromise.start(({ scheduledAt }) => matches.push(scheduledAt), { schedule })
    for (let passed = 0; passed < 3 * HOUR; passed += step) await tick(step)
    assert.deepStrictEqual(
      matches.map((match) => match - matches[0]!),
      [0, HOUR, 2 * HOUR]
    )
  })
})

it("maxAge and reschedule count the mocked time", async () => {
  mock.timers.enable({ apis: ["setTimeout", "Date"], now: 0 })
  await using poller = PollingPromise.start(() => {}, { name: "feed", schedule: 5 * HOUR, maxAge: HOUR })
  await tick(0)
  await tick(2 * HOUR)
  assert.isFalse((await PollingPromise.health()).healthy)
  await poller.reschedule(3 * HOUR)
  assert.strictEqual((await poller.status()).nextRunAt, 3 * HOUR)
})
