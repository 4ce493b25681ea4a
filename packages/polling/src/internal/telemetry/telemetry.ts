// What a name turns on: log annotations, metrics and spans. Tasks that are made together share one `Telemetry`.
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import type * as Tracer from "effect/Tracer"
import { InvalidOption } from "../../PollingError.ts"
import { annotateLogs } from "../runtime/context.ts"
import { type Meters, metersFor } from "./meters.ts"
import { makeMetrics, type Metrics, NAME, seriesKey } from "./metrics.ts"
import { linkTo, Spans } from "./spans.ts"

/** What a run is measured with. */
export interface Instruments {
  readonly spans: Spans
  readonly meters: Meters
}

export class Telemetry {
  readonly name: string
  readonly metrics: Metrics
  readonly links: ReadonlyArray<Tracer.SpanLink> | undefined
  private readonly annotated: WeakMap<Context.Context<never>, Context.Context<never>>

  constructor(metrics: Metrics, links?: ReadonlyArray<Tracer.SpanLink>, annotated?: Telemetry["annotated"]) {
    this.name = metrics.name
    this.metrics = metrics
    this.links = links
    this.annotated = annotated ?? new WeakMap()
  }

  /** For a task that is made inside the span `creator`. */
  linkedTo(creator: Tracer.AnySpan | undefined): Telemetry {
    if (creator === undefined) return this
    const byName = linked.get(creator) ?? new WeakMap<Telemetry, Telemetry>()
    const telemetry = byName.get(this) ?? new Telemetry(this.metrics, linkTo(creator), this.annotated)
    linked.set(creator, byName.set(this, telemetry))
    return telemetry
  }

  annotate(context: Context.Context<never>): Context.Context<never> {
    let annotated = this.annotated.get(context)
    if (annotated === undefined) this.annotated.set(context, (annotated = annotateLogs(context, { [NAME]: this.name })))
    return annotated
  }

  /** `context` is one that `annotate` gave, and so belongs to this name alone. */
  instrumentsIn(context: Context.Context<never>): Instruments {
    let found = instruments.get(context)
    if (found === undefined) {
      found = { spans: new Spans(this.name, context), meters: metersFor(this.metrics, context) }
      instruments.set(context, found)
    }
    return found
  }

  /**
   * Series exist from the start, so that `rate` sees a first failure. Like `maxAge`, the gauge counts from the start
   * until a run succeeds: at zero, an alert on its age would fire after every deploy.
   */
  taskBegan(context: Context.Context<never>, wall: number): void {
    for (const counter of Object.values(this.metrics.runs)) counter.updateUnsafe(0, context)
    this.metrics.stopTimeouts.updateUnsafe(0, context)
    const { lastSuccess } = this.metrics
    if (lastSuccess.valueUnsafe(context).value === 0) lastSuccess.updateUnsafe(wall / 1000, context)
  }

  /** A stored time of the last success. It takes the place of the start, and of any success before it. */
  freshSince(context: Context.Context<never>, wall: number): void {
    const { lastSuccess, runs } = this.metrics
    const [registry, key] = [Context.get(context, Metric.MetricRegistry), seriesKey(context, this.name)]
    const told = seriesWithStoredTime.get(registry) ?? new Set()
    const holdsStart = !told.has(key) && runs.success.valueUnsafe(context).count === 0
    seriesWithStoredTime.set(registry, told.add(key))
    if (holdsStart || lastSuccess.valueUnsafe(context).value < wall / 1000)
      lastSuccess.updateUnsafe(wall / 1000, context)
  }
}

/** The series that have been given a stored time. */
const seriesWithStoredTime = new WeakMap<Metric.MetricRegistry, Set<string>>()

const instruments = new WeakMap<Context.Context<never>, Instruments>()

const linked = new WeakMap<Tracer.AnySpan, WeakMap<Telemetry, Telemetry>>()

/** Only a saving, so it is emptied when full: names may come from outside. */
const recent = new Map<string, Telemetry>()
const MAX_RECENT = 32

/** Nothing for a task without a name. Throws on a name that is no string. */
export const telemetryFor = (name: unknown): Telemetry | undefined => {
  if (name === undefined) return undefined
  if (typeof name !== "string") throw new InvalidOption({ option: "name", value: name, expected: "a string" })
  let telemetry = recent.get(name)
  if (telemetry === undefined) {
    if (recent.size >= MAX_RECENT) recent.clear()
    recent.set(name, (telemetry = new Telemetry(makeMetrics(name))))
  }
  return telemetry
}
