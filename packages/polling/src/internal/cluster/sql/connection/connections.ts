// The ways to the database. A replica has a connection of its own, since runs that fill the pool must not keep its
// heartbeat and its records waiting.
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
import { Reserved, statsOf, weed } from "./pool.ts"

type Route = <A>(statements: Effect.Effect<A, SqlError>) => Effect.Effect<A, SqlError>

export interface Connections {
  /** The client has a single connection, which the program needs too. */
  readonly shared: boolean
  readonly inTransaction: Effect.Effect<boolean>
  /** On the replica's connection, when those before have had their turn. A caller that gives up stops nothing. */
  readonly own: Route
  /** On any connection of the pool, with a deadline. */
  readonly pooled: Route
  /** In the caller's transaction, if it has one, and otherwise with a deadline. */
  readonly forCaller: Route
  /** For the start. It keeps out of the caller's transaction, unless that has the only connection. */
  readonly forSchema: Route
  /** The replica waits for a connection only because the program is using them all. */
  readonly starved: Effect.Effect<boolean>
  /** A connection that is lost while runs fill the pool goes to the next run in line. A spare one bridges that. */
  keepSpare(wanted: boolean): Effect.Effect<void>
}

/** A caller's statement may wait for a lock, or read every row. So it gets longer than the replica's own. */
const CALLER_WITHIN = 15_000

const NO_POOL = "The client has lost its only connection, and cannot make another. Use a pool, such as PgClient.layer."

/** A spare connection is kept only while the program has this many left. */
const LEFT_TO_THE_PROGRAM = 2

/** By client, the connections that its services keep. */
const kept = new WeakMap<object, Set<Reserved>>()

/** Under a stricter isolation than the default, a statement can fail merely because another ran beside it. */
const despiteConflicts: Route = (statements) =>
  Effect.retry(statements, {
    while: ({ reason }) => reason._tag === "SerializationError" || reason._tag === "DeadlockError",
    schedule: Schedule.jittered(Schedule.exponential(2, 1.5)),
    times: 15
  })

const isReadOnly = ({ reason: { cause } }: SqlError): boolean => hasProperty(cause, "code") && cause.code === "25006"

/** `check` fails on a connection that is of no use, and sees to it that a pool, if there is one, replaces it. */
export const makeConnections = Effect.fnUntraced(function* (
  sql: SqlClient,
  isPostgres: boolean,
  checkSession: (replaceable: boolean) => Effect.Effect<void, SqlError>
) {
  // Made now, so that it closes after everything that is built on it.
  const scope = yield* Scope.fork(yield* Effect.scope)
  const embedded = !isPostgres || sql.driver === "pglite"
  const size = embedded ? 1 : (yield* statsOf(sql)).max
  const shared = size === 1
  const replaceable = !shared || (hasProperty(sql, "config") && hasProperty(sql.config, "maxConnections"))
  const check = checkSession(replaceable)

  const inTransaction = Effect.map(Effect.serviceOption(sql.transactionService), Option.isSome)
  const outside: Route = (statements) => Effect.updateContext(statements, Context.omit(sql.transactionService))
  const detach: Route = (work) =>
    Effect.flatMap(Effect.forkIn(Effect.interruptible(outside(work)), scope, { startImmediately: true }), Fiber.join)

  let weeding: Fiber.Fiber<unknown, unknown> | undefined
  const weedPool = Effect.gen(function* () {
    if (weeding?.pollUnsafe() !== undefined) weeding = undefined
    weeding ??= yield* Effect.forkIn(Effect.interruptible(weed(sql, scope, check)), scope)
    yield* Fiber.await(weeding)
  })
  const afterFailure = (error: SqlError, on?: Reserved): Effect.Effect<void> =>
    on?.silent || isReadOnly(error) ? weedPool : Effect.void

  let waiting = false
  const reserve = Reserved.from(sql, scope)
  const reserveOwn = Effect.suspend(() => {
    waiting = true
    return Effect.ensuring(
      reserve,
      Effect.sync(() => (waiting = false))
    )
  })
  const once = <A>(
    reserved: Effect.Effect<Reserved, SqlError>,
    statements: Effect.Effect<A, SqlError>,
    within?: number
  ) =>
    Effect.flatMap(reserved, (one) =>
      one.run(statements, within).pipe(
        Effect.ensuring(one.giveBack),
        Effect.tapError((error) => afterFailure(error, one))
      )
    )

  const keptHere = kept.get(sql.transactionService) ?? new Set()
  kept.set(sql.transactionService, keptHere)
  /** The replica's connection, and then its spare. */
  const mine: Array<Reserved> = []
  let fetchingSpare = false
  const keep = (one: Reserved): Reserved => (mine.push(one), keptHere.add(one), one)
  const dropFrom = (at: number): Effect.Effect<void> =>
    Effect.suspend(() => Effect.forEach(mine.splice(at), drop, { discard: true }))
  const drop = (one: Reserved): Effect.Effect<void> =>
    Effect.suspend(() => {
      if (mine[0] === one) mine.shift()
      keptHere.delete(one)
      return one.giveBack
    })
  yield* Scope.addFinalizer(scope, dropFrom(0))

  const onOwn: Route = Effect.fnUntraced(function* (statements) {
    const one = mine[0] ?? keep(yield* reserveOwn)
    return yield* Effect.catch(
      one.run(statements),
      Effect.fnUntraced(function* (error) {
        // Giving a good connection back would lose it to a full pool.
        if (!one.gone && (yield* Effect.isSuccess(one.run(check)))) return yield* error
        yield* one.silent || isReadOnly(error) ? dropFrom(0) : drop(one)
        yield* afterFailure(error, one)
        return yield* error
      })
    )
  })

  const turn = Semaphore.makeUnsafe(1)
  const inTurn: Route = (work) =>
    Effect.uninterruptibleMask((restore) =>
      Effect.gen(function* () {
        yield* restore(turn.take(1))
        const fiber = yield* Effect.forkIn(Effect.interruptible(outside(work)), scope, { startImmediately: true })
        fiber.addObserver(() => Effect.runFork(turn.release(1)))
        return yield* restore(Fiber.join(fiber))
      })
    )

  const asCaller =
    (route: Route): Route =>
    (statements) =>
      Effect.flatMap(inTransaction, (inside) => (inside || embedded ? statements : route(despiteConflicts(statements))))
  const patiently = asCaller((statements) => Effect.tapError(statements, afterFailure))

  const onShared: Route = (statements) =>
    Effect.catch(once(reserveOwn, statements), (error) =>
      Effect.flatMap(replaceable ? Effect.succeed(true) : Effect.isSuccess(once(reserve, check)), (usable) =>
        Effect.fail(usable ? error : new SqlError({ reason: new ConnectionError({ message: NO_POOL, cause: error }) }))
      )
    )

  return {
    shared,
    inTransaction,
    own: (statements) => {
      if (embedded) return outside(statements)
      return inTurn((shared ? onShared : onOwn)(despiteConflicts(statements)))
    },
    pooled: (statements) => (embedded ? outside(statements) : detach(once(reserve, despiteConflicts(statements)))),
    forCaller: replaceable ? asCaller((statements) => once(reserve, statements, CALLER_WITHIN)) : patiently,
    forSchema: (statements) => (shared ? patiently(statements) : outside(patiently(statements))),
    starved: embedded ? Effect.succeed(true) : Effect.map(statsOf(sql), ({ acquiring }) => waiting && acquiring === 0),
    keepSpare: (wanted) =>
      Effect.suspend(() => {
        const left = size - keptHere.size
        if (mine.length > 1) return wanted && left >= LEFT_TO_THE_PROGRAM ? Effect.void : dropFrom(1)
        if (!wanted || mine.length === 0 || fetchingSpare || left <= LEFT_TO_THE_PROGRAM) return Effect.void
        fetchingSpare = true
        const fetched = Effect.map(Effect.ignore(Effect.map(reserve, keep)), () => (fetchingSpare = false))
        return Effect.asVoid(Effect.forkIn(fetched, scope))
      })
  } satisfies Connections
})
