import { PgClient } from "@effect/sql-pg"
import { Effect, Redacted } from "effect"
import { SqlClient } from "effect/sql"
import { randomBytes } from "node:crypto"
import { inject } from "vitest"

/**
 * A new database on the server that all tests share, and a superuser's URL for it. It lasts until the end of the run.
 * Roles and `pg_stat_activity` belong to the server, so tell yours by the database's `name`. A test that stops, restarts
 * or reconfigures a server starts its own, with `embeddedPostgres`.
 */
export const emptyDatabase = Effect.gen(function* () {
  const server = inject("postgres")
  if (server === undefined) {
    throw new Error('The shared PostgreSQL is not running. Give this test the tag "postgres", in its own file.')
  }
  const name = `test_${randomBytes(6).toString("hex")}`
  yield* SqlClient.SqlClient.use((sql) => sql.unsafe(`CREATE DATABASE ${name}`)).pipe(
    Effect.provide(PgClient.layer({ url: Redacted.make(server.url) }), { local: true }),
    Effect.orDie
  )
  return { bin: server.bin, name, url: Redacted.make(new URL(name, server.url).href) }
})
