// What a task inherits from the fiber that creates it. The task outlives that fiber, so it keeps the services and drops
// what is transient, such as the current span or transaction.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as References from "effect/References"
import * as Schedule from "effect/Schedule"
import * as Scheduler from "effect/Scheduler"
import * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import { isBackground } from "./process.ts"

type Creator = Fiber.Fiber<unknown, unknown>

export const CHECKER_KEY = "effect-polling/TaskChecker"

/** The root module must not load Effect's SQL modules, so its keys are spelt out. A test holds them against Effect's. */
const SQL_TRANSACTION = "effect/sql/CurrentTransactionService"
const SQL_TRANSACTION_PARTS = "effect/sql/SqlClient/Transaction"

const TRANSIENT_KEYS: ReadonlySet<string> = new Set([
  Tracer.ParentSpan.key,
  References.CurrentStackFrame.key,
  References.CurrentLogSpans.key,
  Schedule.CurrentMetadata.key,
  Effect.Transaction.key,
  SQL_TRANSACTION,
  "effect/reactivity/Reactivity/PendingInvalidation",
  CHECKER_KEY,
  "effect-polling/MadeIn",
  "effect-polling/SourceState",
  "effect-polling/Bridge 2"
])

/**
 * If a context has no span and none of these, it holds nothing transient and need not be copied. They are made as plain
 * keys, so that a lookup finds no default. An SQL transaction always comes with a span.
 */
const TRANSIENT_MARKERS = [CHECKER_KEY, Effect.Transaction.key, "effect/reactivity/Reactivity/PendingInvalidation"].map(
  (key) => Context.Service<unknown>(key)
)

// Leaving a service out copies the whole context. Tasks that are made together share the one copy.
const copies = new WeakMap<Context.Context<never>, Context.Context<never>>()

const scopeOf = (context: Context.Context<never>): Scope.Scope | undefined =>
  Context.getOrUndefined(context, Scope.Scope)

/**
 * The creator's context, with `scope` as its Scope, and without:
 *
 * - its span, so that no run joins its trace;
 * - its transaction, which is over before the second run;
 * - the run that it is a part of: that run's checker, its name in logs, and through those its result;
 * - what `borrowContext` leaves out.
 */
export const inherit = (
  creator: Creator,
  scope: Scope.Scope | undefined = scopeOf(creator.context)
): Context.Context<never> => {
  const context = borrowContext(creator)
  const plain = creator.cache.span === undefined && scopeOf(context) === scope
  if (plain && TRANSIENT_MARKERS.every((marker) => Context.getOrUndefined(context, marker) === undefined))
    return context
  let copy = copies.get(creator.context)
  if (copy === undefined || scopeOf(copy) !== scope)
    copies.set(creator.context, (copy = withoutTransient(context, scope)))
  return copy
}

const withoutTransient = (context: Context.Context<never>, scope: Scope.Scope | undefined): Context.Context<never> => {
  const transaction: unknown = context.mapUnsafe.get(SQL_TRANSACTION)?.key
  const lasts = ([key]: readonly [string, unknown]): boolean =>
    !TRANSIENT_KEYS.has(key) && key !== transaction && !key.startsWith(SQL_TRANSACTION_PARTS)
  const services = new Map(Array.from(context.mapUnsafe).filter(lasts))
  if (scope !== undefined) services.set(Scope.Scope.key, scope)
  const annotations = Object.entries(Context.get(context, References.CurrentLogAnnotations))
  const others = annotations.filter(([name]) => name !== "polling.name" && name !== "polling.key")
  if (others.length < annotations.length) services.set(References.CurrentLogAnnotations.key, Object.fromEntries(others))
  return Context.makeUnsafe(services)
}

const callers = new WeakMap<Context.Context<never>, Context.Context<never>>()

/**
 * The context for a task that its creator waits for, and which may therefore share its span and its transaction. It is
 * the creator's context without:
 *
 * - the scheduler of `Effect.runSync`, whose microtasks would starve timers and I/O at a zero interval;
 * - the Clock of a `fireAndForget` run, whose sleeps would let the process exit under a task that a scope owns.
 */
export const borrowContext = (creator: Creator): Context.Context<never> => {
  const sync = creator.cache.scheduler.executionMode === "sync"
  const background = isBackground(creator.getRef(Clock.Clock))
  if (!sync && !background) return creator.context
  let copy = callers.get(creator.context)
  if (copy === undefined) {
    copy = sync ? Context.omit(Scheduler.Scheduler)(creator.context) : creator.context
    if (background) copy = Context.omit(Clock.Clock)(copy)
    callers.set(creator.context, copy)
  }
  return copy
}

const NO_SPAN = Tracer.externalSpan({ traceId: "0".repeat(32), spanId: "0".repeat(16), sampled: false })

/**
 * OpenTelemetry keeps its current span in an `AsyncLocalStorage`, and a task keeps the stores of its launch. So under
 * such a tracer the launch is made inside a span whose ids, by that standard, stand for none.
 */
export const outsideTrace = <A>(creator: Creator, launch: Effect.Effect<A>): Effect.Effect<A> =>
  creator.getRef(Tracer.Tracer).context === undefined
    ? launch
    : Effect.provideService(launch, Tracer.ParentSpan, NO_SPAN)
