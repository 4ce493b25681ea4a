// libsql does not reset a prepared statement that has met a lock. Until that is garbage, the connection commits nothing,
// though it reports success. So each lock is taken first, by a call that prepares no statement of its own.
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import { classifySqliteError, SqlError } from "effect/sql/SqlError"

/** The parts of `@libsql/client` that are used here. */
interface Sdk {
  transaction(mode: "deferred"): Promise<{
    executeMultiple(statements: string): Promise<void>
    close(): void
  }>
}

const TAKE_LOCK = { read: "SELECT 1 FROM sqlite_schema LIMIT 1", write: "ROLLBACK; BEGIN IMMEDIATE" }

/** Nothing for another client, and for one that talks to a server. */
export const libsqlFile = (sql: SqlClient): Sdk | undefined =>
  // The cast is safe: that is the type of the field in `LibsqlClient`.
  hasProperty(sql, "sdk") && hasProperty(sql.sdk, "protocol") && sql.sdk.protocol === "file"
    ? (sql.sdk as unknown as Sdk)
    : undefined

const call = <A>(method: () => Promise<A>): Effect.Effect<A, SqlError> =>
  Effect.tryPromise({
    try: method,
    catch: (cause) => new SqlError({ reason: classifySqliteError(cause, { message: "Failed to execute statement" }) })
  })

/** Runs `statements` as one transaction. `connection` is the client's, and the caller has reserved it. */
export const underLock = <A>(
  sdk: Sdk,
  connection: Connection,
  lock: keyof typeof TAKE_LOCK,
  statements: (inside: Connection) => Effect.Effect<A, SqlError>
): Effect.Effect<A, SqlError> =>
  Effect.acquireUseRelease(
    call(() => sdk.transaction("deferred")),
    (transaction) =>
      call(() => transaction.executeMultiple(TAKE_LOCK[lock])).pipe(
        // The client's own transactions, too, are its connection with a transaction as the `sdk`.
        Effect.andThen(() => statements(Object.create(connection, { sdk: { value: transaction } }))),
        Effect.tap(call(() => transaction.executeMultiple("COMMIT")))
      ),
    (transaction) => Effect.sync(() => transaction.close())
  )
