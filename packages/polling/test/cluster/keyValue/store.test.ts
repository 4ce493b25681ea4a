// A KeyValueStore of the user's that is down or hung.
import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import { counted, withLogs } from "../../support/index.ts"
import { makeCluster } from "../memory.ts"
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
