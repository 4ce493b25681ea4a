// The ways to the database: on which connection a statement runs, how long it may take, and what follows a failure.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { hasProperty } from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { SqlClient } from "effect/sql/SqlClient"
import { ConnectionError, SqlError } from "effect/sql/SqlError"
import { KeptConnections } from "./kept.ts"
import { ANSWER_WITHIN, isUnanswered, processIdOf, Reserved, statsOf, checkIdleConnections } from "./pool.ts"
import { whileLocked } from "./sqlite.ts"

type Route = <A>(statements: Effect.Effect<A, SqlError>) => Effect.Effect<A, SqlError>

export interface Connections {
  /** The client has a single connection, which the program needs too. */
  readonly shared: boolean
  /** That connection is one session of PostgreSQL's, with no pooler between. So others can see when it is busy. */
  readonly ownsSession: boolean
  readonly inTransaction: Effect.Effect<boolean>
  /** On the replica's connection, when those before have had their turn. A caller that gives up stops nothing. */
  readonly own: Route
  /** On any connection of the pool, with a deadline. */
  readonly pooled: Route
  /** In the caller's transaction, if it has one, and otherwise with a deadline. */
  readonly forCaller: Route
  /** For the start. It keeps out of the caller's transaction, unless that has the only connection. */
  readonly forSchema: Route
  /** Whether a renewal that is late may only be waiting behind the program's work, and need not stop any run. */
  mayWait(alone: boolean): Effect.Effect<boolean>
  /** A connection that is lost while runs fill the pool goes to the next run in line. A spare one bridges that. */
  adjust(wantsSpare: boolean): Effect.Effect<void>
}

/** What the connections ask of PostgreSQL about themselves. */
export interface Sessions {
  /** Fails on a connection that is of no use, and sees to it that a pool, if there is one, replaces it. */
  check(replaceable: boolean): Effect.Effect<void, SqlError>
  readonly processId: Effect.Effect<number, SqlError>
  /** The sessions of this role and machine that listen for notifications. */
  readonly listeners: Effect.Effect<number, SqlError>
}

/** A caller's statement may wait for a lock, or read every row. So it gets longer than the replica's own. */
const CALLER_WITHIN = 15_000

const NO_POOL = "The client has lost its only connection, and cannot make another. Use a pool, such as PgClient.layer."

/** Under a stricter isolation than the default, a statement can fail merely because another ran beside it. */
const despiteConflicts: Route = (statements) =>
  Effect.retry(statements, {
    while: ({ reason }) => reason._tag === "SerializationError" || reason._tag === "DeadlockError",
    schedule: Schedule.jittered(Schedule.exponential(2, 1.5)),
    times: 15
  })

/** What has happened to one connection has then usually happened to all. */
const spoilsPool = (error: SqlError): boolean =>
  isUnanswered(error) || (hasProperty(error.reason.cause, "code") && error.reason.cause.code === "25006")

const inTransactionOf = (sql: SqlClient): Effect.Effect<boolean> =>
  Effect.map(Effect.serviceOption(sql.transactionService), Option.isSome)

const outside = <A>(sql: SqlClient, statements: Effect.Effect<A, SqlError>): Effect.Effect<A, SqlError> =>
  Effect.updateContext(statements, Context.omit(sql.transactionService))

/** For SQLite, and for a PostgreSQL inside this process. Nobody else writes while the program has the connection. */
export const embeddedConnections = (sql: SqlClient): Connections => {
  const inTransaction = inTransactionOf(sql)
  const own: Route = (statements) => outside(sql, whileLocked(statements, ANSWER_WITHIN))
  const forCaller: Route = (statements) =>
    Effect.flatMap(inTransaction, (inside) => (inside ? statements : whileLocked(statements, CALLER_WITHIN)))
  return {
    shared: true,
    ownsSession: false,
    inTransaction,
    own,
    pooled: own,
    forCaller,
    forSchema: forCaller,
    mayWait: () => Effect.succeed(true),
    adjust: () => Effect.void
  }
}

export const serverConnections = Effect.fnUntraced(function* (sql: SqlClient, sessions: Sessions) {
  // Made now, so that it closes after everything that is built on it.
  const scope = yield* Scope.fork(yield* Effect.scope)
  const size = (yield* statsOf(sql)).max
  const shared = size === 1
  const replaceable = !shared || (hasProperty(sql, "config") && hasProperty(sql.config, "maxConnections"))
  const check = sessions.check(replaceable)
  const inTransaction = inTransactionOf(sql)
  const kept = new KeptConnections(sql, scope, size)
  yield* Scope.addFinalizer(scope, kept.giveBack(0))

  const fork = <A>(work: Effect.Effect<A, SqlError>) =>
    Effect.forkIn(Effect.interruptible(outside(sql, work)), scope, { startImmediately: true })

  let checking: Fiber.Fiber<unknown, unknown> | undefined
  const checkPool = Effect.gen(function* () {
    if (checking?.pollUnsafe() !== undefined) checking = undefined
    checking ??= yield* Effect.forkIn(Effect.interruptible(checkIdleConnections(sql, scope, check)), scope)
    yield* Fiber.await(checking)
  })
  const afterFailure = (error: SqlError): Effect.Effect<void> => (spoilsPool(error) ? checkPool : Effect.void)

  const reserve = Reserved.from(sql, scope)
  const once = <A>(one: Reserved, statements: Effect.Effect<A, SqlError>, within?: number) =>
    one.run(statements, within).pipe(Effect.ensuring(one.giveBack), Effect.tapError(afterFailure))
  const onAny = <A>(statements: Effect.Effect<A, SqlError>, within?: number) =>
    Effect.flatMap(reserve, (one) => once(one, statements, within))

  const onKept = <A>(one: Reserved, statements: Effect.Effect<A, SqlError>) =>
    Effect.tapError(
      one.run(statements),
      Effect.fnUntraced(function* (error) {
        // Giving a good connection back would lose it to a full pool.
        if (!one.gone && (yield* Effect.isSuccess(one.run(check)))) return
        yield* kept.giveBack(0, spoilsPool(error) ? Infinity : 1)
        yield* afterFailure(error)
      })
    )

  let waitsForPool = false
  const onOwn: Route = Effect.fnUntraced(function* (statements) {
    if (kept.first !== undefined) return yield* onKept(kept.first, statements)
    waitsForPool = true
    const one = yield* Effect.ensuring(
      Reserved.whenFree(sql, scope),
      Effect.sync(() => (waitsForPool = false))
    )
    return yield* kept.mayKeepOne ? onKept(kept.keep(one), statements) : once(one, statements)
  })

  const nameTheLoss = (error: SqlError): Effect.Effect<never, SqlError> =>
    Effect.flatMap(replaceable ? Effect.succeed(true) : Effect.isSuccess(onAny(check)), (usable) =>
      Effect.fail(usable ? error : new SqlError({ reason: new ConnectionError({ message: NO_POOL, cause: error }) }))
    )

  const turn = Semaphore.makeUnsafe(1)
  const inTurn: Route = (work) =>
    Effect.uninterruptibleMask((restore) =>
      Effect.gen(function* () {
        yield* restore(turn.take(1))
        const fiber = yield* fork(work)
        fiber.addObserver(() => Effect.runFork(turn.release(1)))
        return yield* restore(Fiber.join(fiber))
      })
    )

  const asCaller =
    (route: Route): Route =>
    (statements) =>
      Effect.flatMap(inTransaction, (inside) => (inside ? statements : route(despiteConflicts(statements))))
  const withoutDeadline = asCaller((statements) => Effect.tapError(statements, afterFailure))

  const isDirect = Effect.zipWith(
    sessions.processId,
    Effect.serviceOption(sql.transactionService),
    (pid, current) => Option.isSome(current) && pid === processIdOf(current.value[0])
  )
  const ownsSession = shared && (yield* asCaller(onAny)(isDirect))

  const countListeners = Effect.orElseSucceed(onOwn(sessions.listeners), () => 0)
  const queuesInPool = Effect.map(statsOf(sql), ({ acquiring }) => waitsForPool && acquiring === 0)
  return {
    shared,
    ownsSession,
    inTransaction,
    own: (statements) => inTurn(Effect.catch(onOwn(despiteConflicts(statements)), nameTheLoss)),
    pooled: (statements) => Effect.flatMap(fork(onAny(despiteConflicts(statements))), Fiber.join),
    forCaller: replaceable ? asCaller((statements) => onAny(statements, CALLER_WITHIN)) : withoutDeadline,
    forSchema: (statements) => (shared ? withoutDeadline(statements) : outside(sql, withoutDeadline(statements))),
    // Behind a pooler, nothing would keep a replica that joins from taking the task whose run has the only connection.
    mayWait: (alone) => (ownsSession ? queuesInPool : alone && !shared ? kept.programIsBusy : Effect.succeed(false)),
    adjust: (wantsSpare) => (shared ? Effect.void : Effect.ignore(inTurn(kept.adjust(wantsSpare, countListeners))))
  } satisfies Connections
})
