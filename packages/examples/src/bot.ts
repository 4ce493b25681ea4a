// A bot on a long poll, which keeps its offset in the folder `state`. API_URL is the chat service.
import { NodeRuntime, NodeServices } from "@effect/platform-node"
import { Data, Effect, Layer, Schema } from "effect"
import { Cadence, PollingTask, Shutdown, TaskChecker } from "effect-polling"
import * as Cursor from "effect-polling/Cursor"
import { FetchHttpClient, HttpClient, HttpClientResponse } from "effect/http"
import { KeyValueStore } from "effect/persistence"

const Updates = Schema.Array(Schema.Struct({ id: Schema.Int, text: Schema.String }))

const Flood = Schema.Struct({ retry_after: Schema.Finite })

class SlowDown extends Data.TaggedError("SlowDown")<{ readonly seconds: number }> {}
class Revoked extends Data.TaggedError("Revoked") {}

const getUpdates = Effect.fn(function* (offset: number) {
  const response = yield* HttpClient.get(`${process.env.API_URL}/updates`, { urlParams: { offset, timeout: 50 } })
  if (response.status === 401) return yield* new Revoked()
  if (response.status === 429) {
    const { retry_after } = yield* HttpClientResponse.schemaBodyJson(Flood)(response)
    return yield* new SlowDown({ seconds: retry_after })
  }
  return yield* Effect.flatMap(HttpClientResponse.filterStatusOk(response), HttpClientResponse.schemaBodyJson(Updates))
})

const answer = Effect.fn(function* (offset: number) {
  const updates = yield* TaskChecker.interruptOnStop(getUpdates(offset))
  for (const { text } of updates) yield* Effect.log("answering", text)
  return { cursor: Math.max(offset, ...updates.map(({ id }) => id + 1)) }
})

// The server does the waiting, so the interval is zero. `timeout` ends a request whose connection has died in silence.
const Bot = PollingTask.layer(Cursor.make({ key: "updates", schema: Schema.Int, initial: 0 }, answer), {
  name: "bot",
  schedule: Cadence.giveUpOn(
    Cadence.backoff(0, {
      initial: "1 second",
      max: "1 minute",
      retryAfter: (error) => (error._tag === "SlowDown" ? { seconds: error.seconds } : undefined)
    }),
    (error) => error._tag === "Revoked"
  ),
  timeout: "90 seconds",
  shutdown: Shutdown.waitWithin("10 seconds")
})

const Store = Layer.provide(KeyValueStore.layerFileSystem("state"), NodeServices.layer)

Bot.pipe(Layer.provide([Store, FetchHttpClient.layer]), Layer.launch, NodeRuntime.runMain)
