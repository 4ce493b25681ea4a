// What a name turns on: log annotations, metrics and spans. Tasks that are made together share one `Telemetry`.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Tracer from "effect/Tracer"
import { InvalidOption } from "../../PollingError.ts"
import { annotateLogs } from "../runtime/context.ts"
import { KEY } from "./logs.ts"
import { makeMetrics, type Metrics, NAME, type Outcome } from "./metrics.ts"
import { beginSpan, linkTo } from "./spans.ts"

export class Telemetry {
  readonly name: string
  readonly metrics: Metrics
  private readonly links: ReadonlyArray<Tracer.SpanLink> | undefined
  private readonly span: Effect.Effect<Tracer.Span>
  private readonly annotated: WeakMap<Context.Context<never>, Context.Context<never>>

  constructor(metrics: Metrics, links?: ReadonlyArray<Tracer.SpanLink>, annotated?: Telemetry["annotated"]) {
    this.name = metrics.name
    this.metrics = metrics
    this.links = links
    this.span = Effect.makeSpan(this.name, { root: true, links, attributes: { [NAME]: this.name } })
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

  /** `key` is given for a member of a group. */
  beginSpan(context: Context.Context<never>, key: string | undefined): Tracer.Span | undefined {
    if (key === undefined) return beginSpan(context, this.span)
    const attributes = { [NAME]: this.name, [KEY]: key }
    return beginSpan(context, Effect.makeSpan(this.name, { root: true, links: this.links, attributes }))
  }

  /** Series exist from the start, so that an alert sees a task that has never succeeded, and `rate` its first failure. */
  taskBegan(context: Context.Context<never>): void {
    for (const counter of Object.values(this.metrics.runs)) counter.updateUnsafe(0, context)
    this.metrics.stopTimeouts.updateUnsafe(0, context)
    this.metrics.lastSuccess.modifyUnsafe(0, context)
  }

  /** Times are in milliseconds, and `endedAt` is by the wall clock. */
  runEnded(context: Context.Context<never>, outcome: Outcome, duration: number, endedAt: number): void {
    this.metrics.runs[outcome].updateUnsafe(1, context)
    this.metrics.runDuration.updateUnsafe(duration / 1000, context)
    if (outcome === "success") this.metrics.lastSuccess.updateUnsafe(endedAt / 1000, context)
  }
}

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
