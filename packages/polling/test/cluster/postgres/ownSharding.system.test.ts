// ClusterPolling on a real PostgreSQL and real processes. No test sets an upper limit on a time, short of giving up.
// @module-tag postgres
import { afterAll, assert, beforeAll, describe, it } from "@effect/vitest"
import { PgClient } from "@effect/sql-pg"
import { Effect, Exit, Layer, Scope } from "effect"
import { TestRunner } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { SqlClient } from "effect/sql"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { existsSync } from "node:fs"
import { vi } from "vitest"
import { alive } from "effect-polling-harness/processes"
import { type Event, makeFleet } from "effect-polling-harness/cluster/fleet"
import { embeddedPostgres } from "effect-polling-harness/postgres"

vi.setConfig({ testTimeout: 180_000, hookTimeout: 180_000 })

const work = { takes: 1500, every: 2000, keys: { count: 1000, every: 4000 } }
// A replica that is starved of the CPU for 2 seconds would take its locks for lost.
const timings = {
  shardLockExpiration: 6000,
  shardLockRefreshInterval: 2000,
  refreshAssignmentsInterval: 300,
  entityMessagePollInterval: 1000
}
/** Timers and the wall clock differ by this much. */
const ROUNDING = 20

const scope = Scope.makeUnsafe()
let postgres: Effect.Success<typeof embeddedPostgres>

beforeAll(async () => {
  postgres = await Effect.runPromise(Scope.provide(embeddedPostgres, scope))
})

afterAll(async () => {
  const { folder, pid } = await Effect.runPromise(postgres.start)
  await Effect.runPromise(Scope.close(scope, Exit.void))
  assert.isFalse(existsSync(folder))
  assert.isFalse(alive(pid))
})

describe("three replicas", () => {
  // The tests share one cluster, since starting processes is what takes the time.
  const fleetScope = Scope.makeUnsafe()
  let fleet: Effect.Success<ReturnType<typeof makeFleet>>
  const running = new Set<string>()
  let started = 0

  beforeAll(async () => {
    fleet = await Effect.runPromise(Scope.provide(makeFleet({ url: postgres.url, timings, work }), fleetScope))
  })
  afterAll(() => Effect.runPromise(Scope.close(fleetScope, Exit.void)))

  const stop = (replica: string, signal: NodeJS.Signals) => (running.delete(replica), fleet.stop(replica, signal))

  const scaleTo = Effect.fnUntraced(function* (size: number) {
    for (const replica of [...running].slice(size)) yield* stop(replica, "SIGTERM")
    const names = Array.from({ length: size - running.size }, () => `replica-${++started}`)
    for (const name of names) running.add(name)
    yield* Effect.forEach(names, (name) => fleet.start(name), { concurrency: "unbounded" })
  })

  const since = (time: number, ...kinds: Array<Event["what"]>) =>
    fleet.events.filter((event) => event.at >= time && kinds.includes(event.what)).toSorted((a, b) => a.at - b.at)

  /** Waits until every key has run again, and each running replica has a fair share of them. */
  const spread = Effect.suspend(() => {
    const from = Date.now()
    const settled = () => {
      const owners = new Map(since(from, "key").map((event) => [event.text, event.replica]))
      const shares = Map.groupBy(owners.values(), (owner) => owner)
      const fair = (replica: string) => Math.abs((shares.get(replica)?.length ?? 0) * running.size - 1000) < 400
      return owners.size === 1000 && shares.size === running.size && [...running].every(fair)
    }
    return fleet.waitFor("the keys to spread", settled)
  })

  /** No run was cut, overlapped another, or came before its time. */
  const assertOrderly = (from: number) => {
    const job = since(from, "start", "end", "cut")
    const runs = job.slice(job.findIndex((event) => event.what === "start"))
    const story = JSON.stringify(since(from, "start", "end", "cut", "log"))
    assert.isAtLeast(runs.length, 2, story)
    runs.forEach((event, index) => {
      assert.strictEqual(event.what, index % 2 === 0 ? "start" : "end", story)
      if (event.what === "end") assert.strictEqual(event.replica, runs[index - 1].replica, story)
      else if (index > 0) assert.isAtLeast(event.at - runs[index - 1].at, work.every - ROUNDING, story)
    })
    for (const [key, each] of Map.groupBy(since(from, "key"), (event) => event.text)) {
      each.slice(1).forEach((run, index) => assert.isAtLeast(run.at - each[index].at, work.keys.every - ROUNDING, key))
    }
  }

  const aWholeRun = Effect.flatMap(
    Effect.suspend(() => fleet.next("start")),
    (start) => fleet.next("end", start.at)
  )

  it.live("a replica that joins takes its share of 1,000 keys, and nothing is polled twice", () =>
    Effect.gen(function* () {
      const from = Date.now()
      yield* scaleTo(2)
      yield* spread
      yield* scaleTo(3)
      yield* Effect.all([spread, aWholeRun], { concurrency: 2 })
      assertOrderly(from)
    })
  )

  it.live("a rolling restart cuts, overlaps and repeats no run", () =>
    Effect.gen(function* () {
      yield* scaleTo(3)
      const from = Date.now()
      for (const replica of Array.from(running)) {
        yield* stop(replica, "SIGTERM")
        yield* scaleTo(3)
      }
      yield* Effect.all([spread, aWholeRun], { concurrency: 2 })
      assertOrderly(from)
    })
  )

  it.live("SIGTERM in mid-run: the run finishes, and the others take over in rhythm", () =>
    Effect.gen(function* () {
      yield* scaleTo(3)
      const run = yield* fleet.next("start")
      const signalledAt = Date.now()
      yield* stop(run.replica, "SIGTERM")
      const [, end] = yield* Effect.all([spread, aWholeRun], { concurrency: 2 })
      assert.isAbove(since(run.at, "end")[0].at, signalledAt)
      assert.notStrictEqual(end.replica, run.replica)
      assertOrderly(run.at)
    })
  )

  it.live("SIGKILL in mid-run: another replica takes over", () =>
    Effect.gen(function* () {
      yield* scaleTo(3)
      const run = yield* fleet.next("start")
      yield* stop(run.replica, "SIGKILL")
      const from = Date.now()
      const [, end] = yield* Effect.all([spread, aWholeRun], { concurrency: 2 })
      assert.notStrictEqual(end.replica, run.replica)
      const job = since(from, "start", "end", "cut").map((event) => event.what)
      assert.match(job.join(" "), /^start end( start end)*( start)?$/)
    })
  )

  it.live("a restart of the database gives warnings, and polling resumes by itself", () =>
    Effect.gen(function* () {
      yield* scaleTo(3)
      yield* Effect.gen(function* () {
        yield* fleet.next("start")
        const from = Date.now()
        yield* postgres.stop
        const logged = (text: RegExp) => since(from, "log").some((log) => text.test(log.text))
        yield* fleet.waitFor("a warning", () => logged(/^Warn: Could not \w+ polling record effect-polling:/))
        yield* fleet.waitFor("the locks to be lost", () => logged(/lock storage is unhealthy/))
      }).pipe(Effect.ensuring(postgres.start))
      yield* Effect.all([spread, aWholeRun], { concurrency: 2 })
      assert.deepStrictEqual(since(0, "cut"), [])
    })
  )
})

it.live("PostgreSQL stores names and keys with any characters, each on its own", () =>
  Effect.gen(function* () {
    const long = Array.from({ length: 3000 }, (_, index) => String.fromCodePoint(0x4e00 + index * 7)).join("")
    const keys = ["", "\0", "\ud800", "\udc00", "'; DROP TABLE odd; --", "%", "$1", "🦀", long.slice(0, 480), long]
    const ran = new Set<string>()
    const app = ClusterPolling.layerKeyed("o'\0", keys, (key) => Effect.sync(() => ran.add(key)), {
      schedule: "1 hour"
    })
    const allRan = Effect.repeat(Effect.sleep(10), { until: () => ran.size === keys.length })
    yield* Effect.provide(allRan, Layer.provide(app, [TestRunner.layer, KeyValueStore.layerSql({ table: "odd" })]))
    assert.lengthOf(yield* SqlClient.SqlClient.use((sql) => sql`SELECT id FROM odd`), keys.length)
  }).pipe(Effect.provide(Layer.suspend(() => PgClient.layer({ url: postgres.url }))))
)
