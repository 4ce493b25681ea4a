import { assert, describe, it } from "@effect/vitest"
import { Effect, type Scope } from "effect"
import { TestClock } from "effect/testing"
import { AsyncLocalStorage, AsyncResource } from "node:async_hooks"
import { vi } from "vitest"
import { PollingTask } from "../../src/index.ts"

describe("a run sees the AsyncLocalStorage stores of the task's maker", () => {
  it.effect("whoever wakes it", () =>
    Effect.gen(function* () {
      const storage = new AsyncLocalStorage<string>()
      const run = Effect.runSyncWith(yield* Effect.context<Scope.Scope>())
      const seen: Array<string> = []
      const [, second] = ["a", "b"].map((name) => {
        const look = Effect.sync(() => seen.push(`${name} ${storage.getStore()}`))
        return storage.run(name, () => run(PollingTask.make(look, { schedule: 10, initialDelay: 10 })))
      })
      yield* TestClock.adjust(10)
      storage.run("a request", () => run(PollingTask.runNow(second!)))
      yield* PollingTask.awaitIdle(second!)
      assert.deepStrictEqual(seen, ["a a", "b b", "b b"])
    })
  )

  it.effect("and still runs where the runtime refuses to enter them", () =>
    Effect.gen(function* () {
      const task = yield* PollingTask.make(Effect.void, { schedule: 10 })
      const refusal = vi.spyOn(AsyncResource.prototype, "runInAsyncScope").mockImplementation(() => {
        throw new Error("The request has ended")
      })
      yield* Effect.ensuring(
        TestClock.adjust(30),
        Effect.sync(() => refusal.mockRestore())
      )
      assert.strictEqual((yield* PollingTask.status(task)).runs, 4)
    })
  )
})
