// The tables, and their version. A change that an older release could not work beside is a new migration.
import * as SqlRunnerStorage from "effect/cluster/SqlRunnerStorage"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Migrator from "effect/sql/Migrator"
import { SqlClient } from "effect/sql/SqlClient"
import { NewerTables } from "../../../../PollingError.ts"
import { type Database, type Query, withNumbers } from "./database.ts"

const VERSION = 1

/** Times are epoch milliseconds, and flags 0 or 1. Counts are doubles, which every driver gives as numbers. */
const createTables = Effect.fnUntraced(function* (db: Database) {
  const { sql } = db
  yield* sql`
    CREATE TABLE ${db.names} (
      number ${sql.literal(db.isPostgres ? "SERIAL PRIMARY KEY" : "INTEGER PRIMARY KEY AUTOINCREMENT")},
      id TEXT NOT NULL UNIQUE,
      name TEXT NOT NULL,
      paused INTEGER NOT NULL DEFAULT 0,
      pause_round INTEGER NOT NULL DEFAULT 0,
      requests DOUBLE PRECISION NOT NULL DEFAULT 0,
      seen_at DOUBLE PRECISION NOT NULL
    )`
  // Half of each page stays free, so that a batch which rewrites all its rows touches no index.
  yield* sql`
    CREATE TABLE ${db.tasks} (
      name INTEGER NOT NULL,
      id TEXT ${sql.literal(db.isPostgres ? 'COLLATE "C"' : "")} NOT NULL,
      long_key TEXT,
      owner TEXT,
      term INTEGER NOT NULL DEFAULT 0,
      free_since DOUBLE PRECISION,
      wanted INTEGER NOT NULL DEFAULT 0,
      paused INTEGER NOT NULL DEFAULT 0,
      pause_round INTEGER NOT NULL DEFAULT -1,
      requests DOUBLE PRECISION NOT NULL DEFAULT 0,
      served DOUBLE PRECISION NOT NULL,
      revision DOUBLE PRECISION NOT NULL DEFAULT 0,
      seen DOUBLE PRECISION NOT NULL DEFAULT 0,
      running INTEGER NOT NULL DEFAULT 0,
      crashes INTEGER NOT NULL DEFAULT 0,
      held_until DOUBLE PRECISION,
      runs DOUBLE PRECISION NOT NULL DEFAULT 0,
      failures DOUBLE PRECISION NOT NULL DEFAULT 0,
      last_success_at DOUBLE PRECISION,
      ended_at DOUBLE PRECISION,
      succeeded INTEGER NOT NULL DEFAULT 0,
      next_run_at DOUBLE PRECISION,
      for_match DOUBLE PRECISION,
      schedule TEXT,
      PRIMARY KEY (name, id)
    ) ${sql.literal(db.isPostgres ? "WITH (fillfactor = 50)" : "")}`
  yield* sql`CREATE INDEX ${sql(`${db.prefix}_free`)} ON ${db.tasks} (free_since) WHERE free_since IS NOT NULL`
  yield* sql`CREATE INDEX ${sql(`${db.prefix}_news`)} ON ${db.tasks} (owner) WHERE revision > seen`
  yield* sql`
    CREATE TABLE ${db.leases} (
      id TEXT PRIMARY KEY,
      replica TEXT NOT NULL,
      expires_at DOUBLE PRECISION NOT NULL,
      revoked INTEGER NOT NULL DEFAULT 0
    )`
  yield* sql`CREATE TABLE ${db.values} (id TEXT PRIMARY KEY, long_key TEXT, value TEXT NOT NULL)`
  yield* sql`CREATE TABLE ${db.imported} (id TEXT PRIMARY KEY, value TEXT NOT NULL)`
})

/** Brings this library's tables and Sharding's up to date. Any number of processes may do so at once. */
export const migrate = (db: Database, service: string): Query<void> => {
  const { prefix, sql } = db
  const history = `${prefix}_migrations`
  return Effect.gen(function* () {
    // SQLite's transaction is a lock in itself.
    if (db.isPostgres) {
      yield* sql`SET TRANSACTION ISOLATION LEVEL READ COMMITTED`.unprepared
      // A process that freezes in here must not keep the others from starting.
      yield* sql`SET LOCAL idle_in_transaction_session_timeout = '30s'`.unprepared
      yield* sql`SELECT 1 FROM pg_advisory_xact_lock(hashtext(${prefix}))`.unprepared
    }
    const loader = Migrator.fromRecord({ "0001_create_tables": createTables(db) })
    yield* Effect.catchTag(Migrator.make({})({ loader, table: history }), "MigrationError", Effect.die)
    const [[version] = [0]] = yield* db.run<[number]>(() => sql`SELECT MAX(migration_id) FROM ${sql(history)}`)
    if (version > VERSION) return yield* Effect.die(new NewerTables({ service, version, known: VERSION }))
    yield* Effect.scoped(Layer.build(SqlRunnerStorage.layerMigrations({ prefix })))
  }).pipe(sql.withTransaction, Effect.provideService(SqlClient, sql), Effect.withTracerEnabled(false), withNumbers)
}
