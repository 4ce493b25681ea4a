// Without a tracer of the user's, a span is seen only by the run that is in it, and most runs never look.
import * as Context from "effect/Context"
import type * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import type * as Tracer from "effect/Tracer"

/** Stands for the root span that `make` gives, and has that made when someone first looks at it. */
export class DeferredSpan implements Tracer.Span {
  private readonly make: () => Tracer.Span
  private made: Tracer.Span | undefined = undefined
  private finish: ((span: Tracer.Span) => void) | undefined = undefined

  constructor(make: () => Tracer.Span) {
    this.make = make
  }

  /** Calls `finish` now if the span has been made, or else when it is. */
  whenMade(finish: (span: Tracer.Span) => void): void {
    if (this.made === undefined) this.finish = finish
    else finish(this.made)
  }

  private get span(): Tracer.Span {
    if (this.made !== undefined) return this.made
    this.made = this.make()
    this.finish?.(this.made)
    return this.made
  }

  get _tag(): "Span" {
    return "Span"
  }
  get parent(): Option.Option<Tracer.AnySpan> {
    return Option.none()
  }
  get annotations(): Context.Context<never> {
    return Context.empty()
  }
  get kind(): Tracer.SpanKind {
    return "internal"
  }
  get name(): string {
    return this.span.name
  }
  get spanId(): string {
    return this.span.spanId
  }
  get traceId(): string {
    return this.span.traceId
  }
  get sampled(): boolean {
    return this.span.sampled
  }
  get status(): Tracer.SpanStatus {
    return this.span.status
  }
  get attributes(): ReadonlyMap<string, unknown> {
    return this.span.attributes
  }
  get links(): ReadonlyArray<Tracer.SpanLink> {
    return this.span.links
  }
  end(endTime: bigint, exit: Exit.Exit<unknown, unknown>): void {
    this.span.end(endTime, exit)
  }
  attribute(key: string, value: unknown): void {
    this.span.attribute(key, value)
  }
  event(name: string, startTime: bigint, attributes?: Record<string, unknown>): void {
    this.span.event(name, startTime, attributes)
  }
  addLinks(links: ReadonlyArray<Tracer.SpanLink>): void {
    this.span.addLinks(links)
  }
}
