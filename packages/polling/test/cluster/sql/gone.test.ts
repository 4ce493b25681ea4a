// Commands for keys that no replica lists any more.
import { assert, describe, it } from "@effect/vitest"
import { Effect, SubscriptionRef } from "effect"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import { PollingRegistry } from "../../../src/index.ts"
import { withLogs } from "../../support/index.ts"
import { makeService } from "../service.ts"
import { DAY, makeDatabase, range } from "../sqlite.ts"
import { tracker } from "./support.ts"

/** The keys "kept" and "gone" have each run once. `list` changes the keys, by their Stream or by a deploy. */
const started = Effect.fnUntraced(function* (by: string) {
  const { start, web } = yield* makeService()
  const { app, times } = tracker()
  const keys = yield* SubscriptionRef.make(["kept", "gone"])
  const launch = start(app("a", SubscriptionRef.changes(keys), { schedule: DAY }))
  let replica = yield* launch
  const list = Effect.fnUntraced(function* (...next: Array<string>) {
    if (by === "a deploy") yield* replica.stop
    yield* SubscriptionRef.set(keys, next)
    if (by === "a deploy") replica = yield* launch
    yield* TestClock.adjust(6000)
  })
  return { launch, list, stop: Effect.suspend(() => replica.stop), runs: (key) => times(key).length, web }
})

for (const by of ["its Stream", "a deploy"]) {
  describe(`a key that has gone, by ${by},`, () => {
    it.effect("is unknown to runNow, also if its name has no other, and the name is healthy", () =>
      Effect.gen(function* () {
        const { list, web } = yield* started(by)
        yield* list()
        for (const runNow of [ClusterPolling.runNow, PollingRegistry.runNow]) {
          assert.deepInclude(yield* web(Effect.flip(runNow("job", "gone"))), { _tag: "UnknownTask", key: "gone" })
        }
        assert.deepInclude(yield* web(PollingRegistry.inspect("job")), { healthy: true, size: 0 })
      })
    )

    it.effect("is passed by when its name is asked to run, and not when it is paused", () =>
      withLogs(function* () {
        const { list, runs, web } = yield* started(by)
        yield* list("kept")
        yield* web(Effect.all([ClusterPolling.runNow("job"), PollingRegistry.runFor("job", 5)]))
        yield* TestClock.adjust(1000)
        yield* web(ClusterPolling.pause("job"))
        yield* list("kept", "gone")
        assert.deepStrictEqual([runs("kept"), runs("gone")], [3, 1])
        assert.isTrue((yield* web(ClusterPolling.status("job", "gone"))).paused)
        yield* web(Effect.andThen(ClusterPolling.resume("job"), TestClock.adjust(1000)))
        assert.strictEqual(runs("gone"), 1)
        yield* web(Effect.andThen(ClusterPolling.runNow("job"), TestClock.adjust(1000)))
        assert.strictEqual(runs("gone"), 2)
      })
    )
  })
}

it.effect("no key has gone while no replica has its name", () =>
  withLogs(function* () {
    const { launch, runs, stop, web } = yield* started("a deploy")
    yield* Effect.andThen(stop, TestClock.adjust(60_000))
    yield* web(Effect.all([ClusterPolling.runNow("job"), PollingRegistry.runFor("job", 5, "kept")]))
    yield* TestClock.adjust(60_000)
    assert.match((yield* web(PollingRegistry.inspect("job", "gone"))).problem, /could have begun/)
    yield* Effect.andThen(launch, TestClock.adjust(1000))
    assert.deepStrictEqual([runs("kept"), runs("gone")], [3, 2])
  })
)

it.effect("no key has gone while the replica that has it cannot claim its row", () =>
  withLogs(function* () {
    const { db, start, web } = yield* makeService()
    const { app, runs, times } = tracker()
    const [first] = yield* Effect.forEach(["a", "b"], (replica) => start(app(replica, range(20), { schedule: DAY })))
    yield* TestClock.adjust(10_000)
    db.load.refused = "term = term + 1"
    // Long enough for a free row to pass for a gone key's, and too short for a stall to be reported.
    yield* Effect.andThen(first.stop, TestClock.adjust(5500))
    assert.strictEqual((yield* web(PollingRegistry.inspect("job"))).size, 20)
    yield* web(Effect.all([ClusterPolling.runNow("job"), PollingRegistry.runFor("job", 5)]))
    db.load.refused = undefined
    yield* TestClock.adjust(5000)
    assert.deepStrictEqual(
      [...runs.keys()].map((key) => times(key).length),
      Array(20).fill(3)
    )
  })
)

it.effect("a key has gone also while a lone replica in memory hibernates", () =>
  Effect.gen(function* () {
    const db = yield* makeDatabase({})
    const { app } = tracker()
    yield* (yield* db.join(app("a", ["kept", "gone"], { schedule: DAY }))).stop
    const { use } = yield* db.join(app("a", ["kept"], { schedule: DAY }))
    yield* TestClock.adjust(60_000)
    assert.strictEqual((yield* use(Effect.flip(ClusterPolling.runNow("job", "gone"))))._tag, "UnknownTask")
  })
)

it.effect('the text "42" stands for the key 42, unless it is a key itself', () =>
  Effect.gen(function* () {
    const { start, web } = yield* makeService()
    const { app, times } = tracker()
    yield* start(app("a", [42, 7, "7"], { schedule: DAY }))
    yield* web(
      Effect.all([ClusterPolling.runNow("job", "42"), ClusterPolling.runNow("job", "7"), TestClock.adjust(1000)])
    )
    assert.deepStrictEqual(
      [42, 7, "7"].map((key) => times(key).length),
      [2, 1, 2]
    )
    assert.strictEqual((yield* web(ClusterPolling.status("job", "42"))).key, 42)
  })
)
