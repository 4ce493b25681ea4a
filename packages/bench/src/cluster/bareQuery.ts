// The least that a call can do: with the same client, it connects, asks once and exits.
import { NodeRuntime } from "@effect/platform-node"
import { PgClient } from "@effect/sql-pg"
import { Config, Effect } from "effect"

PgClient.PgClient.use((sql) => sql`SELECT 1`).pipe(
  Effect.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })),
  NodeRuntime.runMain
)
