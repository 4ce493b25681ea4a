// Settings of the database, of a session and of the client that must not change what the cluster does.
// @module-tag postgres
import { PgClient, PgTypes } from "@effect/sql-pg"
import { assert, describe, it } from "@effect/vitest"
import { Effect, Layer, Option, Result } from "effect"
import { Cadence } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { KeyValueStore } from "effect/persistence"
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

  for (const [how, serializable] of [
    [
      "BeginTransaction",
      (sql, step) =>
        Effect.provideService(
          sql.withTransaction(step),
          SqlClient.BeginTransaction,
          "BEGIN ISOLATION LEVEL SERIALIZABLE"
        )
    ],
    [
      "SET TRANSACTION",
      (sql, step) => sql.withTransaction(Effect.andThen(sql`SET TRANSACTION ISOLATION LEVEL SERIALIZABLE`, step))
    ]
  ]) {
    it.live(`fails no run of two unrelated cursors, in transactions that ${how} makes serializable`, () =>
      Effect.gen(function* () {
        const run = (key) =>
          SqlClient.SqlClient.use((sql) => serializable(sql, Effect.andThen(advance(key), Effect.sleep(30))))
        const job = noted(range(2), { schedule: Cadence.fixedRate(100) }, run)
        const a = yield* join((yield* database).url, job.app(), { cluster: STEADY })
        yield* job.allRun(20)
        assert.deepStrictEqual(a.logs, [])
      })
    )
  }

  it.live("keeps to its tables, whatever search_path the application leaves on its connections", () =>
    Effect.gen(function* () {
      const { name, sql, url } = yield* database
      yield* sql`CREATE SCHEMA acme`
      const found: Array<number> = []
      const job = noted([0], { schedule: 100 }, (key) => Effect.map(advance(key), (step) => found.push(step.found)))
      const a = yield* join(url, job.app(), { cluster: STEADY, pool: { applicationName: "replica" } })
      yield* job.allRun(3)
      const leavePath = (client, count) => {
        const statement = client.withTransaction(Effect.andThen(client`SET search_path = acme`, Effect.sleep(200)))
        return Effect.forEach(range(count), () => statement, { concurrency: count })
      }
      yield* leavePath(a.sql, 3)
      yield* sql`
        SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE datname = ${name} AND application_name = 'replica' AND query LIKE '%_leases%'`
      yield* Effect.andThen(job.allRun(15), a.stop)

      const client = (options) => PgClient.layerFrom(Effect.tap(PgClient.make(options), (made) => leavePath(made, 4)))
      yield* join(url, job.app(), { cluster: STEADY, client })
      yield* job.allRun(3)
      assert.isEmpty(yield* sql`SELECT 1 FROM pg_tables WHERE schemaname = 'acme'`)
      assert.deepStrictEqual(
        found,
        found.toSorted((x, y) => x - y)
      )
    })
  )

  it.live("reads back a value that is larger than a message of the client's", () =>
    Effect.gen(function* () {
      const { sql, use } = yield* join((yield* database).url, undefined, { pool: { maxMessageSize: 1_000_000 } })
      const store = yield* use(KeyValueStore.KeyValueStore)
      const value = `${"界".repeat(290_000)}!`
      yield* store.set("large", value)
      assert.isTrue((yield* store.get("large")) === value)
      const serializable = Effect.andThen(sql`SET TRANSACTION ISOLATION LEVEL SERIALIZABLE`, store.get("large"))
      assert.isTrue((yield* sql.withTransaction(serializable)) === value)
    })
  )

  it.live("runs a new task when the sequences are behind, as after logical replication", () =>
    Effect.gen(function* () {
      const { sql, url } = yield* database
      const old = range(40).map((at) => ClusterPolling.layer(`old ${at}`, Effect.void, { schedule: "1 hour" }))
      yield* join(url, Layer.mergeAll(...old), { cluster: STEADY })
      yield* sql`SELECT setval(oid, 1, FALSE) FROM pg_class WHERE relkind = 'S'`
      const job = noted([0])
      yield* join(url, job.app(), { cluster: STEADY })
      yield* job.allRun(1, 20_000)
    })
  )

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
