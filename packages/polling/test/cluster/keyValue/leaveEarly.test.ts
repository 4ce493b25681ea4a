// A polling layer that closes in mid-run begins Sharding's shutdown only if that Sharding closes with it.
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
import { Shutdown } from "../../../src/index.ts"
import { counted } from "../../support/index.ts"
import { finish } from "../memory.ts"
import { HOUR, range, until } from "../sqlite.ts"

const Cluster = Layer.mergeAll(TestRunner.layer, KeyValueStore.layerMemory)

const closeInMidRun = Effect.fnUntraced(function* (build) {
  let sharding
  const run = Effect.flatMap(Sharding.Sharding, (found) => ((sharding = found), Effect.sleep(8000)))
  const scope = yield* Scope.make()
  yield* build(ClusterPolling.layer("slow", run, { schedule: "1 hour" }), scope, Layer.makeMemoMapUnsafe())
  yield* TestClock.adjust(1000)
  const closing = yield* Effect.forkDetach(Scope.close(scope, Exit.void), { startImmediately: true })
  yield* TestClock.adjust(1000)
  const isShutdown = yield* sharding.isShutdown
  yield* finish(closing)
  return isShutdown
})

/** Builds a layer for the rest of the test. */
const keep = (layer, memoMap) => Effect.flatMap(Effect.scope, (scope) => Layer.buildWithMemoMap(layer, memoMap, scope))

const outliving = {
  "was provided further out than a local layer": (slow, scope, memoMap) =>
    Effect.flatMap(Layer.build(Cluster), (cluster) =>
      Effect.provideContext(Layer.buildWithMemoMap(slow, memoMap, scope), cluster)
    ),
  "is a fresh layer further out": (slow, scope) =>
    Effect.flatMap(Layer.build(Layer.fresh(Cluster)), (cluster) =>
      Effect.provideContext(Layer.buildWithScope(slow, scope), cluster)
    ),
  "comes in another runtime's context": (slow, scope, memoMap) =>
    Effect.flatMap(Layer.build(Cluster), (cluster) =>
      Layer.buildWithMemoMap(Layer.provide(slow, Layer.succeedContext(cluster)), memoMap, scope)
    ),
  "was built earlier in the same MemoMap": (slow, scope, memoMap) =>
    Effect.flatMap(keep(Cluster, memoMap), (cluster) =>
      Effect.provideContext(Layer.buildWithMemoMap(slow, memoMap, scope), cluster)
    ),
  "has come to be shared through the MemoMap": (slow, scope, memoMap) =>
    Effect.andThen(Layer.buildWithMemoMap(Layer.provide(slow, Cluster), memoMap, scope), keep(Cluster, memoMap))
}

for (const [how, build] of Object.entries(outliving)) {
  it.effect(`a Sharding goes on if it ${how}`, () => Effect.map(closeInMidRun(build), assert.isFalse))
}

it.effect("a Sharding that closes with the layer begins at once", () =>
  Effect.map(
    closeInMidRun((slow, scope) => Layer.buildWithScope(Layer.provide(slow, Cluster), scope)),
    assert.isTrue
  )
)

describe("a stop during a long run", () => {
  it.effect(
    "lets the idle keys move at once",
    () =>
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
      }),
    { tags: ["slow"] }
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
