import { assert, describe } from "@effect/vitest"
import { Data, Effect, Queue, Redacted, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"
import { counted } from "../support/index.ts"
import { DAY, down, HOUR, MIDNIGHT, nightly, test, utc } from "../support/nights.ts"

const inspect = PollingRegistry.inspect("job")

test("a task keeps its last 20 runs as plain JSON, newest first, and its last failure for longer", function* () {
  const body = (run: number) => Effect.delay(run === 2 ? down : Effect.succeed("secret"), run)
  const { until } = yield* nightly({ schedule: utc("0 * * * *") }, body)
  yield* until(30.5)
  const details = yield* inspect
  const run = (n: number) => ({
    scheduledAt: MIDNIGHT + n * HOUR,
    startedAt: MIDNIGHT + n * HOUR,
    duration: n,
    trigger: "schedule"
  })
  const successes = Array.from({ length: 20 }, (_, i) => ({ ...run(30 - i), outcome: "success" }))
  assert.deepStrictEqual(details.recent, successes)
  assert.deepStrictEqual(
    [details.lastRun, details.lastFailure],
    [successes[0], { ...run(2), outcome: "failure", error: "down" }]
  )
  assert.deepStrictEqual(JSON.parse(JSON.stringify(details)), details)
})

test("a run of days, or days late, keeps its times", function* () {
  const { task, until } = yield* nightly(
    { schedule: utc("0 0 1 * *"), lastRunAt: 0 },
    () => Effect.sleep(2 * DAY),
    MIDNIGHT + 3 * DAY
  )
  yield* Effect.andThen(until(6 * 24), PollingTask.awaitIdle(task))
  assert.deepInclude((yield* inspect).lastRun, {
    scheduledAt: MIDNIGHT,
    startedAt: MIDNIGHT + 3 * DAY,
    duration: 2 * DAY
  })
})

test("each run says what caused it", function* () {
  const pushes = yield* Queue.unbounded<void>()
  const { task: run } = counted((n) => (n === 1 ? down : Effect.void))
  const schedule = Cadence.backoff(HOUR, { initial: 10, max: 10 })
  const options = { name: "job", schedule, wakeOn: Stream.fromQueue(pushes), shutdown: Shutdown.flushWithin(10) }
  const task = yield* PollingTask.make(run, options)
  yield* Effect.all([
    TestClock.adjust(20),
    PollingTask.runAndWait(task),
    Queue.offer(pushes, undefined),
    TestClock.adjust(20)
  ])
  assert.deepStrictEqual(
    (yield* inspect).recent.map(({ trigger }) => trigger),
    ["push", "request", "retry", "schedule"]
  )
})

describe("an error's text", () => {
  class Denied extends Data.TaggedError("Denied")<{ message: string; token: string }> {}
  const errors = [
    [new Denied({ message: "no access", token: "secret" }), "Denied: no access"],
    [new TypeError("not a function"), "TypeError: not a function"],
    [{ _tag: "Down", password: "secret" }, "Down"],
    [{ token: Redacted.make("secret") }, '{"token":<redacted>}'],
    [new Proxy({}, { has: () => assert.fail("unreadable") }), "An error that cannot be read"],
    [`${"x".repeat(998)}😀 and more`, `${"x".repeat(998)}…`]
  ]
  for (const [error, text] of errors) {
    test(`is its tag and message, and is bounded: ${String(text).slice(0, 30)}`, function* () {
      yield* nightly({ schedule: HOUR, onFailure: () => Effect.void }, () => Effect.fail(error))
      assert.strictEqual((yield* inspect).lastFailure?.error, text)
    })
  }
})

test("the schedule is in words, and follows a change", function* () {
  const { task } = yield* nightly({ schedule: Cadence.backoff("30 seconds", { initial: 1, max: 1 }) })
  assert.strictEqual((yield* inspect).schedule, "every 30s, with backoff")
  yield* PollingTask.reschedule(task, Cadence.cron("0 3 * * *", { timeZone: "Europe/Paris" }))
  assert.strictEqual((yield* inspect).schedule, "0 3 * * * Europe/Paris")
})
