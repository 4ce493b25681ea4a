// A KeyValueStore of the user's that is down or hung.
import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { readFileSync } from "node:fs"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import { PollingRegistry } from "../../../src/index.ts"
import { counted, withLogs } from "../../support/index.ts"
import { finish, makeCluster } from "../memory.ts"
import { MINUTE, range, until } from "../sqlite.ts"

for (const store of ["down", "hung"] as const) {
  it.effect(
    `a database that is ${store} gives a few lines of this library's, however many shards there are`,
    () =>
      withLogs(function* (logs) {
        const cluster = yield* makeCluster({ shardsPerGroup: 300, shardLockExpiration: 3000 })
        yield* cluster.join(ClusterPolling.layerKeyed("job", range(1000), () => Effect.void, { schedule: 500 }))
        Object.assign(cluster.health, { store, locks: "down" })
        yield* until(8000)
        Object.assign(cluster.health, { store: "up", locks: "up" })
        yield* until(10_000)
        assert.closeTo(logs.filter(({ text }) => /polling/i.test(text)).length, 2, 1)
      }),
    { tags: ["slow"] }
  )
}

it.effect("a record of a newer version is kept also if it could not be read at first", () =>
  withLogs(function* () {
    const [key, newer] = ['effect-polling:["job"]', '{"version":2}']
    const { starts, task } = counted()
    const cluster = yield* makeCluster()
    cluster.records.set(key, newer)
    cluster.health.store = "down"
    yield* cluster.join(ClusterPolling.layer("job", task, { schedule: MINUTE }))
    yield* until(MINUTE)
    cluster.health.store = "up"
    yield* until(2 * MINUTE)
    assert.deepStrictEqual([starts, cluster.records.get(key)], [[MINUTE, 2 * MINUTE], newer])
  })
)

const isHealthy = Effect.map(PollingRegistry.report, ({ healthy }) => healthy)

for (const successes of [0, 2]) {
  it.effect(`maxAge counts on across restarts for a job that keeps failing after ${successes} good runs`, () =>
    withLogs(function* () {
      const { task } = counted((run) => (run > successes ? Effect.fail("down") : Effect.void))
      const app = ClusterPolling.layer("job", task, { schedule: 10_000, maxAge: MINUTE })
      const cluster = yield* makeCluster()
      const staleAt = MINUTE + (successes === 0 ? 0 : 10_000)
      const seen = []
      for (const time of [25_000, 45_000, staleAt - 2000, staleAt + 2000]) {
        const { leave } = yield* cluster.join(app)
        yield* until(time)
        seen.push(yield* isHealthy)
        yield* finish(yield* leave)
      }
      assert.deepStrictEqual(seen, [true, true, true, false])
    }).pipe(Effect.provide(PollingRegistry.layer))
  )
}

it.effect("a stored record of a failing job is read as it was written", () =>
  withLogs(function* () {
    const sample = readFileSync(new URL("../../samples/cluster-record-v1-failing.json", import.meta.url), "utf8").trim()
    const { freshAt, lastRun, nextRunAt } = JSON.parse(sample)
    yield* TestClock.setTime(lastRun.endedAt)
    const cluster = yield* makeCluster()
    cluster.records.set('effect-polling:["job"]', sample)
    const { starts, task } = counted(() => Effect.fail("down"))
    const maxAge = lastRun.endedAt - freshAt + MINUTE
    yield* cluster.join(ClusterPolling.layer("job", task, { schedule: 5 * MINUTE, maxAge }))
    const health = yield* Effect.forEach([59_000, 61_000], (after) =>
      Effect.andThen(until(lastRun.endedAt + after), isHealthy)
    )
    yield* until(nextRunAt + 1000)
    assert.deepStrictEqual([health, starts], [[true, false], [nextRunAt]])
    assert.strictEqual(JSON.parse(cluster.records.get('effect-polling:["job"]')).freshAt, freshAt)
  }).pipe(Effect.provide(PollingRegistry.layer))
)
