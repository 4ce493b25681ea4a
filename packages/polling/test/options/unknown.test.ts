import { assert } from "@effect/vitest"
import { Effect } from "effect"
import { Cadence, PollingGroup, PollingTask } from "../../src/index.ts"
import { notices, test } from "../support/nights.ts"

test("options that a task does not have are one warning, which names each and the nearest real one", function* (logs) {
  yield* PollingTask.make(Effect.void, { schedule: 100, ...{ timeZone: "UTC", timeOut: 5, unset: undefined } })
  assert.deepStrictEqual(notices(logs), [
    'Warn Polling ignores options that a task does not have: "timeZone" (you may mean an option of Cadence.cron; ' +
      'the nearest is timeout), "timeOut" (the nearest is timeout)'
  ])
})

test("a group's keys warn once between them", function* (logs) {
  const entry = () => ({ task: Effect.void, schedule: 100, ...{ maxage: 5 } })
  yield* PollingGroup.reconcile(yield* PollingGroup.make(), [1, 2, 3], entry)
  assert.match(notices(logs).join("|"), /^[^|]*"maxage" \(the nearest is maxAge\)$/)
})

const takers = {
  "a group": PollingGroup.make({ concurency: 2 } as never),
  waitFor: PollingTask.waitFor(Effect.void, { schedule: 1, until: () => true, ...{ retryif: 1 } }),
  "Cadence.cron": PollingTask.make(Effect.void, { schedule: Cadence.cron("@daily", { jiter: 1 } as never) }),
  "Cadence.backoff": PollingTask.make(Effect.void, {
    schedule: Cadence.backoff(100, { initial: 1, max: 1, ...{ maxRetries: 3 } })
  }),
  "Cadence.selfUpdating": PollingTask.make(Effect.undefined, {
    schedule: Cadence.selfUpdating({ initial: 100, ...{ minimum: 1 } })
  })
}
for (const [taker, make] of Object.entries(takers)) {
  test(`so are those of ${taker}`, function* (logs) {
    yield* make as Effect.Effect<unknown>
    assert.lengthOf(logs, 1)
    assert.include(logs[0]!.text, `options that ${taker} does not have`)
  })
}

test("a zone that is taken for another is a warning", function* (logs) {
  yield* PollingTask.make(Effect.void, { schedule: Cadence.cron("@daily", { timeZone: "BST" }) })
  assert.match(notices(logs).join("|"), /^Warn [^|]*Asia\/Dhaka[^|]*$/)
})
