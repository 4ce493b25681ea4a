// Follows an endless feed of numbers, three at a time and as fast as it can, and appends each to a file.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeServices from "@effect/platform-node/NodeServices"
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Cursor from "effect-polling/Cursor"
import * as PollingTask from "effect-polling/PollingTask"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as KeyValueStore from "effect/persistence/KeyValueStore"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import { appendFileSync } from "node:fs"

const { HANDLED, STORE } = process.env as Record<"HANDLED" | "STORE", string>

const step = Cursor.make({ key: "numbers", schema: Schema.Int, initial: 0 }, (cursor) =>
  Effect.sync(() => {
    for (const item of [1, 2, 3]) appendFileSync(HANDLED, `${cursor + item}\n`)
    console.log("stepped")
    return { cursor: cursor + 3 }
  })
)

const Store: Layer.Layer<KeyValueStore.KeyValueStore, unknown> = STORE.startsWith("postgres:")
  ? Layer.provide(KeyValueStore.layerSql(), PgClient.layer({ url: Redacted.make(STORE) }))
  : Layer.provide(KeyValueStore.layerFileSystem(STORE), NodeServices.layer)

process.stdin.on("end", () => process.exit(1)).resume()

PollingTask.layer(step, {
  schedule: 0,
  onFailure: (cause) =>
    Effect.andThen(
      Effect.logError(cause),
      Effect.sync(() => process.exit(1))
    )
}).pipe(Layer.provide(Store), Layer.launch, NodeRuntime.runMain)
