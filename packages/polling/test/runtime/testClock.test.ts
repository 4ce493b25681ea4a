import { assert } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { PollingTask, Shutdown } from "../../src/index.ts"
import { owned, timed } from "../support/index.ts"
import { test } from "../support/nights.ts"

test("a close that waits for a run on a TestClock which stands still says so, and names the cure", function* (logs) {
  const options = { schedule: "1 hour", shutdown: Shutdown.waitWithin("5 seconds") } as const
  const { close } = yield* owned(PollingTask.make(Effect.sleep("1 second"), options))
  yield* TestClock.adjust(1)
  const closing = yield* timed(close)
  while (logs.length === 0) yield* TestClock.withLive(Effect.sleep(50))
  assert.match(logs[0]!.text, /TestClock stands still.*TestClock.adjust/)
  yield* Effect.andThen(TestClock.adjust("1 second"), Fiber.join(closing))
})
