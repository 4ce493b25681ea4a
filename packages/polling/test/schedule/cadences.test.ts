import { assert, describe, it } from "@effect/vitest"
import { Clock, Duration, Effect, Exit, Random, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask } from "../../src/index.ts"
import { counted, during, owned } from "../support/index.ts"
import { bad, quiet, startsOf } from "./support.ts"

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

it.effect("cadences mean the same in a pipe, and a duration in fields is no backoff options", () =>
  Effect.gen(function* () {
    const starts: Array<number> = []
    const run = Effect.flatMap(Clock.currentTimeMillis, (now) =>
      starts.push(now) === 2 ? Effect.fail("down") : Effect.succeed(starts.length)
    )
    const piped = Cadence.fixedDelay(100).pipe(
      Cadence.drain((n: number) => n === 3),
      Cadence.backoff({ initial: 7, max: 7 }),
      Cadence.until((n: number) => n === 5)
    )
    for (const schedule of [piped, Cadence.backoff(100, { milliseconds: 7 } as never)]) {
      starts.length = 0
      const { close } = yield* owned(PollingTask.make(run, { schedule, onFailure: () => Effect.void }))
      yield* TestClock.adjust(400)
      yield* close
      const expected = schedule === piped ? [0, 100, 107, 107, 207] : [0, 100, 107, 207, 307]
      assert.deepStrictEqual(
        starts.map((at) => at - starts[0]!),
        expected
      )
    }
  })
)
