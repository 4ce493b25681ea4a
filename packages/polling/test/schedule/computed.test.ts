import { assert, describe, it } from "@effect/vitest"
import { Config, ConfigProvider, Duration, Effect, Ref, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, during, withLogs } from "../support/index.ts"
import { test } from "../support/nights.ts"
import { bad, ok, onFailure, startsOf } from "./support.ts"

describe("dynamic", () => {
  const answers = (...list: Array<Effect.Effect<unknown, unknown>>) =>
    Effect.suspend(() => list.shift() ?? Effect.never) as Effect.Effect<number>

  it.effect("next is asked after every run, failed ones too", () =>
    Effect.gen(function* () {
      const interval = yield* Ref.make(100)
      const runs = [ok, Effect.andThen(Ref.set(interval, 20), bad)]
      assert.deepStrictEqual(
        yield* startsOf(Cadence.dynamic({ initial: 1, next: Ref.get(interval) }), 140, runs),
        [0, 100, 120, 140]
      )
    })
  )

  it.effect("next may be a Config", () =>
    Effect.gen(function* () {
      const starts = yield* startsOf(Cadence.dynamic({ initial: 1, next: Config.Duration("EVERY") }), 4000)
      assert.deepStrictEqual(starts, [0, 2000, 4000])
    }).pipe(Effect.provide(ConfigProvider.layer(ConfigProvider.fromUnknown({ EVERY: "2 seconds" }))))
  )

  it.effect("a failed or invalid answer keeps the last good interval, at first initial, and warns with the value", () =>
    withLogs(function* (logs) {
      const next = answers(
        Effect.fail("down"),
        Effect.succeed(30),
        Effect.succeed(NaN),
        Effect.succeed("30s"),
        Effect.succeed(undefined),
        Effect.die("bug")
      )
      assert.deepStrictEqual(
        yield* startsOf(Cadence.dynamic({ initial: 100, next }), 999),
        [0, 100, 130, 160, 190, 220, 250]
      )
      assert.deepStrictEqual(
        logs.map((log) => log.level),
        Array(5).fill("Warn")
      )
      const expected = [/keeping 100ms down/, /keeping 30ms .*NaN/, /"30s"/, /undefined/, /bug/]
      logs.forEach((log, i) => assert.match(log.text, expected[i]!))
    })
  )

  it.effect("min and max clamp", () =>
    Effect.gen(function* () {
      const next = answers(...[0, 50, Infinity].map(Effect.succeed))
      assert.deepStrictEqual(
        yield* startsOf(Cadence.dynamic({ initial: 1, next, min: 10, max: 100 }), 999),
        [0, 10, 60, 160]
      )
    })
  )

  it.effect("a stop does not wait for a slow next, even one that cannot be interrupted", () =>
    Effect.gen(function* () {
      const schedule = Cadence.dynamic({ initial: 1, next: Effect.uninterruptible(Effect.as(Effect.sleep(500), 1)) })
      const task = yield* PollingTask.make(ok, { schedule, shutdown: Shutdown.wait })
      assert.strictEqual((yield* during(1000, PollingTask.cancel(task))).at, 0)
    })
  )
})

describe("selfUpdating", () => {
  it.effect("a run's result is the next interval; undefined and a failure keep it", () =>
    withLogs(function* (logs) {
      const runs = [Effect.undefined, Effect.succeed("20 millis"), bad, Effect.undefined, Effect.succeed(500)]
      assert.deepStrictEqual(
        yield* startsOf(Cadence.selfUpdating({ initial: 100 }), 660, runs),
        [0, 100, 120, 140, 160, 660]
      )
      assert.deepStrictEqual(logs, [])
    })
  )

  it.effect("next picks the interval out of the result; an invalid one or a throw keeps it, with a warning", () =>
    withLogs(function* (logs) {
      const schedule = Cadence.selfUpdating({
        initial: 100,
        next: (result: { every: number }) => result.every,
        max: 50
      })
      const runs = [{ every: 10 }, { every: -5 }, null, { every: 999 }, { every: 999 }].map(Effect.succeed)
      assert.deepStrictEqual(yield* startsOf(schedule, 100, runs), [0, 10, 20, 30, 80])
      assert.deepStrictEqual(
        logs.map((log) => log.level),
        ["Warn", "Warn"]
      )
      assert.include(logs[0]!.text, "-5 is negative")
    })
  )

  it.effect("one Schedule value given to two tasks shares no state", () =>
    Effect.gen(function* () {
      const schedule = Cadence.backoff(Cadence.selfUpdating({ initial: 100 }), Schedule.exponential(7))
      assert.deepStrictEqual(yield* startsOf(schedule, 30, [Effect.succeed(10), bad, bad]), [0, 10, 17])
      assert.deepStrictEqual(yield* startsOf(schedule, 110, [bad]), [0, 7, 107])
    })
  )
})

describe("an interval that is negative", () => {
  for (const past of [-30_000, { seconds: -30 }, Duration.millis(-1), -Infinity]) {
    test(`is raised to min: ${JSON.stringify(past)}`, function* (logs) {
      const { starts, task } = counted((n) => Effect.succeed(n === 2 ? past : 59_000))
      yield* PollingTask.make(task, { schedule: Cadence.selfUpdating({ initial: 5000, min: "1 second" }) })
      yield* TestClock.adjust(61_000)
      assert.deepStrictEqual([starts, logs], [[0, 59_000, 60_000], []])
    })
  }
})

test("a promise where a plain answer is wanted is refused, and its rejection does not end the process", function* (logs) {
  const later = (() => Promise.reject(new Error("late"))) as never
  const unheard: Array<unknown> = []
  const listener = (error: unknown) => unheard.push(error)
  process.on("unhandledRejection", listener)
  yield* PollingTask.make(Effect.void, { schedule: Cadence.selfUpdating({ initial: 99, next: later }) })
  yield* PollingTask.make(Effect.void, { schedule: Cadence.drain(99, later) })
  const schedule = Cadence.backoff(99, { initial: 99, max: 99, retryAfter: later })
  yield* PollingTask.make(Effect.fail("down"), { schedule, onFailure: () => Effect.void })
  yield* TestClock.withLive(Effect.sleep(10))
  process.off("unhandledRejection", listener)
  assert.deepStrictEqual([logs.length, unheard], [3, []])
})

describe("the next of dynamic", () => {
  test("may be a plain function, whose throw keeps the interval", function* (logs) {
    const intervals = [10, 20]
    const next = () => intervals.shift() ?? assert.fail("no more")
    const { starts, task } = counted()
    yield* PollingTask.make(task, { schedule: Cadence.dynamic({ initial: 1, next }) })
    yield* TestClock.adjust(50)
    assert.deepStrictEqual(starts, [0, 10, 30, 50])
    assert.match(logs[0]!.text, /keeping 20ms no more/)
  })

  test("may give a promise", function* () {
    const { starts, task } = counted()
    const handle = yield* PollingTask.make(task, { schedule: Cadence.dynamic({ initial: 1, next: async () => 70 }) })
    yield* Effect.andThen(PollingTask.awaitIdle(handle), TestClock.adjust(70))
    assert.deepStrictEqual(starts, [0, 70])
  })
})

for (const [initial, expected] of [
  [400, [0, 0, 400, 800]],
  [0, [0, 0, 1000]]
] as const) {
  it.effect(`selfUpdating never follows a failed run with zero, where initial is ${initial}`, () =>
    Effect.gen(function* () {
      const { starts, task } = counted((n) => (n === 1 ? Effect.succeed(0) : Effect.fail("down")))
      yield* PollingTask.make(task, { schedule: Cadence.selfUpdating({ initial }), onFailure })
      yield* TestClock.adjust(1000)
      assert.deepStrictEqual(starts, [...expected])
    })
  )
}
