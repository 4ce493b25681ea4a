// A pool, or a pooler, that the cluster shares with the application.
// @module-tag postgres
import { assert, describe, it } from "@effect/vitest"
import { Effect, Latch, Scope } from "effect"
import { Shutdown } from "effect-polling"
import { pgbouncer } from "effect-polling-harness/postgres/pgbouncer"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { SqlClient } from "effect/sql"
import { advance, database, eventually, join, noted, range, SHORT, STEADY } from "./support.ts"

/** Runs that each keep a transaction open until `gate` opens. */
const longTransactions = (keys: number) => {
  const gate = Latch.makeUnsafe()
  const seen = { begun: 0, inside: 0, most: 0, ends: [] as Array<string> }
  const inside = Effect.acquireUseRelease(
    Effect.sync(() => (seen.begun++, (seen.most = Math.max(seen.most, ++seen.inside)))),
    () => gate.await,
    () => Effect.sync(() => seen.inside--)
  )
  const run = SqlClient.SqlClient.use((sql) => sql.withTransaction(inside)).pipe(
    Effect.onExit((exit) => Effect.sync(() => seen.ends.push(exit._tag)))
  )
  const options = { schedule: "1 hour", shutdown: Shutdown.interrupt } as const
  return { app: ClusterPolling.layerKeyed("job", range(keys), () => run, options), gate, seen }
}

const PAST_THE_LEASE = SHORT.shardLockExpiration + 2000

describe.concurrent("behind PgBouncer", { tags: ["pgbouncer"] }, () => {
  it.live("runs of a lone replica that hold all its server connections are not cut", () =>
    Effect.gen(function* () {
      const url = yield* pgbouncer((yield* database).url, 2)
      const { app, gate, seen } = longTransactions(3)
      const { logs } = yield* join(url, app, { pool: { prepare: false, maxConnections: 10 } })
      yield* eventually("the heartbeat to give up", () => logs.some((line) => line.includes("gave no answer")))
      yield* Effect.andThen(Effect.sleep(2000), gate.open)
      yield* eventually("the runs to end", () => seen.ends.length >= 3)
      assert.deepStrictEqual(seen.ends, Array(3).fill("Success"))
    })
  )

  it.live("a client with one connection stops a long transaction before another replica takes the task", () =>
    Effect.gen(function* () {
      const url = yield* pgbouncer((yield* database).url, 5)
      const { app, seen } = longTransactions(1)
      const pool = { prepare: false, maxConnections: 1 }
      const first = yield* join(url, app, { pool })
      // The pooler then has several sessions to choose from.
      const other = yield* join(url, undefined, { pool: { prepare: false } })
      yield* Effect.forEach(range(4), () => other.sql`SELECT 1 FROM pg_sleep(0.1)`, { concurrency: 4 })
      yield* eventually("the run", () => seen.inside === 1)
      yield* join(url, app, { pool })
      yield* eventually("the next run", () => seen.begun > 1)
      assert.strictEqual(seen.most, 1)
      assert.match(first.logs.join(), /Behind a pooler.*two connections or more/)
    })
  )
})

describe.concurrent("a pool of one", () => {
  it.live("with an acquireTimeout lets a long transaction end, also beside another replica", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      const { app, gate, seen } = longTransactions(1)
      yield* join(url, app, { pool: { maxConnections: 1, acquireTimeout: 300 } })
      yield* eventually("the run", () => seen.inside === 1)
      yield* join(url, app)
      yield* Effect.andThen(Effect.sleep(PAST_THE_LEASE), gate.open)
      yield* eventually("the run's end", () => seen.ends.length > 0)
      assert.deepStrictEqual([seen.ends, seen.most], [["Success"], 1])
    })
  )
})

describe.concurrent("the application's queries go on", () => {
  for (const [size, listeners] of [
    [4, 2],
    [4, 3],
    [2, 1]
  ]) {
    for (const when of ["before", "after"]) {
      it.live(`when ${listeners} of ${size} connections listen, from ${when} a second replica joins`, () =>
        Effect.gen(function* () {
          const { url } = yield* database
          const job = noted(range(20), { schedule: 200 }, advance)
          const a = yield* join(url, job.app("a"), { cluster: STEADY, pool: { maxConnections: size } })
          const scope = yield* Effect.scope
          const listen = Effect.forEach(range(listeners), (at) => Scope.provide(a.sql.listen(`news_${at}`), scope))
          if (when === "before") yield* listen
          yield* join(url, job.app("b"), { cluster: STEADY })
          yield* eventually("the second replica's runs", () => job.runs.some(({ replica }) => replica === "b"))
          yield* job.allRun(5, 20_000)
          if (when === "after") yield* Effect.timeout(listen, 20_000)
          yield* Effect.timeout(a.sql`SELECT 1`, 20_000)
          assert.isTrue((yield* job.allRun(3, 20_000)).some(({ replica }) => replica === "a"))
        })
      )
    }
  }
})
