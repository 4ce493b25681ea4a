// An outbox relay that drains a backlog, is woken by NOTIFY, and outlasts a restart of its database. The relay itself
// is in outbox/relay.ts.
//
//   npm run demo:outbox                            on a PostgreSQL that it starts, fills and removes
//   OUTBOX_URL=postgres://… npm run demo:outbox    only the relay, until SIGTERM, on a table as in outbox/table.ts
import { NodeRuntime } from "@effect/platform-node"
import { PgClient } from "@effect/sql-pg"
import { Console, Effect, Layer, Redacted } from "effect"
import { embeddedPostgres } from "effect-polling-harness/postgres"
import { Relay } from "./outbox/relay.ts"
import { createOutbox, enqueue, untilEmpty } from "./outbox/table.ts"

const demo = Effect.gen(function* () {
  yield* Console.log("Starting PostgreSQL")
  const postgres = yield* embeddedPostgres
  const connected = Effect.provide(PgClient.layer({ url: postgres.url }), { local: true })
  const relayed = (message: string, count?: number) => connected(Effect.andThen(enqueue(message, count), untilEmpty))

  yield* connected(Effect.andThen(createOutbox, enqueue("from the backlog", 60)))
  yield* Console.log("Starting the relay on a backlog of 60 rows")
  yield* Layer.build(Layer.provide(Relay, PgClient.layer({ url: postgres.url })))
  yield* connected(untilEmpty)

  yield* Console.log("The next poll is a minute away, but a new row wakes the relay")
  yield* relayed("a new row")

  yield* Console.log("Restarting PostgreSQL")
  yield* postgres.stop
  yield* postgres.start
  yield* relayed("a row after the restart")
  yield* Console.log("Done")
})

const url = process.env["OUTBOX_URL"]

NodeRuntime.runMain(
  url ? Layer.launch(Layer.provide(Relay, PgClient.layer({ url: Redacted.make(url) }))) : Effect.scoped(demo)
)
