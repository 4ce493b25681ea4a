// A SQLite file that other processes write too. The driver waits for their locks synchronously, which stops the event
// loop. So the library's statements do not wait there: they fail at once, and are tried again after a sleep.
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import { BeginTransaction, type SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"
import type { Statement } from "effect/sql/Statement"
import { libsqlFile, underLock } from "./libsql.ts"

const RETRY_EVERY = 25

export const filenameOf = (sql: SqlClient): unknown =>
  hasProperty(sql, "config") && hasProperty(sql.config, "filename") ? sql.config.filename : undefined

/** Whether the client has opened a file itself. One that talks to a server may refuse a `PRAGMA`. */
export const hasFile = (sql: SqlClient): boolean =>
  libsqlFile(sql) !== undefined || (filenameOf(sql) ?? ":memory:") !== ":memory:"

/** It holds the client's connection throughout, so none of the program's statements sees the changed timeout. */
const withoutWaiting = <A>(
  sql: SqlClient,
  lock: "read" | "write",
  statements: (connection: Connection) => Effect.Effect<A, SqlError>
): Effect.Effect<A, SqlError> =>
  Effect.scoped(
    Effect.gen(function* () {
      const connection = yield* sql.reserve
      const pragma = (text: string) => connection.executeValuesUnprepared(`PRAGMA ${text}`, [])
      const timeout = Number((yield* pragma("busy_timeout"))[0]?.[0] ?? 0)
      if (timeout > 0) {
        yield* Effect.acquireRelease(pragma("busy_timeout = 0"), () =>
          Effect.ignore(pragma(`busy_timeout = ${timeout}`))
        )
      }
      const sdk = libsqlFile(sql)
      return yield* sdk === undefined ? statements(connection) : underLock(sdk, connection, lock, statements)
    })
  )

export const sendWithoutWaiting = (
  sql: SqlClient,
  statement: Statement<unknown>
): Effect.Effect<ReadonlyArray<ReadonlyArray<unknown>>, SqlError> => {
  const [text, values] = statement.compile()
  return withoutWaiting(sql, /^\s*SELECT/.test(text) ? "read" : "write", (connection) =>
    connection.executeValuesUnprepared(text, values)
  )
}

/** `statements` must read before they write: SQLite then does not wait for the lock. It serves any other database too. */
export const transactionWithoutWaiting = <A>(
  sql: SqlClient,
  statements: Effect.Effect<A, SqlError>
): Effect.Effect<A, SqlError> =>
  Effect.flatMap(Effect.serviceOption(sql.transactionService), (current) =>
    libsqlFile(sql) === undefined || current._tag === "Some"
      ? Effect.provideService(sql.withTransaction(statements), BeginTransaction, "BEGIN")
      : withoutWaiting(sql, "write", (inside) => Effect.provideService(statements, sql.transactionService, [inside, 0]))
  )

/** Tries again while another process has the lock, for up to `within` milliseconds. */
export const whileLocked = <A>(statements: Effect.Effect<A, SqlError>, within: number): Effect.Effect<A, SqlError> =>
  Effect.retry(statements, {
    while: ({ reason }) => reason._tag === "LockTimeoutError",
    schedule: Schedule.jittered(Schedule.spaced(RETRY_EVERY)),
    times: within / RETRY_EVERY
  })
