import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect } from "effect"
import { TestClock } from "effect/testing"
import { PollingGroup, PollingTask } from "../../src/index.ts"
import { owned } from "../support/index.ts"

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
