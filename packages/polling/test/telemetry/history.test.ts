import { SqliteClient } from "@effect/sql-sqlite-node"
import { assert, describe } from "@effect/vitest"
import { Cause, Data, Effect, Queue, Redacted, Stream } from "effect"
import { SqlClient } from "effect/sql"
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
  class Http extends Data.TaggedError("Http")<Record<string, unknown>> {}
  const within = (cause: unknown, message = "outer") => new Error(message, { cause })
  const circle = within(undefined, "round")
  circle.cause = circle
  const errors = [
    [
      new Cause.UnknownError(within(new AggregateError([new Error("refused")]), "fetch failed"), "tryPromise"),
      ["UnknownError: tryPromise", "Error: fetch failed", "AggregateError", "Error: refused"].join("\nCaused by: ")
    ],
    [within(new Error("inner"), "could not: inner"), "Error: could not: inner"],
    [within("why", "y".repeat(5000)), `Error: ${"y".repeat(977)}…\nCaused by: why`],
    [within({ status: 401, headers: { cookie: "secret" } }), "Error: outer\nCaused by: { status: 401, headers: … }"],
    [circle, "Error: round"],
    [
      new Http({ status: 503, code: "EPIPE", method: "GET", url: "/?t=secret", pin: 1234, reason: Redacted.make("x") }),
      'Http { status: 503, code: "EPIPE", method: "GET", url: … }'
    ],
    [
      new Http({ code: "4/0AX4secret", reason: { _tag: "Busy", seconds: 3 } }),
      "Http { code: … }\nCaused by: Busy { seconds: 3 }"
    ],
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

test("of a huge error only the beginning is read", function* () {
  let reads = 0
  const row = {
    get id() {
      return reads++
    }
  }
  const error = { rows: Array.from({ length: 100_000 }, () => row) }
  yield* nightly({ schedule: HOUR, onFailure: () => Effect.void }, () => Effect.fail(error))
  assert.match((yield* inspect).lastFailure.error, /^\{"rows":\[\{"id":0\},.*…/)
  assert.isBelow(reads, 200)
})

test("the error of a query names the table that is missing", function* () {
  const sql = Effect.provide(
    SqlClient.SqlClient.use((client) => client`SELECT * FROM nowhere`),
    SqliteClient.layer({ filename: ":memory:" })
  )
  const { task } = yield* nightly({ schedule: HOUR, onFailure: () => Effect.void }, () => sql)
  yield* PollingTask.awaitIdle(task)
  assert.match((yield* inspect).lastFailure.error, /^SqlError: .*\nCaused by: Error: no such table: nowhere$/)
})

test("a failure is marked once a rerun has made up for it, and a run for the present marks none", function* () {
  const { until } = yield* nightly({ schedule: utc("0 3 * * *") }, (run) => (run <= 2 ? down : Effect.void))
  yield* Effect.all([
    until(30),
    PollingRegistry.runNow("job"),
    PollingRegistry.runFor("job", MIDNIGHT + 3 * HOUR),
    until(31)
  ])
  const marks = (yield* inspect).recent.filter(({ error }) => error).map(({ madeUp }) => madeUp)
  assert.deepStrictEqual(marks, [undefined, true])
})

test("the schedule is in words, and follows a change", function* () {
  const { task } = yield* nightly({ schedule: Cadence.backoff("30 seconds", { initial: 1, max: 1 }) })
  assert.strictEqual((yield* inspect).schedule, "every 30s, with backoff")
  yield* PollingTask.reschedule(task, Cadence.cron("0 3 * * *", { timeZone: "Europe/Paris" }))
  assert.strictEqual((yield* inspect).schedule, "0 3 * * * Europe/Paris")
})
