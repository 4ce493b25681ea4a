// From options to a running task.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import type * as Scope from "effect/Scope"
import { InvalidOption } from "../../PollingError.ts"
import type { Shutdown } from "../../Shutdown.ts"
import { inherit } from "../runtime/context.ts"
import { requireInterval } from "../options/interval.ts"
import { loop } from "./loop.ts"
import { makeMetrics, type Metrics } from "../telemetry/metrics.ts"
import { setUpSchedule } from "../time/stepper.ts"
import { type InitialDelay, scheduleFirstRun, readInitialDelay } from "./nextRun.ts"
import { type Policy, readPolicy } from "../options/policy.ts"
import { holdProcess, inBackground } from "../runtime/process.ts"
import { requireEffect, requireFunction } from "../options/require.ts"
import { ownerOf } from "./scope.ts"
import { type Extras, type Owner, Task } from "./state.ts"
import { Telemetry } from "../telemetry/telemetry.ts"

type AnyEffect = Effect.Effect<unknown, unknown, unknown>

/** The public options with their type parameters erased. */
export interface Options {
  readonly schedule: unknown
  readonly shutdown?: Shutdown | undefined
  readonly name?: string | undefined
  readonly timeout?: unknown
  readonly initialDelay?: unknown
  readonly onFailure?: ((cause: never) => AnyEffect) | undefined
}

/** What the caller of `start` decides, beside the user's options. */
export interface Placement {
  readonly owner: Owner | undefined
  readonly policy: Policy
  /** Makes the task known to its owner. It runs uninterruptibly, before any run, and may stop the task. */
  readonly attach: (task: Task) => Effect.Effect<unknown>
  readonly adapt?: Extras["adapt"]
  /** False if the host measures its own runs. The task's telemetry then covers only logs and the stop. */
  readonly measureRuns?: boolean
  readonly member?: { readonly key: unknown; readonly metrics: Metrics | undefined }
}

/** Throws on a name that is no string. */
export const metricsFor = (name: unknown): Metrics | undefined => {
  if (name === undefined) return undefined
  if (typeof name === "string") return makeMetrics(name)
  throw new InvalidOption({ option: "name", value: name, expected: "a string" })
}

export const start = (effect: AnyEffect, options: Options, placement: Placement): Effect.Effect<Task> =>
  Effect.withFiber((creator) => {
    requireEffect("task", effect)
    if (!hasProperty(options, "schedule")) requireInterval("schedule", undefined)
    if (options.onFailure !== undefined) requireFunction("onFailure", options.onFailure)
    const { adapt, member, owner, policy } = placement
    const initialDelay = readInitialDelay(options.initialDelay)
    const timeout = options.timeout === undefined ? undefined : requireInterval("timeout", options.timeout)
    const metrics = member?.metrics ?? metricsFor(options.name)
    const telemetry = metrics && new Telemetry(metrics, creator.cache.span, placement)
    // The cast is safe: the public signatures tie the callback to the task's error type.
    const onFailure = options.onFailure as Extras["onFailure"]
    const extras =
      (timeout ?? onFailure ?? telemetry ?? adapt) === undefined ? undefined : { timeout, onFailure, telemetry, adapt }
    const context = telemetry?.annotate(inherit(creator)) ?? inherit(creator)

    return Effect.flatMap(setUpSchedule(options.schedule, context, adapt), (schedule) => {
      const launched = Effect.suspend(() => {
        const task = new Task({ effect, context, schedule, policy, extras, owner, key: member?.key })
        forkLoop(task)
        return Effect.map(placement.attach(task), () => begin(task, initialDelay))
      })
      return Effect.tap(Effect.uninterruptible(launched), firstStep)
    })
  })

/** A task in the caller's scope. */
export const startScoped = (
  effect: AnyEffect,
  options: Options,
  adapt?: Extras["adapt"]
): Effect.Effect<Task, never, Scope.Scope> =>
  Effect.flatMap(Effect.scope, (scope) => {
    const owner = ownerOf(scope)
    const policy = readPolicy(options?.shutdown)
    return start(effect, options, { owner, policy, adapt, attach: (task) => owner.attach(task) })
  })

/** A task that nothing owns and that does not keep the process alive. */
export const startDetached = (effect: AnyEffect, options: Options): Effect.Effect<Task> =>
  Effect.updateService(
    start(effect, options, { owner: undefined, policy: readPolicy(undefined), attach: () => Effect.void }),
    Clock.Clock,
    inBackground
  )

const forkLoop = (task: Task): void => {
  if (task.owner !== undefined) holdProcess()
  task.loop = loop(task)
  task.fiber = Effect.runForkWith(task.context)(task.loop)
}

const begin = (task: Task, initialDelay: InitialDelay): Task => {
  if (task.stopping) return task
  task.extras?.telemetry?.taskBegan(task)
  // A group shows the task from `attach` on, so `runNow` may have reached it first.
  if (task.run === undefined && task.runs === 0 && !task.requested) scheduleFirstRun(task, initialDelay)
  task.wake()
  return task
}

/** The loop has usually begun the first run by now. If the scheduler made it yield first, wait for that. */
const firstStep = (task: Task): Effect.Effect<void> => {
  const taken = (): boolean => task.run !== undefined || task.runs > 0 || task.resume !== undefined || task.stopping
  return taken() ? Effect.void : task.waitUntil(taken)
}
