// Connections that go silent, are killed or cut off, and pools that have none to spare.
// @module-tag postgres
import { PgClient } from "@effect/sql-pg"
import { assert, describe, it } from "@effect/vitest"
import { Effect, Latch } from "effect"
import { Shutdown } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { SqlClient } from "effect/sql"
import { advance, database, eventually, join, noted, range, SHORT, STEADY } from "./support.ts"

const query = (text: string) => SqlClient.SqlClient.use((sql) => sql.unsafe(text))
const inTransaction = (effect) => SqlClient.SqlClient.use((sql) => sql.withTransaction(effect))

/** A replica whose run has moved a cursor, and from which the database hears no more. */
const frozenInTransaction = Effect.fnUntraced(function* (url) {
  let moved = false
  const frozen = inTransaction(Effect.all([advance("feed"), Effect.sync(() => (moved = true)), Effect.never]))
  const a = yield* join(url, ClusterPolling.layer("job", frozen, { schedule: 200, shutdown: Shutdown.interrupt }))
  yield* eventually("the move", () => moved)
  yield* a.network.isolate
  return a
})

describe.concurrent("a replica's connections", { timeout: 120_000 }, () => {
  for (const [pool, work] of [
    ["idle connections", undefined],
    ["cursors' connections", advance]
  ]) {
    it.live(`that go silent cost 20 seconds at most at the default settings, with a pool full of ${pool}`, () =>
      Effect.gen(function* () {
        const { url } = yield* database
        const job = noted([0], { schedule: 200 }, work)
        const a = yield* join(url, job.app(), { cluster: {}, pool: { maxConnections: 10 } })
        yield* job.allRun()
        yield* Effect.forEach(range(10), () => a.sql`SELECT 1 FROM pg_sleep(0.5)`, { concurrency: 10 })
        yield* a.network.silence
        yield* job.allRun(3, 20_000)
      })
    )
  }

  it.live("the one that it keeps for itself is killed while runs fill the pool, and no run is cut", () =>
    Effect.gen(function* () {
      const { name, sql, url } = yield* database
      const ends: Array<string> = []
      const gate = Latch.makeUnsafe()
      let inside = 0
      const run = inTransaction(Effect.all([query("SELECT 'a run'"), Effect.sync(() => inside++), gate.await])).pipe(
        Effect.onExit((exit) => Effect.sync(() => ends.push(exit._tag)))
      )
      const app = ClusterPolling.layerKeyed("job", range(4), () => run, {
        schedule: "1 hour",
        shutdown: Shutdown.interrupt
      })
      const cluster = { ...SHORT, shardLockExpiration: 9000, shardLockRefreshInterval: 2000 }
      yield* join(url, app, { cluster, pool: { applicationName: "replica", maxConnections: 4 } })
      yield* eventually("the pool to fill", () => inside >= 3)
      yield* Effect.sleep(500)
      const killed = yield* sql`
        SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE datname = ${name} AND application_name = 'replica' AND query NOT LIKE '%a run%'`
      assert.isNotEmpty(killed)
      yield* Effect.sleep(cluster.shardLockExpiration + 1000)
      yield* gate.open
      yield* eventually("the runs to end", () => ends.length >= 4)
      assert.deepStrictEqual(ends, Array(4).fill("Success"))
    })
  )

  it.live("the warning for a connection that was closed while idle says so, and speaks of no transaction", () =>
    Effect.gen(function* () {
      const { name, sql, url } = yield* database
      const { allRun, app } = noted([1], { schedule: 1000 })
      const { logs } = yield* join(url, app(), { pool: { applicationName: "replica" }, cluster: STEADY })
      yield* allRun()
      const kill = sql`
        SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = ${name} AND application_name = 'replica'`
      yield* Effect.andThen(
        kill,
        eventually("a warning", () => logs.length > 0)
      )
      // One that is closed in the middle of a statement has the server's own words.
      assert.match(logs[0], /^Warn: Could not .*connection/is)
      assert.notMatch(logs[0].split("\n")[0], /transaction/)
    })
  )

  it.live("frozen in a transaction that has moved a cursor, it is taken over and the move is undone", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      yield* frozenInTransaction(url)
      const found: Array<number> = []
      const next = Effect.map(advance("feed"), (result) => found.push(result.found))
      yield* join(url, ClusterPolling.layer("job", next, { schedule: 200 }))
      yield* eventually("the takeover", () => found.length > 0)
      assert.strictEqual(found[0], 0)
    })
  )

  it.live(
    "frozen so, where the others' role may not end its session, they are unhealthy and say what holds its task",
    () =>
      Effect.gen(function* () {
        const { role, url } = yield* database
        const a = yield* frozenInTransaction(url)
        const rights = ["SELECT, INSERT, UPDATE, DELETE ON ALL TABLES", "USAGE ON ALL SEQUENCES"]
        let runs = 0
        const b = yield* join(
          yield* role(...rights.map((right) => `${right} IN SCHEMA public`)),
          ClusterPolling.layer(
            "job",
            Effect.sync(() => runs++),
            { schedule: 200 }
          )
        )
        yield* eventually("the line", () => b.logs.some((line) => /^Warn.* open transaction .*pid \d+/.test(line)))
        yield* eventually(
          "ill health",
          Effect.map(b.report, ({ healthy, tasks }) => !healthy && !tasks[0].stuck)
        )
        assert.strictEqual(runs, 0)
        yield* a.network.cut
        yield* eventually(
          "a run, and health",
          Effect.map(b.report, ({ healthy }) => healthy && runs > 0)
        )
      })
  )

  it.live("that go silent in a process which only steers fail one command, and the next one works", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      yield* join(url, noted([0]).app(), { cluster: STEADY })
      const web = yield* join(url)
      yield* Effect.forEach(range(4), () => web.sql`SELECT 1 FROM pg_sleep(0.5)`, { concurrency: 4 })
      yield* web.network.silence
      const pause = Effect.timeout(web.use(ClusterPolling.pause("job")), 20_000)
      assert.strictEqual((yield* Effect.flip(pause))._tag, "SqlError")
      yield* pause
      assert.isTrue((yield* web.use(ClusterPolling.status("job"))).paused)
    })
  )

  for (const options of [{ maxAge: 2000 }, {}]) {
    it.live(`cut off for 7 seconds, it is unhealthy and not stuck, with ${JSON.stringify(options)}`, () =>
      Effect.gen(function* () {
        const job = noted(range(3), { schedule: 200, ...options })
        const a = yield* join((yield* database).url, job.app())
        const healthy = eventually(
          "health",
          Effect.map(a.report, ({ healthy }) => healthy)
        )
        yield* Effect.all([job.allRun(), healthy, a.network.cut, Effect.sleep(7000)])
        const report = yield* a.report
        assert.isFalse(report.healthy)
        assert.deepStrictEqual(
          report.tasks.map(({ name, problem, stuck }) => [name, typeof problem, !!stuck]),
          [["job", "string", false]]
        )
        yield* Effect.all([a.network.mend, job.allRun(), healthy])
      })
    )
  }

  it.live("with a pool of one, a run whose transaction outlasts the lease finishes", () =>
    Effect.gen(function* () {
      const ends: Array<string> = []
      const run = inTransaction(Effect.sleep(SHORT.shardLockExpiration + 2000)).pipe(
        Effect.onExit((exit) => Effect.sync(() => ends.push(exit._tag)))
      )
      yield* join((yield* database).url, ClusterPolling.layer("job", run, { schedule: "1 hour" }), {
        pool: { maxConnections: 1 }
      })
      yield* eventually("the run's end", () => ends.length > 0)
      assert.deepStrictEqual(ends, ["Success"])
    })
  )

  it.live("a client from makeClient, which has one connection and no pool, works", () =>
    Effect.gen(function* () {
      const job = noted(range(3), { schedule: 200 }, advance)
      const client = (options) => PgClient.layerFrom(PgClient.makeClient(options))
      yield* join((yield* database).url, job.app(), { client })
      yield* job.allRun(2)
    })
  )
})
