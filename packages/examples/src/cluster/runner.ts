// What a replica needs for ClusterPolling: Sharding and a KeyValueStore, both on one PostgreSQL.
import * as NodeClusterSocket from "@effect/platform-node/NodeClusterSocket"
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Redacted from "effect/Redacted"
import * as MessageStorage from "effect/cluster/MessageStorage"
import * as RunnerAddress from "effect/cluster/RunnerAddress"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as SqlRunnerStorage from "effect/cluster/SqlRunnerStorage"
import * as KeyValueStore from "effect/persistence/KeyValueStore"
import * as SqlClient from "effect/sql/SqlClient"

/** In milliseconds. */
export interface Timings {
  readonly shardLockRefreshInterval?: number
  readonly shardLockExpiration?: number
  readonly refreshAssignmentsInterval?: number
  readonly entityMessagePollInterval?: number
}

export interface Database {
  readonly url: Redacted.Redacted
  /** Of every table and lock, so that this cluster cannot meet another in the same database. */
  readonly prefix: string
}

const storage = ({ prefix, url }: Database) =>
  Layer.mergeAll(SqlRunnerStorage.layerWith({ prefix }), KeyValueStore.layerSql({ table: `${prefix}_records` })).pipe(
    Layer.provideMerge(PgClient.layer({ url }))
  )

export const runner = (database: Database, port: number, timings: Timings) => {
  const address = Option.some(RunnerAddress.make("127.0.0.1", port))
  const shardingConfig = { ...timings, runnerAddress: address, runnerListenAddress: address }
  return NodeClusterSocket.layer({ storage: "byo", shardingConfig }).pipe(
    // Polling sends no messages, so none need be stored.
    Layer.provide(MessageStorage.layerNoop),
    Layer.provideMerge(storage(database)),
    Layer.provideMerge(ShardingConfig.layer(shardingConfig))
  )
}

/** The tables, for the life of the scope. Replicas that start together would race to create them. */
export const tables = (database: Database) => {
  const each = <E>(use: Effect.Effect<unknown, E, SqlClient.SqlClient>) =>
    Effect.provide(use, Layer.provide(storage(database), ShardingConfig.layerDefaults))
  const drop = SqlClient.SqlClient.use((sql) =>
    Effect.forEach(
      ["records", "runners", "locks", "runner_migrations"],
      (table) => sql`DROP TABLE IF EXISTS ${sql(`${database.prefix}_${table}`)}`
    )
  )
  return Effect.acquireRelease(each(Effect.void), () => Effect.ignore(each(drop), { log: "Warn" }))
}
