// `PollingRegistry.forget`.
import { assert, it } from "@effect/vitest"
import { Effect, Layer, Schema, Stream, SubscriptionRef } from "effect"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import * as Cursor from "../../../src/Cursor.ts"
import { PollingRegistry, PollingTask } from "../../../src/index.ts"
import { counted, shape, withLogs } from "../../support/index.ts"
import { makeService } from "../service.ts"
import { HOUR } from "../sqlite.ts"

const { forget, inspect, pause } = PollingRegistry
const outcomeOf = (effect) => Effect.map(Effect.exit(effect), shape)

it.effect("a name goes once no live replica has it, and comes back as a new one with its cursor", () =>
  withLogs(function* (logs) {
    const { start, web } = yield* makeService()
    const cursor = { key: "position", schema: Schema.Int, initial: 0 }
    const step = Cursor.make(cursor, (at) => Effect.succeed({ cursor: at + 1 }))
    const app = ClusterPolling.layer("job", step, { schedule: HOUR })
    const replica = yield* start(app)
    yield* Effect.andThen(TestClock.adjust(1000), web(pause("job")))
    for (const use of [web, replica.use]) {
      assert.match((yield* Effect.flip(use(forget("job")))).message, /no live replica has: first deploy without/)
    }
    yield* Effect.andThen(replica.stop, web(forget("job")))
    assert.include(logs.at(-1)?.text, '"job" was forgotten')
    assert.deepStrictEqual(yield* web(Stream.runCollect(PollingRegistry.list())), [])
    assert.strictEqual(yield* outcomeOf(web(forget("job"))), "Fail:UnknownTask")

    const again = yield* start(app)
    yield* again.use(PollingRegistry.awaitIdle())
    assert.deepInclude(yield* web(inspect("job")), { runs: 1, paused: false })
    assert.strictEqual(yield* web(Cursor.get(cursor)), 2)
  })
)

it.effect("a key goes once no live replica lists it, and the others stay", () =>
  withLogs(function* () {
    const { start, web } = yield* makeService()
    const keys = yield* SubscriptionRef.make([1, 2, 3])
    const { starts, task } = counted()
    const replica = yield* start(
      ClusterPolling.layerKeyed("job", SubscriptionRef.changes(keys), () => task, { schedule: HOUR })
    )
    const listed = (list: Array<number>) => Effect.andThen(SubscriptionRef.set(keys, list), TestClock.adjust(1000))
    yield* listed([1, 2])
    const outcomes = yield* Effect.forEach([2, "3", 3], (key) => outcomeOf(web(forget("job", key))))
    assert.deepStrictEqual(outcomes, ["Fail:InvalidOption", "Success", "Fail:UnknownTask"])
    yield* listed([1, 2, 3])
    assert.lengthOf(starts, 4)
    yield* Effect.andThen(replica.stop, web(forget("job", 1)))
    assert.strictEqual((yield* web(inspect("job"))).size, 2)
  })
)

it.effect("it refuses a name whose layer has no keys, or is yet to get its first list", () =>
  withLogs(function* () {
    const { start, web } = yield* makeService()
    const keyed = (name: string, keys) => ClusterPolling.layerKeyed(name, keys, () => Effect.void, { schedule: HOUR })
    const emptied = Stream.concat(Stream.make([1]), Stream.fromEffect(Effect.as(Effect.sleep(500), [])))
    const { use } = yield* start(Layer.merge(keyed("empty", emptied), keyed("listless", Stream.never)))
    yield* TestClock.adjust(1000)
    const outcomes = yield* Effect.forEach([web(forget("empty")), use(forget("listless"))], outcomeOf)
    assert.deepStrictEqual(outcomes, ["Fail:InvalidOption", "Fail:InvalidOption"])
    assert.deepInclude(yield* web(inspect("empty", 1)), { gone: true, runs: 1 })
  })
)

it.effect("it refuses a task in memory, and knows no other", () =>
  Effect.gen(function* () {
    yield* PollingTask.make(Effect.void, { name: "a", schedule: 100 })
    assert.include((yield* Effect.flip(forget("a"))).message, "in memory")
    assert.strictEqual(yield* outcomeOf(forget("b")), "Fail:UnknownTask")
  }).pipe(Effect.provide(PollingRegistry.layer))
)
