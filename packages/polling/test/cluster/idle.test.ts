// `PollingRegistry.awaitIdle` for a cluster's tasks.
import { SqliteClient } from "@effect/sql-sqlite-node"
import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Fiber, Layer, Queue, Stream, SubscriptionRef } from "effect"
import { TestRunner } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Cadence, PollingRegistry, Shutdown, TaskChecker } from "../../src/index.ts"
import { counted, defectOf, owned, shape, timed, withLogs } from "../support/index.ts"
import { finish, makeCluster } from "./memory.ts"
import { makeService } from "./service.ts"
import { HOUR, MINUTE, range, until } from "./sqlite.ts"

const { awaitIdle, inspect, pause, runFor, runNow } = PollingRegistry

const test = (name: string, body) =>
  it.effect(name, () => withLogs(body).pipe(Effect.scoped, Effect.provide(PollingRegistry.layer)))

/** Far longer than any replica takes to hear of a command, so the number of runs that a wait has lasted is plain. */
const RUN = 10_000
const slow = Effect.sleep(RUN)
const hourly = { schedule: HOUR, shutdown: Shutdown.interrupt }

/** How many runs long the wait that begins now is. `meanwhile` follows a second after the call. */
const lengthOf = Effect.fnUntraced(function* (wait, meanwhile: Effect.Effect<unknown, unknown> = Effect.void) {
  const from = yield* Clock.currentTimeMillis
  const waiting = yield* timed(wait)
  yield* Effect.andThen(TestClock.adjust(1000), meanwhile)
  const { at, exit } = yield* finish(waiting)
  assert.strictEqual(shape(exit), "Success")
  return Math.round((at - from) / RUN)
})

for (const where of ["its own replica", "another process"]) {
  describe(`on layerSql, from ${where}`, () => {
    const serve = Effect.fnUntraced(function* (app) {
      const { start, web } = yield* makeService()
      const replica = yield* start(app)
      return where === "another process" ? web : replica.use
    })

    test("it waits for the first run, returns at once for a task that sleeps, and knows no other", function* () {
      const use = yield* serve(ClusterPolling.layer("job", slow, hourly))
      assert.deepStrictEqual([yield* lengthOf(use(awaitIdle("job"))), yield* lengthOf(use(awaitIdle("job")))], [1, 0])
      for (const wait of [awaitIdle("other"), awaitIdle("job", "key")]) {
        assert.strictEqual(shape(yield* Effect.exit(use(wait))), "Fail:UnknownTask")
      }
    })

    test("it waits for a run that was asked for, whose failure is then stored, and not for its retry", function* () {
      const { task } = counted((run) => Effect.andThen(slow, run === 1 ? Effect.void : Effect.fail("down")))
      const schedule = Cadence.backoff(HOUR, { initial: 100, max: 100 })
      const use = yield* serve(ClusterPolling.layer("job", task, { ...hourly, schedule }))
      const outcome = Effect.map(inspect("job"), ({ lastRun }) => assert.strictEqual(lastRun?.outcome, "failure"))
      assert.strictEqual(yield* lengthOf(use(Effect.all([runNow("job"), awaitIdle("job"), outcome]))), 2)
    })

    test("it follows a drain to its end, and ends though the task never rests", function* () {
      const { task } = counted((run) => Effect.as(slow, run < 3))
      const use = yield* serve(
        ClusterPolling.layer("job", task, { ...hourly, schedule: Cadence.drain(0, (more) => more) })
      )
      assert.deepStrictEqual([yield* lengthOf(use(awaitIdle("job"))), yield* lengthOf(use(awaitIdle("job")))], [3, 1])
    })

    test("it waits for the reruns that were asked for before the call", function* () {
      const use = yield* serve(ClusterPolling.layer("job", slow, hourly))
      yield* use(Effect.all([runFor("job", 1), runFor("job", 2)]))
      assert.strictEqual(yield* lengthOf(use(awaitIdle("job")), use(runFor("job", 3))), 3)
    })

    for (const [size, key] of [[1], [1, 0], [150], [150, 0]]) {
      test(`after a pause of ${key === 0 ? "one" : "all"} of ${size} keys, no run is in flight or begins`, function* () {
        let [begun, inFlight] = [0, 0]
        const watched = Effect.sync(() => (begun++, inFlight++)).pipe(
          Effect.andThen(Effect.sleep(30)),
          Effect.ensuring(Effect.sync(() => inFlight--))
        )
        // Runs are short and begin between two of the replica's polls, so a row often shows none.
        const layer = ClusterPolling.layerKeyed("job", range(size), (each) => (each === 0 ? watched : Effect.void), {
          ...hourly,
          schedule: 200
        })
        const use = yield* serve(layer)
        yield* until(1100)
        const waiting = yield* Effect.forkChild(
          use(Effect.all([pause("job", key), awaitIdle("job", key), Effect.sync(() => [begun, inFlight])]))
        )
        yield* until(4000)
        assert.deepStrictEqual((yield* Fiber.join(waiting))[2], [begun, 0])
      })
    }

    test("it is for one key or for all, also those that wait for their turn, and not for one that has gone", function* () {
      const keys = yield* SubscriptionRef.make([1, 2, 3, 4])
      const options = { ...hourly, concurrency: 1 }
      const use = yield* serve(ClusterPolling.layerKeyed("job", SubscriptionRef.changes(keys), () => slow, options))
      assert.strictEqual(yield* lengthOf(use(awaitIdle("job"))), 4)
      yield* use(Effect.all([runNow("job", 1), TestClock.adjust(1000), runNow("job", 2), runNow("job", 3)]))
      assert.strictEqual(yield* lengthOf(use(awaitIdle("job", "1"))), 1)
      yield* use(runNow("job", 4))
      assert.strictEqual(yield* lengthOf(use(awaitIdle("job")), SubscriptionRef.set(keys, [1, 2, 3])), 2)
      assert.strictEqual(yield* lengthOf(use(awaitIdle("job", 4))), 0)
    })
  })
}

describe("on layerSql", () => {
  test("it waits for a due task that no replica has, and for a run that a stop has cut short", function* () {
    const { start, web } = yield* makeService()
    const app = ClusterPolling.layer("job", slow, hourly)
    const first = yield* start(app)
    yield* until(2 * RUN)
    yield* web(runNow("job"))
    const deploy = Effect.all([first.stop, TestClock.adjust(RUN), start(app)])
    assert.strictEqual(yield* lengthOf(web(awaitIdle("job")), deploy), 2)
  })

  test("a replica that joins takes no task from one that waits for it, so the run is made once", function* () {
    const { start } = yield* makeService()
    const { starts, task } = counted(() => slow)
    const app = ClusterPolling.layerKeyed("job", range(20), () => task, hourly)
    const first = yield* start(app)
    const second = Effect.flatMap(start(app), ({ use }) => Effect.forkChild(use(awaitIdle())))
    assert.deepStrictEqual([yield* lengthOf(first.use(awaitIdle()), second), starts.length], [1, 20])
  })

  test("a new key that only this replica lists runs at once, whatever its shard", function* () {
    const { start } = yield* makeService({})
    const keys = yield* SubscriptionRef.make<Array<number>>([])
    const { starts, task } = counted()
    yield* start(ClusterPolling.layerKeyed("job", [], () => task, hourly))
    const { use } = yield* start(ClusterPolling.layerKeyed("job", SubscriptionRef.changes(keys), () => task, hourly))
    yield* until(MINUTE)
    yield* Effect.all([SubscriptionRef.set(keys, range(20)), TestClock.adjust(1), use(awaitIdle("job"))])
    assert.lengthOf(starts, 20)
  })

  test("it does not wait for a key whose row is not usable, and is refused in a transaction", function* () {
    const { db, start } = yield* makeService()
    const entry = (key: number) => ({ task: Effect.void, schedule: key === 1 ? -1 : HOUR })
    const { use } = yield* start(ClusterPolling.layerKeyedBy("job", [1, 2], (key) => key, entry))
    assert.strictEqual(yield* lengthOf(use(awaitIdle())), 0)
    assert.include((yield* defectOf(use(db.sql.withTransaction(awaitIdle())))).message, "after the commit")
  })
})

const setUps = {
  layerSql: () =>
    Layer.provide(ClusterPolling.layerSql({ service: "test" }), SqliteClient.layer({ filename: ":memory:" })),
  "your own Sharding": () => Layer.merge(TestRunner.layer, KeyValueStore.layerMemory)
}
const realWork = Effect.promise(() => new Promise((resolve) => setTimeout(resolve, 20)))

for (const [name, setUp] of Object.entries(setUps)) {
  describe(`on ${name}`, () => {
    test("it needs no timer, so a test can wait for real work with the clock held still", function* () {
      let done = 0
      const task = Effect.map(realWork, () => done++)
      const keys = Stream.fromEffect(Effect.as(realWork, range(120)))
      yield* Layer.build(
        Layer.provide(
          ClusterPolling.layerKeyed("job", keys, () => task, hourly),
          setUp()
        )
      )
      yield* awaitIdle()
      assert.deepStrictEqual([done, (yield* inspect("job")).runs], [120, 120])
      yield* Effect.andThen(TestClock.adjust(HOUR), awaitIdle("job"))
      assert.deepStrictEqual([done, (yield* inspect("job")).runs], [240, 240])
    })

    test("it waits for a push, and in a run for the others and not for the caller's own task", function* () {
      const pushes = yield* Queue.unbounded<void>()
      const ends: Array<number> = []
      const note = Effect.map(Clock.currentTimeMillis, (now) => ends.push(now))
      const run = (key: string) => (key === "own" ? Effect.andThen(awaitIdle("job"), note) : slow)
      const options = { ...hourly, wakeOn: Stream.fromQueue(pushes) }
      yield* Layer.build(Layer.provide(ClusterPolling.layerKeyed("job", ["own", "other"], run, options), setUp()))
      yield* Effect.all([TestClock.adjust(1000), Queue.offer(pushes, undefined), TestClock.adjust(0)])
      assert.strictEqual(yield* lengthOf(awaitIdle("job", "other")), 2)
      assert.strictEqual(Math.round(ends[0] / RUN), 1)
    })

    test("it ends when the layer closes, also one that has had no list of keys", function* () {
      const layer = Layer.provide(
        ClusterPolling.layerKeyed("job", Stream.never, () => slow, hourly),
        setUp()
      )
      const { close } = yield* owned(Layer.build(layer))
      assert.strictEqual(
        yield* lengthOf(awaitIdle(), Effect.andThen(TestClock.adjust(RUN), Effect.forkChild(close))),
        1
      )
    })
  })
}

describe("on your own Sharding, with several replicas", () => {
  const withRegistry = Effect.fnUntraced(function* (join) {
    const registry = yield* Layer.build(Layer.fresh(PollingRegistry.layer))
    const replica = yield* Effect.provideContext(join, registry)
    return { ...replica, use: (effect) => Effect.provideContext(effect, registry) }
  })

  test("it waits for a task that is yet to start under a new schedule, which may make it due", function* () {
    const cluster = yield* makeCluster()
    const { starts, task } = counted(() => slow)
    const old = yield* cluster.join(ClusterPolling.layer("job", task, hourly))
    yield* Effect.andThen(until(2 * MINUTE), Effect.flatMap(old.leave, finish))
    cluster.health.locks = "down"
    const { use } = yield* withRegistry(
      cluster.join(ClusterPolling.layer("job", task, { ...hourly, schedule: MINUTE }))
    )
    const mend = Effect.sync(() => (cluster.health.locks = "up"))
    assert.isAbove(yield* lengthOf(use(awaitIdle()), mend), 0)
    assert.lengthOf(starts, 2)
  })

  test("it waits for the runs and backlogs of another replica, and knows no other key", function* () {
    const cluster = yield* makeCluster({ refreshAssignmentsInterval: 100 })
    const pages = new Map<number, number>()
    const page = (key: number) => Effect.map(slow, () => pages.set(key, (pages.get(key) ?? 0) + 1).get(key)! < 3)
    const schedule = Cadence.drain(Cadence.cron("1 * * * *", { timeZone: "UTC" }), (more: boolean) => more)
    const app = ClusterPolling.layerKeyed("job", range(10), page, { ...hourly, schedule })
    yield* withRegistry(cluster.join(app))
    const { use } = yield* withRegistry(cluster.join(app, { runnerShardWeight: 0.01 }))
    assert.strictEqual(yield* lengthOf(use(awaitIdle())), 0)
    yield* until(MINUTE + 1000)
    assert.deepStrictEqual([yield* lengthOf(use(awaitIdle("job", "3"))), (yield* use(inspect("job"))).runs], [3, 0])
    assert.strictEqual(shape(yield* Effect.exit(use(awaitIdle("job", 10)))), "Fail:UnknownTask")
  })
})

for (const [name, make] of Object.entries({
  layerSql: Effect.map(
    makeService(),
    ({ start }) =>
      (app) =>
        start(app)
  ),
  "your own Sharding": Effect.map(
    makeCluster(),
    ({ join }) =>
      (app) =>
        Effect.map(join(app), ({ leave }) => ({ use: (effect) => effect, stop: Effect.flatMap(leave, finish) }))
  )
})) {
  test(`on ${name}, calls that wait and exit run each match once, also under a new schedule`, function* () {
    const start = yield* make
    const ran: Array<number> = []
    const task = Effect.flatMap(TaskChecker.scheduledAt, (at) => Effect.map(slow, () => ran.push(at / MINUTE)))
    for (const minute of range(8)) {
      yield* until(minute * MINUTE + 5000)
      const schedule = Cadence.cron(minute < 2 ? "0 0 1 6 *" : "*/2 * * * *", { timeZone: "UTC" })
      const call = yield* start(ClusterPolling.layer("job", task, { ...hourly, schedule }))
      yield* Effect.andThen(lengthOf(call.use(awaitIdle())), call.stop)
    }
    assert.deepStrictEqual(ran, [4, 6])
  })
}
