// The span of a run. A tracer that throws costs the span, never the run or the loop.
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Tracer from "effect/Tracer"
import { withoutYields } from "../runtime/context.ts"
import type { Outcome } from "./metrics.ts"

/** The ids alone: the creator's span itself would keep its whole request in memory for the life of the task. */
export const linkTo = (creator: Tracer.AnySpan | undefined): ReadonlyArray<Tracer.SpanLink> | undefined => {
  if (creator === undefined || Context.get(creator.annotations, Tracer.DisablePropagation)) return undefined
  const { sampled, spanId, traceId } = creator
  return [{ span: Tracer.externalSpan({ traceId, spanId, sampled }), attributes: {} }]
}

// A fiber in a new context first reads a dozen services from it.
const contexts = new WeakMap<Context.Context<never>, Context.Context<never>>()

/** Synchronously, since the loop must not yield before a run. */
export const beginSpan = (
  context: Context.Context<never>,
  make: Effect.Effect<Tracer.Span>
): Tracer.Span | undefined => {
  let unyielding = contexts.get(context)
  if (unyielding === undefined) contexts.set(context, (unyielding = withoutYields(context)))
  const exit = Effect.runForkWith(unyielding)(make).pollUnsafe()
  return exit?._tag === "Success" ? exit.value : undefined
}

/** Under `withTracerTiming(false)` Effect gives a span no times at all, and so does this. */
export const endSpan = (
  span: Tracer.Span,
  clock: Clock.Clock,
  timed: boolean,
  exit: Exit.Exit<unknown, unknown>,
  outcome: Outcome
): void => {
  try {
    span.attribute("polling.outcome", outcome)
    span.end(timed ? clock.currentTimeNanosUnsafe() : 0n, exit)
  } catch {
    // See the head of this file.
  }
}
