// A bot on a long poll, which keeps its offset in the folder `state`. API_URL is the chat service.
import { NodeRuntime, NodeServices } from "@effect/platform-node"
import { Effect, Layer, Schema } from "effect"
import { Cadence, PollingTask, Shutdown, TaskChecker } from "effect-polling"
import * as Cursor from "effect-polling/Cursor"
import { FetchHttpClient, HttpClient, HttpClientResponse } from "effect/http"
import { KeyValueStore } from "effect/persistence"

const Updates = Schema.Array(Schema.Struct({ id: Schema.Int, text: Schema.String }))

const getUpdates = (offset: number) =>
  HttpClient.get(`${process.env.API_URL}/updates`, { urlParams: { offset, timeout: 50 } }).pipe(
    Effect.flatMap(HttpClientResponse.schemaBodyJson(Updates))
  )

const answer = Effect.fn(function* (offset: number) {
  const updates = yield* TaskChecker.interruptOnStop(getUpdates(offset))
  for (const { text } of updates) yield* Effect.log("answering", text)
  return { cursor: Math.max(offset, ...updates.map(({ id }) => id + 1)) }
})

// The server does the waiting, so the interval is zero. `timeout` ends a request whose connection has died in silence.
const Bot = PollingTask.layer(Cursor.make({ key: "updates", schema: Schema.Int, initial: 0 }, answer), {
  schedule: Cadence.backoff(0, { initial: "1 second", max: "1 minute" }),
  timeout: "90 seconds",
  shutdown: Shutdown.waitWithin("10 seconds")
})

const Store = Layer.provide(KeyValueStore.layerFileSystem("state"), NodeServices.layer)

Bot.pipe(Layer.provide([Store, FetchHttpClient.layer]), Layer.launch, NodeRuntime.runMain)
