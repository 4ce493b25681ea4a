// The benchmark's PostgreSQL. It counts statements itself, so Sharding's and a driver's own are counted too.
import { PgClient } from "@effect/sql-pg"
import { Context, Effect, Layer, Redacted } from "effect"
import { SqlClient } from "effect/sql"
import { embeddedPostgres } from "effect-polling-harness/postgres"

export interface Usage {
  readonly queries: number
  /** That they gave back or changed. */
  readonly rows: number
  /** That the server spent in them. */
  readonly millis: number
  readonly walBytes: number
}

export const makeServer = Effect.gen(function* () {
  const postgres = yield* embeddedPostgres
  const client = PgClient.layer({ url: postgres.url, maxConnections: 1 })
  const preload = SqlClient.SqlClient.use(
    (sql) => sql`ALTER SYSTEM SET shared_preload_libraries = 'pg_stat_statements'`.unprepared
  )
  yield* Effect.all([Effect.provide(preload, client), postgres.stop, postgres.start])
  const sql = Context.get(yield* Layer.build(client), SqlClient.SqlClient)
  yield* sql`CREATE EXTENSION pg_stat_statements`

  let databases = 0
  /** An empty database, for the life of the scope. What is asked about it here is not counted as its own. */
  const database = Effect.gen(function* () {
    const name = `trial_${++databases}`
    yield* Effect.acquireRelease(sql`CREATE DATABASE ${sql(name)}`.unprepared, () =>
      Effect.orDie(sql`DROP DATABASE ${sql(name)} WITH (FORCE)`.unprepared)
    )
    const usage = Effect.map(
      sql<Usage>`
        SELECT COALESCE(SUM(calls), 0)::float8 AS queries, COALESCE(SUM(total_exec_time), 0)::float8 AS millis,
          COALESCE(SUM(rows), 0)::float8 AS rows, COALESCE(SUM(wal_bytes), 0)::float8 AS "walBytes"
        FROM pg_stat_statements JOIN pg_database ON oid = dbid WHERE datname = ${name}`,
      ([row]) => row ?? { queries: NaN, rows: NaN, millis: NaN, walBytes: NaN }
    )
    const bytes = Effect.map(
      sql<{ size: number }>`SELECT pg_database_size(${name})::float8 AS size`,
      ([row]) => row?.size ?? NaN
    )

    /** What `effect` gives, and what the database did meanwhile. */
    const during = Effect.fnUntraced(function* <A, E, R>(effect: Effect.Effect<A, E, R>) {
      const [before, result, after] = yield* Effect.all([usage, effect, usage])
      const spent = (figure: keyof Usage): number => after[figure] - before[figure]
      return {
        result,
        queries: spent("queries"),
        rows: spent("rows"),
        millis: spent("millis"),
        walBytes: spent("walBytes")
      }
    })
    return { url: Redacted.make(Redacted.value(postgres.url).replace(/postgres$/, name)), bytes, during }
  })
  return { url: postgres.url, database }
})

export type Server = Effect.Success<typeof makeServer>
