// What a new schedule, or one that gives no answer, makes of the runs before it.
import { assert } from "@effect/vitest"
import { Effect, Schedule } from "effect"
import { Cadence, PollingRegistry, PollingTask } from "../../src/index.ts"
import { down, HOUR, MIDNIGHT, MINUTE, nightly, notices, problems, test, utc } from "../support/nights.ts"

const retry = { initial: HOUR, max: HOUR }
const givenUp = (logs: Parameters<typeof notices>[0]) => notices(logs).filter((line) => line.includes("given up"))

test("a schedule that ends after a good run is no fault, though a run of runFor has failed since", function* (logs) {
  const { task, until } = yield* nightly({ schedule: HOUR }, (run) => (run === 1 ? Effect.succeed("good") : down))
  yield* Effect.all([PollingRegistry.runFor("job", MIDNIGHT), until(0.25)])
  yield* PollingTask.reschedule(task, Schedule.recurs(0))
  assert.strictEqual(yield* PollingTask.join(task), "good")
  assert.notMatch(notices(logs).join(), /Polling ended/)
  assert.isEmpty(yield* problems)
})

test("a match that awaits its retry is logged as given up when the new schedule dies", function* (logs) {
  const { task, until } = yield* nightly({ schedule: Cadence.backoff(utc("0 3 * * *"), retry) }, () => down)
  const broken = Schedule.addDelay(Schedule.forever, () => Effect.die("broken"))
  yield* Effect.all([until(3.5), PollingTask.reschedule(task, broken), until(4)])
  assert.lengthOf(givenUp(logs), 1)
})

test("a match with no retries left is logged as given up when the next delay is never computed", function* (logs) {
  const { task, until } = yield* nightly({ schedule: utc("0 3 * * *"), timeout: 30 * MINUTE }, (run) =>
    run === 1 ? Effect.never : Effect.void
  )
  const slow = Cadence.backoff(Cadence.dynamic({ initial: HOUR, next: Effect.never }), { ...retry, times: 0 })
  yield* Effect.all([until(3.25), PollingTask.reschedule(task, slow), until(4.25)])
  assert.lengthOf(givenUp(logs), 1)
})

test("such a match is not tried again after the wait that its error asks for", function* (logs) {
  const { seen, task, until } = yield* nightly({ schedule: utc("0 3 * * *"), timeout: 30 * MINUTE }, (run) =>
    run === 1 ? Effect.never : Effect.void
  )
  const limits = { ...retry, times: 0, retryAfter: () => 2 * HOUR }
  const slow = Cadence.backoff(Cadence.dynamic({ initial: HOUR, next: Effect.never }), limits)
  yield* Effect.all([until(3.25), PollingTask.reschedule(task, slow), until(5.5)])
  assert.deepStrictEqual([seen(), givenUp(logs).length], [["03:00", "05:30"], 1])
})

test("a match that two backoffs give up has one line", function* (logs) {
  const never = { ...retry, times: 0 }
  const { until } = yield* nightly(
    { schedule: Cadence.backoff(Cadence.backoff(utc("0 3 * * *"), never), never) },
    () => down
  )
  yield* until(4)
  assert.lengthOf(givenUp(logs), 1)
})

test("the wait that an error asks for stands when the next delay is never computed", function* () {
  const limits = { ...retry, times: 0, retryAfter: () => 5 * HOUR }
  const schedule = Cadence.backoff(Cadence.dynamic({ initial: HOUR, next: Effect.never }), limits)
  const { seen, until } = yield* nightly({ schedule, timeout: MINUTE }, (run) => (run === 1 ? down : Effect.void))
  yield* until(5)
  assert.deepStrictEqual(seen(), ["00:00", "05:00"])
})
