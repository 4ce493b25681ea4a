import { assert, describe, it } from "@effect/vitest"
import { Effect, Layer, Metric, Option, Tracer } from "effect"
import { FetchHttpClient } from "effect/http"
import { Otlp, PrometheusMetrics } from "effect/observability"
import { TestClock } from "effect/testing"
import { readFileSync } from "node:fs"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { json } from "node:stream/consumers"
import { Cadence, PollingGroup, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, during, withLogs } from "../support/index.ts"

const ownRegistry = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.provideService(effect, Metric.MetricRegistry, new Map())

/** The samples of the Prometheus text, less histogram buckets. */
const samples = Effect.map(PrometheusMetrics.format(), (text) =>
  text.split("\n").filter((line) => line !== "" && !/^#|_bucket\{/.test(line))
)

const AWKWARD = 'a "quoted"\nname\\'

describe("Prometheus", () => {
  it.effect("a named task reports runs, durations, lateness, its last success and its stop", () =>
    withLogs(function* () {
      const { task } = counted((n) => [Effect.sleep(500), Effect.delay(Effect.fail("x"), 250)][n - 1] ?? Effect.never)
      const handle = yield* PollingTask.make(task, {
        name: "feed",
        schedule: 1000,
        shutdown: Shutdown.waitWithin(2000)
      })
      yield* TestClock.adjust(2750)
      yield* during(2000, PollingTask.cancel(handle))
      assert.sameMembers(yield* samples, [
        'polling_runs_total{polling_name="feed",polling_outcome="success"} 1',
        'polling_runs_total{polling_name="feed",polling_outcome="failure"} 1',
        'polling_runs_total{polling_name="feed",polling_outcome="stopped"} 1',
        'polling_run_duration_seconds_sum{polling_name="feed"} 2.75',
        'polling_run_duration_seconds_count{polling_name="feed"} 3',
        'polling_run_lateness_seconds_sum{polling_name="feed"} 0',
        'polling_run_lateness_seconds_count{polling_name="feed"} 3',
        'polling_last_success_timestamp_seconds{polling_name="feed"} 0.5',
        'polling_stop_duration_seconds_sum{polling_name="feed"} 2',
        'polling_stop_duration_seconds_count{polling_name="feed"} 1',
        'polling_stop_timeouts_total{polling_name="feed"} 1'
      ])
    }).pipe(ownRegistry)
  )

  it.effect("the series that the manual's alert reads is there before any success", () =>
    Effect.gen(function* () {
      yield* PollingTask.make(Effect.never, { name: "config", schedule: 1000 })
      const manual = readFileSync(new URL("../../../../docs/telemetry.md", import.meta.url), "utf8")
      const series = /expr: time\(\) - .*?(\w+\{.*?\})/.exec(manual)![1]
      assert.include(yield* samples, `${series} 0`)
    }).pipe(ownRegistry)
  )

  it.effect("a second task of one name does not reset the last success", () =>
    Effect.gen(function* () {
      yield* TestClock.adjust(5000)
      for (const task of [Effect.void, Effect.never]) yield* PollingTask.make(task, { name: "a", schedule: 1000 })
      assert.include(yield* samples, 'polling_last_success_timestamp_seconds{polling_name="a"} 5')
    }).pipe(ownRegistry)
  )

  it.effect("a group's metrics carry its name and not the key, and the wait for a turn is lateness", () =>
    Effect.gen(function* () {
      const group = yield* PollingGroup.make({ name: "tenants", concurrency: 1 })
      for (const key of ["acme", "globex"]) yield* PollingGroup.add(group, key, Effect.sleep(250), { schedule: 9999 })
      yield* TestClock.adjust(500)
      assert.includeMembers(yield* samples, [
        'polling_runs_total{polling_name="tenants",polling_outcome="success"} 2',
        'polling_run_lateness_seconds_sum{polling_name="tenants"} 0.25'
      ])
      assert.notInclude(yield* PrometheusMetrics.format(), "acme")
    }).pipe(ownRegistry)
  )

  it.effect("time spent paused is not lateness", () =>
    Effect.gen(function* () {
      const task = yield* PollingTask.make(Effect.void, { name: "a", schedule: 1000 })
      yield* Effect.all([PollingTask.pause(task), TestClock.adjust(9000), PollingTask.resume(task)])
      assert.includeMembers(yield* samples, [
        'polling_run_lateness_seconds_sum{polling_name="a"} 0',
        'polling_run_lateness_seconds_count{polling_name="a"} 2'
      ])
    }).pipe(ownRegistry)
  )

  it.effect("a name with quotes or a line break stays one label", () =>
    Effect.gen(function* () {
      yield* PollingTask.make(Effect.void, { name: AWKWARD, schedule: 1000 })
      const lines = yield* samples
      assert.isNotEmpty(lines)
      for (const line of lines)
        assert.match(line, /^polling_\w+\{polling_name="a \\"quoted\\"\\nname\\\\"(,\w+="\w+")?\} \d+$/)
    }).pipe(ownRegistry)
  )

  it.effect("a task without a name reports nothing", () =>
    Effect.gen(function* () {
      yield* PollingTask.cancel(yield* PollingTask.make(Effect.void, { schedule: 1000 }))
      assert.strictEqual(yield* PrometheusMetrics.format(), "")
    }).pipe(ownRegistry)
  )
})

describe("logs and spans", () => {
  it.effect("the name is on every log line of the task: the run's, the failure's and the schedule's", () =>
    withLogs(function* (logs) {
      const schedule = Cadence.dynamic({ initial: 10, next: Effect.succeed(-1) })
      const group = yield* PollingGroup.make({ name: "tenants" })
      yield* PollingGroup.add(group, { id: 1 }, Effect.andThen(Effect.log("hello"), Effect.fail("x")), { schedule })
      yield* Effect.log("outside")
      const inside = { "polling.name": "tenants", "polling.key": '{"id":1}' }
      assert.deepStrictEqual(
        logs.map((log) => log.annotations),
        [inside, inside, inside, {}]
      )
    })
  )

  it.effect("an unnamed task has no span, and does not inherit its creator's", () =>
    Effect.gen(function* () {
      const parents: Array<Option.Option<unknown>> = []
      const note = Effect.map(Effect.serviceOption(Tracer.ParentSpan), (span) => parents.push(span))
      const schedule = Cadence.dynamic({ initial: 10, next: Effect.as(note, 10) })
      yield* PollingTask.make(note, { schedule }).pipe(Effect.withSpan("request"))
      assert.deepStrictEqual(parents, [Option.none(), Option.none()])
    })
  )
})

describe("OTLP", () => {
  type Attributes = Array<{ key: string; value: { stringValue?: string } }>
  interface Span {
    name: string
    traceId: string
    spanId: string
    parentSpanId?: string
    attributes: Attributes
    links: Array<Span>
    status: { code: number }
  }
  interface Body {
    resourceSpans?: Array<{ scopeSpans: Array<{ spans: Array<Span> }> }>
    resourceMetrics?: Array<{
      scopeMetrics: Array<{ metrics: Array<{ name: string; unit: string; sum?: { isMonotonic: boolean } }> }>
    }>
    resourceLogs?: Array<{ scopeLogs: Array<{ logRecords: Array<{ traceId?: string; attributes: Attributes }> }> }>
  }
  const nameIn = (attributes: Attributes) => attributes.find(({ key }) => key === "polling.name")?.value.stringValue

  const collector = Effect.acquireRelease(
    Effect.promise(async () => {
      const bodies: Array<Body> = []
      const server = createServer(async (request, response) => {
        bodies.push((await json(request)) as Body)
        response.end("{}")
      })
      await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
      return { bodies, server, baseUrl: `http://127.0.0.1:${(server.address() as AddressInfo).port}` }
    }),
    ({ server }) => Effect.sync(() => server.close().closeAllConnections())
  )

  it.live("each run is a root span linked to the request that made the task, and metrics and logs arrive", () =>
    Effect.gen(function* () {
      const { baseUrl, bodies } = yield* collector
      const exporter = Otlp.layerJson({
        baseUrl,
        resource: { serviceName: "test" },
        loggerMergeWithExisting: false,
        shutdownTimeout: "50 seconds"
      })
      yield* Effect.gen(function* () {
        const { task } = counted((n) => (n === 1 ? Effect.withSpan(Effect.void, "query") : Effect.fail("x")))
        const handle = yield* PollingTask.make(task, { name: AWKWARD, schedule: "1 hour" }).pipe(
          Effect.withSpan("request")
        )
        yield* Effect.all([PollingTask.runNow(handle), PollingTask.awaitIdle(handle)])
      }).pipe(Effect.scoped, Effect.provide(Layer.provide(exporter, FetchHttpClient.layer)))

      const spans = bodies.flatMap((b) => b.resourceSpans ?? []).flatMap((r) => r.scopeSpans.flatMap((s) => s.spans))
      const [request, query] = ["request", "query"].map((name) => spans.find((span) => span.name === name)!)
      const runs = spans.filter((span) => span.name === AWKWARD)
      assert.deepStrictEqual(
        runs.map((run) => [
          run.parentSpanId,
          nameIn(run.attributes),
          run.links.map((l) => l.spanId),
          run.status.code === 2
        ]),
        [
          [undefined, AWKWARD, [request!.spanId], false],
          [undefined, AWKWARD, [request!.spanId], true]
        ]
      )
      assert.strictEqual(new Set([request!, ...runs].map((span) => span.traceId)).size, 3)
      assert.strictEqual(query!.parentSpanId, runs[0]!.spanId)

      const metrics = bodies
        .flatMap((b) => b.resourceMetrics ?? [])
        .flatMap((r) => r.scopeMetrics.flatMap((s) => s.metrics))
      assert.sameMembers(
        [...new Set(metrics.map(({ name, sum, unit }) => `${name} ${unit}${sum?.isMonotonic ? " monotonic" : ""}`))],
        [
          "polling_runs_total {run} monotonic",
          "polling_run_duration_seconds s",
          "polling_run_lateness_seconds s",
          "polling_last_success_timestamp_seconds s",
          "polling_stop_duration_seconds s",
          "polling_stop_timeouts_total {timeout} monotonic"
        ]
      )

      const logs = bodies.flatMap((b) => b.resourceLogs ?? []).flatMap((r) => r.scopeLogs.flatMap((s) => s.logRecords))
      assert.deepStrictEqual(
        logs.map((log) => [nameIn(log.attributes), log.traceId]),
        [[AWKWARD, runs[1]!.traceId]]
      )
    }).pipe(ownRegistry)
  )
})
