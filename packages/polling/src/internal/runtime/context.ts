// The services that a task inherits from the fiber that makes it.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as References from "effect/References"
import * as Scheduler from "effect/Scheduler"
import * as Tracer from "effect/Tracer"
import { isBackground } from "./process.ts"

// Leaving a service out copies the whole context. Tasks that are made together share the one copy.
const copies = new WeakMap<Context.Context<never>, Context.Context<never>>()

/**
 * The creator's context, less what belongs to the creator alone:
 *
 * - its span, so that no run joins its trace;
 * - the scheduler of `Effect.runSync`, whose microtasks would starve timers and I/O at a zero interval;
 * - the Clock of a `fireAndForget` run, whose sleeps would let the process exit under a task that a scope owns.
 */
export const inherit = (creator: Fiber.Fiber<unknown, unknown>): Context.Context<never> => {
  const { cache, context } = creator
  const sync = cache.scheduler.executionMode === "sync"
  const background = isBackground(creator.getRef(Clock.Clock))
  if (cache.span === undefined && !sync && !background) return context
  let copy = copies.get(context)
  if (copy === undefined) {
    copy = Context.omit(Tracer.ParentSpan, References.CurrentStackFrame)(context)
    if (sync) copy = Context.omit(Scheduler.Scheduler)(copy)
    if (background) copy = Context.omit(Clock.Clock)(copy)
    copies.set(context, copy)
  }
  return copy
}

/** Starts the library's own `effect` now. It runs on until it has to wait, where another fiber might be made to yield. */
export const runAtOnce = <A, E>(context: Context.Context<never>, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(withoutYields(context))(effect)

export const withoutYields = (context: Context.Context<never>): Context.Context<never> =>
  Context.add(context, Scheduler.PreventSchedulerYield, true)

export const annotateLogs = (
  context: Context.Context<never>,
  annotations: Readonly<Record<string, unknown>>
): Context.Context<never> =>
  Context.add(context, References.CurrentLogAnnotations, {
    ...Context.get(context, References.CurrentLogAnnotations),
    ...annotations
  })
