// A polling layer that closes in mid-run begins Sharding's shutdown only if that Sharding closes with it.
import { assert, it } from "@effect/vitest"
import { Effect, Exit, Layer, Scope } from "effect"
import { Sharding, TestRunner } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import { finish } from "../memory.ts"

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
