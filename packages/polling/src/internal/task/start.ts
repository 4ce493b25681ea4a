// From options to a running task.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { Shutdown } from "../../Shutdown.ts"
import { optionalInterval, requireInterval } from "../options/interval.ts"
import { type Policy, readPolicy, refuseFlush } from "../options/policy.ts"
import { requireEffect, requireFunction } from "../options/require.ts"
import { inherit } from "../runtime/context.ts"
import { holdProcess, inBackground } from "../runtime/process.ts"
import { log } from "../telemetry/logs.ts"
import { type Telemetry, telemetryFor } from "../telemetry/telemetry.ts"
import { Age } from "../time/age.ts"
import { describe } from "../time/schedules.ts"
import { setUpSchedule } from "../time/stepper.ts"
import { timersOf } from "../time/timers.ts"
import { list } from "./health.ts"
import { startLoop } from "./loop.ts"
import { type InitialDelay, readInitialDelay, scheduleFirstRun } from "./nextRun.ts"
import { ownerOf } from "./scope.ts"
import type { AnyEffect, Extras, Host } from "./settings.ts"
import { makeTask, type Owner, type Task } from "./state.ts"
import { listen, type WakeUps } from "./wakeOn.ts"

/** The public options with their type parameters erased. */
export interface Options {
  readonly schedule: unknown
  readonly shutdown?: Shutdown | undefined
  readonly name?: string | undefined
  readonly timeout?: unknown
  readonly initialDelay?: unknown
  readonly maxAge?: unknown
  readonly wakeOn?: unknown
  readonly onFailure?: ((cause: never) => AnyEffect) | undefined
}

/** What the caller of `start` decides, beside the user's options. */
export interface Placement {
  readonly owner: Owner | undefined
  readonly policy: Policy
  /** Makes the task known to its owner. It runs uninterruptibly, before any run, and may stop the task. */
  readonly attach: (task: Task) => Effect.Effect<unknown>
  /** Checks the `wakeOn` option. `undefined` is for a host that passes none on. */
  readonly readWakeOn: ((wakeOn: unknown) => WakeUps) | undefined
  readonly host?: Host | undefined
  /** In a group. A group with a name has the telemetry, and the entry in the registry, of all its members. */
  readonly member?: { readonly key: unknown; readonly telemetry: Telemetry | undefined } | undefined
  /** True for a task that lets the process exit. */
  readonly background?: boolean | undefined
  /** Times the task in place of the Clock of its context, which the user's code still gets. */
  readonly clock?: Clock.Clock | undefined
}

/** Throws where JavaScript has left the options out. Call it before reading any of them. */
export const requireSchedule = (options: Options): void => {
  if (!hasProperty(options, "schedule")) requireInterval("schedule", undefined)
}

export const start = (effect: AnyEffect, options: Options, placement: Placement): Effect.Effect<Task> =>
  Effect.withFiber((creator) => {
    requireEffect("task", effect)
    requireSchedule(options)
    if (options.onFailure !== undefined) requireFunction("onFailure", options.onFailure)
    const { background = false, host, member, owner, policy } = placement
    const initialDelay = readInitialDelay(options.initialDelay)
    const wakeUps = options.wakeOn === undefined ? undefined : placement.readWakeOn?.(options.wakeOn)
    const timeout = optionalInterval("timeout", options.timeout)
    const maxAge = optionalInterval("maxAge", options.maxAge)
    const telemetry = (member?.telemetry ?? telemetryFor(options.name))?.linkedTo(creator.cache.span)
    const description = describe("schedule", options.schedule)
    // The cast is safe: the public signatures tie the callback to the task's error type.
    const onFailure = options.onFailure as Extras["onFailure"]

    let context = telemetry?.annotate(inherit(creator)) ?? inherit(creator)
    if (background) context = Context.add(context, Clock.Clock, inBackground(Context.get(context, Clock.Clock)))
    const timers = timersOf(placement.clock ?? Context.get(context, Clock.Clock))
    const age = maxAge === undefined ? undefined : new Age(timers, maxAge)
    if (age !== undefined && telemetry === undefined && host === undefined) warnOfMaxAge(owner, context)
    const extras =
      (timeout ?? onFailure ?? telemetry ?? host) === undefined
        ? undefined
        : { timeout, onFailure, telemetry, age, host, listing: undefined }
    const listed = telemetry !== undefined && member?.telemetry === undefined && host?.listsItself !== true

    return Effect.flatMap(setUpSchedule(description, context), (schedule) => {
      const launched = Effect.suspend(() => {
        const key = member?.key
        const task = makeTask({
          effect,
          context,
          timers,
          schedule,
          policy,
          extras,
          owner,
          key,
          holdsProcess: !background
        })
        if (task.holdsProcess) holdProcess()
        startLoop(task)
        return Effect.map(placement.attach(task), () => begin(task, initialDelay, wakeUps, listed))
      })
      return Effect.tap(Effect.uninterruptible(launched), firstStep)
    })
  })

/** A task in the caller's scope. */
export const startScoped = (
  effect: AnyEffect,
  options: Options,
  placement: Pick<Placement, "readWakeOn" | "host" | "background">
): Effect.Effect<Task, never, Scope.Scope> =>
  Effect.flatMap(Effect.scope, (scope) => {
    const owner = ownerOf(scope)
    const policy = readPolicy(options?.shutdown)
    return start(effect, options, { ...placement, owner, policy, attach: (task) => owner.attach(task) })
  })

/** A task that nothing owns and that does not keep the process alive. */
export const startDetached = (
  effect: AnyEffect,
  options: Options,
  readWakeOn: Placement["readWakeOn"]
): Effect.Effect<Task> =>
  Effect.suspend(() => {
    refuseFlush(options?.shutdown, "PollingTask.make")
    const policy = readPolicy(undefined)
    return start(effect, options, { readWakeOn, owner: undefined, policy, attach: () => Effect.void, background: true })
  })

const begin = (task: Task, initialDelay: InitialDelay, wakeUps: WakeUps | undefined, listed: boolean): Task => {
  if (task.stopping) return task
  task.markRested()
  if (listed) list(task)
  task.guard(() => {
    task.extras?.telemetry?.taskBegan(task.context)
    if (wakeUps !== undefined) listen(task, wakeUps)
    // A group shows the task from `attach` on, so `runNow` may have reached it first.
    const untouched = task.run === undefined && task.runs === 0 && !task.requested && !task.stopping
    if (untouched) scheduleFirstRun(task, initialDelay)
  })
  task.wake()
  return task
}

/** The loop has usually begun the first run by now. If it was made to yield first, wait for that. */
const firstStep = (task: Task): Effect.Effect<void> => {
  const taken = (): boolean => task.run !== undefined || task.runs > 0 || task.parked || task.stopping
  return taken() ? Effect.void : task.waitUntil(taken)
}

export const MAX_AGE_UNNAMED = "Polling maxAge has no effect without a name, which PollingRegistry lists a task by"

const warned = new WeakSet<Owner>()

/** Not an error, since one set of options may serve a value and a task. Once for each scope or group is enough. */
const warnOfMaxAge = (owner: Owner | undefined, context: Context.Context<never>): void => {
  if (owner !== undefined && (warned.has(owner) || !warned.add(owner))) return
  log(context, Effect.logWarning(MAX_AGE_UNNAMED))
}
