// From a source and options to a value that has its first content.
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import type { Equivalence } from "effect/Equivalence"
import type * as Scope from "effect/Scope"
import { requireInterval } from "../options/interval.ts"
import { readPolicy } from "../options/policy.ts"
import { requireEffect, requireFunction } from "../options/require.ts"
import { ownerOf } from "../task/scope.ts"
import * as Start from "../task/start.ts"
import { tellToStop } from "../task/stop.ts"
import type { Task } from "../task/state.ts"
import { logProblem, RUN_FAILED } from "../telemetry/telemetry.ts"
import { CurrentSourceState, SourceState } from "./sourceState.ts"
import { Value } from "./value.ts"

type AnyEffect = Effect.Effect<unknown, unknown, unknown>

export interface Options extends Start.Options {
  readonly maxAge?: unknown
  readonly initial?: unknown
  readonly equivalence?: ((a: never, b: never) => boolean) | undefined
}

export const startValue = (source: AnyEffect, options: Options): Effect.Effect<Value, unknown, Scope.Scope> =>
  Effect.flatMap(Effect.scope, (scope) => {
    requireEffect("source", source)
    for (const option of ["onFailure", "equivalence"] as const) {
      if (options[option] !== undefined) requireFunction(option, options[option])
    }
    const maxAge = options.maxAge === undefined ? Infinity : requireInterval("maxAge", options.maxAge)
    // The cast is safe: the public signature ties the equivalence to the source's result.
    const value = new Value(options.initial, maxAge, (options.equivalence ?? Equal.equals) as Equivalence<unknown>)
    const sources = new SourceState()
    const owner = ownerOf(scope)

    const load = Effect.suspend(() => {
      value.loadBegan()
      sources.floor = 0
      return Effect.provideService(source, CurrentSourceState, sources)
    })
    const onFailure = (cause: never): AnyEffect => {
      // The caller of `make` gets the failure of a first load, and nobody else needs to hear of it.
      if (value.current._tag === "None") return Effect.void
      if (options.onFailure !== undefined) return options.onFailure(cause)
      return Effect.contextWith((context) => logProblem(value.task, RUN_FAILED, cause, context))
    }
    let attached: Task | undefined
    const attach = (task: Task): Effect.Effect<void> => {
      value.follow((attached = task))
      return owner.attach(task)
    }

    const placement = { owner, policy: readPolicy(options.shutdown), adapt: sources.adapt, attach }
    return Start.start(load, { ...options, onFailure }, placement).pipe(
      Effect.andThen(options.initial === undefined ? firstLoad(value) : Effect.succeed(value)),
      Effect.onInterrupt(() => Effect.sync(() => attached && abandon(attached)))
    )
  })

const firstLoad = Effect.fnUntraced(function* (value: Value) {
  const { task } = value
  yield* task.waitUntil(() => value.current._tag === "Some" || (task.stopping && task.runs === 0) || task.ended)
  // The loop resumes its watchers from within its own step. Yielding lets it finish that step first.
  yield* Effect.yieldNow
  if (value.current._tag === "Some") return value
  return yield* task.lastExit?._tag === "Failure" ? Effect.failCause(task.lastExit.cause) : Effect.interrupt
})

/** The caller of `make` has gone, so nobody can ever read the value. A stop that came first keeps its policy. */
const abandon = (task: Task): void => {
  if (task.stopping) return
  tellToStop([task])
  task.run?.abort()
}
