// The two set-ups of ClusterPolling on PostgreSQL: `layerSql`, and a Sharding and a KeyValueStore of one's own.
import * as NodeClusterSocket from "@effect/platform-node/NodeClusterSocket"
import * as PgClient from "@effect/sql-pg/PgClient"
import * as ClusterPolling from "effect-polling/ClusterPolling"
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
  /** Keeps this cluster from any other in the same database. Up to 16 small letters, digits and underscores. */
  readonly service: string
}

/** All that a replica needs. With no polling layer on top, it lets a process watch and steer. */
export const layerSql = ({ service, url }: Database, timings: Timings = {}) =>
  ClusterPolling.layerSql({ service, ...timings }).pipe(Layer.provide(PgClient.layer({ url })))

/** What the names of a cluster's tables begin with, in either set-up. */
export const prefixOf = (service: string): string => `polling_${service}`

export const records = (service: string) => KeyValueStore.layerSql({ table: `${prefixOf(service)}_records` })

const storage = ({ service, url }: Database) =>
  Layer.mergeAll(SqlRunnerStorage.layerWith({ prefix: prefixOf(service) }), records(service)).pipe(
    Layer.provideMerge(PgClient.layer({ url }))
  )

export const ownSharding = (database: Database, port: number, timings: Timings) => {
  const address = Option.some(RunnerAddress.make("127.0.0.1", port))
  const shardingConfig = { ...timings, runnerAddress: address, runnerListenAddress: address }
  return NodeClusterSocket.layer({ storage: "byo", shardingConfig }).pipe(
    // Polling sends no messages, so none need be stored.
    Layer.provide(MessageStorage.layerNoop),
    Layer.provideMerge(storage(database)),
    Layer.provideMerge(ShardingConfig.layer(shardingConfig))
  )
}

/** For `ownSharding`, whose replicas would race to create them. */
export const createTables = (database: Database) =>
  Effect.provide(Effect.void, Layer.provide(storage(database), ShardingConfig.layerDefaults))

export const dropTables = ({ service, url }: Database) =>
  Effect.gen(function* () {
    const sql = yield* SqlClient.SqlClient
    const tables = yield* sql<{ readonly name: string }>`
      SELECT tablename::text AS name FROM pg_tables
      WHERE schemaname = current_schema() AND starts_with(tablename, ${`${prefixOf(service)}_`})`
    for (const { name } of tables) yield* sql`DROP TABLE ${sql(name)}`
  }).pipe(Effect.provide(PgClient.layer({ url })), Effect.ignore({ log: "Warn" }))
