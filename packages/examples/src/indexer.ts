// Indexes a chain's settled blocks: a range at a time with no pause while it is behind, and then as they come. It keeps
// its position in the folder `state`. API_URL is the chain's node.
import { NodeRuntime, NodeServices } from "@effect/platform-node"
import { BigInt, Effect, Layer, Schema } from "effect"
import { Cadence, PollingTask, Shutdown } from "effect-polling"
import * as Cursor from "effect-polling/Cursor"
import { FetchHttpClient, HttpClient, HttpClientResponse } from "effect/http"
import { KeyValueStore } from "effect/persistence"

const CONFIRMATIONS = 12n
const RANGE = 1000n

const getHead = HttpClient.get(`${process.env.API_URL}/head`).pipe(
  Effect.flatMap(HttpClientResponse.schemaBodyJson(Schema.BigIntFromString))
)

const indexAfter = Effect.fn(function* (indexed: bigint) {
  const settled = (yield* getHead) - CONFIRMATIONS
  if (settled <= indexed) return { cursor: indexed, behind: false }
  const last = BigInt.min(indexed + RANGE, settled)
  yield* Effect.log(`indexing blocks ${indexed + 1n} to ${last}`)
  return { cursor: last, behind: last < settled }
})

const Indexer = PollingTask.layer(Cursor.make({ key: "blocks", schema: Schema.BigInt, initial: 0n }, indexAfter), {
  name: "indexer",
  schedule: Cadence.backoff(
    Cadence.drain("12 seconds", ({ behind }) => behind),
    { initial: "1 second", max: "1 minute", jitter: true }
  ),
  // Five minutes without a good run make the task unhealthy.
  maxAge: "5 minutes",
  shutdown: Shutdown.waitWithin("20 seconds")
})

const Store = Layer.provide(KeyValueStore.layerFileSystem("state"), NodeServices.layer)

Indexer.pipe(Layer.provide([Store, FetchHttpClient.layer]), Layer.launch, NodeRuntime.runMain)
