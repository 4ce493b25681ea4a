// `PollingRegistry` on a service's rows, from a process that runs no task.
import { SqliteClient } from "@effect/sql-sqlite-node"
import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Layer, Logger, Stream, SubscriptionRef } from "effect"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Cadence, PollingRegistry, TaskChecker } from "../../src/index.ts"
import * as Addresses from "../../src/internal/telemetry/addresses.ts"
import { PROCESS_ENDED } from "../../src/internal/telemetry/history.ts"
import { defectOf, withLogs } from "../support/index.ts"
import { openHistorySample } from "./historySample.ts"
import { makeCluster } from "./memory.ts"
import { makeService } from "./service.ts"
import { DAY, HOUR, MINUTE, range, until } from "./sqlite.ts"

const list = (options?) => Stream.runCollect(PollingRegistry.list(options))

describe("the stored history", () => {
  it.live("the sample of version 1 opens, whole", () =>
    Effect.provide(openHistorySample("sqlite"), [SqliteClient.layer({ filename: ":memory:" }), Logger.layer([])])
  )

  it.effect("is a task's last 20 runs, newest first, and outlasts a deploy", () =>
    withLogs(function* () {
      const { start, web } = yield* makeService()
      const task = Effect.flatMap(Clock.currentTimeMillis, (now) =>
        now === 1100 ? Effect.fail(new Error("é'\0")) : Effect.sleep(100)
      )
      const app = ClusterPolling.layer("job", task, { schedule: 1000 })
      const first = yield* start(app)
      yield* until(12_000)
      yield* first.stop
      yield* start(app)
      yield* until(26_000)
      const details = yield* web(PollingRegistry.inspect("job"))
      const { lastFailure, lastRun, owner, recent } = details
      assert.deepInclude(details, { schedule: "every 1s", state: "sleeping", healthy: true, runs: 24, failures: 1 })
      assert.doesNotHaveAnyKeys(details, ["size", "key"])
      const success = { duration: 100, outcome: "success", trigger: "schedule", replica: owner }
      assert.deepStrictEqual(lastRun, { ...success, scheduledAt: 25_200, startedAt: 25_200 })
      assert.deepStrictEqual(
        recent.map((run) => run.startedAt),
        range(20).map((back) => 25_200 - 1100 * back)
      )
      assert.strictEqual(new Set(recent.map((run) => run.replica)).size, 2)
      assert.deepInclude(lastFailure, { startedAt: 1100, outcome: "failure", error: "Error: é'\0" })
      assert.deepStrictEqual(yield* web(list()), [details])
    })
  )

  for (const [what, keys, failing] of [
    ["one key", 3, (key) => key === 1],
    ["many keys", 30, () => true]
  ]) {
    it.effect(
      `is a name's last 20 failures, when those are of ${what}`,
      () =>
        withLogs(function* () {
          const { start, web } = yield* makeService()
          const failed = []
          const task = (key: number) =>
            Effect.flatMap(Effect.delay(Clock.currentTimeMillis, key + 1), (now) =>
              failing(key) ? (failed.unshift([key, now]), Effect.fail("no")) : Effect.void
            )
          const app = ClusterPolling.layerKeyed("job", range(keys), task, { schedule: Cadence.fixedRate(1000) })
          const first = yield* start(app)
          yield* until(12_500)
          yield* first.stop
          yield* start(app)
          yield* until(24_500)
          const whole = yield* web(PollingRegistry.inspect("job"))
          const ends = whole.recent.map(({ duration, key, startedAt }) => [key, startedAt + duration])
          assert.deepStrictEqual(ends, failed.slice(0, 20))
          assert.deepInclude(whole, { size: keys, unhealthy: 0, lastFailure: whole.recent[0] })
          assert.strictEqual(whole.lastRun.key, keys - 1)
          const one = yield* web(PollingRegistry.inspect("job", "1"))
          assert.deepInclude(one, { key: 1, recent: [], consecutiveFailures: 25, lastFailure: one.lastRun })
        }),
      { tags: ["slow"] }
    )
  }
})

describe("a run whose process dies", () => {
  const schedule = Cadence.cron("* * * * *", { timeZone: "UTC" })
  const layers = {
    "a task": [(run) => ClusterPolling.layer("job", run, { schedule }), undefined],
    "a key": [(run) => ClusterPolling.layerKeyed("job", ["a"], () => run, { schedule }), "a"]
  }
  for (const [what, [layer, key]] of Object.entries(layers)) {
    it.effect(`is a failure of ${what}, with its time and its replica, until the match has been made up`, () =>
      withLogs(function* () {
        const { start, web } = yield* makeService()
        const replicas = []
        const app = layer(Effect.sleep(10_000))
        let worker = yield* start(app)
        yield* until(MINUTE + 100)
        for (const _ of [1, 2]) {
          replicas.unshift((yield* web(PollingRegistry.inspect("job", key))).owner)
          yield* worker.freeze
          worker = yield* start(app)
          const runsAgain = ({ owner, state }) => state === "running" && !replicas.includes(owner)
          while (!runsAgain(yield* web(PollingRegistry.inspect("job", key)))) yield* TestClock.adjust(500)
        }
        const failing = yield* web(PollingRegistry.inspect("job"))
        assert.deepStrictEqual(
          failing.recent.map(({ error, outcome, replica, scheduledAt }) => [outcome, scheduledAt, replica, error]),
          replicas.map((replica) => ["failure", MINUTE, replica, PROCESS_ENDED])
        )
        assert.deepInclude(failing, { failures: 2, failingSince: MINUTE })
        assert.lengthOf(yield* web(list({ failing: true })), 1)

        yield* until(2 * MINUTE - 1000)
        const mended = yield* web(PollingRegistry.inspect("job"))
        assert.deepStrictEqual([mended.failingSince, mended.lastFailure.madeUp], [undefined, true])
      })
    )
  }
})

describe("seen from another process, a task is unhealthy", () => {
  it.effect("when it is overdue and no live replica has it, unless it is paused", () =>
    withLogs(function* () {
      const { start, web } = yield* makeService()
      const worker = yield* start(ClusterPolling.layer("job", Effect.void, { schedule: MINUTE }))
      yield* worker.freeze
      yield* until(MINUTE - 1)
      assert.deepInclude(yield* web(PollingRegistry.inspect("job")), { healthy: true, state: "stopped" })
      yield* until(MINUTE)
      const [{ problem, stuck }] = yield* web(list({ unhealthy: true }))
      assert.deepStrictEqual([problem, stuck], ["It is overdue, and no live replica has it.", undefined])
      yield* web(PollingRegistry.pause("job"))
      assert.deepInclude(yield* web(PollingRegistry.inspect("job")), { healthy: true, paused: true })
    })
  )

  it.effect("but not for keys that have left their list", () =>
    Effect.gen(function* () {
      const { start, web } = yield* makeService()
      const keys = yield* SubscriptionRef.make(["a", "b"])
      yield* start(
        ClusterPolling.layerKeyed("job", SubscriptionRef.changes(keys), () => Effect.void, { schedule: 1000 })
      )
      for (const left of [["a"], []]) {
        yield* Effect.andThen(SubscriptionRef.set(keys, left), TestClock.adjust(10_000))
        assert.deepInclude(yield* web(PollingRegistry.inspect("job")), { healthy: true, size: left.length })
        assert.lengthOf(yield* web(list({ name: "job" })), left.length)
        assert.strictEqual((yield* web(Effect.flip(PollingRegistry.runNow("job", "b"))))._tag, "UnknownTask")
      }
    })
  )

  it.effect("while its schedule keeps it waiting for the next run's time", () =>
    withLogs(function* () {
      const { start, web } = yield* makeService()
      const next = Effect.delay(Effect.succeed(HOUR), 70_000)
      yield* start(ClusterPolling.layer("job", Effect.void, { schedule: Cadence.dynamic({ initial: HOUR, next }) }))
      const seen = yield* Effect.forEach([59_000, 61_000, 71_000], (time) =>
        Effect.andThen(until(time), web(PollingRegistry.inspect("job")))
      )
      assert.deepStrictEqual(
        seen.map(({ healthy }) => healthy),
        [true, false, true]
      )
      assert.match(seen[1].problem, /has not given the next run's time/)
    })
  )

  it.effect("past its maxAge, and stuck while a run outlasts its timeout", () =>
    withLogs(function* () {
      const { start, web } = yield* makeService()
      const hung = Effect.uninterruptible(Effect.sleep(8000))
      yield* start(
        Layer.merge(
          ClusterPolling.layer("old", Effect.void, { schedule: HOUR, maxAge: 5000 }),
          ClusterPolling.layer("hung", hung, { schedule: HOUR, timeout: 5000 })
        )
      )
      const troubles = Effect.map(web(list({ unhealthy: true })), (all) => all.map(({ name, stuck }) => [name, stuck]))
      yield* until(4900)
      assert.deepStrictEqual(yield* troubles, [])
      assert.deepInclude(yield* web(PollingRegistry.inspect("hung")), { state: "running", runningSince: 0 })
      yield* until(7000)
      assert.deepStrictEqual(yield* troubles, [
        ["hung", true],
        ["old", undefined]
      ])
      yield* web(PollingRegistry.runNow("old"))
      yield* until(9000)
      assert.deepStrictEqual(yield* troubles, [])
    })
  )

  it.effect("and not stuck once it has given up, here and on its replica, until it is asked to run", () =>
    withLogs(function* (logs) {
      const { start, web } = yield* makeService()
      let broken = true
      const task = (key: string) => Effect.suspend(() => (broken && key === "b" ? Effect.fail("no") : Effect.void))
      const schedule = Cadence.giveUpOn(1000, (_, inARow) => inARow === 2)
      const worker = yield* start(ClusterPolling.layerKeyed("job", ["a", "b"], task, { schedule }))
      yield* until(MINUTE)
      for (const seen of [
        yield* web(PollingRegistry.inspect("job")),
        (yield* worker.use(PollingRegistry.report)).tasks[0]
      ]) {
        assert.deepInclude(seen, { healthy: false, unhealthyKeys: ["b"], failures: 2 })
        assert.notProperty(seen, "stuck")
      }
      const [key] = yield* web(list({ name: "job", unhealthy: true }))
      assert.deepInclude(key, { key: "b", state: "stopped", problem: "Polling ended because it gave up on a failure." })
      assert.lengthOf(
        logs.filter(({ text }) => text.includes("Polling ended")),
        1
      )
      broken = false
      yield* web(PollingRegistry.runNow("job", "b"))
      yield* TestClock.adjust(2000)
      assert.isTrue((yield* web(PollingRegistry.inspect("job"))).healthy)
      assert.isTrue((yield* worker.use(PollingRegistry.report)).healthy)
    })
  )
})

describe("runFor", () => {
  const noting = (runs, takes = 0) =>
    Effect.flatMap(TaskChecker.scheduledAt, (at) => (runs.push(at), Effect.sleep(takes)))

  it.effect("gives each request a run of its own, and leaves the stored schedule as it was", () =>
    withLogs(function* () {
      const { start, web } = yield* makeService()
      const runs = []
      const app = ClusterPolling.layer("job", noting(runs), { schedule: MINUTE })
      const first = yield* start(app)
      yield* until(10_000)
      yield* web(Effect.forEach([5, 5, -7], (at) => PollingRegistry.runFor("job", at)))
      yield* until(20_000)
      yield* first.stop
      yield* start(app)
      yield* until(MINUTE)
      assert.deepStrictEqual(runs, [0, 5, 5, -7, MINUTE])
      yield* TestClock.adjust(100)
      const { recent } = yield* web(PollingRegistry.inspect("job"))
      assert.deepInclude(recent[1], { scheduledAt: -7, trigger: "request" })
    })
  )

  it.effect("that still waits at a stop is made by the next owner, and is not logged as lost", () =>
    withLogs(function* (logs) {
      const { start, web } = yield* makeService()
      const runs = []
      const app = ClusterPolling.layer("job", noting(runs, 600), { schedule: MINUTE })
      const first = yield* start(app)
      yield* Effect.all([web(PollingRegistry.runFor("job", 5)), until(550), first.stop, start(app), until(3000)])
      assert.deepStrictEqual([runs, logs.filter(({ level }) => level !== "Info")], [[0, 5], []])
    })
  )

  it.effect("waits for an owner, reaches every key of a name, and is repeated if its process dies", () =>
    withLogs(function* () {
      const { start, web } = yield* makeService()
      const runs = []
      const app = ClusterPolling.layerKeyed("job", [1, 2], () => noting(runs, 100), {
        schedule: DAY,
        initialDelay: DAY
      })
      yield* (yield* start(app)).stop
      yield* web(PollingRegistry.runFor("job", 42))
      yield* (yield* start(app)).freeze
      yield* start(app)
      yield* until(20_000)
      assert.deepStrictEqual(runs, [42, 42, 42, 42])
      assert.strictEqual((yield* web(Effect.flip(PollingRegistry.runFor("job", 42, 3))))._tag, "UnknownTask")
    })
  )
})

describe("keys", () => {
  it.effect("come a page at a time, and each once", () =>
    Effect.gen(function* () {
      const { start, web } = yield* makeService()
      const keys = [...range(300), ...range(300).map(String), ""]
      yield* start(ClusterPolling.layerKeyed("job", keys, () => Effect.void, { schedule: HOUR }))
      assert.lengthOf(yield* web(Addresses.keys("job", { after: "17", limit: 50, unhealthy: false })), 50)
      assert.sameMembers(
        (yield* web(list({ name: "job" }))).map(({ key }) => key),
        keys
      )
    })
  )
})

describe("on a Sharding of the program's own", () => {
  it.effect("a replica shows the runs that it has made, and refuses a command that it could not store", () =>
    Effect.gen(function* () {
      const cluster = yield* makeCluster()
      const one = ClusterPolling.layer("one", Effect.void, { schedule: 1000 })
      yield* cluster.join(
        Layer.merge(
          one,
          ClusterPolling.layerKeyed("many", [7], () => Effect.void, { schedule: 1000 })
        )
      )
      yield* until(2500)
      assert.lengthOf((yield* PollingRegistry.inspect("one")).recent, 3)
      assert.deepInclude((yield* PollingRegistry.inspect("many", 7)).lastRun, { key: 7, startedAt: 2000 })
      assert.match((yield* defectOf(PollingRegistry.pause("one"))).message, /layerSql/)
    }).pipe(Effect.scoped, Effect.provide(PollingRegistry.layer))
  )
})
