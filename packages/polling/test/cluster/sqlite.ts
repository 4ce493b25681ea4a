// Replicas of `layerSql` in one process, on one SQLite in memory and the TestClock.
import { SqliteClient } from "@effect/sql-sqlite-node"
import { Clock, Context, Effect, Exit, Latch, Layer, Scope } from "effect"
import { SqlClient, SqlError, Statement } from "effect/sql"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { overrideClock } from "../../src/internal/runtime/clock.ts"
import { tablePrefix } from "../../src/internal/cluster/sql/text.ts"
import { finish } from "./memory.ts"

export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR

export const range = (length: number) => Array.from({ length }, (_, index) => index)

export const until = (time: number) => Effect.flatMap(Clock.currentTimeMillis, (now) => TestClock.adjust(time - now))

const FAST = { shardLockExpiration: 3000, shardLockRefreshInterval: 1000, refreshAssignmentsInterval: 300 }

export const makeDatabase = Effect.fnUntraced(function* (defaults: Partial<ClusterPolling.SqlOptions> = FAST) {
  const testScope = yield* Effect.scope
  const clock = yield* Clock.Clock
  const sql = Context.get(
    yield* Layer.build(Layer.fresh(SqliteClient.layer({ filename: ":memory:" }))),
    SqlClient.SqlClient
  )
  // The TestClock warns of a test that sleeps for a real second before it has first moved.
  yield* TestClock.adjust(0)
  const answers = Latch.makeUnsafe(true)
  const load = { queries: 0, away: false, refused: undefined as string | undefined }

  /** The TestClock waits only for work that a sleep's end began. This waits for any, without moving it. */
  const settle = Effect.gen(function* () {
    for (let quiet = 0; quiet < 30;) {
      const seen = load.queries
      yield* TestClock.adjust(0)
      quiet = seen === load.queries ? quiet + 1 : 0
    }
  })

  /** Starts a process. `use` runs an Effect with its services, and `freeze` stops its timers until `thaw`. */
  const join = Effect.fnUntraced(function* (app = Layer.empty, options: Partial<ClusterPolling.SqlOptions> = {}) {
    const awake = Latch.makeUnsafe(true)
    const own = overrideClock(clock, { sleep: (duration) => Effect.andThen(clock.sleep(duration), awake.await) })
    // Sharding's tables go by SQLite's own clock, which is replaced by the test's.
    const transformer = (statement) =>
      Effect.flatMap(Effect.andThen(awake.await, answers.await), () => {
        const [text, values] = statement.compile()
        if (load.away || (load.refused !== undefined && text.includes(load.refused))) {
          const reason = new SqlError.ConnectionError({ message: "away", cause: undefined })
          return Effect.fail(new SqlError.SqlError({ reason }))
        }
        load.queries++
        if (!text.includes("CURRENT_TIMESTAMP") || text.includes("CREATE")) return Effect.succeed(statement)
        const now = `datetime(${clock.currentTimeMillisUnsafe() / 1000}, 'unixepoch')`
        return Effect.succeed(sql.unsafe(text.replaceAll("CURRENT_TIMESTAMP", now), values))
      })
    const scope = yield* Scope.make()
    const leave = Effect.forkDetach(Effect.exit(Scope.close(scope, Exit.void)), { startImmediately: true })
    const stop = Effect.flatMap(leave, finish)
    yield* Scope.addFinalizer(testScope, Effect.andThen(awake.open, stop))
    const services = yield* app.pipe(
      Layer.provideMerge(ClusterPolling.layerSql({ service: "test", ...defaults, ...options })),
      Layer.provide([
        Layer.succeed(SqlClient.SqlClient)(sql),
        Layer.succeed(Clock.Clock)(own),
        Layer.succeed(Statement.CurrentTransformer)(transformer)
      ]),
      Layer.buildWithScope(scope)
    )
    yield* settle
    const use = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.provideContext(effect, services)
    return { leave, stop, use, freeze: awake.close, thaw: awake.open }
  })

  const table = (name: string, service = "test") =>
    Effect.map(tablePrefix(service), (prefix) => sql(`${prefix}_${name}`))
  return { answers, join, settle, sql, load, table }
})
