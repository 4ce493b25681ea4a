// Small changes to a context.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as References from "effect/References"
import * as Scheduler from "effect/Scheduler"

/** Starts the library's own `effect` now. It runs on until it has to wait, where another fiber might be made to yield. */
export const runAtOnce = <A, E>(context: Context.Context<never>, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(Context.add(context, Scheduler.PreventSchedulerYield, true))(effect)

export const annotateLogs = (
  context: Context.Context<never>,
  annotations: Readonly<Record<string, unknown>>
): Context.Context<never> =>
  Context.add(context, References.CurrentLogAnnotations, {
    ...Context.get(context, References.CurrentLogAnnotations),
    ...annotations
  })
