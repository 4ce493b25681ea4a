import { assert, describe, it } from "@effect/vitest"
import { Clock, Duration, Effect, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask, Shutdown } from "../../src/index.ts"
import { driftingClock } from "../support/driftingClock.ts"
import { counted, during, owned, pendingSleeps, shape, stateOf, withLogs } from "../support/index.ts"

const withClock = (members: (clock: Clock.Clock) => Partial<Clock.Clock>) =>
  Effect.updateService(Clock.Clock, (clock) => ({ ...clock, ...members(clock) }))

it.effect("with the wall clock frozen, tasks that start apart each sleep their whole interval", () =>
  Effect.gen(function* () {
    const frozen = { ...(yield* Clock.Clock), currentTimeMillisUnsafe: () => 1e12 }
    const [first, second] = [counted(), counted()]
    const start = ({ task }: typeof first) =>
      Effect.provideService(PollingTask.make(task, { schedule: 520 }), Clock.Clock, frozen)
    yield* start(first)
    yield* TestClock.adjust(400)
    yield* start(second)
    yield* TestClock.adjust(600)
    assert.deepStrictEqual([...first.starts, ...second.starts], [0, 520, 400, 920])
  })
)

it.effect("a reschedule to Schedule.cron is never early, wherever in a millisecond it falls", () =>
  Effect.gen(function* () {
    const inner = yield* Clock.Clock
    for (let phase = 0; phase < 10; phase++) {
      for (let step = 0; step < 10; step++) {
        // The two clocks tick out of step, and each reading takes a part of a millisecond.
        let [used, cost] = [0, 0]
        const exact = () => inner.currentTimeMillisUnsafe() + (used += cost) / 10
        const wall = () => Math.floor(exact() + phase / 10)
        const clock = {
          ...inner,
          currentTimeMillisUnsafe: wall,
          monotonicTimeNanosUnsafe: () => BigInt(Math.round(exact() * 1e6)),
          sleep: (duration: Duration.Duration) => Effect.suspend(() => ((cost = 0), inner.sleep(duration)))
        }
        const starts: Array<number> = []
        yield* Effect.gen(function* () {
          const task = yield* PollingTask.make(
            Effect.sync(() => starts.push(wall() % 60_000)),
            { schedule: Infinity }
          )
          used = step
          cost = 1
          yield* PollingTask.reschedule(task, Schedule.cron("* * * * *", "UTC"))
          const { nextRunAt } = yield* PollingTask.status(task)
          assert.isBelow((yield* Effect.fromOption(nextRunAt)) % 60_000, 20, `phase ${phase}, step ${step}`)
          yield* Effect.provideService(TestClock.adjust(61_000), Clock.Clock, inner)
        }).pipe(Effect.scoped, Effect.provideService(Clock.Clock, clock))
        assert.isAbove(starts.length, 1)
        for (const start of starts.slice(1)) assert.isBelow(start, 20, `phase ${phase}, step ${step}`)
      }
    }
  })
)

describe("however its Clock fails, a task ends with one error log", () => {
  const broken = () => {
    throw new Error("broken")
  }
  const faults: Record<string, (clock: Clock.Clock, failing: () => boolean) => Partial<Clock.Clock>> = {
    "sleep dies": (c, failing) => ({ sleep: (d) => (failing() ? Effect.die("broken") : c.sleep(d)) }),
    "sleep dies later": (c, failing) => ({ sleep: (d) => Effect.map(c.sleep(d), () => failing() && broken()) }),
    "sleep throws": (c, failing) => ({ sleep: (d) => (failing() ? broken() : c.sleep(d)) }),
    "sleep interrupts itself": (c, failing) => ({ sleep: (d) => (failing() ? Effect.interrupt : c.sleep(d)) }),
    "the wall clock throws": (c, failing) => ({
      currentTimeMillisUnsafe: () => (failing() ? broken() : c.currentTimeMillisUnsafe())
    }),
    "the monotonic clock throws": (c, failing) => ({
      monotonicTimeNanosUnsafe: () => (failing() ? broken() : c.monotonicTimeNanosUnsafe())
    })
  }
  const setUps = {
    "a duration": { schedule: 100 },
    "a Schedule, a name and a timeout": { schedule: Schedule.spaced(100), name: "clock", timeout: 50 },
    "a cron": { schedule: Cadence.cron("* * * * *", { timeZone: "UTC" }) }
  }
  for (const [fault, members] of Object.entries(faults)) {
    for (const [setUp, options] of Object.entries(setUps)) {
      it.effect(`${fault}, under ${setUp}`, () =>
        withLogs(function* (logs) {
          let failing = false
          const run = TestClock.testClockWith((clock) => Effect.succeed(clock.sleep(Duration.millis(10))))
          const make = PollingTask.make(yield* run, options)
          const { scope, task } = yield* owned(make.pipe(withClock((clock) => members(clock, () => failing))))
          yield* TestClock.adjust(105)
          failing = true
          const { exit } = yield* during(180_000, PollingTask.join(task))
          assert.match(shape(exit), /^Die/)
          assert.deepStrictEqual(
            logs.map(({ level, text }) => `${level} ${text.slice(0, 50)}`),
            ["Error Polling ended because a service that it uses threw"]
          )
          assert.deepStrictEqual([yield* stateOf(task), yield* pendingSleeps], ["stopped", 0])
          if (!("name" in options)) assert.strictEqual(scope.state._tag, "Empty")
        })
      )
    }
  }

  it.live("and its shutdown deadline still holds", () =>
    withLogs(function* (logs) {
      const make = PollingTask.make(Effect.never, { schedule: 100, shutdown: Shutdown.waitWithin(10) })
      const task = yield* make.pipe(withClock(live))
      assert.strictEqual(shape(yield* Effect.exit(PollingTask.cancel(task))), "Fail:CancelTimeout")
      assert.lengthOf(logs, 1)
    })
  )
  const live = (clock: Clock.Clock) => ({
    currentTimeMillisUnsafe: () => clock.currentTimeMillisUnsafe(),
    monotonicTimeNanosUnsafe: () => clock.monotonicTimeNanosUnsafe(),
    sleep: () => Effect.die("broken")
  })
})

describe("across a suspend", () => {
  const HOUR = 3_600_000

  it.effect("an interval counts elapsed time, and needs no watch on the wall clock", () =>
    Effect.gen(function* () {
      const { jump, provide } = yield* driftingClock()
      const { starts, task } = counted()
      yield* provide(PollingTask.make(task, { schedule: HOUR }))
      jump(8 * HOUR)
      assert.strictEqual(yield* pendingSleeps, 1)
      yield* TestClock.adjust(HOUR)
      assert.deepStrictEqual(starts, [0, 9 * HOUR])
    })
  )
})
