import { assert, describe, it } from "@effect/vitest"
import { Cause, Clock, Effect, Fiber, Layer, Option, Schedule, Schema, SubscriptionRef } from "effect"
import { Singleton } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import * as Cursor from "../../../src/Cursor.ts"
import { Cadence, Shutdown } from "../../../src/index.ts"
import { counted, pendingSleeps, shape, timeline, withLogs } from "../../support/index.ts"
import { finish } from "../memory.ts"
import { HOUR, makeDatabase, MINUTE, range, until } from "../sqlite.ts"
import { statuses, tracker } from "./support.ts"

describe("replicas", () => {
  it.effect(
    "keys spread, spread again at a join and a leave, and none misses a beat",
    () =>
      withLogs(function* (logs) {
        const { app, shares, times } = tracker()
        const db = yield* makeDatabase()
        const first = yield* db.join(app("a", range(600)))
        yield* db.join(app("b", range(600)))
        yield* until(11_000)
        assert.closeTo(shares().a, 300, 60)
        yield* db.join(app("c", range(600)))
        yield* until(21_000)
        assert.closeTo(shares().c, 200, 60)
        yield* first.stop
        yield* until(31_000)
        assert.hasAllKeys(shares(), ["b", "c"])
        for (const key of range(600)) assert.deepStrictEqual(times(key), [0, 10_000, 20_000, 30_000])
        assert.deepStrictEqual(logs, [])
      }),
    { tags: ["slow"] }
  )

  it.effect("two services on one database each run their own keys, under the same name", () =>
    Effect.gen(function* () {
      const [one, two] = [tracker(), tracker()]
      const db = yield* makeDatabase()
      const billing = yield* db.join(one.app("a", range(100)), { service: "billing" })
      yield* db.join(two.app("b", range(100)), { service: "Billing" })
      yield* billing.use(ClusterPolling.pause("job"))
      yield* until(10_000)
      for (const key of range(100)) assert.deepStrictEqual([one.times(key), two.times(key)], [[0], [0, 10_000]])
    })
  )

  it.effect("a process with no polling layer takes no work, and asks the database nothing", () =>
    withLogs(function* (logs) {
      const { app, shares, times } = tracker()
      const db = yield* makeDatabase()
      yield* db.join()
      const queries = db.load.queries
      yield* until(MINUTE)
      assert.strictEqual(db.load.queries, queries)
      yield* db.join(app("a", range(100)))
      assert.deepStrictEqual(shares(), { a: 100 })
      assert.deepStrictEqual(times(7), [MINUTE])
      assert.deepStrictEqual(logs, [])
    })
  )

  it.effect(
    "a new replica's tasks and keys all run beside an old one, and spread when that is replaced",
    () =>
      Effect.gen(function* () {
        const { app, note, shares, times } = tracker()
        const names = range(20).map((index) => `new-${index}`)
        const release = (replica: string) =>
          Layer.mergeAll(
            app(replica, range(200)),
            ...names.map((name) => ClusterPolling.layer(name, note(replica, name), { schedule: 10_000 }))
          )
        const db = yield* makeDatabase()
        const old = yield* db.join(app("old", range(100)))
        yield* db.join(release("a"))
        yield* until(3000)
        for (const key of [...range(200), ...names]) assert.lengthOf(times(key), 1)
        yield* db.join(release("b"))
        yield* old.stop
        yield* until(14_000)
        for (const key of [...range(200), ...names]) assert.strictEqual(times(key)[1] - times(key)[0], 10_000)
        assert.closeTo(shares().b, 110, 35)
      }),
    { tags: ["slow"] }
  )

  it.effect("a task that moves in mid-run finishes the run first, and keeps its rhythm", () =>
    Effect.gen(function* () {
      const [starts, active] = [new Map<number, Array<string>>(), new Set<number>()]
      const app = (replica: string) =>
        ClusterPolling.layerKeyed(
          "job",
          range(20),
          Effect.fnUntraced(function* (key) {
            assert.isFalse(active.has(key))
            starts.set(key, [...(starts.get(key) ?? []), `${replica}@${yield* Clock.currentTimeMillis}`])
            active.add(key)
            yield* Effect.sleep(8000)
            active.delete(key)
          }),
          { schedule: 5000, shutdown: Shutdown.wait }
        )
      const db = yield* makeDatabase()
      yield* db.join(app("a"))
      yield* db.join(app("b"))
      yield* until(14_000)
      assert.sameMembers([...new Set(starts.values().map(String))], ["a@0,a@13000", "a@0,b@13000"])
    })
  )

  it.effect(
    "at a stop during a long run, the idle keys move at once and the busy one after its run",
    () =>
      Effect.gen(function* () {
        const { note, runs, times } = tracker()
        const app = (replica: string) =>
          ClusterPolling.layerKeyed(
            "job",
            range(50),
            (key) => Effect.andThen(note(replica, key), Effect.sleep(key === 0 ? 8000 : 0)),
            { schedule: 100, shutdown: Shutdown.wait }
          )
        const db = yield* makeDatabase()
        const first = yield* db.join(app("a"))
        yield* db.join(app("b"))
        const leaving = yield* first.leave
        yield* until(2000)
        for (const key of range(50).slice(1)) assert.strictEqual(runs.get(key).at(-1).replica, "b")
        assert.strictEqual(shape(yield* finish(leaving)), "Success")
        yield* until(9000)
        assert.closeTo(times(0)[1], 8300, 300)
      }),
    { tags: ["slow"] }
  )

  it.effect(
    "a layer that closes gives its keys up, and one that is built later takes its share again",
    () =>
      withLogs(function* (logs) {
        const { app, shares, times } = tracker()
        const db = yield* makeDatabase()
        const host = yield* db.join()
        yield* db.join(app("b", range(100)))
        yield* host.use(Effect.provide(until(11_000), app("a", range(100))))
        assert.hasAllKeys(shares(), ["a", "b"])
        yield* until(21_000)
        assert.deepStrictEqual(shares(), { b: 100 })
        yield* host.use(Effect.provide(until(31_000), app("a", range(100))))
        assert.hasAllKeys(shares(), ["a", "b"])
        for (const key of range(100)) assert.deepStrictEqual(times(key), [0, 10_000, 20_000, 30_000])
        assert.deepStrictEqual(logs, [])
      }),
    { tags: ["slow"] }
  )

  it.effect(
    "a replica with many keys hands them all over at once, and loses no record and counts no crash",
    () =>
      withLogs(function* (logs) {
        const { app, times } = tracker()
        const db = yield* makeDatabase()
        const first = yield* db.join(app("a", range(7000)))
        yield* until(500)
        yield* first.stop
        const [{ freed }] = yield* db.sql`SELECT COUNT(*) AS freed FROM ${yield* db.table("tasks")} WHERE owner IS NULL`
        assert.isBelow(freed, 7000)
        const next = yield* db.join(app("b", range(6000)))
        yield* db.join(app("c", range(7000).slice(6000)))
        yield* until(10_500)
        for (const key of range(7000)) assert.deepStrictEqual(times(key), [0, 10_000])
        assert.deepInclude(yield* next.use(ClusterPolling.status("job")), { runs: 14_000, failures: 0 })
        // On a busy machine, starting thousands of tasks takes the real second after which the TestClock itself warns.
        const ours = logs.filter(({ text }) => !text.includes("woken by the test clock"))
        assert.deepStrictEqual(ours, [])
      }),
    { tags: ["slow"] }
  )

  it.effect("a singleton of the program's own keeps its shard until it has stopped", () =>
    Effect.gen(function* () {
      const { events, mark } = timeline()
      const app = (replica: string) => {
        const own = Effect.ensuring(
          Effect.andThen(mark(replica), Effect.never),
          Effect.andThen(Effect.sleep(2500), mark("end"))
        )
        return Layer.merge(Singleton.make("own", own), tracker().app(replica, ["key"]))
      }
      const db = yield* makeDatabase()
      yield* (yield* db.join(app("a"))).leave
      yield* db.join(app("b"))
      yield* until(5000)
      assert.match(events.join(" "), /^a@0 end@2500 b@\d+$/)
    })
  )

  it.effect("a replica that has stopped leaves no timer and no owner", () =>
    Effect.gen(function* () {
      const db = yield* makeDatabase()
      const replica = yield* db.join(tracker().app("a", range(5)))
      assert.strictEqual(shape(yield* replica.stop), "Success")
      assert.strictEqual(yield* pendingSleeps, 0)
      for (const status of yield* (yield* db.join()).use(statuses())) assert.isTrue(Option.isNone(status.owner))
    })
  )

  it.effect("a run that a missed deadline cuts is repeated at once, and is no failure", () =>
    withLogs(function* () {
      const { events, run } = timeline()
      const app = ClusterPolling.layer("job", run(9000), { schedule: HOUR, shutdown: Shutdown.waitWithin(1000) })
      const db = yield* makeDatabase()
      assert.strictEqual(shape(yield* (yield* db.join(app)).stop), "Die:CancelTimeout")
      const next = yield* db.join(app)
      assert.match(events.join(" "), /^start@0 interrupted@1000 start@1\d00$/)
      assert.strictEqual((yield* next.use(ClusterPolling.status("job"))).failures, 0)
    })
  )

  it.effect("a cut run that is slow to end is no crash, deploy after deploy", () =>
    withLogs(function* () {
      const { starts, task } = counted(() => Effect.ensuring(Effect.never, Effect.sleep(5000)))
      const app = ClusterPolling.layer("job", task, { schedule: HOUR, shutdown: Shutdown.waitWithin(100) })
      const db = yield* makeDatabase()
      for (const deploy of range(3)) {
        const replica = yield* db.join(app)
        assert.lengthOf(starts, deploy + 1)
        const status = yield* replica.use(ClusterPolling.status("job"))
        assert.deepInclude(status, { failures: 0, nextRunAt: Option.some(0) })
        yield* replica.stop
      }
      yield* TestClock.adjust(5000)
    })
  )

  it.effect("concurrency bounds the runs in flight", () =>
    Effect.gen(function* () {
      const { starts, task } = counted(() => Effect.sleep(1000))
      yield* (yield* makeDatabase()).join(
        ClusterPolling.layerKeyed("job", range(5), () => task, { schedule: HOUR, concurrency: 2 })
      )
      yield* until(5000)
      assert.deepStrictEqual(starts, [0, 0, 1000, 1000, 2000])
    })
  )

  it.effect("a small layer's task that is taken over begins before any row of a large layer is claimed", () =>
    Effect.gen(function* () {
      const db = yield* makeDatabase()
      const tasks = yield* db.table("tasks")
      const owned = []
      const count = db.sql`SELECT COUNT(*) AS rows FROM ${tasks} WHERE owner IS NOT NULL`
      const app = Layer.merge(
        ClusterPolling.layer(
          "small",
          Effect.map(count, ([{ rows }]) => owned.push(rows)),
          { schedule: 1000 }
        ),
        ClusterPolling.layerKeyed("large", range(150), () => Effect.void, { schedule: HOUR })
      )
      const first = yield* db.join(app)
      yield* first.stop
      owned.length = 0
      yield* until(1500)
      yield* db.join(app)
      assert.deepStrictEqual(owned, [1])
    })
  )

  it.effect(
    "runs are stored in batches, and an idle replica asks no more for many keys than for few",
    () =>
      Effect.gen(function* () {
        const idle = []
        for (const keys of [150, 5000]) {
          const db = yield* makeDatabase()
          const replica = yield* db.join(tracker().app("a", range(keys), { schedule: HOUR }))
          yield* TestClock.adjust(5000)
          assert.isBelow(db.load.queries, 100)
          assert.strictEqual((yield* replica.use(ClusterPolling.status("job"))).runs, keys)
          const before = db.load.queries
          yield* TestClock.adjust(30_000)
          idle.push(db.load.queries - before)
          yield* replica.stop
        }
        assert.closeTo(idle[1], idle[0], 2)
      }),
    { tags: ["slow"] }
  )
})

describe("the fence", () => {
  for (const keys of [1, 150]) {
    it.effect(
      `an owner of ${keys} that wakes from a freeze begins no run, has its writes refused, and warns`,
      () =>
        withLogs(function* (logs) {
          const began: Array<string> = []
          const counter = (replica: string) =>
            ClusterPolling.layerKeyed(
              "job",
              range(keys),
              (key) =>
                Cursor.make({ key: `count-${key}`, schema: Schema.Number, initial: 0 }, (count) => {
                  began.push(replica)
                  return Effect.as(Effect.sleep(key % 2 === 0 ? 200 : 0), { cursor: count + 1 })
                }),
              { schedule: 300 }
            )
          const db = yield* makeDatabase()
          const frozen = yield* db.join(counter("a"))
          yield* until(1100)
          yield* frozen.freeze
          const next = yield* db.join(counter("b"))
          yield* until(9000)
          const count = next.use(KeyValueStore.KeyValueStore.use((store) => store.get("effect-polling-cursor-count-0")))
          const before = yield* count
          assert.isAbove(JSON.parse(before).position, 5)
          began.length = 0
          yield* frozen.thaw
          yield* db.settle
          assert.notInclude(began, "a")
          assert.strictEqual(yield* count, before)
          assert.lengthOf(
            logs.filter(({ level, text }) => level === "Warn" && text.includes("frozen or cut off")),
            1
          )
          assert.isTrue(logs.some(({ cause }) => Cause.pretty(cause).includes("no longer owns the polling task")))
          yield* next.stop
          yield* until(15_000)
          assert.include(began, "a")
        }),
      { tags: ["slow"] }
    )
  }

  it.effect("the only replica goes on after a freeze, and its run is not cut", () =>
    withLogs(function* () {
      const { events, run } = timeline()
      const replica = yield* (yield* makeDatabase()).join(ClusterPolling.layer("job", run(20_000), { schedule: 1000 }))
      yield* replica.freeze
      yield* until(10_000)
      yield* replica.thaw
      yield* until(21_000)
      assert.deepStrictEqual(events, ["start@0", "end@20000", "start@21000"])
    })
  )

  it.effect("a run whose transaction keeps SQLite for longer than the lease lives is not cut", () =>
    withLogs(function* () {
      const { events, run } = timeline()
      const db = yield* makeDatabase()
      yield* db.join(
        ClusterPolling.layer("job", db.sql.withTransaction(run(10_000)), { schedule: 5000, timeout: 11_000 })
      )
      yield* until(25_500)
      assert.deepStrictEqual(events, ["start@0", "end@10000", "start@15000", "end@25000"])
    })
  )

  it.effect("a fiber that outlives its run cannot write once the task has gone", () =>
    Effect.gen(function* () {
      let late
      const write = KeyValueStore.KeyValueStore.use((store) =>
        Effect.forEach([store.set("k", "late"), store.remove("k"), store.clear], Effect.flip)
      )
      const task = Effect.map(Effect.forkDetach(Effect.delay(write, 5000)), (fiber) => (late = fiber))
      const host = yield* (yield* makeDatabase()).join()
      const store = yield* host.use(KeyValueStore.KeyValueStore)
      yield* store.set("k", "kept")
      yield* host.use(Effect.provide(until(1000), ClusterPolling.layer("job", task, { schedule: HOUR })))
      yield* until(7000)
      for (const error of yield* Fiber.join(late)) assert.include(error.message, "no longer owns")
      assert.strictEqual(yield* store.get("k"), "kept")
    })
  )

  it.effect("a cursor commits and rolls back with the run's own transaction", () =>
    withLogs(function* () {
      const db = yield* makeDatabase()
      const seen = []
      const step = Cursor.make({ key: "feed", schema: Schema.Number, initial: 0 }, (at) =>
        Effect.sync(() => (seen.push(at), { cursor: at + 1 }))
      )
      const task = db.sql.withTransaction(
        Effect.andThen(step, () => (seen.length === 2 ? Effect.fail("no") : Effect.void))
      )
      yield* db.join(ClusterPolling.layer("job", task, { schedule: 1000 }))
      yield* until(3000)
      assert.deepStrictEqual(seen, [0, 1, 1, 2])
    })
  )

  it.effect("a key that goes and comes back while its claim is failing gets one task", () =>
    withLogs(function* () {
      const { starts, task } = counted(() => Effect.sleep(1500))
      const lists = yield* SubscriptionRef.make(["a"])
      const db = yield* makeDatabase()
      db.load.refused = "term = term + 1"
      const { use } = yield* db.join(
        ClusterPolling.layerKeyed("job", SubscriptionRef.changes(lists), () => task, { schedule: 2000 })
      )
      yield* until(1200)
      for (const list of [[], ["a"]]) yield* Effect.andThen(SubscriptionRef.set(lists, list), db.settle)
      db.load.refused = undefined
      yield* until(11_000)
      assert.deepStrictEqual(
        starts.map((at) => at - starts[0]),
        [0, 3500, 7000]
      )
      assert.deepInclude(yield* use(ClusterPolling.status("job")), { runs: 3, failures: 0 })
    })
  )

  it.effect("a database that gives no answer holds a stop for five seconds", () =>
    withLogs(function* () {
      const db = yield* makeDatabase({})
      const replica = yield* db.join(tracker().app("a", range(5)))
      yield* db.answers.close
      assert.strictEqual(shape(yield* replica.stop), "Success")
      assert.closeTo(yield* Clock.currentTimeMillis, 5000, 200)
    })
  )

  it.effect("an outage gives a few lines, and loses neither a record nor the rhythm", () =>
    withLogs(function* (logs) {
      const { app, times } = tracker()
      const db = yield* makeDatabase()
      yield* db.join(app("a", range(300), { schedule: 15_000 }))
      yield* until(1000)
      db.load.away = true
      yield* until(9000)
      db.load.away = false
      yield* until(16_000)
      for (const key of range(300)) assert.deepStrictEqual(times(key), [0, 15_000])
      assert.isAtMost(logs.length, 5, logs.map(({ text }) => text).join("\n"))
      assert.isTrue(logs.some(({ level, text }) => level === "Warn" && text.includes("cluster's database")))
    })
  )
})

describe("a run that ends its process", () => {
  for (const [keys, counted] of [
    [1, 0],
    [150, 1]
  ]) {
    it.effect(
      `of ${keys} keys: runs once more at once, then by a growing delay, and is counted`,
      () =>
        withLogs(function* (logs) {
          const db = yield* makeDatabase()
          const starts = []
          let process
          let fatal = true
          const task = (key: number) =>
            key > 0
              ? Effect.void
              : Effect.flatMap(Clock.currentTimeMillis, (now) => {
                  starts.push(now)
                  return fatal ? Effect.andThen(process.freeze, Effect.sleep(1)) : Effect.void
                })
          const app = ClusterPolling.layerKeyed("job", range(keys), task, { schedule: HOUR, initialDelay: 500 })
          const web = yield* db.join()
          for (let deaths = 0; deaths < 5; deaths++) {
            process = yield* db.join(app)
            while (starts.length === deaths) yield* TestClock.adjust(250)
          }
          fatal = false
          yield* db.join(app)
          yield* TestClock.adjust(6000)
          // A takeover takes from 2 to 5 seconds.
          const waits = [0, 5000, 10_000, 20_000]
          waits.forEach((wait, at) => {
            assert.isAtLeast(starts[at + 1] - starts[at], wait + 2000)
            assert.isAtMost(starts[at + 1] - starts[at], wait * 1.25 + 5500)
          })
          const status = yield* web.use(ClusterPolling.status("job", 0))
          assert.strictEqual(status.failures, 5 - counted)
          assert.isAbove(Option.getOrThrow(status.nextRunAt), starts[4] + 40_000)
          assert.isTrue(logs.some(({ text }) => text.includes("the last 5 runs each ended with their process")))
          yield* web.use(ClusterPolling.runNow("job", 0))
          yield* TestClock.adjust(1000)
          assert.lengthOf(starts, 6)
          assert.deepStrictEqual(
            (yield* web.use(ClusterPolling.status("job", 0))).nextRunAt,
            Option.some(starts[5] + HOUR)
          )
        }),
      { tags: ["slow"] }
    )
  }
})

describe("a deploy that changes the schedule", () => {
  const across = Effect.fnUntraced(function* (before, after, end: number) {
    const { starts, task } = counted()
    const db = yield* makeDatabase()
    const old = yield* db.join(ClusterPolling.layer("job", task, { schedule: before }))
    yield* until(1000)
    yield* old.stop
    yield* until(2000)
    yield* db.join(ClusterPolling.layer("job", task, { schedule: after }))
    yield* until(end)
    return starts
  })
  const cron = (expression: string) => Schedule.cron(expression, "UTC")

  for (const [what, before, after, starts] of [
    ["10 s to 2 minutes", 10_000, 2 * MINUTE, [0, 2 * MINUTE]],
    ["2 minutes to 10 s", 2 * MINUTE, 10_000, [0, 10_000, 20_000]],
    ["a Schedule, longer", Schedule.spaced(10_000), Schedule.spaced(MINUTE), [0, MINUTE]],
    ["a Schedule.cron, later", cron("1 * * * *"), cron("2 * * * *"), [0, 2 * MINUTE]],
    ["an hour to selfUpdating", HOUR, Cadence.selfUpdating({ initial: 500 }), [0, 2000, 2500]],
    ["an hour to until", HOUR, Cadence.until(500, () => false), [0, 2000, 2500]],
    ["an hour to an exponential", HOUR, Schedule.exponential(5000), [0, 5000, 10_000]],
    ["10 s to a cron", 10_000, Cadence.cron("1 * * * *", { timeZone: "UTC" }), [0, MINUTE]],
    [
      "nothing",
      Cadence.selfUpdating({ initial: 500, next: () => MINUTE }),
      Cadence.selfUpdating({ initial: 500, next: () => MINUTE }),
      [0, MINUTE]
    ],
    ["nothing, in a Schedule", Schedule.exponential(30_000), Schedule.exponential(30_000), [0, 30_000]]
  ] as const) {
    it.effect(what, () =>
      Effect.map(across(before, after, starts.at(-1)), (seen) => assert.deepStrictEqual(seen, starts))
    )
  }
})
