// The span of a run. A tracer that throws costs the span, never the run or the loop.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as LogLevel from "effect/LogLevel"
import * as Option from "effect/Option"
import * as References from "effect/References"
import * as Tracer from "effect/Tracer"
import { runAtOnce } from "../runtime/context.ts"
import { DeferredSpan } from "./deferredSpan.ts"
import type { Trigger } from "./history.ts"
import { KEY } from "./logs.ts"
import { NAME, type Outcome } from "./metrics.ts"

/** The ids alone: the creator's span itself would keep its whole request in memory for the life of the task. */
export const linkTo = (creator: Tracer.AnySpan | undefined): ReadonlyArray<Tracer.SpanLink> | undefined => {
  if (creator === undefined || Context.get(creator.annotations, Tracer.DisablePropagation)) return undefined
  const { sampled, spanId, traceId } = creator
  return [{ span: Tracer.externalSpan({ traceId, spanId, sampled }), attributes: {} }]
}

const NO_LINKS: ReadonlyArray<Tracer.SpanLink> = []

/**
 * Makes the span that `Effect.makeSpan(name, { root: true })` would, and a test holds the two together. That needs a
 * fiber and reads a dozen services for each span. This reads them once.
 */
export class Spans {
  private readonly name: string
  private readonly tracer: Tracer.Tracer
  /** Nothing under `withTracerTiming(false)`, where a span has no times at all. */
  private readonly clock: Clock.Clock | undefined
  private readonly sampled: boolean
  private readonly links: ReadonlyArray<Tracer.SpanLink>
  private readonly annotations: ReadonlyArray<readonly [string, unknown]>
  /** Under `withTracerEnabled(false)`: Effect's span that records nothing. */
  private readonly idle: Tracer.Span | undefined

  constructor(name: string, context: Context.Context<never>) {
    const get = <A>(reference: Context.Reference<A>): A => Context.get(context, reference)
    this.name = name
    this.tracer = get(Tracer.Tracer)
    this.clock = get(References.TracerTimingEnabled) ? get(Clock.Clock) : undefined
    this.sampled = !LogLevel.isGreaterThan(get(Tracer.MinimumTraceLevel), get(Tracer.CurrentTraceLevel))
    this.links = get(References.TracerSpanLinks)
    this.annotations = Object.entries(get(References.TracerSpanAnnotations))
    const idle = get(References.TracerEnabled) ? undefined : runAtOnce(context, Effect.makeSpan(name, { root: true }))
    const exit = idle?.pollUnsafe()
    this.idle = exit?._tag === "Success" ? exit.value : undefined
  }

  /** `startedAt` is by the wall clock, and `key` is given for a member of a group. */
  begin(
    scheduledAt: number,
    startedAt: number,
    trigger: Trigger,
    key?: string,
    links = NO_LINKS
  ): Tracer.Span | undefined {
    if (this.idle !== undefined) return this.idle
    if (this.tracer === Tracer.nativeTracer) {
      return new DeferredSpan(() => this.make(this.nanosAt(startedAt), scheduledAt, trigger, key, links))
    }
    try {
      return this.make(this.now(), scheduledAt, trigger, key, links)
    } catch {
      return undefined
    }
  }

  end(span: Tracer.Span, endedAt: number, exit: Exit.Exit<unknown, unknown>, outcome: Outcome): void {
    try {
      if (span instanceof DeferredSpan) span.whenMade((made) => finish(made, this.nanosAt(endedAt), exit, outcome))
      else finish(span, this.now(), exit, outcome)
    } catch {
      // See the head of this file.
    }
  }

  private make(
    startTime: bigint,
    scheduledAt: number,
    trigger: Trigger,
    key: string | undefined,
    links: ReadonlyArray<Tracer.SpanLink>
  ): Tracer.Span {
    const span = this.tracer.span({
      name: this.name,
      parent: Option.none(),
      annotations: Context.empty(),
      links: [...this.links, ...links],
      startTime,
      kind: "internal",
      root: true,
      sampled: this.sampled
    })
    for (const [name, value] of this.annotations) span.attribute(name, value)
    span.attribute(NAME, this.name)
    span.attribute("polling.scheduled_at", scheduledAt)
    span.attribute("polling.trigger", trigger)
    if (key !== undefined) span.attribute(KEY, key)
    return span
  }

  private now(): bigint {
    return this.clock?.currentTimeNanosUnsafe() ?? 0n
  }

  private nanosAt(millis: number): bigint {
    return this.clock === undefined ? 0n : BigInt(Math.floor(millis)) * 1_000_000n
  }
}

const finish = (span: Tracer.Span, time: bigint, exit: Exit.Exit<unknown, unknown>, outcome: Outcome): void => {
  span.attribute("polling.outcome", outcome)
  span.end(time, exit)
}
