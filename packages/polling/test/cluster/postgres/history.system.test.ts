// The stored history, and the registry's statements, on PostgreSQL.
// @module-tag postgres
import { PgClient } from "@effect/sql-pg"
import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Layer, Logger, Stream } from "effect"
import { PollingRegistry, TaskChecker } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { openHistorySample } from "../historySample.ts"
import { database, eventually, join, noted, range, STEADY } from "./support.ts"

describe.concurrent("the history on PostgreSQL", { timeout: 120_000 }, () => {
  it.live("the sample of version 1 opens, whole", () =>
    Effect.flatMap(database, ({ url }) =>
      Effect.provide(openHistorySample("postgres"), [PgClient.layer({ url }), Logger.layer([])])
    )
  )

  it.live("a process that only steers sees many keys' failures and health, and has a run made again", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      const again = []
      const error = `"quoted", \\ {é} \0 '${"x".repeat(2000)}`
      const task = (key: number) =>
        Effect.flatMap(TaskChecker.scheduledAt, (at) =>
          at === 42 ? Effect.succeed(again.push(key)) : key % 10 === 0 ? Effect.fail(error) : Effect.void
        )
      const app = ClusterPolling.layerKeyed("job", range(500), task, { schedule: 500, maxAge: 5000 })
      yield* join(url, app, { cluster: STEADY })
      const { use } = yield* join(url)
      const whole = use(PollingRegistry.inspect("job"))
      yield* eventually(
        "the failing keys to be too old",
        Effect.map(whole, ({ unhealthy }) => unhealthy === 50)
      )
      const { recent, schedule, size, unhealthyKeys } = yield* whole
      assert.deepStrictEqual([recent.length, size, unhealthyKeys.length, schedule], [20, 500, 5, "every 500ms"])
      for (const run of recent) assert(run.key % 10 === 0 && run.error === `${error.slice(0, 999)}…`)
      const unhealthy = yield* use(Stream.runCollect(PollingRegistry.list({ name: "job", unhealthy: true })))
      assert.includeMembers(
        unhealthy.map(({ key }) => key),
        range(50).map((index) => 10 * index)
      )

      yield* use(Effect.andThen(PollingRegistry.runFor("job", 42, 30), PollingRegistry.runFor("job", 42)))
      yield* eventually("the runs", () => again.length >= 501)
      yield* Effect.sleep(1500)
      assert.sameMembers(again, [30, ...range(500)])
    })
  )

  it.live("a role that may not add its columns runs tasks without it, and stores it once the owner has started", () =>
    Effect.gen(function* () {
      const { role, sql, table, url } = yield* database
      yield* (yield* join(url)).stop
      yield* sql`ALTER TABLE ${yield* table("tasks")} DROP COLUMN last_run, DROP COLUMN run_for`
      const job = noted([0])
      const limited = yield* role("ALL ON ALL TABLES IN SCHEMA public", "ALL ON ALL SEQUENCES IN SCHEMA public")
      const replica = yield* join(limited, job.app())
      yield* job.allRun(2)
      assert.deepInclude(yield* replica.use(PollingRegistry.inspect("job", 0)), { healthy: true, schedule: "unknown" })
      assert.match((yield* replica.use(Effect.flip(PollingRegistry.runFor("job", 1)))).message, /as their owner/)
      yield* eventually("the warning", () =>
        replica.logs.some((line) => /Could not add.*must be owner.*no history/.test(line))
      )
      yield* join(url)
      yield* replica.stop
      const next = yield* join(limited, job.app())
      yield* eventually(
        "a stored run",
        Effect.map(next.use(PollingRegistry.inspect("job", 0)), (key) => "lastRun" in key)
      )
    })
  )

  it.live("a role that may not upgrade the tables of 0.3.0 keeps their history, and is told what it lacks", () =>
    Effect.gen(function* () {
      const { role, sql, table, url } = yield* database
      yield* (yield* join(url)).stop
      yield* sql`ALTER TABLE ${yield* table("tasks")} DROP COLUMN progress, DROP COLUMN missed, DROP COLUMN paused_at`
      yield* sql`DROP TABLE ${yield* table("requests")}`
      const job = noted([0])
      const limited = yield* role("ALL ON ALL TABLES IN SCHEMA public", "ALL ON ALL SEQUENCES IN SCHEMA public")
      const { logs, use } = yield* join(limited, job.app(), { cluster: STEADY })
      yield* use(Effect.andThen(PollingRegistry.pause("job"), PollingRegistry.runFor("job", 42)))
      yield* eventually(
        "the stored rerun",
        Effect.map(use(PollingRegistry.inspect("job", 0)), ({ lastRun }) => lastRun?.scheduledAt === 42)
      )
      const warning = () => logs.find((line) => line.startsWith("Warn"))
      yield* eventually("the warning", () => warning() !== undefined)
      assert.match(warning(), /must be owner.*forgets missed matches.*does not hold reruns back.*locks its task/)
      assert.notMatch(warning(), /history/)
    })
  )

  it.live("layers that are built in a transaction that rolls back take no part in it", () =>
    Effect.gen(function* () {
      const { sql, use } = yield* join((yield* database).url)
      const job = noted(range(3), { schedule: 200 }, () => sql`SELECT 1`)
      const app = Layer.provide(job.app(), Layer.fresh(ClusterPolling.layerSql({ service: "inner" })))
      const built = yield* use(Effect.exit(sql.withTransaction(Effect.andThen(Layer.build(app), Effect.fail("no")))))
      assert.deepStrictEqual(Exit.findErrorOption(built).value, "no")
      yield* job.allRun(2)
    })
  )
})
