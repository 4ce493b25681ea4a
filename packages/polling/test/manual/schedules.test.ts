// What the recipes say of their schedules over days and backlogs, which only a TestClock can show.
import { assert, it } from "@effect/vitest"
import { Effect, Logger } from "effect"
import { Cadence, PollingTask, TaskChecker } from "effect-polling"
import { TestClock } from "effect/testing"

it.effect("the nightly job runs at 03:00 in Paris, across the start of summer time", () =>
  Effect.gen(function* () {
    yield* TestClock.setTime(Date.parse("2027-03-26T12:00Z"))
    const nights: Array<string> = []
    const job = Effect.map(TaskChecker.scheduledAt, (at) => nights.push(new Date(at).toISOString()))
    yield* PollingTask.make(job, { schedule: Cadence.cron("0 3 * * *", { timeZone: "Europe/Paris" }) })
    yield* TestClock.adjust("2 days")
    assert.deepStrictEqual(nights, ["2027-03-27T02:00:00.000Z", "2027-03-28T01:00:00.000Z"])
  })
)

it.effect("the outbox's backlog is drained without a pause", () =>
  Effect.gen(function* () {
    const backlog = Array.from({ length: 6950 }, (_, id) => id)
    const relayBatch = Effect.sync(() => backlog.splice(0, 100))
    const task = yield* PollingTask.make(relayBatch, {
      schedule: Cadence.drain("1 minute", (rows) => rows.length === 100)
    })
    yield* TestClock.adjust("1 second")
    assert.deepStrictEqual([backlog.length, (yield* PollingTask.status(task)).runs], [0, 70])
  })
)

it.effect("the nightly job does not repeat its stored night, and tries each failing night six times", () =>
  Effect.gen(function* () {
    yield* TestClock.setTime(Date.parse("2027-01-01T12:00Z"))
    const tries: Array<string> = []
    const job = Effect.flatMap(TaskChecker.scheduledAt, (at) => Effect.fail(tries.push(new Date(at).toISOString())))
    const atThree = Cadence.cron("0 3 * * *", { timeZone: "Europe/Paris" })
    yield* PollingTask.make(job, {
      schedule: Cadence.backoff(atThree, { initial: "1 minute", max: "1 hour", times: 5 }),
      lastRunAt: new Date("2027-01-01T02:00Z")
    })
    yield* TestClock.adjust("2 days")
    const nights = ["2027-01-02T02:00:00.000Z", "2027-01-03T02:00:00.000Z"]
    assert.deepStrictEqual(
      tries,
      nights.flatMap((night) => Array(6).fill(night))
    )
  }).pipe(Effect.provide(Logger.layer([])))
)
