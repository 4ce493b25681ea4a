import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Metric } from "effect"
import { PrometheusMetrics } from "effect/observability"
import { TestClock } from "effect/testing"
import { PollingGroup, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"
import { overrideClock } from "../../src/internal/runtime/clock.ts"
import { enlist, unlist } from "../../src/internal/telemetry/registry.ts"
import { NOTHING_WRONG } from "../../src/internal/telemetry/vitals.ts"
import { withLogs } from "../support/index.ts"

const HOUR = 3_600_000

const inRegistry = (registry = new Map()) => Effect.provideService(Metric.MetricRegistry, registry)

const test = (name, body) =>
  it.effect(name, () => withLogs(body).pipe(inRegistry(), Effect.provide(PollingRegistry.layer)))

/** The value of each series that begins with `start`. */
const values = (start) =>
  Effect.map(PrometheusMetrics.format(), (text) =>
    text.split("\n").flatMap((line) => (line.startsWith(start) ? [Number(line.split(" ").at(-1))] : []))
  )

const make = (task, options = {}) =>
  PollingTask.make(task, { name: "a", schedule: 24 * HOUR, shutdown: Shutdown.interrupt, ...options })

describe("the gauge of the last success", () => {
  const gauge = values("polling_last_success")

  test("counts from the start until a run succeeds", function* () {
    yield* TestClock.setTime(9000)
    yield* make(Effect.void, { initialDelay: 2000 })
    assert.deepStrictEqual(yield* gauge, [9])
    yield* TestClock.adjust(2000)
    assert.deepStrictEqual(yield* gauge, [11])
  })

  test("is the latest stored time among the tasks of a name, in whatever order they start", function* () {
    yield* TestClock.setTime(9000)
    yield* make(Effect.never)
    for (const lastRunAt of [2000, 5000, 3000]) yield* make(Effect.never, { lastRunAt })
    assert.deepStrictEqual(yield* gauge, [5])
  })

  test("keeps a success that came in the millisecond of the start", function* () {
    yield* TestClock.setTime(9000)
    yield* Effect.all([make(Effect.void), make(Effect.never, { lastRunAt: 2000 })])
    assert.deepStrictEqual(yield* gauge, [9])
  })

  test("takes a stored time in each registry, and under each set of attributes", function* () {
    const places = [
      inRegistry(),
      inRegistry(),
      Effect.provideService(Metric.CurrentMetricAttributes, { zone: "east" }),
      Effect.provideService(Metric.CurrentMetricAttributes, { zone: "west" })
    ]
    for (const place of places) yield* Effect.andThen(TestClock.adjust(9000), place(make(Effect.never)))
    for (const place of places) yield* place(make(Effect.never, { lastRunAt: 2000 }))
    assert.deepStrictEqual(yield* Effect.forEach(places.slice(0, 3), (place) => place(gauge)), [[2], [2], [2, 2]])
  })
})

test("a run of 40 minutes, or of five hours, has a bucket, and the released buckets stay", function* () {
  for (const millis of [40 * 60_000, 5 * HOUR]) yield* make(Effect.sleep(millis))
  yield* TestClock.adjust(5 * HOUR)
  const { state } = (yield* Metric.snapshot).find(({ id }) => id === "polling_run_duration_seconds")
  const counts = new Map(state.buckets)
  assert.includeMembers([...counts.keys()], [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300])
  assert.deepStrictEqual(
    [1800, 3600, 14_400, 43_200].map((bound) => counts.get(bound)),
    [0, 1, 1, 2]
  )
})

test("a series that is removed comes back with the next run", function* () {
  const registry = yield* Metric.MetricRegistry
  yield* make(Effect.void, { schedule: 1000 })
  yield* TestClock.adjust(3000)
  registry.clear()
  yield* TestClock.adjust(2000)
  assert.deepStrictEqual(yield* values("polling_runs_total"), [2])
})

describe("the gauges for alerts", () => {
  test("tell of the worst task of a name, and go with the last", function* () {
    const first = yield* make(Effect.never, { maxAge: 1000 })
    yield* TestClock.adjust(5000)
    const second = yield* make(Effect.never, { maxAge: 1000 })
    yield* TestClock.adjust(2000)
    const read = Effect.all([values("polling_unbounded"), values("polling_unhealthy"), values("polling_up")])
    assert.deepStrictEqual(yield* read, [[7], [2], [1]])
    yield* PollingTask.cancel(first)
    assert.deepStrictEqual(yield* read, [[2], [1], [1]])
    yield* PollingTask.cancel(second)
    assert.deepStrictEqual(yield* read, [[], [], []])
  })

  test("keep one name apart by registry and by attributes", function* () {
    const elsewhere = inRegistry()
    yield* Effect.all([
      elsewhere(make(Effect.never)),
      TestClock.adjust(1000),
      make(Effect.never),
      TestClock.adjust(1000)
    ])
    yield* Effect.provideService(make(Effect.never), Metric.CurrentMetricAttributes, { zone: "east" })
    assert.deepStrictEqual(yield* values("polling_unbounded"), [1, 0])
    assert.deepStrictEqual(yield* elsewhere(values("polling_unbounded")), [2])
  })

  test("count a group's unhealthy keys", function* () {
    const group = yield* PollingGroup.make({ name: "a" })
    for (const key of [1, 2, 3]) {
      yield* PollingGroup.add(group, key, key > 1 ? Effect.fail("x") : Effect.void, { schedule: 1000, maxAge: 2000 })
    }
    yield* TestClock.adjust(3000)
    assert.deepStrictEqual(yield* values("polling_unhealthy"), [2])
  })

  test("start a new count of failing after a success that no scrape saw", function* () {
    const task = Effect.flatMap(Clock.currentTimeMillis, (now) => (now === 7000 ? Effect.void : Effect.fail("x")))
    yield* make(task, { schedule: 1000 })
    const after = (millis) => Effect.andThen(TestClock.adjust(millis), values("polling_failing"))
    assert.deepStrictEqual(yield* Effect.forEach([0, 5000, 5000, 5000], after), [[0], [5], [2], [7]])
  })

  test("ask a listing once in a scrape, and afresh in the next", function* () {
    const context = yield* Effect.context()
    let [entries, vitals] = [0, 0]
    const listing = {
      name: "a",
      entry: () => (entries++, { healthy: true }),
      vitals: () => ({ ...NOTHING_WRONG, overdue: 1000 * ++vitals })
    }
    enlist(context, listing)
    assert.deepStrictEqual([yield* values("polling_overdue"), yield* values("polling_overdue")], [[1], [2]])
    assert.strictEqual(entries, 2)
    unlist(context, listing)
  })

  test("do not fail a scrape when a task's Clock throws", function* () {
    const clock = yield* Clock.Clock
    let broken = false
    const monotonicTimeNanosUnsafe = () => (broken ? JSON.parse("{") : clock.monotonicTimeNanosUnsafe())
    yield* Effect.provideService(make(Effect.void), Clock.Clock, overrideClock(clock, { monotonicTimeNanosUnsafe }))
    broken = true
    assert.deepStrictEqual(yield* values("polling_unhealthy"), [1])
    broken = false
  })
})
