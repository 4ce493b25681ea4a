// Settings of the database, of a session and of the client that must not change what the cluster does.
// @module-tag postgres
import { PgTypes } from "@effect/sql-pg"
import { assert, describe, it } from "@effect/vitest"
import { Effect, Option, Result } from "effect"
import { Cadence } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { SqlClient } from "effect/sql"
import { advance, database, eventually, join, noted, range, STEADY } from "./support.ts"

/** Puts functions before PostgreSQL's own that tell a time which is off by the table `skew`. */
const shiftClock = Effect.fnUntraced(function* ({ name, sql }) {
  yield* sql`CREATE TABLE skew AS SELECT interval '1 hour' AS by`
  for (const time of ["now", "statement_timestamp", "clock_timestamp", "transaction_timestamp"]) {
    yield* sql.unsafe(
      `CREATE FUNCTION public.${time}() RETURNS timestamptz STABLE LANGUAGE sql AS 'SELECT pg_catalog.${time}() + by FROM public.skew'`
    )
  }
  yield* sql.unsafe(`ALTER DATABASE ${name} SET search_path = public, pg_catalog`)
})

describe.concurrent("the cluster", { timeout: 120_000 }, () => {
  for (const isolation of ["serializable", "repeatable read"]) {
    for (const [where, wrap] of [
      ["alone", (step) => step],
      [
        "in a transaction",
        (step) => SqlClient.SqlClient.use((sql) => sql.withTransaction(Effect.andThen(step, Effect.sleep(30))))
      ]
    ]) {
      it.live(`fails no run of two unrelated cursors, each ${where}, when the default isolation is ${isolation}`, () =>
        Effect.gen(function* () {
          const { name, sql, url } = yield* database
          yield* sql.unsafe(`ALTER DATABASE ${name} SET default_transaction_isolation = '${isolation}'`)
          const job = noted(range(2), { schedule: Cadence.fixedRate(100) }, (key) => wrap(advance(key)))
          const a = yield* join(url, job.app(), { cluster: STEADY })
          yield* job.allRun(20)
          assert.strictEqual((yield* a.use(ClusterPolling.status("job"))).failures, 0)
          assert.deepStrictEqual(a.logs, [])
        })
      )
    }
  }

  for (const [what, schedule] of [
    ["a cron of every second", Cadence.cron("* * * * * *")],
    ["an interval", 1000]
  ]) {
    for (const restarts of [false, true]) {
      it.live(`runs ${what} once a clock that was an hour ahead is corrected${restarts ? " in a downtime" : ""}`, () =>
        Effect.gen(function* () {
          const db = yield* database
          yield* shiftClock(db)
          const job = noted([0], { schedule })
          const a = yield* join(db.url, job.app())
          yield* job.allRun(2)
          const { nextRunAt } = yield* a.use(ClusterPolling.status("job"))
          assert.isAbove(Option.getOrThrow(nextRunAt), Date.now() + 3_500_000, "the database's clock is ahead")
          if (restarts) yield* a.stop
          yield* db.sql`UPDATE skew SET by = interval '0'`
          if (restarts) yield* join(db.url, job.app())
          // A timer that was set before the correction still rings.
          yield* Effect.sleep(3000)
          yield* job.allRun(3, 30_000)
        })
      )
    }
  }

  it.live("shares the keys between replicas whose sessions have different time zones", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      const job = noted(range(40))
      for (const timezone of ["Asia/Tokyo", "America/Los_Angeles"]) {
        yield* join(url, job.app(timezone), { cluster: STEADY, pool: { startupParameters: { timezone } } })
      }
      const fair = (runs) => {
        const shares = [...Map.groupBy(runs, ({ replica }) => replica).values()].map(
          (each) => new Set(each.map(({ key }) => key)).size
        )
        return shares.length === 2 && shares[0] + shares[1] === 40 && Math.min(...shares) >= 5
      }
      yield* eventually("the keys to be shared", Effect.map(job.allRun(10), fair), 30_000)
    })
  )

  it.live("counts runs rightly with a client that reads float8 as text", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      const types = PgTypes.makeRegistry()
      types.register(701, {
        decode: (bytes) => Result.succeed(String(Buffer.from(bytes).readDoubleBE())),
        encode: (value) => Result.succeed(new Uint8Array(Float64Array.of(Number(value)).buffer).toReversed())
      })
      const job = noted([0], { schedule: 100 })
      for (const _ of range(2)) {
        const replica = yield* join(url, job.app(), { cluster: STEADY, pool: { types } })
        assert.deepStrictEqual(yield* replica.sql`SELECT 6::float8 AS six`, [{ six: "6" }])
        yield* Effect.all([job.allRun(3), replica.stop])
      }
      for (const pool of [{}, { types }]) {
        const status = yield* (yield* join(url, undefined, { pool })).use(ClusterPolling.status("job", 0))
        assert.strictEqual(status.runs, job.runs.length)
        assert.closeTo(Option.getOrThrow(status.lastSuccessAt), job.runs.at(-1).at, 10_000)
      }
    })
  )
})
