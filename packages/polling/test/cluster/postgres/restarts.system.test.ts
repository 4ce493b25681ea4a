// What the next replica goes on from: the rows that the last one left, that an operator has edited, or that are imported.
// @module-tag postgres
import { PgClient } from "@effect/sql-pg"
import { assert, describe, it } from "@effect/vitest"
import { Effect, Layer, Metric, Option } from "effect"
import { Cadence, Shutdown } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { TestRunner } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { advance, database, eventually, join, STEADY } from "./support.ts"

const steady = { cluster: STEADY }

const statusWhen = (replica, holds, key?: string) =>
  Effect.repeat(Effect.delay(replica.use(ClusterPolling.status("job", key)), 20), { until: holds })

const held = ({ owner }) => Option.isSome(owner)

describe.concurrent("after a restart", () => {
  for (const successes of [1, 0]) {
    it.live(`maxAge goes on, for a job that has succeeded ${successes === 0 ? "never" : "once"}`, () =>
      Effect.gen(function* () {
        const { url } = yield* database
        let runs = 0
        const run = Effect.suspend(() => (runs++ < successes ? Effect.void : Effect.fail("down")))
        const app = () => ClusterPolling.layer("job", run, { schedule: 200, maxAge: 8000 })
        const first = yield* join(url, app(), steady)
        yield* eventually(
          "the age to be passed",
          Effect.map(first.report, ({ healthy }) => runs > 1 && !healthy)
        )
        yield* first.stop
        const before = runs
        const second = yield* join(url, app(), steady)
        yield* eventually("a run", () => runs > before)
        assert.isFalse((yield* second.report).healthy)
      })
    )
  }

  it.live("the gauge of the last success goes on", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      const app = () => ClusterPolling.layer("job", Effect.void, { schedule: "1 hour" })
      const first = yield* join(url, app(), steady)
      const { lastSuccessAt } = yield* statusWhen(first, ({ runs }) => runs === 1)
      // So that the time of the second start cannot pass for that of the success.
      yield* Effect.andThen(first.stop, Effect.sleep(1500))
      const second = yield* join(url, app(), steady)
      const isStored = ({ id, state }) =>
        id === "polling_last_success_timestamp_seconds" &&
        Math.abs(1000 * state.value - Option.getOrThrow(lastSuccessAt)) < 500
      yield* eventually(
        "the gauge",
        Effect.map(second.use(Metric.snapshot), (all) => all.some(isStored)),
        20_000
      )
    })
  )

  it.live("a backoff goes on from its count of failures", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      // The waits are 10 ms, 1 s and 100 s, and then the most.
      const schedule = Cadence.backoff("1 day", { initial: 10, factor: 100, max: "10 hours", jitter: false })
      const app = () => ClusterPolling.layer("job", Effect.fail("down"), { schedule })
      const first = yield* join(url, app(), steady)
      yield* Effect.andThen(
        statusWhen(first, ({ failures }) => failures === 3),
        first.stop
      )
      const second = yield* join(url, app(), steady)
      yield* second.use(ClusterPolling.runNow("job"))
      const { nextRunAt } = yield* statusWhen(
        second,
        ({ failures, nextRunAt }) => failures >= 4 && Option.isSome(nextRunAt)
      )
      assert.closeTo(Option.getOrThrow(nextRunAt) - Date.now(), 10_000_000, 60_000)
    })
  )

  it.live("a cursor goes on from a record that was edited by hand, and a mistyped one fails the run and stays", () =>
    Effect.gen(function* () {
      const { sql, table, url } = yield* database
      const { use } = yield* join(url, ClusterPolling.layer("job", Effect.void, { schedule: "1 hour" }), steady)
      yield* use(advance("orders"))
      const values = yield* table("values")
      const edit = (text: string) =>
        sql`UPDATE ${values} SET value = ${text} WHERE id = '"effect-polling-cursor-orders"'`
      yield* edit('{ "version": 1, "position": 42 }')
      assert.deepStrictEqual([(yield* use(advance("orders"))).found, (yield* use(advance("orders"))).found], [42, 43])

      for (const mistyped of ['{ "version": 1, "position": 42, }', '{"version":1,"position":7', "7"]) {
        yield* edit(mistyped)
        assert.strictEqual((yield* Effect.flip(use(advance("orders")))).reason, "Record", mistyped)
        assert.lengthOf(yield* sql`SELECT 1 FROM ${values} WHERE value = ${mistyped}`, 1)
      }
    })
  )

  it.live("a runNow that was given while a crashed owner was down ends the wait", () =>
    Effect.gen(function* () {
      const { sql, table, url } = yield* database
      const began: Array<string> = []
      const app = (run) =>
        ClusterPolling.layerKeyed(
          "job",
          ["asked", "left"],
          (key) =>
            Effect.andThen(
              Effect.sync(() => began.push(key)),
              run
            ),
          { schedule: "1 hour", shutdown: Shutdown.interrupt }
        )
      const first = yield* join(url, app(Effect.never))
      yield* eventually("both runs", () => began.length === 2)
      yield* Effect.all([first.network.cut, Effect.exit(first.stop)])
      // As after so many crashes that the wait is over ten minutes.
      yield* sql`UPDATE ${yield* table("tasks")} SET crashes = 10`
      yield* (yield* join(url)).use(ClusterPolling.runNow("job", "asked"))
      const second = yield* join(url, app(Effect.void))
      yield* eventually("the run", () => began.length > 2, 30_000)
      yield* statusWhen(
        second,
        (status) => held(status) && Option.getOrElse(status.nextRunAt, () => 0) > Date.now(),
        "left"
      )
      assert.deepStrictEqual(began.slice(2), ["asked"])
    })
  )

  for (const [what, wrongApp] of [
    ["steered", () => Layer.empty],
    ["had the task", (app) => app]
  ]) {
    it.live(`a corrected importFrom is imported, though a process that ${what} started with a wrong one`, () =>
      Effect.gen(function* () {
        const { url } = yield* database
        const found: Array<number> = []
        const run = Effect.map(advance("orders"), (result) => found.push(result.found))
        const store = (table: string) => KeyValueStore.layerSql({ table })
        const app = (initialDelay) => ClusterPolling.layer("job", run, { schedule: "1 hour", initialDelay })
        const old = Layer.provide(app(0), [TestRunner.layer, store("right")]).pipe(
          Layer.provide(PgClient.layer({ url }))
        )
        yield* Effect.provide(
          eventually("the old set-up's run", () => found.length === 1),
          old
        )

        const wrong = yield* join(url, wrongApp(app("1 day")), { cluster: { ...STEADY, importFrom: store("wrong") } })
        yield* Effect.andThen(Effect.sleep(1000), wrong.stop)
        const right = yield* join(url, app("1 day"), { cluster: { ...STEADY, importFrom: store("right") } })
        const due = ({ nextRunAt }) => Option.exists(nextRunAt, (at) => at < Date.now() + 3_700_000)
        yield* eventually("the old next run", Effect.map(right.use(ClusterPolling.status("job")), due), 15_000)
        yield* right.use(ClusterPolling.runNow("job"))
        yield* eventually("the run", () => found.length === 2)
        assert.deepStrictEqual(found, [0, 1])
      })
    )
  }
})
