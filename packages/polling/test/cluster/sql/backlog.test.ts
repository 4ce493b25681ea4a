// The reruns and the missed matches of a service's tasks, as another process reads them from the tables.
import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingRegistry } from "../../../src/index.ts"
import { withLogs } from "../../support/index.ts"
import { makeService } from "../service.ts"
import { DAY, HOUR, range } from "../sqlite.ts"
import { tracker } from "./support.ts"

it.effect("the reruns that wait are counted for each key and for its name, also with no replica up", () =>
  Effect.gen(function* () {
    const { start, web } = yield* makeService()
    const app = tracker().app("a", ["a", "b"], { schedule: DAY })
    yield* (yield* start(app)).stop
    yield* web(Effect.forEach(range(50), (at) => PollingRegistry.runFor("job", at, "b")))
    yield* web(PollingRegistry.runFor("job", 77))
    const reruns = web(
      Effect.forEach([undefined, "a", "b"], (key) =>
        Effect.map(PollingRegistry.inspect("job", key), (each) => each.reruns)
      )
    )
    assert.deepStrictEqual(yield* reruns, [
      { count: 52, next: [77, ...range(19)] },
      { count: 1, next: [77] },
      { count: 51, next: range(20) }
    ])
    yield* Effect.andThen(start(app), TestClock.adjust(10_000))
    assert.deepStrictEqual(yield* reruns, [undefined, undefined, undefined])
  })
)

it.effect("missed matches add up over downtimes, for each key and for its name", () =>
  withLogs(function* () {
    const { start, web } = yield* makeService()
    const app = tracker().app("a", ["a", "b"], { schedule: Cadence.cron("0 * * * *", { timeZone: "UTC" }) })
    for (const hours of [0, 3.5, 6.5]) {
      yield* TestClock.setTime(hours * HOUR)
      const replica = yield* start(app)
      yield* Effect.andThen(TestClock.adjust(1000), replica.stop)
    }
    const missed = (key?: string) => Effect.map(web(PollingRegistry.inspect("job", key)), (each) => each.missed)
    assert.deepStrictEqual(yield* missed("a"), { count: 4, lastAt: 5 * HOUR })
    assert.deepStrictEqual(yield* missed(), { count: 8, lastAt: 5 * HOUR })
  })
)
