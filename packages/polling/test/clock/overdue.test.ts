import { assert, describe, it } from "@effect/vitest"
import { Clock, Duration, Effect } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingGroup, PollingTask } from "../../src/index.ts"

/** A Clock that only `spend` moves. As in Node, its sleeps end at a turn of the event loop. */
const busyMachine = () => {
  let now = 0
  const sleeps = new Set<{ until: number; end: () => void }>()
  const nanos = () => BigInt(now) * 1_000_000n
  const clock: Clock.Clock = {
    currentTimeMillisUnsafe: () => now,
    currentTimeNanosUnsafe: nanos,
    monotonicTimeNanosUnsafe: nanos,
    currentTimeMillis: Effect.sync(() => now),
    currentTimeNanos: Effect.sync(nanos),
    monotonicTimeNanos: Effect.sync(nanos),
    sleep: (duration) =>
      Duration.isZero(duration)
        ? Effect.yieldNow
        : Effect.callback((resume) => {
            const sleep = { until: now + Duration.toMillis(duration), end: () => resume(Effect.void) }
            sleeps.add(sleep)
            return Effect.sync(() => void sleeps.delete(sleep))
          })
  }
  const turn = Effect.promise(async () => {
    await new Promise((resolve) => setImmediate(resolve))
    // The rest of the program's work.
    now += 2
    const due = [...sleeps].filter(({ until }) => until <= now).sort((a, b) => a.until - b.until)
    for (const sleep of due) if (sleeps.delete(sleep)) sleep.end()
  })
  return { clock, turn, spend: (millis: number) => void (now += millis) }
}

describe("with more work than the machine can do", () => {
  const runsOf = (schedules: ReadonlyArray<PollingTask.Options<void>["schedule"]>) =>
    Effect.gen(function* () {
      const { clock, spend, turn } = busyMachine()
      const runs = schedules.map(() => 0)
      for (const [index, schedule] of schedules.entries()) {
        const work = Effect.sync(() => (runs[index]!++, spend(1)))
        yield* PollingTask.make(work, { schedule, initialDelay: 10 }).pipe(Effect.provideService(Clock.Clock, clock))
      }
      while (clock.currentTimeMillisUnsafe() < 4000) yield* turn
      return runs
    })
  const timed = Array.from({ length: 200 }, (_, index) => 20 + (index % 7))

  it.live("overdue tasks run in the order in which they fell due, and so equally often", () =>
    Effect.gen(function* () {
      const runs = yield* runsOf(timed)
      assert.isAbove(Math.min(...runs), 10)
      assert.isAtMost(Math.max(...runs) - Math.min(...runs), 2)
    })
  )

  it.live("drains that never empty and overdue tasks both go on", () =>
    Effect.gen(function* () {
      const drain = Cadence.drain("1 minute", () => true)
      const runs = yield* runsOf([...timed, ...timed.map(() => drain)])
      assert.isAtLeast(Math.min(...runs), 3)
    })
  )
})

describe("an overdue task keeps its place in line", () => {
  const schedules = {
    "a duration": 50,
    zero: 0,
    "a computed interval": Cadence.dynamic({ initial: 50, next: Effect.as(Effect.sleep(1), Duration.millis(50)) })
  }
  for (const [kind, schedule] of Object.entries(schedules)) {
    it.effect(`through a reschedule to ${kind}`, () =>
      Effect.gen(function* () {
        const group = yield* PollingGroup.make({ concurrency: 1 })
        const add = (key: number) => PollingGroup.add(group, key, Effect.sleep(100), { schedule: 50 })
        const tasks = yield* Effect.forEach([1, 2, 3, 4, 5], add)
        for (let i = 0; i < 40; i++) {
          yield* TestClock.adjust(250)
          for (const task of tasks) yield* PollingTask.reschedule(task, schedule)
        }
        const runs = (yield* Effect.forEach(tasks, PollingTask.status)).map((status) => status.runs)
        assert.deepStrictEqual(runs, [20, 20, 20, 20, 20])
      })
    )
  }
})
