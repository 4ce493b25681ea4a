// Connections out of a PostgreSQL client's pool, each with a deadline on its answers.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { hasProperty } from "effect/Predicate"
import * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import { ConnectionError, SqlError } from "effect/sql/SqlError"

/** After this long without an answer a connection is taken for dead. */
export const ANSWER_WITHIN = 10_000

/** The same for the check of a connection, when another has just been found dead. */
const CHECK_WITHIN = 2000

/** How long the driver gets to cancel a statement, before its connection is closed under it. */
const CANCEL_WITHIN = 500

/** The part of `PgClient.poolStats` that is read here. */
interface Stats {
  readonly idle: number
  readonly used: number
  readonly acquiring: number
  readonly pending: number
  readonly max: number
}

export const statsOf = (sql: SqlClient): Effect.Effect<Stats> => {
  // The cast is safe: that is the type of the field in `PgClient`.
  if (hasProperty(sql, "poolStats") && Effect.isEffect(sql.poolStats)) return sql.poolStats as Effect.Effect<Stats>
  const max = hasProperty(sql, "config") && hasProperty(sql.config, "maxConnections") && sql.config.maxConnections
  return Effect.succeed({ idle: 0, used: 0, acquiring: 0, pending: 0, max: typeof max === "number" ? max : 10 })
}

/** The statements run on a reserved connection, where each is a transaction of its own. */
export const Autocommit: Context.Reference<boolean> = Context.Reference("effect-polling/ClusterPolling/Autocommit", {
  defaultValue: () => false
})

const NO_ANSWER = "awaitAnswer"

/** The connection was closed for want of an answer. A pooler with no server connection to spare gives none either. */
export const isUnanswered = (error: unknown): boolean =>
  error instanceof SqlError && error.reason.operation === NO_ANSWER

/** The pool's own `acquireTimeout` has passed. */
const isPoolTimeout = ({ message }: SqlError): boolean => message.includes("Timed out waiting for a pooled connection")

/** The process id that the server gave at the login. A pooler makes one up. */
export const processIdOf = (connection: Connection): unknown =>
  hasProperty(connection, "connection") && hasProperty(connection.connection, "processId")
    ? connection.connection.processId
    : undefined

/** A client takes a reserved connection for a transaction's, and speaks of that when the connection has been closed. */
const inOwnWords = (error: SqlError): SqlError =>
  error.message.includes("the transaction has already ended")
    ? new SqlError({ reason: new ConnectionError({ message: "The connection has been closed", cause: undefined }) })
    : error

export class Reserved {
  /** It has been given back, or closed. */
  gone: boolean = false
  private readonly sql: SqlClient
  private readonly connection: Connection
  private readonly scope: Scope.Closeable

  private constructor(sql: SqlClient, connection: Connection, scope: Scope.Closeable) {
    this.sql = sql
    this.connection = connection
    this.scope = scope
  }

  /** Waits in the pool's line. `parent` gives the connection back at the latest. */
  static from(sql: SqlClient, parent: Scope.Scope): Effect.Effect<Reserved, SqlError> {
    return Effect.uninterruptibleMask((restore) => {
      const scope = Scope.forkUnsafe(parent)
      return restore(Scope.provide(Effect.withTracerEnabled(sql.reserve, false), scope)).pipe(
        Effect.map((connection) => new Reserved(sql, connection, scope)),
        Effect.onError(() => Scope.close(scope, Exit.void))
      )
    })
  }

  /** As `from`, for as long as it takes: an `acquireTimeout` is meant for the program's own queries. */
  static whenFree(sql: SqlClient, parent: Scope.Scope): Effect.Effect<Reserved, SqlError> {
    const isBusy = Effect.map(statsOf(sql), ({ acquiring }) => acquiring === 0)
    return Effect.retry(Reserved.from(sql, parent), { while: (error) => isPoolTimeout(error) && isBusy })
  }

  /** The pool closes a connection that comes back with a statement in flight. */
  readonly giveBack: Effect.Effect<void> = Effect.suspend(() => {
    this.gone = true
    return Scope.close(this.scope, Exit.void)
  })

  run<A>(statements: Effect.Effect<A, SqlError>, within: number = ANSWER_WITHIN): Effect.Effect<A, SqlError> {
    // This service is how a client is told which connection to use. No transaction is begun.
    const sent = statements.pipe(
      Effect.provideService(this.sql.transactionService, [this.connection, 0]),
      Effect.provideService(Autocommit, true)
    )
    // In a fiber of its own, because a statement on a broken connection is slow to interrupt.
    return Effect.flatMap(Effect.forkDetach(Effect.interruptible(sent), { startImmediately: true }), (fiber) => {
      const cancel = Effect.andThen(
        Effect.forkDetach(Fiber.interrupt(fiber), { startImmediately: true }),
        Effect.interruptible(Effect.timeoutOption(Fiber.await(fiber), CANCEL_WITHIN))
      )
      const giveUp = Effect.gen({ self: this }, function* () {
        yield* cancel
        yield* this.giveBack
        const message = `The database gave no answer within ${within / 1000} seconds`
        return yield* new SqlError({ reason: new ConnectionError({ message, cause: undefined, operation: NO_ANSWER }) })
      })
      return Fiber.join(fiber).pipe(
        Effect.mapError(inOwnWords),
        Effect.timeoutOrElse({ duration: within, orElse: () => giveUp }),
        Effect.onInterrupt(() => cancel)
      )
    })
  }
}

/**
 * Checks all the idle connections at once, which rids the pool of the bad ones. What has happened to one connection has
 * usually happened to all, and finding them out one by one would cost a deadline for each.
 */
export const checkIdleConnections = (
  sql: SqlClient,
  scope: Scope.Scope,
  check: Effect.Effect<void, SqlError>
): Effect.Effect<void> => {
  const checkOne = Effect.flatMap(Effect.timeout(Reserved.from(sql, scope), CHECK_WITHIN), (one) =>
    Effect.ensuring(one.run(check, CHECK_WITHIN), one.giveBack)
  )
  return Effect.flatMap(statsOf(sql), ({ idle }) =>
    Effect.replicateEffect(Effect.ignore(checkOne), idle, { concurrency: "unbounded", discard: true })
  )
}
