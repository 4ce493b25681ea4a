import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Layer, Stream, SubscriptionRef } from "effect"
import { TestRunner } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Cadence, PollingRegistry } from "../../src/index.ts"
import { counted, defectOf, withLogs } from "../support/index.ts"
import { makeService } from "./service.ts"
import { HOUR, MINUTE, range, until } from "./sqlite.ts"

/** Rows of `{ id, says?, cron?, zone?, ...options }` on `replicas`, and the runs of each as "says@time". */
const following = Effect.fnUntraced(function* (initial, replicas = 1, settings?) {
  const service = yield* makeService(settings)
  const table = yield* SubscriptionRef.make(initial)
  const runs = {}
  const entry = ({ cron, id, says = "", zone = "UTC", ...options }) => ({
    task: Effect.map(Clock.currentTimeMillis, (now) => (runs[id] ??= []).push(`${says}@${now}`)),
    ...(cron && { schedule: Cadence.cron(cron, { timeZone: zone }) }),
    ...options
  })
  const app = () => ClusterPolling.layerKeyedBy("job", SubscriptionRef.changes(table), (row) => row.id, entry)
  const workers = yield* Effect.forEach(range(replicas), () => service.start(app()))
  const edit = (rows) => Effect.andThen(SubscriptionRef.set(table, rows), service.db.settle)
  return { ...service, app, edit, runs, workers }
})

const SLOW = {
  shardLockExpiration: 30 * MINUTE,
  shardLockRefreshInterval: 10 * MINUTE,
  refreshAssignmentsInterval: MINUTE
}

describe("layerKeyedBy", () => {
  it.effect("gives each key its own schedule and zone", () =>
    Effect.gen(function* () {
      const rows = [
        { id: "utc", cron: "2 * * * *" },
        { id: "delhi", cron: "33 5 * * *", zone: "Asia/Kolkata" },
        { id: 3, schedule: "150 seconds" }
      ]
      const { runs, web } = yield* following(rows, 1, SLOW)
      yield* until(3 * MINUTE)
      assert.deepStrictEqual(runs, { 3: ["@0", "@150000"], utc: ["@120000"], delhi: ["@180000"] })
      assert.strictEqual((yield* web(PollingRegistry.inspect("job", "delhi"))).schedule, "33 5 * * * Asia/Kolkata")
      assert.strictEqual((yield* web(PollingRegistry.inspect("job"))).schedule, "each key has its own")
    })
  )

  it.effect(
    "an edit takes hold on whichever replica has the key, keeps its rhythm, counts and pause, and causes no run",
    () =>
      withLogs(function* (logs) {
        const rows = (fields) => range(12).map((id) => ({ id, schedule: 10_000, wakeOn: Stream.never, ...fields }))
        const { edit, runs, web } = yield* following(rows({ says: "old" }), 2)
        yield* until(3000)
        yield* web(ClusterPolling.pause("job", 0))
        yield* until(4000)
        const last = (id) => Number(runs[id].at(-1).split("@")[1])
        const before = range(12).map((id) => [runs[id].length, last(id)])
        yield* edit(rows({ says: "new", schedule: 20_000 }))
        yield* until(25_000)
        for (const [id, [count, at]] of before.entries()) {
          assert.deepStrictEqual(runs[id].slice(count), id === 0 ? [] : [`new@${at + 20_000}`])
          assert.strictEqual((yield* web(ClusterPolling.status("job", id))).runs, runs[id].length)
        }
        assert.deepStrictEqual(logs, [])
      })
  )

  it.effect(
    "a spoilt row is logged once and makes its key unhealthy, while its earlier task and the others go on",
    () =>
      withLogs(function* (logs) {
        const good = [
          { id: "a", schedule: 1000 },
          { id: "b", schedule: 1000 }
        ]
        const { edit, runs, web, workers } = yield* following(good)
        const spoilt = [good[0], { id: "b", cron: "sometimes" }, { id: "c", schedule: -1 }, { id: "d" }, { id: "d" }]
        for (const _ of range(2)) yield* edit(spoilt.map((row) => ({ ...row })))
        yield* until(3500)
        assert.deepStrictEqual([runs.a.length, runs.b.length, runs.c], [4, 4, undefined])
        assert.lengthOf(logs, 3)
        const unhealthy = Stream.runCollect(PollingRegistry.list({ name: "job", unhealthy: true }))
        assert.deepStrictEqual(
          (yield* web(unhealthy)).map(({ key, problem }) => [key, /not usable.*Invalid/.test(problem)]),
          ["b", "c", "d"].map((key) => [key, true])
        )
        assert.sameMembers((yield* workers[0].use(PollingRegistry.report)).tasks[0].unhealthyKeys, ["b", "c", "d"])

        yield* edit([...good, { id: "c", schedule: HOUR }])
        yield* until(4500)
        assert.deepStrictEqual([runs.b.length, runs.c], [5, ["@3500"]])
        assert.deepStrictEqual(yield* web(unhealthy), [])
        assert.isTrue((yield* workers[0].use(PollingRegistry.report)).healthy)
      })
  )

  it.effect("lastRunAt counts only for a key with no stored run", () =>
    Effect.gen(function* () {
      const rows = [
        { id: "recent", schedule: 10_000, lastRunAt: -4000 },
        { id: "overdue", schedule: 10_000, lastRunAt: new Date(-HOUR) }
      ]
      const { app, runs, start, workers } = yield* following(rows)
      yield* until(7000)
      yield* workers[0].stop
      yield* start(app())
      yield* until(16_000)
      assert.deepStrictEqual(runs, { overdue: ["@0", "@10000"], recent: ["@6000", "@16000"] })
    })
  )

  it.effect("an edited cron does not go back to lastRunAt", () =>
    Effect.gen(function* () {
      const row = (minute) => [{ id: "a", cron: `${minute} * * * *`, lastRunAt: 0 }]
      const { edit, runs } = yield* following(row(30), 1, SLOW)
      yield* Effect.all([until(2 * MINUTE), edit(row(1)), until(3 * MINUTE)])
      assert.deepStrictEqual(runs, {})
    })
  )

  it.effect("a push that comes during a run outlasts an edit", () =>
    Effect.gen(function* () {
      const { starts, task } = counted(() => Effect.sleep(1000))
      const row = (wakeOn) => [{ id: "a", schedule: HOUR, task, wakeOn }]
      const { edit } = yield* following(row(Stream.fromEffect(Effect.sleep(200))))
      yield* Effect.all([until(500), edit(row(Stream.never)), until(5000)])
      assert.deepStrictEqual(starts, [0, 1000])
    })
  )

  it.effect("is unhealthy while its Stream has only failed", () =>
    withLogs(function* () {
      const rows = Stream.fromEffect(
        Effect.flatMap(Clock.currentTimeMillis, (now) => (now < 2000 ? Effect.fail("no") : Effect.succeed([])))
      )
      const { use } = yield* (yield* makeService()).start(ClusterPolling.layerKeyedBy("job", rows, Number, () => ({})))
      assert.match((yield* use(PollingRegistry.report)).tasks[0].problem, /Stream of its keys has failed/)
      yield* until(4000)
      assert.isTrue((yield* use(PollingRegistry.report)).healthy)
    })
  )

  it.effect("is stuck while the hung run of a key that has left holds the only turn", () =>
    withLogs(function* () {
      const table = yield* SubscriptionRef.make([1])
      const entry = () => ({ task: Effect.uninterruptible(Effect.sleep(10_000)), schedule: HOUR })
      const app = ClusterPolling.layerKeyedBy("job", SubscriptionRef.changes(table), Number, entry, { concurrency: 1 })
      const { use } = yield* (yield* makeService()).start(app)
      yield* Effect.all([SubscriptionRef.set(table, [2]), until(5000)])
      assert.deepInclude((yield* use(PollingRegistry.report)).tasks[0], { stuck: true, unhealthyKeys: ["2"] })
      yield* until(20_000)
      assert.isTrue((yield* use(PollingRegistry.report)).healthy)
    })
  )

  it.effect("is refused on a Sharding of the program's own", () =>
    Effect.gen(function* () {
      const app = ClusterPolling.layerKeyedBy("job", [1], Number, () => ({ task: Effect.void, schedule: 1 }))
      const built = Layer.build(Layer.provide(app, [TestRunner.layer, KeyValueStore.layerMemory]))
      assert.match((yield* defectOf(built)).message, /layerKeyedBy.*layerSql/)
    })
  )
})
