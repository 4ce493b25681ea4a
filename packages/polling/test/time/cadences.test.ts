import { assert, describe, it } from "@effect/vitest"
import { Clock, Config, ConfigProvider, Duration, Effect, Exit, Random, Ref, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, during, withLogs } from "../support/index.ts"

const quiet = { onFailure: () => Effect.void }

/** The start times over `millis`, of a task whose runs do what `runs` lists and then succeed at once. */
const startsOf = Effect.fnUntraced(function* (
  schedule: Cadence.Input<never, never>,
  millis: number,
  runs: Array<Effect.Effect<unknown, unknown>> = []
) {
  const { starts, task } = counted((n) => (runs[n - 1] ?? Effect.void) as Effect.Effect<never>)
  const handle = yield* PollingTask.make(task, { schedule, ...quiet })
  const origin = starts[0]!
  yield* TestClock.adjust(millis)
  yield* PollingTask.cancel(handle)
  return starts.map((start) => start - origin)
})

const [ok, bad] = [Effect.void, Effect.fail("bad")]

/** The TestClock with some of its methods changed. */
const withClock = (change: (clock: Clock.Clock) => Partial<Clock.Clock>) =>
  Effect.updateService(Clock.Clock, (clock) => ({ ...clock, ...change(clock) }))

describe("fixedDelay", () => {
  it.effect("the next run is the delay after this one ends, also under a combinator", () =>
    Effect.gen(function* () {
      const runs = [Effect.sleep(30), Effect.sleep(5)]
      assert.deepStrictEqual(yield* startsOf(Cadence.fixedDelay(100), 340, runs), [0, 130, 235, 335])
      assert.deepStrictEqual(
        yield* startsOf(Cadence.fixedDelay(100).pipe(Schedule.upTo({ times: 2 })), 999, runs),
        [0, 130, 235]
      )
    })
  )
})

describe("fixedRate", () => {
  it.effect("ticks count from the start of the first run, whatever the runs take", () =>
    Effect.gen(function* () {
      yield* TestClock.setTime(1_797_000_000_037)
      assert.deepStrictEqual(
        yield* startsOf(Cadence.fixedRate(100), 300, [30, 99, 1].map(Effect.sleep)),
        [0, 100, 200, 300]
      )
    })
  )

  it.effect("missed ticks are skipped and never made up, and a tick on the run's end is not missed", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(
        yield* startsOf(Cadence.fixedRate(100), 700, [350, 200].map(Effect.sleep)),
        [0, 400, 600, 700]
      )
    })
  )

  it.effect("a run on request leaves the ticks where they are", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const handle = yield* PollingTask.make(task, { schedule: Cadence.fixedRate(100), initialDelay: 7 })
      yield* TestClock.adjust(106)
      yield* PollingTask.runNow(handle)
      yield* TestClock.adjust(101)
      assert.deepStrictEqual(starts, [7, 106, 107, 207])
    })
  )

  it.effect("a jump of the wall clock moves no tick", () =>
    Effect.gen(function* () {
      let skew = 0
      const jump = (by: number) =>
        Effect.andThen(
          Effect.sleep(10),
          Effect.sync(() => (skew += by))
        )
      const skewed = withClock((clock) => ({ currentTimeMillisUnsafe: () => clock.currentTimeMillisUnsafe() + skew }))
      assert.deepStrictEqual(
        yield* skewed(startsOf(Cadence.fixedRate(100), 300, [jump(-3_600_033), jump(55)])),
        [0, 100, 200, 300]
      )
    })
  )

  it.effect("a timer that fires early gives no second run for the tick, here or under cron", () =>
    Effect.gen(function* () {
      const early = (by: number) =>
        withClock((clock) => ({
          sleep: (d) => clock.sleep(Duration.toMillis(d) > 5 ? Duration.subtract(d, Duration.millis(by)) : d)
        }))
      assert.deepStrictEqual(yield* early(1)(startsOf(Schedule.cron("* * * * * *"), 3000)), [0, 1000, 2000, 3000])
      assert.lengthOf(yield* early(3)(startsOf(Cadence.fixedRate(1000), 3500)), 4)
    })
  )

  it.effect("it works in Effect.repeat too", () =>
    Effect.gen(function* () {
      const { starts, task } = counted(() => Effect.sleep(30))
      yield* during(999, Effect.repeat(task, Cadence.fixedRate(100).pipe(Schedule.upTo({ times: 2 }))))
      assert.deepStrictEqual(starts, [0, 100, 200])
    })
  )
})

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

describe("backoff", () => {
  it.effect("three failures make the delays grow, and a success returns to the base and resets the policy", () =>
    Effect.gen(function* () {
      const starts = yield* startsOf(Cadence.backoff(1000, Schedule.exponential(10)), 2080, [bad, bad, bad, ok, bad])
      assert.deepStrictEqual(starts, [0, 10, 30, 70, 1070, 1080, 2080])
    })
  )

  it.effect("a fixedRate base keeps the ticks of the first run, though that run failed", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(
        yield* startsOf(Cadence.backoff(Cadence.fixedRate(100), Schedule.spaced(30)), 200, [bad]),
        [0, 30, 100, 200]
      )
    })
  )

  it.effect("the end of the policy ends the task with the last failure", () =>
    Effect.gen(function* () {
      const task = yield* PollingTask.make(counted(Effect.fail).task, {
        schedule: Cadence.backoff(1000, Schedule.recurs(2)),
        ...quiet
      })
      assert.strictEqual(yield* Effect.flip(PollingTask.join(task)), 3)
    })
  )
})

describe("until", () => {
  it.effect("it follows the base through failures until a result passes, and join gives that result", () =>
    Effect.gen(function* () {
      const { task } = counted((n) => (n === 3 ? bad : Effect.succeed(n)))
      const handle = yield* PollingTask.make(task, { schedule: Cadence.until(100, (n) => n >= 3), ...quiet })
      assert.deepStrictEqual(yield* during(1000, PollingTask.join(handle)), { at: 300, exit: Exit.succeed(4) })
    })
  )
})

describe("spread", () => {
  it.effect("it covers the range below max, by Effect's Random", () =>
    Effect.gen(function* () {
      const draw = Effect.replicateEffect(Effect.map(Cadence.spread(10), Duration.toMillis), 200).pipe(
        Random.withSeed(1)
      )
      const drawn = yield* draw
      assert.deepStrictEqual([...new Set(drawn)].toSorted(), [0, 1, 2, 3, 4, 5, 6, 7, 8, 9])
      assert.deepStrictEqual(yield* draw, drawn)
    })
  )

  it.effect("as initialDelay it sets the time of the first run", () =>
    Effect.gen(function* () {
      const initialDelay = Random.withSeed(Cadence.spread("1 minute"), 2)
      const { starts, task } = counted()
      yield* PollingTask.make(task, { schedule: "1 minute", initialDelay })
      yield* TestClock.adjust("1 minute")
      assert.deepStrictEqual(starts, [Duration.toMillis(yield* initialDelay)])
    })
  )
})
