// What a start needs of the database: its locks, its rights and its schema.
// @module-tag postgres
import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect, Exit, Redacted, Stream } from "effect"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { spawn } from "node:child_process"
import { advance, database, eventually, join, noted, range, STEADY } from "./support.ts"

/** A database in which a replica has run each key once, and gone. */
const used = Effect.gen(function* () {
  const db = yield* database
  const job = noted(range(3), { schedule: "1 hour" }, advance)
  const first = yield* join(db.url, job.app(), { cluster: STEADY })
  yield* eventually("the runs", () => job.runs.length === 3)
  yield* first.stop
  return db
})

/** Starts a replica with the keys of `used` and three more, and waits for those to run. */
const startsAndRuns = Effect.fnUntraced(function* (url: Redacted.Redacted) {
  const job = noted(range(6), { schedule: "1 hour" }, advance)
  const replica = yield* join(url, job.app(), { cluster: STEADY })
  yield* eventually("the new keys to run", () => job.runs.filter(({ key }) => key >= 3).length === 3)
  return replica
})

describe.concurrent("a replica starts", () => {
  it.live("while pg_dump runs", () =>
    Effect.gen(function* () {
      const { bin, name, sql, url } = yield* used
      // Nobody reads the dump, so it stands still in this table, with its lock on all of them.
      yield* sql`CREATE TABLE filler AS SELECT repeat('x', 100) FROM generate_series(1, 50000)`
      yield* Effect.acquireRelease(
        Effect.sync(() => spawn(`${bin}/pg_dump`, [Redacted.value(url)])),
        (dump) => Effect.sync(() => dump.kill("SIGKILL"))
      )
      const copying = sql`SELECT 1 FROM pg_stat_activity WHERE datname = ${name} AND query LIKE 'COPY public.filler%'`
      yield* eventually(
        "the dump",
        Effect.map(copying, (rows) => rows.length > 0)
      )
      yield* startsAndRuns(url)
      assert.isNotEmpty(yield* copying)
    })
  )

  for (const key of [0, undefined]) {
    it.live(`while a transaction that has called runNow for ${key === 0 ? "a key" : "the name"} is open`, () =>
      Effect.gen(function* () {
        const { url } = yield* used
        const web = yield* join(url)
        const [called, commit] = [Promise.withResolvers(), Promise.withResolvers()]
        const open = Effect.all([
          ClusterPolling.runNow("job", key),
          Effect.sync(called.resolve),
          Effect.promise(() => commit.promise)
        ])
        yield* Effect.forkChild(web.use(web.sql.withTransaction(open)))
        yield* Effect.promise(() => called.promise)
        yield* Effect.ensuring(startsAndRuns(url), Effect.sync(commit.resolve))
        yield* eventually(
          "the run that was asked for",
          Effect.map(web.use(ClusterPolling.status("job", 0)), ({ runs }) => runs === 2)
        )
      })
    )
  }
})

describe.concurrent("a role", () => {
  it.live("that may only SELECT can ask for a status and a list, and its command fails", () =>
    Effect.gen(function* () {
      const { role } = yield* used
      const { use } = yield* join(yield* role("SELECT ON ALL TABLES IN SCHEMA public"))
      assert.strictEqual((yield* use(ClusterPolling.status("job"))).runs, 3)
      assert.lengthOf(yield* use(Stream.runCollect(ClusterPolling.list())), 3)
      assert.strictEqual((yield* Effect.flip(use(ClusterPolling.pause("job"))))._tag, "SqlError")
    })
  )

  it.live("that may read and write the tables, but owns none, runs tasks", () =>
    Effect.gen(function* () {
      const { role } = yield* used
      const rights = ["SELECT, INSERT, UPDATE, DELETE ON ALL TABLES", "USAGE ON ALL SEQUENCES"]
      const { logs } = yield* startsAndRuns(yield* role(...rights.map((right) => `${right} IN SCHEMA public`)))
      assert.deepStrictEqual(logs, [])
    })
  )

  it.live("without CREATE, on an empty database, is told which right it lacks", () =>
    Effect.gen(function* () {
      const exit = yield* Effect.exit(join(yield* (yield* database).role(), noted([0]).app()))
      assert(Exit.isFailure(exit))
      assert.match(Cause.pretty(exit.cause), /permission denied for schema public|CREATE/)
      assert.notMatch(Cause.pretty(exit.cause), /transaction is aborted/)
    })
  )
})

describe.concurrent("the option schema", () => {
  it.live("keeps every table there, whatever the schema is called, and apart from the same service in another", () =>
    Effect.gen(function* () {
      const { sql, url } = yield* database
      const schemas = ["jobs", `My "odd".schema'; --`]
      const replicas = yield* Effect.forEach(
        schemas,
        Effect.fnUntraced(function* (schema) {
          yield* sql.unsafe(`CREATE SCHEMA "${schema.replaceAll('"', '""')}"`)
          const job = noted(range(3), { schedule: "1 hour" }, advance)
          const replica = yield* join(url, job.app(), { cluster: { ...STEADY, schema } })
          yield* eventually(`the runs in ${schema}`, () => job.runs.length === 3, 20_000)
          return replica
        })
      )
      yield* replicas[0].use(ClusterPolling.pause("job"))
      const paused = yield* Effect.forEach(replicas, ({ use }) =>
        Effect.map(use(ClusterPolling.status("job")), ({ paused }) => paused)
      )
      assert.deepStrictEqual(paused, [true, false])
      const homes =
        yield* sql`SELECT DISTINCT nspname::text FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace WHERE relname LIKE 'polling%'`
      assert.sameMembers(
        homes.map(({ nspname }) => nspname),
        schemas
      )
      assert.deepStrictEqual(
        replicas.flatMap(({ logs }) => logs),
        []
      )
    })
  )

  it.live("is made once for services that start together", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      const start = (at: number) => join(url, undefined, { cluster: { service: `service ${at}`, schema: "jobs" } })
      assert.lengthOf(yield* Effect.forEach(range(6), start, { concurrency: 6 }), 6)
    })
  )

  it.live("needs rights in that schema alone, and leaves the program's own statements in theirs", () =>
    Effect.gen(function* () {
      const { role, sql } = yield* database
      yield* Effect.all([sql`CREATE SCHEMA jobs`, sql`CREATE TABLE orders (id int)`])
      const url = yield* role("USAGE, CREATE ON SCHEMA jobs", "SELECT ON orders")
      const job = noted([0], { schedule: 200 }, advance)
      const replica = yield* join(url, job.app(), { cluster: { ...STEADY, schema: "jobs" } })
      yield* job.allRun(2)
      yield* Effect.forEach(range(8), () => replica.sql`SELECT id FROM orders`, { concurrency: 8 })
    })
  )
})
