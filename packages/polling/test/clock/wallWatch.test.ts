// Beyond a hundred far alarms, the watch starts each one's sleep only when it is near.
import { assert, describe, it } from "@effect/vitest"
import { Cause, Clock, type Duration, Effect, Exit, Scope } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask } from "../../src/index.ts"
import { driftingClock } from "../support/driftingClock.ts"

const [MINUTE, HOUR, COUNT] = [60_000, 3_600_000, 300]

/** Task number n has its match n times 7 seconds after 01:00, and the last is started first. */
const matchOf = (n: number) => HOUR + n * 7000

const start = Effect.fnUntraced(function* (sleepFails: () => boolean = () => false) {
  const { clock, jump, now } = yield* driftingClock()
  let sleeps = 0
  const sleep = (duration: Duration.Duration) =>
    Effect.suspend(() => {
      if (sleepFails()) return Effect.die("no timer")
      sleeps++
      return Effect.ensuring(
        clock.sleep(duration),
        Effect.sync(() => sleeps--)
      )
    })
  const runs: Array<[n: number, at: number]> = []
  const scope = yield* Scope.fork(yield* Effect.scope)
  const tasks = yield* Effect.forEach(
    Array.from({ length: COUNT }, (_, index) => COUNT - 1 - index),
    (n) =>
      PollingTask.make(
        Effect.sync(() => void runs.push([n, now()])),
        { schedule: Cadence.cron(`${(n * 7) % 60} ${Math.floor((n * 7) / 60)} 1 * * *`, { timeZone: "UTC" }) }
      )
  ).pipe(Scope.provide(scope), Effect.provideService(Clock.Clock, { ...clock, sleep }))
  return { close: Scope.close(scope, Exit.void), jump, runs, sleeps: () => sleeps, tasks }
})

const onTime = (days: number) =>
  Array.from({ length: COUNT * days }, (_, i) => [i % COUNT, matchOf(i % COUNT) + Math.floor(i / COUNT) * 24 * HOUR])

describe("many different crons", () => {
  it.effect("each run at their match, day after day, on a bounded number of timers that end with them", () =>
    Effect.gen(function* () {
      const { close, runs, sleeps } = yield* start()
      assert.strictEqual(sleeps(), 100 + 1)
      yield* TestClock.adjust(26 * HOUR)
      assert.deepStrictEqual(runs, onTime(2))
      yield* close
      assert.strictEqual(sleeps(), 0)
    })
  )

  it.effect("are on time after a suspend, and not early after the clock is set back", () =>
    Effect.gen(function* () {
      const { jump, runs } = yield* start()
      jump(30 * MINUTE)
      yield* TestClock.adjust(10 * MINUTE)
      jump(-20 * MINUTE)
      yield* TestClock.adjust(2 * HOUR)
      assert.deepStrictEqual(runs, onTime(1))
    })
  )

  it.effect("make up within a minute the matches that a suspend has missed", () =>
    Effect.gen(function* () {
      const { jump, runs } = yield* start()
      jump(3 * HOUR)
      yield* TestClock.adjust(MINUTE)
      assert.strictEqual(new Set(runs.map(([n]) => n)).size, COUNT)
    })
  )

  it.effect("go on when those that have timers are stopped", () =>
    Effect.gen(function* () {
      const { runs, sleeps, tasks } = yield* start()
      yield* Effect.forEach(tasks.slice(0, 100), (task) => PollingTask.cancel(task))
      assert.strictEqual(sleeps(), 1)
      yield* TestClock.adjust(2 * HOUR)
      assert.deepStrictEqual(runs, onTime(1).slice(0, COUNT - 100))
    })
  )

  it.effect("do not wait in silence when the Clock fails", () =>
    Effect.gen(function* () {
      let fails = false
      const { tasks } = yield* start(() => fails)
      fails = true
      yield* TestClock.adjust(MINUTE)
      const cause = yield* Effect.flip(Effect.sandbox(PollingTask.join(tasks.at(-1)!)))
      assert.strictEqual(Cause.squash(cause), "no timer")
    })
  )
})
