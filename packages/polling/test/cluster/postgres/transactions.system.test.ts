// Commands in the application's transactions, and its locks on the cluster's tables.
// @module-tag postgres
import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber, Latch, Stream } from "effect"
import { PollingRegistry, TaskChecker } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { database, eventually, join, noted, range, STEADY } from "./support.ts"

const HOURLY = { schedule: "1 hour" }

/** Does `work` in a transaction that stays open. Gives the Effect that commits it. */
const keptOpen = Effect.fnUntraced(function* (sql, work) {
  const [done, commit] = [Latch.makeUnsafe(), Latch.makeUnsafe()]
  const fiber = yield* Effect.forkScoped(sql.withTransaction(Effect.all([work, done.open, commit.await])))
  yield* Effect.timeout(Effect.raceFirst(done.await, Fiber.join(fiber)), 20_000)
  return Effect.andThen(commit.open, Fiber.join(fiber))
})

const count = (job, key: number) => job.runs.filter((run) => run.key === key).length

describe.concurrent("a command in a transaction", () => {
  it.live("keeps no key from running, its own included, also under concurrency: 1", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      const job = noted(range(10), { schedule: 100, concurrency: 1 })
      yield* join(url, job.app(), { cluster: STEADY })
      const web = yield* join(url)
      const commands = [
        ClusterPolling.runNow("job", 0),
        ClusterPolling.pause("job", 1),
        PollingRegistry.runFor("job", 5),
        PollingRegistry.pause("job")
      ]
      yield* keptOpen(web.sql, web.use(Effect.all(commands)))
      yield* job.allRun(5, 20_000)
    })
  )

  it.live("waits for no other, and counts from the commit, or not at all", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      const job = noted(range(2), HOURLY)
      yield* join(url, job.app(), { cluster: STEADY })
      yield* eventually("the first runs", () => job.runs.length === 2)
      const web = yield* join(url, undefined, { pool: { maxConnections: 10 } })
      const both = web.use(Effect.all([ClusterPolling.runNow("job"), ClusterPolling.runNow("job", 0)]))
      const commits = yield* Effect.replicateEffect(keptOpen(web.sql, both), 8)
      yield* Effect.flip(
        web.sql.withTransaction(Effect.andThen(web.use(ClusterPolling.pause("job")), Effect.fail("no")))
      )
      yield* Effect.sleep(1500)
      assert.lengthOf(job.runs, 2)
      yield* Effect.all(commits)
      yield* eventually("the runs", () => count(job, 0) > 1 && count(job, 1) > 1)
      assert.isFalse((yield* web.use(ClusterPolling.status("job"))).paused)
    })
  )

  it.live("shows in the status at once, and of those for a key and for its name the latest counts", () =>
    Effect.gen(function* () {
      const { sql, table, url } = yield* database
      yield* (yield* join(url, noted(range(2), HOURLY).app())).stop
      const web = yield* join(url)
      const paused = web.use(Stream.runCollect(Stream.map(ClusterPolling.list(), (status) => status.paused)))
      const orders = ["pause", "resume"].flatMap((verb) => [undefined, 0, 1].map((key) => ({ key, verb })))
      let expected = [false, false]
      for (const pair of orders.flatMap((first) => orders.map((second) => [first, second]))) {
        for (const { key, verb } of pair)
          expected = expected.map((was, at) => ((key ?? at) === at ? verb === "pause" : was))
        const given = web.use(
          Effect.forEach(pair, ({ key, verb }) =>
            (verb === "pause" ? ClusterPolling.pause : ClusterPolling.resume)("job", key)
          )
        )
        const inside = yield* web.sql.withTransaction(Effect.andThen(given, paused))
        const requests = yield* table("requests")
        yield* Effect.repeat(sql`SELECT 1 FROM ${requests}`, { until: (rows) => rows.length === 0 })
        assert.deepStrictEqual([inside, yield* paused], [expected, expected], JSON.stringify(pair))
      }
    })
  )

  it.live("does not make a serializable transaction fail", () =>
    Effect.gen(function* () {
      const { name, sql, url } = yield* database
      yield* sql.unsafe(`ALTER DATABASE ${name} SET default_transaction_isolation = 'serializable'`)
      const job = noted(range(2), { schedule: 50 })
      yield* join(url, job.app(), { cluster: STEADY })
      const web = yield* join(url)
      const open = (key) => keptOpen(web.sql, web.use(PollingRegistry.runNow("job", key)))
      const commits = yield* Effect.forEach([0, 0, 1], open)
      yield* Effect.all([job.allRun(20), ...commits])
    })
  )

  it.live(
    "is obeyed if the role has only the rights that the tables of 0.3.0 needed, and so is that role's replica",
    () =>
      Effect.gen(function* () {
        const { role, sql, table, url } = yield* database
        const owner = yield* join(url)
        const limited = yield* role("ALL ON ALL TABLES IN SCHEMA public", "ALL ON ALL SEQUENCES IN SCHEMA public")
        const job = noted([0], HOURLY)
        const [{ username }] = yield* (yield* join(limited)).sql`SELECT current_user::text AS username`
        yield* sql`REVOKE ALL ON ${yield* table("requests")} FROM ${sql(username)}`
        const replica = yield* join(limited, job.app(), { cluster: STEADY })
        for (const [at, { use }] of [replica, owner].entries()) {
          yield* eventually("the run", () => job.runs.length === at + 1)
          yield* use(ClusterPolling.runNow("job", 0))
        }
        yield* eventually("the last run", () => job.runs.length === 3)
        assert.deepStrictEqual(replica.logs, [])
      })
  )
})

describe.concurrent("many reruns", () => {
  it.live("run in order, are all counted, and never make their row large", () =>
    Effect.gen(function* () {
      const { sql, table, url } = yield* database
      const [times, gate] = [[], Latch.makeUnsafe()]
      const task = Effect.flatMap(TaskChecker.scheduledAt, (at) => (times.push(at), gate.await))
      yield* join(url, ClusterPolling.layer("job", task, { ...HOURLY, initialDelay: "1 hour" }), { cluster: STEADY })
      const web = yield* join(url)
      yield* web.use(Effect.forEach(range(200), (at) => PollingRegistry.runFor("job", at)))
      yield* eventually("the first", () => times.length === 1)
      yield* Effect.sleep(1000)
      assert.deepStrictEqual((yield* web.use(PollingRegistry.inspect("job"))).reruns, { count: 200, next: range(20) })
      const [{ size }] = yield* sql`SELECT octet_length(run_for) AS size FROM ${yield* table("tasks")}`
      assert.isBelow(size, 3000)
      yield* gate.open
      yield* eventually("all", () => times.length === 200)
      assert.deepStrictEqual(times, range(200))
    })
  )

  for (const key of [undefined, 0]) {
    it.live(
      `wait out a pause of the ${key === undefined ? "name" : "key"}, which one that is asked for in it does not`,
      () =>
        Effect.gen(function* () {
          const { url } = yield* database
          const times = []
          const task = () => Effect.map(TaskChecker.scheduledAt, (at) => times.push(at))
          yield* join(url, ClusterPolling.layerKeyed("job", [0], task, { ...HOURLY, initialDelay: "1 hour" }), {
            cluster: STEADY
          })
          const web = yield* join(url)
          const many = Effect.forEach(range(200), (at) => PollingRegistry.runFor("job", at, key))
          yield* web.use(web.sql.withTransaction(Effect.andThen(many, PollingRegistry.pause("job", key))))
          yield* web.use(PollingRegistry.runFor("job", 999, key))
          const waiting = Effect.map(web.use(PollingRegistry.inspect("job", key)), ({ reruns }) => reruns)
          yield* eventually(
            "the last one's run",
            Effect.map(waiting, ({ count }) => count <= 200)
          )
          assert.deepStrictEqual([times, yield* waiting], [[999], { count: 200, next: range(20) }])
          yield* web.use(PollingRegistry.resume("job", key))
          yield* eventually("all", () => times.length === 201)
          assert.deepStrictEqual(times, [999, ...range(200)])
        })
    )
  }
})

describe.concurrent("a task that could begin and has not is unhealthy, and then runs by itself", () => {
  const recovers = Effect.fnUntraced(function* (job, replica, web, cause: RegExp, mend) {
    const problems = Effect.all([replica.report, web.use(PollingRegistry.inspect("job", 0))]).pipe(
      Effect.map(([{ tasks }, key]) => [tasks[0].problem, key.problem])
    )
    yield* eventually(
      "ill health",
      Effect.map(problems, (both) => both.every(Boolean))
    )
    assert.match((yield* problems)[0], cause)
    yield* eventually("the warning", () => replica.logs.some((line) => /^Warn: .*"job" is held up/.test(line)))
    const before = count(job, 0)
    yield* mend
    yield* eventually(
      "a run, and health",
      Effect.map(problems, (both) => !both.some(Boolean) && count(job, 0) > before)
    )
  })

  it.live("while the table of tasks takes no writes", () =>
    Effect.gen(function* () {
      const { sql, table, url } = yield* database
      const job = noted([0])
      const [replica, web, tasks] = [yield* join(url, job.app()), yield* join(url), yield* table("tasks")]
      yield* job.allRun()
      yield* sql`ALTER TABLE ${tasks} ADD CONSTRAINT disk_full CHECK (FALSE) NOT VALID`
      yield* recovers(job, replica, web, /store its start/, sql`ALTER TABLE ${tasks} DROP CONSTRAINT disk_full`)
    })
  )

  it.live("while its row is locked, though the other keys are well", () =>
    Effect.gen(function* () {
      const { sql, table, url } = yield* database
      const job = noted([0, 1])
      const [replica, web] = [yield* join(url, job.app()), yield* join(url)]
      yield* job.allRun()
      const commit = yield* keptOpen(sql, sql`SELECT 1 FROM ${yield* table("tasks")} WHERE id = '0' FOR UPDATE`)
      const other = Effect.map(web.use(PollingRegistry.inspect("job", 1)), ({ healthy }) => assert.isTrue(healthy))
      yield* recovers(job, replica, web, /for the key 0 is/, Effect.andThen(other, commit))
    })
  )

  it.live("while a lock keeps a replica that has started from taking its row", () =>
    Effect.gen(function* () {
      const { sql, table, url } = yield* database
      const job = noted([0, 1])
      const first = yield* join(url, job.app())
      yield* Effect.andThen(job.allRun(), first.stop)
      const commit = yield* keptOpen(sql, sql`SELECT 1 FROM ${yield* table("tasks")} WHERE id = '0' FOR UPDATE`)
      yield* recovers(job, yield* join(url, job.app()), yield* join(url), /take it/, commit)
    })
  )

  it.live("while a lock keeps a request from its row", () =>
    Effect.gen(function* () {
      const { sql, table, url } = yield* database
      const job = noted([0], HOURLY)
      const [replica, web] = [yield* join(url, job.app()), yield* join(url)]
      yield* eventually(
        "the run",
        Effect.map(
          web.use(ClusterPolling.status("job")),
          ({ nextRunAt, runs }) => runs === 1 && nextRunAt._tag === "Some"
        )
      )
      const commit = yield* keptOpen(sql, sql`SELECT 1 FROM ${yield* table("tasks")} FOR UPDATE`)
      yield* web.use(ClusterPolling.runNow("job", 0))
      yield* recovers(job, replica, web, /take a command/, commit)
    })
  )
})

describe("keys that have gone", () => {
  it.live("are not read by a replica that starts, gets a new key, or checks its totals", () =>
    Effect.gen(function* () {
      const { name, sql, table, url } = yield* database
      yield* (yield* join(url, noted([0]).app())).stop
      const tasks = yield* table("tasks")
      yield* sql`
        INSERT INTO ${tasks} (name, id, free_since, served, term) SELECT 1, (-n)::text, ${Date.now() - 86_400_000}, 0, 1
        FROM generate_series(1, 50000) AS n`
      yield* sql`ANALYZE ${tasks}`
      const read = Effect.gen(function* () {
        yield* eventually(
          "the sessions to end",
          Effect.map(
            sql`
          SELECT 1 FROM pg_stat_activity WHERE datname = ${name} AND application_name = 'replica'`,
            (rows) => rows.length === 0
          )
        )
        const [{ rows }] = yield* sql`
          SELECT (seq_tup_read + idx_tup_fetch)::int AS rows FROM pg_stat_user_tables WHERE relname LIKE '%\\_tasks'`
        return rows
      })
      const before = yield* read
      const job = noted([0, 1, -7])
      const replica = yield* join(url, job.app(), { pool: { applicationName: "replica" } })
      yield* Effect.andThen(job.allRun(12), replica.stop)
      assert.isBelow((yield* read) - before, 10_000)
    })
  )
})
