// @module-tag promtool
import { afterEach, assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Layer, Logger, Schedule, Stream } from "effect"
import { vi } from "vitest"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Cadence, PolledValue, PollingGroup, PollingTask, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { makeCluster } from "../cluster/memory.ts"
import { makeDatabase } from "../cluster/sqlite.ts"
import { counted } from "../support/index.ts"
import { bundledWorker, until } from "../support/workers.ts"
import { cellsOver } from "../thread/workers/cells.ts"
import { HOUR, makePrometheus, MINUTE } from "./prometheus.ts"

const test = (name, body, makeOne = makePrometheus) =>
  it.effect(name, () => Effect.gen(() => body(makeOne())).pipe(Effect.provide(Logger.layer([]))))

const make = (name, task, schedule, options = {}) =>
  PollingTask.make(task, { name, schedule, shutdown: Shutdown.interrupt, ...options })

/** Fails from the minute `from` until just before the minute `to`. */
const downBetween = (from, to = Infinity) =>
  Effect.flatMap(Clock.currentTimeMillis, (now) =>
    now >= from * MINUTE && now < to * MINUTE ? Effect.fail("down") : Effect.void
  )

const hangsAfter = (runs) => counted((run) => (run > runs ? Effect.never : Effect.void)).task

const NIGHTLY = Cadence.cron("0 3 * * *", { timeZone: "UTC" })
const DAY = 24 * 60

describe("a task", () => {
  test("is failing after 15 minutes without a success, and not for a failure now and then", function* (prometheus) {
    const flaky = counted((run) => (run % 7 === 0 ? Effect.void : Effect.fail("x"))).task
    yield* prometheus.start(Effect.all([make("down", downBetween(10, 60), MINUTE), make("flaky", flaky, MINUTE)]))
    yield* prometheus.until(90)
    yield* prometheus.expect([["Failing", "down", 26, 64]])
  })

  test("is stuck past its timeout, after an hour without one, or when a fault has ended it", function* (prometheus) {
    const held = Effect.uninterruptible(Effect.sleep(30 * MINUTE))
    yield* prometheus.start(
      Effect.all([
        make("late", counted((run) => (run === 1 ? held : Effect.void)).task, MINUTE, { timeout: 5 * MINUTE }),
        make("hung", hangsAfter(10), MINUTE),
        make("allowed", hangsAfter(1), MINUTE, { timeout: 6 * HOUR }),
        make("ended", downBetween(2), Schedule.max([Schedule.spaced(MINUTE), Schedule.recurs(2)]))
      ])
    )
    yield* prometheus.until(90)
    yield* prometheus.expect([
      ["Stuck", "late", 8, 44],
      ["Stuck", "hung", 73, 89],
      ["Stuck", "ended", 4, 89]
    ])
  })

  test("is overdue and unhealthy while its schedule does not answer", function* (prometheus) {
    yield* prometheus.start(make("mute", Effect.void, Cadence.dynamic({ initial: MINUTE, next: Effect.never })))
    yield* prometheus.until(20)
    yield* prometheus.expect([
      ["Overdue", "mute", 6, 19],
      ["Unhealthy", "mute", 6, 19]
    ])
  })

  test("is absent when it or its process is gone, and not when its schedule has ended", function* (prometheus) {
    const thrice = Schedule.max([Schedule.spaced(MINUTE), Schedule.recurs(2)])
    const app = yield* prometheus.start(
      Effect.all([make("cancelled", Effect.void, MINUTE), make("done", Effect.void, thrice)])
    )
    const [other, twin] = [make("dead", Effect.void, MINUTE), make("scaled", Effect.void, MINUTE)]
    const second = yield* prometheus.start(Effect.all([other, twin]))
    yield* prometheus.start(twin)
    yield* prometheus.until(10)
    yield* Effect.all([PollingTask.cancel(app.made[0]), second.exit])
    yield* prometheus.until(40)
    yield* Effect.all([app.exit, prometheus.start(other)])
    yield* prometheus.until(60)
    yield* prometheus.expect([
      ["Absent", "cancelled", 20, 59],
      ["Absent", "dead", 20, 39]
    ])
  })

  test("raises nothing while it is paused, nor when it is resumed", function* (prometheus) {
    const { made } = yield* prometheus.start(make("held", downBetween(0, 5), MINUTE, { maxAge: 10 * MINUTE }))
    yield* Effect.all([prometheus.until(3), PollingTask.pause(made), prometheus.until(90)])
    yield* Effect.all([PollingTask.resume(made), prometheus.until(120)])
    yield* prometheus.expect([])
  })
})

describe("a nightly job", () => {
  test("that takes two hours raises nothing across a deploy, until a run takes three times that", function* (prometheus) {
    const app = make("report", counted((run) => Effect.sleep(run === 1 ? 2 * HOUR : 7 * HOUR)).task, NIGHTLY)
    const old = yield* prometheus.start(app)
    yield* Effect.all([prometheus.until(12 * 60), old.exit, prometheus.until(12 * 60 + 3), prometheus.start(app)])
    yield* prometheus.until(DAY + 11 * 60)
    yield* prometheus.expect([["Stuck", "report", DAY + 9 * 60 + 3, DAY + 10 * 60 - 1]])
  })

  test("that has failed is failing until the next night's success", function* (prometheus) {
    yield* prometheus.start(make("report", downBetween(0, DAY), NIGHTLY))
    yield* prometheus.until(DAY + 4 * 60)
    yield* prometheus.expect([["Failing", "report", 196, DAY + 184]])
  })
})

describe("missed matches", () => {
  test("a night that is lost in a downtime alerts, and a restart soon after does not end that", function* (prometheus) {
    yield* prometheus.until(4 * 60)
    const late = Cadence.cron("0 3 * * *", { timeZone: "UTC", skipIfLate: 30 * MINUTE })
    const first = yield* prometheus.start(make("night", Effect.void, late, { lastRunAt: -21 * HOUR }))
    yield* Effect.andThen(prometheus.until(4 * 60 + 10), first.exit)
    yield* prometheus.start(make("night", Effect.void, late))
    yield* prometheus.until(5 * 60)
    yield* prometheus.expect([["Missed", "night", 4 * 60, 5 * 60 - 1]])
  })

  test("one lost match of a cron for every minute raises nothing, and an hour of them does", function* (prometheus) {
    const everyMinute = Cadence.cron("* * * * *", { timeZone: "UTC" })
    const slowOnce = (millis) => counted((run) => (run === 3 ? Effect.sleep(millis) : Effect.void)).task
    const tasks = [
      make("minute", slowOnce(2.5 * MINUTE), everyMinute),
      make("hour", slowOnce(61.5 * MINUTE), everyMinute, { timeout: 2 * HOUR })
    ]
    yield* prometheus.start(Effect.all(tasks))
    yield* prometheus.until(80)
    const totals = ["minute", "hour"].map((name) => prometheus.latest("polling_missed_matches_total", name))
    const stretches = ["minute", "hour"].map((name) => prometheus.latest("polling_missed_stretch_seconds", name))
    assert.deepStrictEqual(
      [totals, stretches],
      [
        [1, 60],
        [60, 3600]
      ]
    )
    yield* prometheus.expect([["Missed", "hour", 65, 79]])
  })
})

describe("a group", () => {
  const tenants = Effect.fnUntraced(function* (name, options, tasks) {
    const group = yield* PollingGroup.make({ name, shutdown: Shutdown.interrupt, ...options })
    for (const [key, task] of tasks.entries()) yield* PollingGroup.add(group, key, task, { schedule: MINUTE })
    return group
  })

  test("is failing for one key among many, and not when its keys take turns to fail", function* (prometheus) {
    const inTurn = Array.from({ length: 12 }, (_, key) => downBetween(5 * key, 5 * key + 10))
    const { made } = yield* prometheus.start(
      Effect.all([tenants("one", {}, [Effect.void, downBetween(10), Effect.void]), tenants("turns", {}, inTurn)])
    )
    yield* Effect.all([prometheus.until(40), PollingGroup.remove(made[0], 1), prometheus.until(70)])
    yield* prometheus.expect([["Failing", "one", 26, 44]])
  })

  test("is overdue while a key waits for its turn, and is not absent when it is empty", function* (prometheus) {
    const slow = counted((run) => Effect.sleep(run === 1 ? 20 * MINUTE : 0)).task
    const { made } = yield* prometheus.start(
      Effect.all([tenants("full", { concurrency: 1 }, [slow, Effect.void]), tenants("empty", {}, [Effect.void])])
    )
    yield* Effect.all([prometheus.until(5), PollingGroup.remove(made[1], 0), prometheus.until(40)])
    yield* prometheus.expect([["Overdue", "full", 6, 19]])
  })
})

test("a value is unhealthy past its maxAge, and failing later", function* (prometheus) {
  yield* prometheus.start(
    PolledValue.make(downBetween(10, 40), { name: "flags", schedule: MINUTE, maxAge: 3 * MINUTE })
  )
  yield* prometheus.until(60)
  yield* prometheus.expect([
    ["Unhealthy", "flags", 17, 39],
    ["Failing", "flags", 26, 44]
  ])
})

describe("a thread", () => {
  const worker = bundledWorker("tasks")
  afterEach(() => void vi.useRealTimers())

  // The workers keep real time, and only the owner's wall clock hurries.
  const hurried = () => makePrometheus(Effect.sync(() => vi.setSystemTime(Date.now() + MINUTE)))

  const spawn = Effect.fnUntraced(function* (name, task, isReady, data = {}) {
    const workerData = { buffer: cellsOver().buffer, task, quiet: true, options: { schedule: "1 day" }, ...data }
    const thread = yield* PollingThread.make(worker, { name, data: workerData, shutdown: Shutdown.interrupt })
    yield* until(Effect.map(PollingThread.status(thread), isReady))
    return thread
  })

  const asleep = ({ runs, state }) => runs > 0 && state === "sleeping"

  const running = ({ state }) => state === "running"

  /** The thread makes two runs, so that its metrics know how long one takes, and the third does not end. */
  const gate = cellsOver()
  const hang = Effect.fnUntraced(function* (thread) {
    gate.add("gate", 2)
    yield* Effect.andThen(PollingThread.runAndWait(thread), PollingThread.runNow(thread))
    yield* until(() => gate.get("begun") === 3)
  })

  test(
    "is judged from its owner's side",
    function* (prometheus) {
      const { made } = yield* prometheus.start(
        Effect.all([
          spawn("down", "down", asleep),
          Effect.tap(spawn("hung", "gate", running, { buffer: gate.buffer }), hang),
          spawn("late", "count", asleep, { options: { schedule: "20 minutes" } }),
          spawn("gone", "count", asleep),
          spawn("done", "count", ({ state }) => state === "stopped", { variant: "recurs", times: 1, options: {} })
        ])
      )
      // Half a minute, so that the real time which the starts took decides nothing.
      vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + MINUTE / 2 })
      yield* Effect.all([prometheus.until(10), PollingThread.cancel(made[3]), prometheus.until(70)])
      yield* prometheus.expect([
        ["Failing", "down", 15, 69],
        ["Stuck", "hung", 62, 69],
        ["Overdue", "late", 25, 69],
        ["Absent", "gone", 20, 69]
      ])
    },
    hurried
  )
})

describe("a cluster's task", () => {
  const SLOW = { shardLockExpiration: MINUTE, shardLockRefreshInterval: 20_000, refreshAssignmentsInterval: 20_000 }

  const makeService = Effect.fnUntraced(function* (prometheus, app) {
    const database = yield* makeDatabase(SLOW)
    const join = Effect.gen(function* () {
      const { die, layer } = prometheus.target()
      const replica = yield* database.join(Layer.provide(app, layer))
      return Effect.all([replica.stop, die])
    })
    return { database, join }
  })

  test("raises nothing as it moves, and one alert that holds if it is failing", function* (prometheus) {
    const app = Layer.mergeAll(
      ClusterPolling.layer("well", Effect.void, { schedule: MINUTE }),
      ClusterPolling.layer("hourly", Effect.void, { schedule: HOUR }),
      ClusterPolling.layer("down", downBetween(0), { schedule: MINUTE })
    )
    const { join } = yield* makeService(prometheus, app)
    const leave = yield* join
    yield* Effect.all([prometheus.until(18), join, prometheus.until(20), leave, prometheus.until(46)])
    yield* prometheus.expect([["Failing", "down", 16, 45]])
  })

  test("is unhealthy while its replica cannot reach the database", function* (prometheus) {
    const { database, join } = yield* makeService(
      prometheus,
      ClusterPolling.layer("job", Effect.void, { schedule: MINUTE })
    )
    yield* Effect.all([join, prometheus.until(2)])
    database.load.away = true
    yield* prometheus.until(10)
    database.load.away = false
    yield* prometheus.expect([["Unhealthy", "job", 9, 9]])
  })

  test("raises nothing with no keys yet, and is failing while the Stream of its keys does", function* (prometheus) {
    const keyed = (name, keys) => ClusterPolling.layerKeyed(name, keys, () => Effect.void, { schedule: MINUTE })
    const list = Effect.as(downBetween(5, 30), ["a"])
    const app = Layer.mergeAll(
      keyed("empty", []),
      keyed("emptied", Stream.make(["a"], [])),
      keyed("tenants", Stream.fromEffectSchedule(list, Schedule.spaced(MINUTE)))
    )
    yield* Effect.andThen((yield* makeService(prometheus, app)).join, prometheus.until(40))
    yield* prometheus.expect([["Failing", "tenants", 21, 35]])
  })

  test("is absent while a replica is up and none has it", function* (prometheus) {
    const cluster = yield* makeCluster({ ...SLOW, availableShardGroups: ["default", "gpu"] })
    const app = ClusterPolling.layer("job", Effect.void, { schedule: MINUTE, shardGroup: "gpu" })
    yield* Effect.all([cluster.join(Layer.provide(app, prometheus.target().layer)), prometheus.until(12)])
    yield* prometheus.expect([["Absent", "job", 10, 11]])
  })
})
