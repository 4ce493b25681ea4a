// What the tests of HttpSource share.
import { Clock, Effect, Latch, Option, Schema } from "effect"
import { HttpClient } from "effect/http"
import { TestClock } from "effect/testing"
import type * as http from "node:http"
import { PolledValue, PollingTask } from "../../src/index.ts"
import type { Reply } from "../support/server.ts"

/** Unlike `reply`, it declares no length. */
export const chunked =
  (status: number, headers: http.OutgoingHttpHeaders = {}, body?: string | Uint8Array): Reply =>
  (response) =>
    response.writeHead(status, headers).end(body)

export const ok = (n: number, headers?: http.OutgoingHttpHeaders) => chunked(200, headers, JSON.stringify({ n }))

export const N = Schema.Struct({ n: Schema.Int })

export const pollOnce = (value: PolledValue.PolledValue) =>
  Effect.andThen(TestClock.adjust("1 second"), PollingTask.awaitIdle(value.task))

export const poll = <A, E, R>(source: Effect.Effect<A, E, R>) =>
  PolledValue.make(source, { schedule: "1 second", onFailure: () => Effect.void })

export const secondsToNext = Effect.fnUntraced(function* ({ task }: PolledValue.PolledValue) {
  yield* PollingTask.awaitIdle(task)
  return (Option.getOrThrow((yield* PollingTask.status(task)).nextRunAt) - (yield* Clock.currentTimeMillis)) / 1000
})

export const MONDAY = "Mon, 05 Jan 2026 10:00:00 GMT"

export const LATER = "Mon, 05 Jan 2026 10:00:07 GMT"

export const through =
  (change: (client: HttpClient.HttpClient) => HttpClient.HttpClient) =>
  <A, E, R>(effect: Effect.Effect<A, E, R>) =>
    Effect.updateService(effect, HttpClient.HttpClient, change)

/** A reply that begins as `begin` says and never ends. */
export const stall = (begin: Reply = () => {}) => {
  const [arrived, aborted] = [Latch.makeUnsafe(), Latch.makeUnsafe()]
  const stalled: Reply = (response, request) => {
    response.on("close", () => aborted.openUnsafe())
    begin(response, request)
    arrived.openUnsafe()
  }
  return { arrived: arrived.await, aborted: aborted.await, stalled }
}
