import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { PollingGroup, PollingTask, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { messageOf } from "./support.ts"

const HOUR = 3_600_000
const shutdown = Shutdown.flushWithin(1000)

describe("a last run", () => {
  it.effect("is refused where nothing would make it", () =>
    Effect.gen(function* () {
      const options = { schedule: HOUR, shutdown }
      const entry = () => ({ task: Effect.void, ...options })
      const plain = yield* PollingGroup.make()
      assert.include(yield* messageOf(PollingGroup.reconcile(plain, ["a"], entry)), "to PollingGroup.make")
      assert.include(yield* messageOf(PollingTask.fireAndForget(Effect.void, options)), "to PollingTask.make")
      const thread = PollingThread.fireAndForget(new URL("./none.js", import.meta.url), { name: "t", ...{ shutdown } })
      assert.include(yield* messageOf(thread), "to PollingThread.make")
      yield* PollingGroup.reconcile(yield* PollingGroup.make({ shutdown }), ["a"], entry)
    })
  )
})
