// The services that a task inherits from the fiber that makes it.
import * as Context from "effect/Context"
import type * as Fiber from "effect/Fiber"
import * as References from "effect/References"
import * as Scheduler from "effect/Scheduler"
import * as Tracer from "effect/Tracer"

// Leaving a service out copies the whole context. Tasks that are made together share the one copy.
const copies = new WeakMap<Context.Context<never>, Context.Context<never>>()

/**
 * The creator's context without its span, so that no run joins the creator's trace, and without the scheduler of
 * `Effect.runSync`, whose microtasks would starve timers and I/O at a zero interval.
 */
export const inherit = (creator: Fiber.Fiber<unknown, unknown>): Context.Context<never> => {
  const { cache, context } = creator
  const sync = cache.scheduler.executionMode === "sync"
  if (cache.span === undefined && !sync) return context
  let copy = copies.get(context)
  if (copy === undefined) {
    copy = Context.omit(Tracer.ParentSpan, References.CurrentStackFrame)(context)
    copies.set(context, (copy = sync ? Context.omit(Scheduler.Scheduler)(copy) : copy))
  }
  return copy
}

export const annotateLogs = (
  context: Context.Context<never>,
  annotations: Readonly<Record<string, unknown>>
): Context.Context<never> =>
  Context.add(context, References.CurrentLogAnnotations, {
    ...Context.get(context, References.CurrentLogAnnotations),
    ...annotations
  })
