// A call that runs what is due and exits, as docs/steering.md has it.
import { NodeRuntime } from "@effect/platform-node"
import { PgClient } from "@effect/sql-pg"
import { Config, Effect, Layer } from "effect"
import { Cadence, PollingRegistry } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"

const Jobs = ClusterPolling.layer("yearly", Effect.void, {
  schedule: Cadence.cron("@yearly", { timeZone: "UTC" })
}).pipe(
  Layer.provide(ClusterPolling.layerSql({ service: "bench" })),
  Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") }))
)

PollingRegistry.awaitIdle().pipe(Effect.timeout("1 minute"), Effect.provide(Jobs), NodeRuntime.runMain)
