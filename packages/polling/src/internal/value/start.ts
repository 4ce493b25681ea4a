// From a source and options to a value that has its first content.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import type { Equivalence } from "effect/Equivalence"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import { readInterval } from "../options/interval.ts"
import { readPolicy } from "../options/policy.ts"
import { requireEffect, requireFunction } from "../options/require.ts"
import { borrowContext } from "../runtime/inheritance.ts"
import { containerOf } from "../task/scope.ts"
import type { AnyEffect } from "../task/hooks.ts"
import * as Start from "../task/start.ts"
import { tellToStop } from "../task/stop.ts"
import type { Task } from "../task/state.ts"
import { readWakeOn } from "../task/wakeOnStream.ts"
import { CurrentSourceState, SourceState } from "./sourceState.ts"
import { Value } from "./value.ts"

export interface Options extends Start.Options {
  readonly initial?: unknown
  readonly equivalence?: ((a: never, b: never) => boolean) | undefined
}

export const startValue = (source: AnyEffect, options: Options): Effect.Effect<Value, unknown, Scope.Scope> =>
  Effect.flatMap(Effect.all([Effect.scope, Effect.fiber]), ([scope, caller]) => {
    requireEffect("source", source)
    Start.requireSchedule(options)
    if (options.equivalence !== undefined) requireFunction("equivalence", options.equivalence)
    const sources = new SourceState()
    // The cast is safe: the public signature ties the equivalence to the source's result.
    const value = new Value(options.initial, sources, (options.equivalence ?? Equal.equals) as Equivalence<unknown>)
    const container = containerOf(scope)
    const attach = (task: Task): Effect.Effect<void> => container.attach((value.task = task))
    const [loading, settings] = withComputedMaxAge(source, options, value)
    if (value.runsAtStart) value.callerContext = Context.omit(Tracer.ParentSpan)(borrowContext(caller))
    return Start.start(load(loading, sources, value), settings, {
      container,
      policy: readPolicy(options.shutdown),
      hooks: value,
      runsAtStart: value.runsAtStart,
      readWakeOn,
      ownOptions: ["initial", "equivalence"],
      attach
    }).pipe(
      Effect.andThen(options.initial === undefined ? firstLoad(value) : Effect.succeed(value)),
      Effect.onInterrupt(() => Effect.sync(() => value.task && abandon(value.task))),
      Effect.ensuring(Effect.sync(() => (value.callerContext = undefined)))
    )
  })

/** If `maxAge` is a function, asking it is part of each load, so that a result whose `maxAge` is unknown is never served. */
const withComputedMaxAge = (source: AnyEffect, options: Options, value: Value): readonly [AnyEffect, Options] => {
  const { initial, maxAge } = options
  if (typeof maxAge !== "function") return [source, options]
  const maxAgeOf = (result: unknown): number => {
    const millis = readInterval("maxAge", maxAge(result))
    if (typeof millis === "number") return millis
    // An expiry less the present time may well be negative.
    if (millis.reason === "is negative") return 0
    throw millis
  }
  const measured = Effect.map(source, (result) => {
    value.resultMaxAge = maxAgeOf(result)
    return result
  })
  return [measured, { ...options, maxAge: maxAgeOfInitial(initial, maxAgeOf) }]
}

/**
 * An `initial` of `null` stands for "nothing loaded yet". If the `maxAge` function throws on it, it never goes stale.
 */
const maxAgeOfInitial = (initial: unknown, maxAgeOf: (result: unknown) => number): number => {
  try {
    return initial === undefined ? Infinity : maxAgeOf(initial)
  } catch (error) {
    if (initial === null) return Infinity
    throw error
  }
}

const load = (source: AnyEffect, sources: SourceState, value: Value): AnyEffect =>
  Effect.suspend(() => {
    const { callerContext } = value
    sources.loads++
    const loading = Effect.provideService(source, CurrentSourceState, sources)
    return callerContext === undefined
      ? loading
      : Effect.updateContext(loading, (own: Context.Context<unknown>) => Context.merge(callerContext, own))
  })

const firstLoad = Effect.fnUntraced(function* (value: Value) {
  const { task } = value
  const neverLoads = (): boolean => task.runs === 0 && (task.stopping || (!task.mayRunAgain && task.run === undefined))
  yield* task.waitUntilThenYield(() => value.current._tag === "Some" || neverLoads() || task.ended)
  if (value.current._tag === "Some") return value
  const failure = task.fault === undefined ? task.lastExit : task.finalExit
  return yield* failure?._tag === "Failure" ? Effect.failCause(failure.cause) : Effect.interrupt
})

/** The caller of `make` has gone, so nobody can ever read the value. A stop that came first keeps its policy. */
const abandon = (task: Task): void => {
  if (task.stopping) return
  tellToStop([task], false)
  task.run?.abort()
}
