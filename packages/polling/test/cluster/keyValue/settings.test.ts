// Settings of the user's Sharding that would keep a task from running.
import { assert, describe, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import { PollingRegistry } from "../../../src/index.ts"
import { withLogs } from "../../support/index.ts"
import { finish, makeCluster } from "../memory.ts"
import { HOUR, MINUTE, range, until } from "../sqlite.ts"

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
