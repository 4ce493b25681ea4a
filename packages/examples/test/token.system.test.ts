import { NodeHttpClient } from "@effect/platform-node"
import { assert, it } from "@effect/vitest"
import { Clock, Effect, Logger, Option, Redacted } from "effect"
import { PolledValue, PollingTask } from "effect-polling"
import { HttpClient, HttpClientRequest } from "effect/http"
import { TestClock } from "effect/testing"
import { startServer } from "effect-polling-harness/standIns/oauth"
import { makeToken, send } from "../src/token/client.ts"
import { launch } from "./support.ts"

const test = (name: string, body: () => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>) =>
  it.effect(
    name,
    () =>
      Effect.provide(Effect.scoped(Effect.gen(body)), [
        NodeHttpClient.layerUndiciOptions({ connections: 32 }),
        Logger.layer([])
      ]) as Effect.Effect<void>
  )

const start = Effect.gen(function* () {
  const server = yield* startServer(600)
  const token = yield* makeToken(server.credentials)
  const call = Effect.map(send(token, HttpClientRequest.get(server.api)), ({ status }) => status)
  /** Moves the clock to the next load, lets that load end, and gives the seconds that it moved. */
  const nextLoad = Effect.gen(function* () {
    yield* PollingTask.awaitIdle(token.task)
    const wait = Option.getOrThrow((yield* PollingTask.status(token.task)).nextRunAt) - (yield* Clock.currentTimeMillis)
    yield* TestClock.adjust(Math.ceil(wait))
    yield* PollingTask.awaitIdle(token.task)
    return wait / 1000
  })
  return { ...server, call, nextLoad, token }
})

test("it is renewed before it expires, so no request is refused", function* () {
  const { call, nextLoad, state } = yield* start
  for (const _ of [1, 2, 3]) assert.deepStrictEqual([yield* nextLoad, yield* call], [300, 200])
  assert.deepStrictEqual([state.tokenRequests, state.refused], [4, 0])
})

test("it backs off while its server is down, is never sent after its expiry, and comes back", function* () {
  const { call, nextLoad, state } = yield* start
  state.down = true
  yield* nextLoad
  for (let longest = 1; (yield* Clock.currentTimeMillis) < 700_000; longest = Math.min(60, longest * 2)) {
    assert.closeTo(yield* nextLoad, longest * 0.75, longest * 0.25 + 0.002)
    const outcome = yield* Effect.match(call, { onSuccess: String, onFailure: ({ _tag }) => _tag })
    assert.strictEqual(outcome, (yield* Clock.currentTimeMillis) < 600_000 ? "200" : "Stale")
  }
  state.down = false
  yield* nextLoad
  assert.deepStrictEqual([yield* call, state.refused], [200, 0])
})

test("the time that its answer took comes off its life", function* () {
  const { credentials } = yield* startServer(600)
  const slow = HttpClient.tap(yield* HttpClient.HttpClient, () => TestClock.adjust("8 seconds"))
  const token = yield* Effect.provideService(makeToken(credentials), HttpClient.HttpClient, slow)
  yield* PollingTask.pause(token.task)
  yield* TestClock.setTime(599_999)
  assert.strictEqual(Redacted.value((yield* PolledValue.get(token)).secret), "token-1")
  yield* TestClock.setTime(600_000)
  assert.strictEqual((yield* Effect.flip(PolledValue.get(token)))._tag, "Stale")
})

test("it is renewed once when 1,000 requests get a 401 together", function* () {
  const { call, revokeAll, state } = yield* start
  yield* TestClock.adjust("1 minute")
  revokeAll()
  const statuses = yield* Effect.replicateEffect(call, 1000, { concurrency: "unbounded" })
  assert.deepStrictEqual([new Set(statuses), state.refused, state.tokenRequests], [new Set([200]), 1000, 2])
})

it("token.ts prints its story and exits", async () => {
  const { exited, output } = launch("token.ts")
  assert.deepStrictEqual(await exited, { code: 0, signal: null }, output())
  assert.strictEqual(
    output(),
    "the API answers 200\nthe token is revoked\n1000 of 1000 requests succeed\nrenewals: 1\n"
  )
})
