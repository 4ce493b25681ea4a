import { assert, describe, it } from "@effect/vitest"
import { Effect, References, Schedule, Tracer } from "effect"
import { TestClock } from "effect/testing"
import { AsyncLocalStorage } from "node:async_hooks"
import { Cadence, PollingGroup, PollingRegistry, PollingTask } from "../../src/index.ts"
import { counted, withLogs } from "../support/index.ts"

/** Runs `body` under a tracer that keeps each span, and what it was asked for. */
const traced = (body, more = {}) => {
  const [spans, asked] = [[], []]
  const span = (options) => (asked.push(options), spans[spans.push(new Tracer.NativeSpan(options)) - 1])
  return withLogs(() => body(spans, asked)).pipe(
    Effect.withTracer(Tracer.make({ span, ...more })),
    Effect.provide(PollingRegistry.layer)
  )
}

describe("a run's span", () => {
  it.effect("says what the run was for, and what began it", () =>
    traced(function* (spans) {
      const { task } = counted((run) => (run === 1 ? Effect.fail("x") : Effect.void))
      const schedule = Cadence.backoff(Cadence.cron("* * * * *"), Schedule.spaced(5000))
      const handle = yield* PollingTask.make(task, { name: "a", schedule })
      yield* Effect.all([TestClock.adjust(70_000), PollingTask.runAndWait(handle)])
      yield* Effect.all([PollingRegistry.runFor("a", 0), TestClock.adjust(0)])
      assert.deepStrictEqual(
        spans.map(({ attributes }) =>
          ["scheduled_at", "trigger", "outcome"].map((key) => attributes.get(`polling.${key}`))
        ),
        [
          [60_000, "schedule", "failure"],
          [60_000, "retry", "success"],
          [70_000, "request", "success"],
          [0, "request", "success"]
        ]
      )
    })
  )

  it.effect("has the key of a group's task, and is the parent in the run's finalizers and in onFailure", () =>
    traced(function* (spans) {
      const parents = []
      const note = Effect.map(Tracer.ParentSpan, (span) => parents.push(span))
      const group = yield* PollingGroup.make({ name: "a" })
      const task = Effect.all([note, Effect.addFinalizer(() => note), Effect.fail("x")])
      yield* PollingGroup.add(group, "acme", task, { schedule: 1000, onFailure: () => note })
      assert.strictEqual(spans[0].attributes.get("polling.key"), "acme")
      assert.sameMembers(parents, [spans[0], spans[0], spans[0]])
    })
  )

  const other = Tracer.externalSpan({ traceId: "1", spanId: "2" })
  const settings = {
    "by default": (effect) => effect,
    "without timing": Effect.withTracerTiming(false),
    "with annotations": Effect.annotateSpans({ zone: "east" }),
    "with links": Effect.provideService(References.TracerSpanLinks, [{ span: other, attributes: {} }]),
    "below the minimum level": Effect.provideService(Tracer.MinimumTraceLevel, "Error"),
    "at the minimum level": (effect) =>
      effect.pipe(
        Effect.provideService(Tracer.MinimumTraceLevel, "Error"),
        Effect.provideService(Tracer.CurrentTraceLevel, "Error")
      )
  }

  for (const [name, setting] of Object.entries(settings)) {
    it.effect(`is the one that Effect would make, ${name}`, () =>
      traced(function* (spans, asked) {
        yield* TestClock.setTime(5000)
        const attributes = { "polling.name": "a", "polling.scheduled_at": 5000, "polling.trigger": "schedule" }
        const work = Effect.andThen(Effect.sleep(100), Effect.annotateCurrentSpan("polling.outcome", "success"))
        const byEffect = Effect.withSpan(work, "a", { root: true, attributes })
        yield* setting(Effect.forkChild(byEffect, { startImmediately: true }))
        yield* setting(PollingTask.make(Effect.sleep(100), { name: "a", schedule: 1000 }))
        yield* TestClock.adjust(100)
        const [expected, actual] = spans.map((span) => [span.attributes, span.status.startTime, span.status.endTime])
        assert.deepStrictEqual(actual, expected)
        assert.deepStrictEqual(asked[1], asked[0])
        assert.strictEqual(spans[1].status.endTime, name === "without timing" ? 0n : 5_100_000_000n)
      })
    )
  }

  it.effect("is whole without a tracer too, for a run that looks at it and for one who looks only afterwards", () =>
    Effect.gen(function* () {
      yield* TestClock.setTime(5000)
      const look = Effect.withSpan(Effect.currentSpan, "query")
      const seen = []
      for (const run of [Effect.currentSpan, Effect.map(look, (child) => child.parent.value)]) {
        const noted = Effect.map(Effect.delay(run, 100), (span) => seen.push(span))
        yield* PollingTask.make(noted, { name: "a", schedule: 1000 })
      }
      yield* TestClock.adjust(100)
      assert.lengthOf(seen, 2)
      for (const { attributes, name, status } of seen) {
        assert.deepInclude(status, { _tag: "Ended", startTime: 5_000_000_000n, endTime: 5_100_000_000n })
        assert.deepStrictEqual([name, ...attributes.values()], ["a", "a", 5000, "schedule", "success"])
      }
    })
  )

  it.effect("costs no run if the tracer throws, at its start or at its end", () => {
    const fail = () => JSON.parse("{")
    let made = 0
    const span = (options) => (++made === 1 ? fail() : Object.assign(new Tracer.NativeSpan(options), { end: fail }))
    return traced(
      function* () {
        const task = yield* PollingTask.make(Effect.void, { name: "a", schedule: 1000 })
        yield* TestClock.adjust(2000)
        assert.include({ ...(yield* PollingTask.status(task)), made }, { runs: 3, failures: 0, made: 3 })
      },
      { span }
    )
  })

  it.effect("is not made, nor are its children, while the tracer is turned off", () =>
    traced(function* (spans) {
      const { starts, task } = counted(() => Effect.withSpan(Effect.void, "query"))
      yield* Effect.withTracerEnabled(PollingTask.make(task, { name: "a", schedule: 1000 }), false)
      yield* TestClock.adjust(1000)
      assert.deepStrictEqual([starts, spans], [[0, 1000], []])
    })
  )
})

describe("under a tracer that keeps its current span in an AsyncLocalStorage, as OpenTelemetry's does", () => {
  const current = new AsyncLocalStorage()
  const context = (primitive, fiber) => {
    const evaluate = () => primitive["~effect/Effect/evaluate"](fiber)
    return fiber.cache.span === undefined ? evaluate() : current.run(fiber.cache.span, evaluate)
  }

  for (const name of [undefined, "a"]) {
    it.effect(`no run of a task ${name ? "with" : "without"} a name is in the trace of its maker`, () =>
      traced(
        function* (spans) {
          const traces = []
          const note = Effect.sync(() => traces.push(current.getStore()?.traceId))
          const request = Effect.withSpan("request")
          const task = yield* request(Effect.andThen(note, PollingTask.make(note, { name, schedule: 1000 })))
          yield* Effect.all([TestClock.adjust(1000), request(PollingTask.runAndWait(task))])
          const requests = spans.flatMap((span) => (span.name === "request" ? [span.traceId] : []))
          assert.deepStrictEqual(
            traces.map((trace) => requests.includes(trace)),
            [true, false, false, false]
          )
        },
        { context }
      )
    )
  }
})
