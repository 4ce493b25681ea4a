// The statements by which connections ask PostgreSQL about themselves. Behind a pooler, each may reach another session.
import * as Effect from "effect/Effect"
import { ConnectionError, SqlError } from "effect/sql/SqlError"
import type { Sessions } from "../connection/connections.ts"
import { type Database, number } from "./database.ts"

/**
 * Succeeds on a connection that answers and may write. One that leads to a standby would stay in the pool for good, and
 * ending its session is the only way to have any client replace it.
 */
const check = Effect.fnUntraced(function* (db: Database, replaceable: boolean) {
  const isReadOnly = db.sql`current_setting('transaction_read_only') = 'on'`
  if ((yield* db.run(db.sql`SELECT 1 WHERE ${isReadOnly}`)) === 0) return
  if (replaceable) {
    yield* Effect.ignore(db.run(db.sql`SELECT pg_terminate_backend(pg_backend_pid()) WHERE ${isReadOnly}`))
  }
  const message = "The database is read-only: its address leads to a standby"
  return yield* new SqlError({ reason: new ConnectionError({ message, cause: undefined }) })
})

export const sessionsOf = (db: Database): Sessions => ({
  check: (replaceable) => check(db, replaceable),
  processId: Effect.map(
    db.column(number("pg_backend_pid()"), (pid) => db.sql`SELECT ${pid}`),
    ([pid = NaN]) => pid
  ),
  listeners: db.run(db.sql`
    SELECT 1 FROM pg_stat_activity
    WHERE datname = current_database() AND usename = session_user AND client_addr IS NOT DISTINCT FROM inet_client_addr()
      AND application_name = current_setting('application_name') AND query LIKE 'LISTEN %'`)
})
