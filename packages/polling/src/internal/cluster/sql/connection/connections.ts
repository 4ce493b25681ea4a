// A replica's own connection. Runs that fill the pool must not keep its heartbeat and its records waiting.
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { hasProperty } from "effect/Predicate"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { Connection } from "effect/sql/SqlConnection"
import { ConnectionError, SqlError } from "effect/sql/SqlError"
import type { Database } from "../tables/database.ts"

/** After this long without an answer the connection is taken for broken. */
const ANSWER_WITHIN = 10_000

/** Runs the statements of an Effect on the replica's connection, when those before it have had their turn. */
export type OwnConnection = <A, E>(statements: Effect.Effect<A, E>) => Effect.Effect<A, E | SqlError>

const onAnyConnection: OwnConnection = (statements) => statements

const silence = (): Effect.Effect<never, SqlError> => {
  const message = `The database gave no answer within ${ANSWER_WITHIN / 1000} seconds`
  return Effect.fail(new SqlError({ reason: new ConnectionError({ message, cause: undefined }) }))
}

/** The connection is taken from the pool at its first use, and replaced after any failure. */
export const makeOwnConnection = Effect.fnUntraced(function* ({ isPostgres, sql }: Database) {
  const poolSize = hasProperty(sql, "config") && hasProperty(sql.config, "maxConnections") && sql.config.maxConnections
  // These have one connection, which the program needs too.
  if (!isPostgres || sql.driver === "pglite" || poolSize === 1) return onAnyConnection
  // Made now, so that it closes after everything that is built on it.
  const scope = yield* Scope.fork(yield* Effect.scope)
  const turn = Semaphore.makeUnsafe(1)
  let held: { readonly scope: Scope.Closeable; connection?: Connection } | undefined

  const onConnection: OwnConnection = (statements) =>
    Effect.gen(function* () {
      const own = (held ??= { scope: Scope.forkUnsafe(scope) })
      const sent = Effect.gen(function* () {
        own.connection ??= yield* Scope.provide(sql.reserve, own.scope)
        // This service is how a client is told which connection to use. No transaction is begun.
        return yield* Effect.provideService(statements, sql.transactionService, [own.connection, 0])
      })
      // In a fiber of its own, because a statement on a broken connection may be slow to interrupt.
      const fiber = yield* Effect.forkDetach(Effect.interruptible(sent), { startImmediately: true })
      const replace = Effect.suspend(() => {
        held = undefined
        return Effect.forkDetach(Effect.andThen(Fiber.interrupt(fiber), Scope.close(own.scope, Exit.void)))
      })
      return yield* Fiber.join(fiber).pipe(
        Effect.timeoutOrElse({ duration: ANSWER_WITHIN, orElse: silence }),
        Effect.onError(() => replace)
      )
    }).pipe(turn.withPermits(1))
  return onConnection
})
