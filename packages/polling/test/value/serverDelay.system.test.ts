// A value whose source is a server that asks for a delay.
import { assert, describe } from "@effect/vitest"
import { Effect } from "effect"
import { FetchHttpClient } from "effect/http"
import { TestClock } from "effect/testing"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue } from "../../src/index.ts"
import { driftingClock } from "../support/driftingClock.ts"
import { reply, serve } from "../support/server.ts"
import { quiet, test } from "./support.ts"

describe("refreshIfOlder", () => {
  test("is get while a server's delay is in force", function* () {
    const { url } = yield* serve(reply(200, { "retry-after": 60 }, "a"), reply(200, {}, "b"))
    const value = yield* Effect.provide(PolledValue.make(HttpSource.text(url), quiet), FetchHttpClient.layer)
    yield* TestClock.adjust(59_999)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, 0), "a")
    yield* TestClock.adjust(1)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, 0), "b")
  })
})

describe("a suspend", () => {
  test("counts for refreshIfOlder and towards a server's delay", function* () {
    const { jump, provide: on } = yield* driftingClock()
    const { url } = yield* serve(reply(200, { "x-poll-interval": 3600 }, "a"), reply(200, {}, "b"))
    const value = yield* on(Effect.provide(PolledValue.make(HttpSource.text(url), quiet), FetchHttpClient.layer))
    jump(8 * 3_600_000)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, "1 hour"), "b")
  })
})
