import { assert, describe, it } from "@effect/vitest"
import { Effect, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingGroup, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, defectOf, owned, pendingSleeps, withLogs } from "../support/index.ts"
import { nightly, test, utc } from "../support/nights.ts"
import { gaps, onFailure } from "./support.ts"

describe("drain", () => {
  for (const [rows, runs] of [
    [6950, 70],
    [1_999_950, 20_000]
  ] as const) {
    it.effect(`one adjust carries it through a backlog of ${rows} rows, and on`, () =>
      Effect.gen(function* () {
        const { starts, task } = counted((n) => Effect.succeed(Math.max(0, Math.min(100, rows - 100 * (n - 1)))))
        yield* PollingTask.make(task, { schedule: Cadence.drain(1000, (batch) => batch === 100) })
        yield* TestClock.adjust(2000)
        assert.deepStrictEqual(starts, [...Array(runs).fill(0), 1000, 2000])
      })
    )
  }

  it.effect("awaitIdle waits for a backlog with real I/O", () =>
    Effect.gen(function* () {
      const { starts, task } = counted((n) => Effect.promise(() => new Promise<number>((ok) => setImmediate(ok, n))))
      yield* PollingTask.awaitIdle(yield* PollingTask.make(task, { schedule: Cadence.drain(1000, (n) => n < 20) }))
      assert.lengthOf(starts, 20)
    })
  )

  it.effect("a failure after a full batch follows idle", () =>
    Effect.gen(function* () {
      const { starts, task } = counted((n) => (n === 1 ? Effect.succeed(true) : Effect.fail("down")))
      yield* PollingTask.make(task, { schedule: Cadence.drain(400, (more) => more), onFailure })
      yield* TestClock.adjust(1000)
      assert.deepStrictEqual(starts, [0, 0, 400, 800])
    })
  )

  it.effect("a run that had more starts a growing idle afresh", () =>
    Effect.gen(function* () {
      const { starts, task } = counted((n) => Effect.succeed(n === 4))
      yield* PollingTask.make(task, { schedule: Cadence.drain(Schedule.exponential(100), (more) => more) })
      yield* TestClock.adjust(1000)
      assert.deepStrictEqual(gaps(starts), [100, 200, 400, 0, 100, 200])
    })
  )

  it.effect("it keeps its meaning inside one of Effect's combinators", () =>
    Effect.gen(function* () {
      const { starts, task } = counted((n) => Effect.succeed(n < 30))
      const schedule = Schedule.tap(
        Cadence.drain(1000, (more: boolean) => more),
        () => Effect.void
      )
      yield* PollingTask.make(task, { schedule })
      yield* TestClock.adjust(1000)
      assert.deepStrictEqual(starts, [...Array(30).fill(0), 1000])
    })
  )

  it.live("one that never empties lets the event loop turn between any two runs, and stops at once", () =>
    Effect.gen(function* () {
      let [runs, turns] = [0, 0]
      const run = Effect.sync(() => assert.isBelow(++runs - turns, 3) ?? setImmediate(() => turns++))
      const schedule = Cadence.drain("1 hour", () => true)
      const { close, task } = yield* owned(PollingTask.make(run, { schedule, shutdown: Shutdown.wait }))
      while (runs < 100) yield* Effect.sleep(1)
      yield* close
      const atClose = runs
      yield* Effect.sleep(10)
      assert.include(yield* PollingTask.status(task), { state: "stopped", runs: atClose, failures: 0 })
    })
  )

  it.effect("those that never empty share a group's concurrency with the rest", () =>
    Effect.gen(function* () {
      const group = yield* PollingGroup.make({ concurrency: 1 })
      let order = ""
      for (const key of "abc") {
        const run = Effect.andThen(
          Effect.sync(() => (order += key)),
          Effect.sleep(10)
        )
        yield* PollingGroup.add(group, key, run, { schedule: key === "c" ? 5 : Cadence.drain(9999, () => true) })
      }
      yield* TestClock.adjust(85)
      assert.strictEqual(order, "abcabcabc")
    })
  )

  it.effect("a pause holds the backlog, and leaves no timer", () =>
    Effect.gen(function* () {
      const { starts, task } = counted(Effect.succeed)
      const handle = yield* PollingTask.make(task, { schedule: Cadence.drain(9999, (n) => n < 5) })
      yield* Effect.all([PollingTask.pause(handle), TestClock.adjust(100)])
      assert.strictEqual(yield* pendingSleeps, 0)
      yield* Effect.all([PollingTask.resume(handle), TestClock.adjust(100)])
      assert.deepStrictEqual(starts, [0, 100, 100, 100, 100])
    })
  )

  it.effect("a hasMore that throws ends the task with an error log", () =>
    withLogs(function* (logs) {
      const task = yield* PollingTask.make(Effect.succeed(null as unknown as Array<1>), {
        schedule: Cadence.drain(100, (rows) => rows.length > 0)
      })
      assert.instanceOf(yield* defectOf(PollingTask.join(task)), TypeError)
      assert.match(logs.map((log) => log.text).join("|"), /^Polling ended because its schedule failed[^|]*$/)
    })
  )
})

test("a request during a backlog is answered by its next batch, which stays the schedule's", function* () {
  // The request comes after the first batch, while the task waits for the event loop.
  const ask = Effect.forkDetach(PollingRegistry.runNow("job"))
  const batch = (run: number) => Effect.as(run === 1 ? ask : Effect.void, run < 3)
  const schedule = Cadence.drain(utc("0 3 * * *"), (more) => more)
  const { matches, until } = yield* nightly({ schedule }, batch)
  yield* until(4)
  const triggers = (yield* PollingRegistry.inspect("job")).recent.map(({ trigger }) => trigger)
  assert.deepStrictEqual([matches(), triggers], [Array(3).fill("03:00"), Array(3).fill("schedule")])
})
