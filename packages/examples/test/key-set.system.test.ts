import { assert, it } from "@effect/vitest"
import { Effect, Logger } from "effect"
import { FetchHttpClient } from "effect/http"
import { TestClock } from "effect/testing"
import { createPublicKey } from "node:crypto"
import { startServer } from "effect-polling-harness/standIns/keySet"
import { makeKeyFinder } from "../src/key-set/keys.ts"
import { launch } from "./support.ts"

const start = Effect.gen(function* () {
  const server = yield* startServer
  server.publish("old")
  const findKey = yield* makeKeyFinder(server.url, 30_000)
  const ids = Array.from({ length: 500 }, (_, index) => `made-up-${index}`)
  const flood = Effect.forEach(ids, (kid) => Effect.flip(findKey(kid)), { concurrency: "unbounded" })
  return { ...server, findKey, flood }
}).pipe(Effect.provide([FetchHttpClient.layer, Logger.layer([])]))

it.effect("a known id makes no request, and a new one makes the set load again", () =>
  Effect.gen(function* () {
    const { findKey, publish, state } = yield* start
    yield* TestClock.adjust("30 seconds")
    assert.deepStrictEqual([(yield* findKey("old")).kid, state.requests], ["old", 1])
    publish("new")
    const key = yield* findKey("new")
    assert.deepStrictEqual(
      [createPublicKey({ key, format: "jwk" }).type, key.kid, state.requests],
      ["public", "new", 2]
    )
  })
)

it.effect("a flood of made-up ids makes one request in the given time, also while the server is down", () =>
  Effect.gen(function* () {
    const { findKey, flood, state } = yield* start
    for (const [down, requests] of [
      [false, 2],
      [false, 3],
      [true, 4]
    ] as const) {
      state.down = down
      yield* TestClock.adjust("1 second")
      yield* flood
      yield* TestClock.adjust("28 seconds")
      assert.deepStrictEqual(new Set((yield* flood).map(({ _tag }) => _tag)), new Set(["UnknownKey"]))
      assert.strictEqual(state.requests, requests - 1)
      yield* TestClock.adjust("1 second")
      yield* flood
      yield* flood
      assert.strictEqual(state.requests, requests)
    }
    assert.strictEqual((yield* findKey("old")).kid, "old")
  })
)

it("key-set.ts prints its story and exits", async () => {
  const { exited, output } = launch("key-set.ts")
  assert.deepStrictEqual(await exited, { code: 0, signal: null }, output())
  assert.strictEqual(output(), "found spring; requests: 1\nfound 1 new key, refused 1000 ids; requests: 2\n")
})
