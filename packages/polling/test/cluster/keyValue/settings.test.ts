// Faults of a fleet, on a Sharding and a KeyValueStore of the user's.
import { SqliteClient } from "@effect/sql-sqlite-node"
import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Exit, Fiber, Layer, Option, Scope } from "effect"
import {
  MessageStorage,
  RunnerAddress,
  RunnerHealth,
  Runners,
  Sharding,
  ShardingConfig,
  SqlRunnerStorage,
  TestRunner
} from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import { PollingRegistry, Shutdown } from "../../../src/index.ts"
import { finish, makeCluster } from "../memory.ts"
import { HOUR, MINUTE, range, until } from "../sqlite.ts"
import { counted, withLogs } from "../../support/index.ts"

const keyed = ClusterPolling.layerKeyed("job", range(100), () => Effect.void, { schedule: MINUTE })
const errors = (logs) => logs.filter(({ level }) => level === "Error").map(({ text }) => text)

describe("shardsPerGroup", () => {
  for (const counts of [
    [300, 100],
    [100, 300],
    [30, 64]
  ]) {
    it.effect(`${counts.join(" beside ")} is an error on both replicas, until one has gone`, () =>
      withLogs(function* (logs) {
        const cluster = yield* makeCluster()
        yield* cluster.join(keyed, { shardsPerGroup: counts[0] })
        yield* until(MINUTE)
        const second = yield* cluster.join(keyed, { shardsPerGroup: counts[1] })
        yield* until(MINUTE + 20_000)
        assert.sameMembers(
          errors(logs).map((text) =>
            /^shardsPerGroup is (\d+) here and (\d+) on another replica/.exec(text).slice(1).join()
          ),
          [counts.join(), counts.toReversed().join()]
        )
        assert.isFalse((yield* PollingRegistry.report).healthy)
        yield* finish(yield* second.leave)
        yield* TestClock.adjust(10_000)
        assert.isTrue((yield* PollingRegistry.report).healthy)
      }).pipe(Effect.provide(PollingRegistry.layer))
    )
  }

  it.effect("a change with a full stop is no error", () =>
    withLogs(function* (logs) {
      const cluster = yield* makeCluster()
      for (const shardsPerGroup of [100, 50, 300]) {
        const replicas = [
          yield* cluster.join(keyed, { shardsPerGroup }),
          yield* cluster.join(keyed, { shardsPerGroup })
        ]
        yield* TestClock.adjust(MINUTE)
        for (const { leave } of replicas) yield* finish(yield* leave)
      }
      assert.deepStrictEqual(logs, [])
    })
  )
})

describe("a shardGroup that no runner can have, where the layer cannot see ShardingConfig", () => {
  const misspelt = ClusterPolling.layer("job", Effect.void, { schedule: HOUR, shardGroup: "gup" })
  const slow = Layer.effectDiscard(TestClock.adjust(5000))

  for (const [when, app] of [
    ["before", misspelt],
    ["after", Layer.provide(misspelt, slow)]
  ] as const) {
    it.effect(`is an error, if the layer is built ${when} the runner has its shards`, () =>
      withLogs(function* (logs) {
        yield* (yield* makeCluster({ availableShardGroups: ["default", "gpu"] })).join(app)
        yield* TestClock.adjust(1000)
        assert.lengthOf(logs, 1)
        assert.match(errors(logs)[0], /Invalid shardGroup: "gup".*\["default","gpu"\]/)
        assert.match((yield* PollingRegistry.report).tasks[0].problem, /shardGroup/)
      }).pipe(Effect.provide(PollingRegistry.layer))
    )
  }
})

describe("a stop during a long run", () => {
  it.effect("lets the idle keys move at once", () =>
    Effect.gen(function* () {
      const owners = new Map<number, string>()
      const app = (replica: string) =>
        Layer.merge(
          ClusterPolling.layerKeyed("idle", range(100), (key) => Effect.sync(() => owners.set(key, replica)), {
            schedule: 100
          }),
          ClusterPolling.layerKeyed("slow", range(10), () => Effect.sleep(8000), {
            schedule: HOUR,
            shutdown: Shutdown.wait
          })
        )
      const shared = yield* Layer.build(
        Layer.merge(SqliteClient.layer({ filename: ":memory:" }), KeyValueStore.layerMemory)
      )
      const join = Effect.fnUntraced(function* (replica: string) {
        const runnerAddress = Option.some(RunnerAddress.make(replica, 0))
        const scope = yield* Scope.fork(yield* Effect.scope)
        yield* app(replica).pipe(
          Layer.provide(Sharding.layer),
          Layer.provide(Runners.layerNoop),
          Layer.provide([MessageStorage.layerNoop, RunnerHealth.layerNoop, SqlRunnerStorage.layer]),
          Layer.provide(ShardingConfig.layer({ runnerAddress, refreshAssignmentsInterval: 300 })),
          Layer.buildWithMemoMap(Layer.makeMemoMapUnsafe(), scope),
          Effect.provideContext(shared)
        )
        yield* TestClock.adjust(500)
        return Effect.forkDetach(Scope.close(scope, Exit.void), { startImmediately: true })
      })
      const [leaveA, leaveB] = [yield* join("a"), yield* join("b")]
      const leaving = yield* leaveA
      yield* until(3000)
      // A key in the shard of a slow run waits for it.
      assert.isAtLeast([...owners.values()].filter((owner) => owner === "b").length, 90)
      yield* finish(leaving)
      assert.closeTo(yield* Clock.currentTimeMillis, 8250, 500)
      yield* finish(yield* leaveB)
    })
  )

  it.effect("does not shut down a Sharding that outlives the layer", () =>
    Effect.gen(function* () {
      const slow = ClusterPolling.layer("slow", Effect.sleep(8000), { schedule: HOUR })
      const first = yield* Effect.forkChild(Effect.provide(Effect.sleep(1000), slow), { startImmediately: true })
      yield* until(10_000)
      yield* Fiber.join(first)
      const { starts, task } = counted()
      yield* Effect.provide(TestClock.adjust(5000), ClusterPolling.layer("later", task, { schedule: HOUR }))
      assert.lengthOf(starts, 1)
    }).pipe(Effect.provide([TestRunner.layer, KeyValueStore.layerMemory]))
  )
})

for (const store of ["down", "hung"] as const) {
  it.effect(`a database that is ${store} gives a few lines of this library's, however many shards there are`, () =>
    withLogs(function* (logs) {
      const cluster = yield* makeCluster({ shardsPerGroup: 300, shardLockExpiration: 3000 })
      yield* cluster.join(ClusterPolling.layerKeyed("job", range(1000), () => Effect.void, { schedule: 500 }))
      Object.assign(cluster.health, { store, locks: "down" })
      yield* until(8000)
      Object.assign(cluster.health, { store: "up", locks: "up" })
      yield* until(10_000)
      assert.closeTo(logs.filter(({ text }) => /polling/i.test(text)).length, 2, 1)
    })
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
