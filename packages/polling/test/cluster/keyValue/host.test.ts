import { assert, describe, it } from "@effect/vitest"
import { Cause, Clock, Effect, Exit, Layer, Metric, Schedule, Scope } from "effect"
import { ShardingConfig, TestRunner } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { TestClock } from "effect/testing"
import { readFileSync } from "node:fs"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import { Cadence, type PollingError, Shutdown, TaskChecker } from "../../../src/index.ts"
import { type App, finish, makeCluster } from "../memory.ts"
import { counted, defectOf, pendingSleeps, shape, timeline, withLogs } from "../../support/index.ts"

const KEY = 'effect-polling:["job"]'
const MINUTE = 60_000
const HOUR = 60 * MINUTE

const until = (time: number) => Effect.flatMap(Clock.currentTimeMillis, (now) => TestClock.adjust(time - now))
const range = (length: number) => Array.from({ length }, (_, index) => index)
const InMemory = Layer.merge(TestRunner.layer, KeyValueStore.layerMemory)

/** Runs `before` on a replica until `stopAt`, and `after` on a new one from `startAt` to `end`. */
const redeploy = Effect.fnUntraced(function* (before: App, after: App, [stopAt, startAt, end]: Array<number>) {
  const cluster = yield* makeCluster()
  const old = yield* cluster.join(before)
  yield* until(stopAt)
  const closed = yield* finish(yield* old.leave)
  yield* until(startAt)
  yield* cluster.join(after)
  yield* until(end)
  return closed
})

/** The times at which runs began, across a deploy that may change the options. */
const startsAcross = Effect.fnUntraced(function* (before, after, times: Array<number>, body?) {
  const { starts, task } = counted(body)
  yield* redeploy(ClusterPolling.layer("job", task, before), ClusterPolling.layer("job", task, after), times)
  return starts
})

/** A first replica owns every shard. At `at` a far heavier one joins, and takes them all. */
const takeOver = Effect.fnUntraced(function* (app: (replica: string) => App, at: number) {
  const cluster = yield* makeCluster({ shardsPerGroup: 1, refreshAssignmentsInterval: 100 })
  yield* cluster.join(app("a:"), { runnerShardWeight: 0.01 })
  yield* until(at)
  yield* cluster.join(app("b:"), { runnerShardWeight: 10 })
  return cluster
})

describe("one replica at a time", () => {
  it.effect("polls on Effect's test runner", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      yield* Layer.build(Layer.provide(ClusterPolling.layer("job", task, { schedule: "1 minute" }), InMemory))
      yield* TestClock.adjust("2 minutes")
      assert.deepStrictEqual(starts, [0, MINUTE, 2 * MINUTE])
    })
  )

  it.effect("three replicas poll as often as one", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const cluster = yield* makeCluster()
      for (const _ of range(3)) yield* cluster.join(ClusterPolling.layer("job", task, { schedule: "1 minute" }))
      yield* TestClock.adjust("3 minutes")
      assert.deepStrictEqual(starts, [0, MINUTE, 2 * MINUTE, 3 * MINUTE])
    })
  )

  it.effect("a task that moves in mid-run finishes the run, does not repeat it, and keeps its rhythm", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      yield* takeOver((replica) => ClusterPolling.layer("job", run(8000, replica), { schedule: 20_000 }), 2000)
      yield* until(30_000)
      assert.deepStrictEqual(events, ["a:start@0", "a:end@8000", "b:start@28000"])
    })
  )

  it.effect("the next owner waits for a run of any length under Shutdown.wait", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      const options = { schedule: 5000, shutdown: Shutdown.wait }
      yield* takeOver((replica) => ClusterPolling.layer("job", run(90_000, replica), options), 2000)
      yield* until(100_000)
      assert.deepStrictEqual(events, ["a:start@0", "a:end@90000", "b:start@95000"])
    })
  )

  it.effect("a run that Shutdown.interrupt cuts is repeated at once", () =>
    Effect.gen(function* () {
      const options = { schedule: HOUR, shutdown: Shutdown.interrupt }
      const starts = yield* startsAcross(options, options, [1000, 2000, 3000], () => Effect.sleep(5000))
      assert.deepStrictEqual(starts, [0, 2000])
    })
  )

  it.effect("a deadline that a move misses is logged, and the next owner repeats the run", () =>
    withLogs(function* (logs) {
      const { events, run } = timeline()
      const options = { schedule: HOUR, shutdown: Shutdown.waitWithin(3000) }
      yield* takeOver((replica) => ClusterPolling.layer("job", run(9000, replica), options), 2000)
      yield* until(8000)
      assert.match(events.join(" "), /^a:start@0 a:interrupted@5\d00 b:start@\d+$/)
      assert.lengthOf(logs, 1)
      assert.include(logs[0].text, 'Polling task "job" did not stop within 3s')
    })
  )

  for (const [settings, deadline] of [
    [{}, 10_000],
    [{ shardLockExpiration: 2000, shardLockRefreshInterval: 500 }, 666]
  ] as const) {
    it.effect(`the default deadline lies inside the lock's life: ${deadline} ms`, () =>
      Effect.gen(function* () {
        const { events, run } = timeline()
        const cluster = yield* makeCluster(settings)
        const replica = yield* cluster.join(ClusterPolling.layer("job", run(HOUR), { schedule: HOUR }))
        assert.strictEqual(shape(yield* finish(yield* replica.leave)), "Die:CancelTimeout")
        assert.deepStrictEqual(events, ["start@0", `interrupted@${deadline}`])
      })
    )
  }

  for (const kind of ["layer", "layerKeyed"]) {
    it.effect(`${kind}: a shard that comes back waits for a run that has outlived its deadline`, () =>
      withLogs(function* () {
        const { starts, task } = counted((run) =>
          run === 1 ? Effect.uninterruptible(Effect.sleep(90_000)) : Effect.void
        )
        const cluster = yield* makeCluster()
        const options = { schedule: HOUR, shutdown: Shutdown.waitWithin(1000) }
        yield* cluster.join(
          kind === "layer"
            ? ClusterPolling.layer("job", task, options)
            : ClusterPolling.layerKeyed("job", ["a"], () => task, options)
        )
        cluster.health.locks = "down"
        yield* until(15_000)
        cluster.health.locks = "up"
        yield* until(100_000)
        assert.deepStrictEqual(starts, [0, 90_000])
      })
    )
  }

  it.effect("a run that closes its own layer does not deadlock", () =>
    Effect.gen(function* () {
      const { events, mark } = timeline()
      const services = yield* Layer.build(InMemory)
      const scope = yield* Scope.make()
      const task = Effect.sleep(1000).pipe(
        Effect.andThen(Scope.close(scope, Exit.void)),
        Effect.andThen(mark("closed"))
      )
      const app = ClusterPolling.layer("job", task, { schedule: 1000, shutdown: Shutdown.wait })
      yield* Effect.provideContext(Layer.buildWithScope(app, scope), services)
      yield* TestClock.adjust(5000)
      assert.deepStrictEqual(events, ["closed@1000"])
    })
  )

  it.effect("a replica that has left leaves no timer", () =>
    withLogs(function* () {
      const cluster = yield* makeCluster()
      const replica = yield* cluster.join(
        ClusterPolling.layerKeyed("job", range(5), () => Effect.void, { schedule: 500 })
      )
      cluster.health.store = "down"
      yield* until(2000)
      assert.strictEqual(shape(yield* finish(yield* replica.leave)), "Success")
      assert.strictEqual(yield* pendingSleeps, 0)
    })
  )
})

describe("the rhythm", () => {
  const same = (schedule, times: Array<number>, body?) => startsAcross({ schedule }, { schedule }, times, body)

  it.effect("survives a restart of every replica", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(yield* same(MINUTE, [10_000, 25_000, 2 * MINUTE]), [0, MINUTE, 2 * MINUTE])
    })
  )

  it.effect("an overdue task runs once", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(yield* same(MINUTE, [10_000, 610_000, 700_000]), [0, 610_000, 670_000])
    })
  )

  it.effect("a fixed rate keeps its ticks, across a stop in mid-run and an overdue run", () =>
    Effect.gen(function* () {
      const starts = yield* same(Cadence.fixedRate(MINUTE), [1000, 200_000, 5 * MINUTE], () => Effect.sleep(5000))
      assert.deepStrictEqual(starts, [0, 200_000, 4 * MINUTE, 5 * MINUTE])
    })
  )

  it.effect("a cron schedule keeps its times", () =>
    Effect.gen(function* () {
      const starts = yield* same(Schedule.cron("7,9 * * * *", "UTC"), [8 * MINUTE, 8.5 * MINUTE, 10 * MINUTE])
      assert.deepStrictEqual(starts, [0, 7 * MINUTE, 9 * MINUTE])
    })
  )

  it.effect("a backoff keeps its stored time, and then counts afresh", () =>
    withLogs(function* () {
      const schedule = Cadence.backoff(500, Schedule.exponential(10_000))
      const starts = yield* same(schedule, [35_000, 40_000, 85_000], () => Effect.fail("down"))
      assert.deepStrictEqual(starts, [0, 10_000, 30_000, 70_000, 80_000])
    })
  )

  it.effect("an interval that a run chose is kept, and `next` is never given a made-up result", () =>
    withLogs(function* (logs) {
      const seen = []
      const schedule = Cadence.selfUpdating({ initial: 1000, next: (result) => (seen.push(result), MINUTE) })
      assert.deepStrictEqual(yield* same(schedule, [5000, 6000, MINUTE], Effect.succeed), [0, MINUTE])
      assert.deepStrictEqual(seen, [1, 2])
      assert.deepStrictEqual(logs, [])
    })
  )

  it.effect("a jittered time is kept as it was drawn", () =>
    Effect.gen(function* () {
      const cluster = yield* makeCluster()
      const starts = new Map<number, number>()
      const task = (key: number) => Effect.map(Clock.currentTimeMillis, (now) => starts.set(key, now))
      const app = ClusterPolling.layerKeyed("job", range(30), task, {
        schedule: Schedule.jittered(Schedule.spaced(MINUTE))
      })
      yield* finish(yield* (yield* cluster.join(app)).leave)
      const stored = range(30).map((key) => JSON.parse(cluster.records.get(`effect-polling:["job",${key}]`)).nextRunAt)
      yield* cluster.join(app)
      yield* until(1.3 * MINUTE)
      for (const key of range(30)) assert.closeTo(starts.get(key), stored[key], 1)
    })
  )

  for (const [kind, make] of Object.entries({
    "a duration": (millis: number) => millis,
    fixedDelay: Cadence.fixedDelay,
    fixedRate: Cadence.fixedRate,
    "Schedule.spaced": Schedule.spaced,
    "Schedule.fixed": Schedule.fixed,
    "the base of a backoff": (millis: number) => Cadence.backoff(millis, Schedule.exponential(1000))
  })) {
    it.effect(`a deploy that shortens ${kind} is not held back`, () =>
      Effect.gen(function* () {
        const starts = yield* startsAcross({ schedule: make(HOUR) }, { schedule: make(MINUTE) }, [
          1000,
          9000,
          2 * MINUTE
        ])
        assert.deepStrictEqual(starts, [0, MINUTE, 2 * MINUTE])
      })
    )
  }

  it.effect("a deploy that shortens a jittered interval is not held back", () =>
    Effect.gen(function* () {
      const every = (millis: number) => ({ schedule: Schedule.jittered(Schedule.spaced(millis)) })
      assert.deepStrictEqual(yield* startsAcross(every(HOUR), every(MINUTE), [1000, 9000, 80_000]), [0, 72_000])
    })
  )

  it.effect("a deploy that lengthens the interval counts it from the last run", () =>
    Effect.gen(function* () {
      const starts = yield* startsAcross({ schedule: MINUTE }, { schedule: 3 * MINUTE }, [1000, 9000, 5 * MINUTE])
      assert.deepStrictEqual(starts, [0, 3 * MINUTE])
    })
  )

  it.effect("an infinite interval runs once in the whole cluster", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(yield* same(Infinity, [1000, 2000, MINUTE]), [0])
    })
  )

  it.effect("an infinite interval does not hold back the schedule of a later deploy", () =>
    Effect.gen(function* () {
      const after = { schedule: Schedule.exponential(MINUTE) }
      assert.deepStrictEqual(yield* startsAcross({ schedule: Infinity }, after, [1000, 2000, MINUTE]), [0, MINUTE])
    })
  )

  it.effect("a schedule that has ended stays ended until the task moves, and then starts over", () =>
    Effect.gen(function* () {
      const schedule = Cadence.until(1000, (run: number) => run % 2 === 0)
      assert.deepStrictEqual(yield* same(schedule, [30_000, 40_000, 90_000], Effect.succeed), [0, 1000, 40_000, 41_000])
    })
  )

  it.effect("initialDelay holds back the first run ever, and counts on across a restart", () =>
    Effect.gen(function* () {
      const options = { schedule: 10_000, initialDelay: MINUTE }
      assert.deepStrictEqual(yield* startsAcross(options, options, [40_000, 50_000, 70_000]), [MINUTE, 70_000])
    })
  )

  it.effect("initialDelay does not apply again once the task has run", () =>
    Effect.gen(function* () {
      const options = { schedule: 10_000, initialDelay: Effect.succeed(30_000) }
      assert.deepStrictEqual(yield* startsAcross(options, options, [31_000, 32_000, 45_000]), [30_000, 40_000])
    })
  )

  it.effect("a stop that interrupts a slow `next` still stores its answer", () =>
    Effect.gen(function* () {
      const schedule = Cadence.dynamic({ initial: 1000, next: Effect.as(Effect.sleep(500), MINUTE) })
      assert.deepStrictEqual(yield* same(schedule, [100, 5000, MINUTE]), [0, MINUTE])
    })
  )

  it.effect("a `next` that hangs holds a hand-over for a second, and the last delay is stored", () =>
    Effect.gen(function* () {
      let asked = 0
      const next = Effect.suspend(() => (asked++ === 0 ? Effect.succeed(MINUTE) : Effect.never))
      const starts = yield* same(Cadence.dynamic({ initial: 1000, next }), [61_000, 62_200, 2 * MINUTE])
      assert.deepStrictEqual(starts, [0, MINUTE, 2 * MINUTE])
    })
  )

  it.effect("a run that ends early at the stop signal is made again", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(yield* same(MINUTE, [1000, 2000, 62_000], () => TaskChecker.awaitStop), [0, 2000])
    })
  )
})

describe("the record", () => {
  const withRecord = Effect.fnUntraced(function* (text: string, schedule) {
    const { starts, task } = counted()
    const cluster = yield* makeCluster()
    cluster.records.set(KEY, text)
    yield* cluster.join(ClusterPolling.layer("job", task, { schedule }))
    return { starts, cluster }
  })

  it.effect("the sample of version 1 is read, and is what is written beside the fields that came later", () =>
    Effect.gen(function* () {
      const sample = readFileSync(new URL("../../samples/cluster-record-v1.json", import.meta.url), "utf8").trim()
      const endedAt = Date.UTC(2026, 0, 1)
      yield* TestClock.setTime(endedAt + MINUTE)
      const { starts, cluster } = yield* withRecord(sample, "5 minutes")
      yield* until(endedAt + 5 * MINUTE)
      assert.deepStrictEqual(starts, [endedAt + 5 * MINUTE])
      const moved = sample.replace(/\d{13}/g, (time) => `${Number(time) + 5 * MINUTE}`)
      const { progress: _, schedule: __, ...written } = JSON.parse(cluster.records.get(KEY))
      assert.deepStrictEqual([[...cluster.records.keys()], JSON.stringify(written)], [[KEY], moved])
    })
  )

  it.effect("one that does not name its schedule keeps its time once under a longer interval, unless it has none", () =>
    Effect.gen(function* () {
      for (const [nextRunAt, schedule, due] of [
        [MINUTE, HOUR, MINUTE],
        [null, Schedule.exponential(HOUR), 0]
      ] as const) {
        yield* TestClock.setTime(0)
        const record = { version: 1, nextRunAt, lastRun: { endedAt: 0, succeeded: true } }
        const { starts } = yield* withRecord(JSON.stringify(record), schedule)
        yield* until(2 * MINUTE)
        assert.deepStrictEqual(starts, [due])
      }
    })
  )

  for (const [text, problem] of [
    ["", "is unreadable"],
    ["{not json", "is unreadable"],
    ["null", "is unreadable"],
    ['{"version":1,"nextRunAt":"soon","lastRun":null}', "is unreadable"],
    ['{"version":1,"nextRunAt":1e999,"lastRun":null}', "is unreadable"],
    ['{"version":2,"nextRunAt":9999999,"lastRun":null}', "is of a newer version"]
  ]) {
    it.effect(`${JSON.stringify(text)} gives one warning that names the key, and polling goes on`, () =>
      withLogs(function* (logs) {
        const { starts, cluster } = yield* withRecord(text, MINUTE)
        yield* until(MINUTE)
        assert.deepStrictEqual(starts, [0, MINUTE])
        assert.deepStrictEqual(
          logs.map((log) => log.level),
          ["Warn"]
        )
        assert.include(logs[0].text, `${KEY} ${problem}`)
        if (problem === "is of a newer version") assert.strictEqual(cluster.records.get(KEY), text)
        else assert.strictEqual(JSON.parse(cluster.records.get(KEY)).version, 1)
      })
    )
  }

  it.effect("one from a clock that is far ahead holds the task for one delay at most", () =>
    Effect.gen(function* () {
      const record = { version: 1, nextRunAt: 1e12 + MINUTE, lastRun: { endedAt: 1e12, succeeded: true } }
      const { starts } = yield* withRecord(JSON.stringify(record), Schedule.exponential(HOUR))
      yield* until(MINUTE)
      assert.deepStrictEqual(starts, [MINUTE])
    })
  )
})

describe("a store that is away", () => {
  for (const state of ["down", "hung"] as const) {
    it.effect(`${state} at the start: the task warns, waits, and keeps its rhythm`, () =>
      withLogs(function* (logs) {
        const { starts, task } = counted()
        const cluster = yield* makeCluster()
        const app = ClusterPolling.layer("job", task, { schedule: MINUTE })
        yield* finish(yield* (yield* cluster.join(app)).leave)
        cluster.health.store = state
        yield* cluster.join(app)
        yield* until(25_000)
        cluster.health.store = "up"
        yield* until(MINUTE)
        assert.deepStrictEqual(starts, [0, MINUTE])
        assert.isAtMost(logs.length, 3)
        assert.deepInclude(logs[0], { level: "Warn" })
        assert.include(logs[0].text, `Could not read polling record ${KEY}`)
      })
    )

    it.effect(`${state} later: runs go on, and the newest record is stored when it is back`, () =>
      withLogs(function* (logs) {
        const { starts, task } = counted()
        const cluster = yield* makeCluster()
        yield* cluster.join(ClusterPolling.layer("job", task, { schedule: 20_000 }))
        cluster.health.store = state
        yield* until(41_000)
        cluster.health.store = "up"
        yield* until(55_000)
        assert.deepStrictEqual(starts, [0, 20_000, 40_000])
        assert.strictEqual(JSON.parse(cluster.records.get(KEY)).nextRunAt, MINUTE)
        assert.include(logs[0].text, `Could not write polling record ${KEY}`)
      })
    )

    it.effect(`${state} at the stop: the replica leaves within ${state === "down" ? "no time" : "5 seconds"}`, () =>
      withLogs(function* () {
        const cluster = yield* makeCluster()
        const app = ClusterPolling.layerKeyed("job", range(20), () => Effect.void, { schedule: 1000 })
        const replica = yield* cluster.join(app)
        cluster.health.store = state
        yield* until(1000)
        assert.strictEqual(shape(yield* finish(yield* replica.leave)), "Success")
        assert.closeTo(yield* Clock.currentTimeMillis, state === "down" ? 1000 : 6000, 100)
      })
    )
  }

  it.effect("a record that can never be read holds the task for one interval", () =>
    withLogs(function* () {
      const { starts, task } = counted()
      const cluster = yield* makeCluster()
      cluster.health.store = "down"
      yield* cluster.join(ClusterPolling.layer("job", task, { schedule: MINUTE }))
      yield* until(2 * MINUTE)
      assert.deepStrictEqual(starts, [MINUTE, 2 * MINUTE])
    })
  )

  it.effect("an outage that takes the lock and the last write does not repeat the run on the same replica", () =>
    withLogs(function* () {
      const { starts, task } = counted(() => Effect.sleep(2000))
      const cluster = yield* makeCluster()
      yield* cluster.join(ClusterPolling.layer("job", task, { schedule: MINUTE }))
      Object.assign(cluster.health, { store: "down", locks: "down" })
      yield* until(25_000)
      Object.assign(cluster.health, { store: "up", locks: "up" })
      yield* until(70_000)
      assert.deepStrictEqual(starts, [0, 62_000])
      assert.strictEqual(cluster.load.reads, 2)
    })
  )

  it.effect("a slow write is awaited before the shard is let go", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      const cluster = yield* takeOver((at) => ClusterPolling.layer("job", run(4000, at), { schedule: 20_000 }), 2000)
      cluster.health.latency = 3000
      yield* until(5000)
      cluster.health.latency = 0
      yield* until(25_000)
      assert.deepStrictEqual(events, ["a:start@0", "a:end@4000", "b:start@24000"])
    })
  )
})

describe("what is refused when the layer is built", () => {
  /** On a replica that is no runner, and so never owns a task. */
  const refusal = (app: App) =>
    Effect.flatMap(makeCluster({ assignedShardGroups: [] }), (cluster) => defectOf(cluster.join(app)))
  const single = (options) => ClusterPolling.layer("job", Effect.void, { schedule: 1000, ...options })
  const keyed = (keys, task: unknown = () => Effect.void, options = {}) =>
    ClusterPolling.layerKeyed("job", keys, task as never, { schedule: 1000, ...options })

  for (const [what, app, message] of [
    ["Shutdown.signal", single({ shutdown: Shutdown.signal }), /Invalid shutdown.*Shutdown.waitWithin.*does not wait/],
    ["Shutdown.trackWithin", single({ shutdown: Shutdown.trackWithin(5) }), /Invalid shutdown.*does not wait/],
    ["a bad deadline", single({ shutdown: Shutdown.waitWithin(-1) }), /Invalid shutdown deadline/],
    ["a bad interval", single({ schedule: "30s" }), /Invalid schedule: "30s".*"30 seconds"/],
    ["a bad interval in a cadence", single({ schedule: Cadence.fixedRate(NaN) }), /Invalid fixedRate/],
    ["a bad timeout", single({ timeout: -1 }), /Invalid timeout/],
    ["a bad initialDelay", single({ initialDelay: Cadence.spread(-1) }), /Invalid spread/],
    ["a name that is no string", ClusterPolling.layer(7 as never, Effect.void, { schedule: 1 }), /Invalid name/],
    ["a task that is no Effect", keyed(["a"], () => Promise.resolve()), /Invalid task.*an Effect/],
    ["an Effect in place of a function", keyed(["a"], Effect.void), /Invalid task.*a function/],
    ["a string in place of keys", keyed("abc"), /Invalid keys/],
    ["a key that is an object", keyed([{}]), /Invalid key:/],
    ["a key that is NaN", keyed([NaN]), /Invalid key:/],
    ["a concurrency of zero", keyed(["a"], undefined, { concurrency: 0 }), /Invalid concurrency/],
    [
      "a shard group that is not available",
      Layer.provide(single({ shardGroup: "gpu" }), ShardingConfig.layerDefaults),
      /Invalid shardGroup: "gpu".*\["default"\]/
    ],
    ["two tasks with one name", Layer.merge(single({}), single({})), /Two cluster polling tasks are named "job"/],
    ["a keyed task with another's name", Layer.merge(single({}), keyed(["a"])), /Two cluster polling tasks/]
  ] as const) {
    it.effect(what, () => Effect.map(refusal(app), (defect) => assert.match(defect.message, message)))
  }

  it.effect("a name is free again once its layer has closed", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const app = ClusterPolling.layer("job", task, { schedule: MINUTE })
      yield* Effect.scoped(Effect.andThen(Layer.build(Layer.fresh(app)), TestClock.adjust(1000)))
      yield* Layer.build(Layer.fresh(app))
      yield* until(MINUTE)
      assert.deepStrictEqual(starts, [0, MINUTE])
    }).pipe(Effect.provide(InMemory))
  )
})

describe("keys", () => {
  it.effect(
    "1,000 keys spread over the runners, spread again at a join and a leave, and none misses a beat",
    () =>
      Effect.gen(function* () {
        const keys = range(1000).map((index) => `tenant-${index}`)
        const runs = new Map(keys.map((key) => [key, [] as Array<[string, number]>]))
        const app = (replica: string) =>
          ClusterPolling.layerKeyed(
            "job",
            keys,
            (key) => Effect.map(Clock.currentTimeMillis, (now) => runs.get(key).push([replica, now])),
            { schedule: 30_000 }
          )
        const shares = () => Object.groupBy(runs.values(), (each) => each.at(-1)[0])
        const assertSpread = (replicas: Array<string>) => {
          assert.sameMembers(Object.keys(shares()), replicas)
          for (const share of Object.values(shares())) assert.closeTo(share.length * replicas.length, 1000, 250)
        }
        const cluster = yield* makeCluster({ shardsPerGroup: 300 })
        const first = yield* cluster.join(app("a"))
        yield* cluster.join(app("b"))
        yield* until(31_000)
        assertSpread(["a", "b"])
        yield* cluster.join(app("c"))
        yield* until(61_000)
        assertSpread(["a", "b", "c"])
        yield* finish(yield* first.leave)
        yield* until(91_000)
        assertSpread(["b", "c"])
        for (const each of runs.values())
          assert.deepStrictEqual(
            each.map(([, at]) => at),
            [0, 30_000, 60_000, 90_000]
          )
        assert.strictEqual(cluster.load.writes, 4000)
      }),
    { tags: ["slow"] }
  )

  it.effect("1,000 runs in flight stop under one deadline, and one error names the late keys", () =>
    Effect.gen(function* () {
      const cluster = yield* makeCluster({ shardsPerGroup: 300 })
      const task = (key: number) => Effect.sleep(key % 500 === 7 ? HOUR : 2000)
      const options = { schedule: HOUR, shutdown: Shutdown.waitWithin(3000) }
      const replica = yield* cluster.join(ClusterPolling.layerKeyed("job", range(1000), task, options))
      yield* until(1000)
      const leaving = yield* replica.leave
      yield* until(3000)
      assert.strictEqual(cluster.records.size, 998)
      const closed = yield* finish(leaving)
      assert.closeTo(yield* Clock.currentTimeMillis, 4000, 500)
      assert(Exit.isFailure(closed))
      assert.strictEqual(shape(closed), "Die:CancelTimeout")
      assert.sameMembers([...(Cause.squash(closed.cause) as PollingError.CancelTimeout).keys], [7, 507])
    })
  )

  it.effect("replicas with different lists agree on each key's owner", () =>
    Effect.gen(function* () {
      const runs = new Map<number, number>()
      const task = (key: number) => Effect.sync(() => runs.set(key, (runs.get(key) ?? 0) + 1))
      const cluster = yield* makeCluster()
      yield* cluster.join(ClusterPolling.layerKeyed("job", range(200), task, { schedule: 30_000 }))
      yield* cluster.join(ClusterPolling.layerKeyed("job", range(300).toReversed(), task, { schedule: 30_000 }))
      yield* until(MINUTE)
      for (const key of range(200)) assert.strictEqual(runs.get(key), 3)
    })
  )

  it.effect("names and keys with any characters stay distinct", () =>
    Effect.gen(function* () {
      const long = "x".repeat(5000)
      const texts = [
        "",
        "a",
        "a/b",
        "b",
        'a","b',
        "a:b",
        "\0",
        "\ud800",
        "\ud801",
        "é",
        "e\u0301",
        "1",
        long,
        `${long}y`
      ]
      const keys = [...texts, 1]
      let runs = 0
      const task = Effect.sync(() => runs++)
      const cluster = yield* makeCluster()
      const layers = texts.map((name) => ClusterPolling.layerKeyed(name, keys, () => task, { schedule: HOUR }))
      yield* cluster.join(Layer.mergeAll(ClusterPolling.layer('["a","b"]', task, { schedule: HOUR }), ...layers))
      yield* until(15_000)
      assert.strictEqual(runs, texts.length * keys.length + 1)
      assert.strictEqual(cluster.records.size, runs)
      for (const key of cluster.records.keys()) assert(key.length < 600 && key.isWellFormed() && !key.includes("\0"))
    })
  )

  it.effect("a key that is listed twice runs once, and an iterator serves every build", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const app = ClusterPolling.layerKeyed("job", ["a", "a"].values(), () => task, { schedule: MINUTE })
      yield* redeploy(app, app, [1000, 2000, MINUTE])
      assert.deepStrictEqual(starts, [0, MINUTE])
    })
  )

  it.effect("concurrency bounds the runs in flight across shards", () =>
    Effect.gen(function* () {
      const { starts, task } = counted(() => Effect.sleep(1000))
      const cluster = yield* makeCluster()
      yield* cluster.join(ClusterPolling.layerKeyed("job", range(5), () => task, { schedule: HOUR, concurrency: 2 }))
      yield* until(5000)
      assert.deepStrictEqual(starts, [0, 0, 1000, 1000, 2000])
    })
  )

  it.effect("many keys ask the store four at a time", () =>
    Effect.gen(function* () {
      const cluster = yield* makeCluster()
      cluster.health.latency = 10
      yield* cluster.join(ClusterPolling.layerKeyed("job", range(100), () => Effect.void, { schedule: HOUR }))
      yield* until(1000)
      assert.deepStrictEqual(cluster.load, { now: 0, most: 4, reads: 100, writes: 100 })
    })
  )

  it.effect("a shard's keys start as their records come in, not all at once", () =>
    Effect.gen(function* () {
      let setUp = 0
      const schedule = Schedule.fromStep(Effect.suspend(() => (setUp++, Schedule.toStep(Schedule.spaced(HOUR)))))
      const cluster = yield* makeCluster({ shardsPerGroup: 1 })
      cluster.health.latency = 100
      yield* cluster.join(ClusterPolling.layerKeyed("job", range(100), () => Effect.void, { schedule }))
      yield* until(1000)
      assert.isBelow(setUp, 15)
      yield* until(11_000)
      assert.strictEqual(cluster.records.size, 100)
    })
  )

  it.effect("a store that gives no records holds a shard's keys once, not once for each", () =>
    withLogs(function* () {
      const { starts, task } = counted()
      const cluster = yield* makeCluster({ shardsPerGroup: 1 })
      cluster.health.store = "hung"
      yield* cluster.join(ClusterPolling.layerKeyed("job", range(50), () => task, { schedule: MINUTE }))
      yield* until(MINUTE + 5000)
      assert.lengthOf(starts, 50)
    })
  )

  it.effect("logs carry the name and the key, and metrics the name alone", () =>
    withLogs(function* (logs) {
      const cluster = yield* makeCluster()
      yield* cluster.join(ClusterPolling.layerKeyed("tenants", ["acme", "globex"], Effect.log, { schedule: HOUR }))
      yield* until(1000)
      assert.sameDeepMembers(
        logs.map((log) => Object.values(log.annotations)),
        [
          ["tenants", "acme"],
          ["tenants", "globex"]
        ]
      )
      const labels = JSON.stringify((yield* Metric.snapshot).map((metric) => metric.attributes))
      assert.include(labels, "tenants")
      assert.notInclude(labels, "acme")
    }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()))
  )

  it.effect("shardGroup keeps a task to the runners of that group", () =>
    Effect.gen(function* () {
      const { events, mark } = timeline()
      const app = (at: string) => ClusterPolling.layer("job", mark(at), { schedule: HOUR, shardGroup: "gpu" })
      const cluster = yield* makeCluster({ availableShardGroups: ["default", "gpu"] })
      yield* cluster.join(app("plain"))
      yield* until(10_000)
      yield* cluster.join(app("gpu"), { assignedShardGroups: ["gpu"] })
      yield* until(20_000)
      assert.deepStrictEqual(events, ["gpu@10000"])
    })
  )
})
