import { assert, describe, it } from "@effect/vitest"
import { Clock, Duration, Effect, Fiber, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PolledValue, PollingGroup, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, owned, shape, stateOf } from "../support/index.ts"

const turn = Effect.promise(() => new Promise((resolve) => setImmediate(resolve)))

describe("tasks that wake one another", () => {
  it.effect("2,000 in a chain each run once", () =>
    Effect.gen(function* () {
      const tasks: Array<PollingTask.PollingTask> = []
      for (let i = 0; i < 2000; i++) {
        const wakeNext = Effect.suspend(() => (tasks[i + 1] ? PollingTask.runNow(tasks[i + 1]!) : Effect.void))
        tasks.push(yield* PollingTask.make(wakeNext, { schedule: "1 hour", initialDelay: "1 hour" }))
      }
      yield* PollingTask.runNow(tasks[0]!)
      yield* Effect.forEach(tasks, PollingTask.awaitIdle)
      const statuses = yield* Effect.forEach(tasks, PollingTask.status)
      assert.deepStrictEqual([...new Set(statuses.map((s) => `${s.state} ${s.runs} ${s.failures}`))], ["sleeping 1 0"])
    })
  )

  const bodies = { synchronous: Effect.void, "that await a promise": Effect.promise(async () => {}) }
  for (const [kind, body] of Object.entries(bodies)) {
    for (const concurrency of [1, "unbounded"] as const) {
      it.effect(`a cycle of runs ${kind}, at concurrency ${concurrency}, lets the event loop and a stop in`, () =>
        Effect.gen(function* () {
          const { close, task: group } = yield* owned(PollingGroup.make<string>({ concurrency }))
          let runs = 0
          for (const [key, next] of ["ab", "bc", "cb"]) {
            const wake = Effect.flatMap(PollingGroup.get(group, next!), (task) =>
              // The bound only keeps a broken library from hanging the test.
              task._tag === "Some" && ++runs < 50_000 ? PollingTask.runNow(task.value) : Effect.void
            )
            const options = { schedule: "1 hour", initialDelay: "1 hour" } as const
            yield* PollingGroup.add(group, key!, Effect.andThen(body, wake), options)
          }
          yield* PollingTask.runNow(yield* Effect.fromOption(yield* PollingGroup.get(group, "a")))
          yield* turn
          const before = runs
          yield* turn
          yield* close
          assert.isAbove(runs, before)
          assert.isBelow(runs, 10_000)
        })
      )
    }
  }

  it.effect("a run that replaces its own key, again and again, lets the event loop in", () =>
    Effect.gen(function* () {
      const group = yield* PollingGroup.make()
      let runs = 0
      const again: Effect.Effect<unknown> = Effect.suspend(() =>
        ++runs < 50_000 ? PollingGroup.add(group, "key", again, { schedule: "1 hour" }) : Effect.void
      )
      yield* again
      yield* turn
      assert.isAbove(runs, 2)
      assert.isBelow(runs, 10_000)
    })
  )

  for (const [kind, micros, rest] of [
    ["that are short", 10, Effect.void],
    ["that work for a while and then wait", 2000, Effect.sleep(10)]
  ] as const) {
    it.effect(`1,000 runs ${kind}, due together, let the event loop in, and one adjust begins them all`, () =>
      Effect.gen(function* () {
        let runs = 0
        let seen = 0
        const inner = yield* Clock.Clock
        const monotonicTimeNanosUnsafe = () =>
          inner.monotonicTimeNanosUnsafe() + BigInt(Math.min(runs, 500) * micros * 1000)
        const work = Effect.sync(() => runs++ === 0 && setImmediate(() => (seen = runs)))
        const make = PollingTask.make(Effect.andThen(work, rest), { schedule: 999, initialDelay: 100 })
        const clock = { ...inner, monotonicTimeNanosUnsafe }
        for (let i = 0; i < 1000; i++) yield* Effect.provideService(make, Clock.Clock, clock)
        yield* TestClock.adjust(100)
        assert.strictEqual(runs, 1000)
        assert.isAbove(seen, 0)
        assert.isAtMost(seen * micros, 8000)
      })
    )
  }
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

describe("in a finalizer that comes before the task's own, a wait for a run ends at once", () => {
  type Value = PolledValue.PolledValue<void, never>
  const waits: Record<string, [(value: Value) => Effect.Effect<unknown>, string]> = {
    refresh: [PolledValue.refresh, "Interrupt"],
    runAndWait: [({ task }) => PollingTask.runAndWait(task), "Interrupt"],
    awaitIdle: [({ task }) => Effect.andThen(PollingTask.runNow(task), PollingTask.awaitIdle(task)), "Success"],
    join: [({ task }) => PollingTask.join(task), "Interrupt"],
    await: [({ task }) => PollingTask.await(task), "Success"],
    results: [({ task }) => Stream.runHead(PollingTask.results(task)), "Success"],
    changes: [(value) => Stream.runDrain(PolledValue.changes(value)), "Success"]
  }
  for (const [name, [wait, expected]] of Object.entries(waits)) {
    it.effect(name, () =>
      Effect.gen(function* () {
        const { starts, task } = counted()
        let outcome = ""
        const { close, task: value } = yield* owned(
          Effect.tap(PolledValue.make(task, { schedule: 100, shutdown: Shutdown.waitWithin(1000) }), (made) =>
            Effect.addFinalizer(() => Effect.map(Effect.exit(wait(made)), (exit) => (outcome = shape(exit))))
          )
        )
        yield* close
        assert.deepStrictEqual([outcome, starts, yield* stateOf(value.task)], [expected, [0], "stopped"])
      })
    )
  }

  it.effect("or when the run in flight has ended, for a caller that was already waiting", () =>
    Effect.gen(function* () {
      const { close } = yield* owned(
        Effect.gen(function* () {
          const task = yield* PollingTask.make(Effect.sleep(100), { schedule: 1000, shutdown: Shutdown.wait })
          const waiting = yield* Effect.forkChild(PollingTask.runAndWait(task), { startImmediately: true })
          yield* Effect.addFinalizer(() => Fiber.await(waiting))
        })
      )
      const closing = yield* Effect.forkChild(Effect.andThen(close, Clock.currentTimeMillis))
      yield* TestClock.adjust(500)
      assert.strictEqual(yield* Fiber.join(closing), 100)
    })
  )
})
