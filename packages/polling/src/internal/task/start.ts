// From options to a running task.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { hasProperty } from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { Shutdown } from "../../Shutdown.ts"
import { optionalInterval, requireInterval } from "../options/interval.ts"
import { type Policy, readPolicy, refuseFlush } from "../options/policy.ts"
import { requireEffect, requireFunction } from "../options/require.ts"
import { unknownOptions } from "../options/unknown.ts"
import { borrowContext, inherit, outsideTrace } from "../runtime/inheritance.ts"
import { holdProcess, inBackground } from "../runtime/process.ts"
import { History, type KeysHistory } from "../telemetry/history.ts"
import { log, plainKey } from "../telemetry/logs.ts"
import { type Telemetry, telemetryFor } from "../telemetry/telemetry.ts"
import { Age } from "../clock/age.ts"
import { describe } from "../schedule/schedules.ts"
import { activate } from "../schedule/active.ts"
import { isUntimed } from "../schedule/progress.ts"
import { timersOf } from "../clock/timers.ts"
import { countFrom, readInitialDelay, readLastRunAt, scheduleFirstRun } from "./firstRun.ts"
import { register } from "./listing.ts"
import { startLoop } from "./loop.ts"
import { logNotices } from "./notices.ts"
import { containerOf } from "./scope.ts"
import type { AnyEffect, Hooks } from "./hooks.ts"
import { makeTask, type Container, type Task } from "./state.ts"
import { refToRun, MadeIn } from "./userCode.ts"
import { startWakeOnReader, type PushSource } from "./wakeOn.ts"

/** The public options with their type parameters erased. */
export interface Options {
  readonly schedule: unknown
  readonly shutdown?: Shutdown | undefined
  readonly name?: string | undefined
  readonly timeout?: unknown
  readonly initialDelay?: unknown
  readonly lastRunAt?: unknown
  readonly maxAge?: unknown
  readonly wakeOn?: unknown
  readonly onFailure?: ((cause: never) => AnyEffect) | undefined
}

const OPTIONS = [
  "schedule",
  "shutdown",
  "name",
  "timeout",
  "initialDelay",
  "lastRunAt",
  "maxAge",
  "wakeOn",
  "onFailure"
]

/** What the host that calls `start` decides, as opposed to the user's options. */
interface Placement {
  readonly container: Container | undefined
  readonly policy: Policy
  /** Makes the task known to its container. It runs uninterruptibly, before any run, and may stop the task. */
  readonly attach: (task: Task) => Effect.Effect<unknown>
  /** Checks the `wakeOn` option. `undefined` is for a host that passes none on. */
  readonly readWakeOn: ((wakeOn: unknown) => PushSource) | undefined
  readonly hooks?: Hooks | undefined
  /** In a group. A group with a name has the telemetry, and the entry in the registry, of all its members. */
  readonly member?: Member | undefined
  /**
   * The names of the options that the host reads itself. If this is given, an option that nobody reads gets a warning.
   */
  readonly ownOptions?: ReadonlyArray<string> | undefined
  /**
   * Lets the host time the first run, at once or later. To go by the user's options after all, it calls
   * `scheduleByOptions`.
   */
  readonly timeFirstRun?: ((task: Task, scheduleByOptions: () => void) => void) | undefined
  /** True if the first run is not to wait for a cron's match, or for what `lastRunAt` says. */
  readonly runsAtStart?: boolean | undefined
  /**
   * Left out for most tasks.
   *
   * - "awaited": the creator waits for the task, so the task shares its trace and its transaction.
   * - "detached": the task is no part of the run in which it is created, so it may wait for that run.
   */
  readonly relationToCreator?: "awaited" | "detached" | undefined
  /** True for a task that lets the process exit. */
  readonly background?: boolean | undefined
  /** Times the task in place of the Clock of its context, which the user's code still gets. */
  readonly clock?: Clock.Clock | undefined
}

interface Member {
  readonly key: unknown
  readonly telemetry: Telemetry | undefined
  /** Given if the key is to keep its history in memory. */
  readonly history?: KeysHistory | undefined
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
    const { background = false, hooks, member, container, ownOptions, policy } = placement
    const initialDelay = readInitialDelay(options.initialDelay)
    const lastRunAt = readLastRunAt(options.lastRunAt, options.initialDelay)
    const pushSource = options.wakeOn === undefined ? undefined : placement.readWakeOn?.(options.wakeOn)
    const timeout = optionalInterval("timeout", options.timeout)
    const maxAge = optionalInterval("maxAge", options.maxAge)
    const telemetry = (member?.telemetry ?? telemetryFor(options.name))?.linkedTo(creator.cache.span)
    const spec = describe("schedule", options.schedule)
    // The cast is safe: the public signatures tie the callback to the task's error type.
    const onFailure = options.onFailure as Task["onFailure"]

    const inherited = contextFor(creator, placement)
    const context = telemetry?.annotate(inherited) ?? inherited
    const timers = timersOf(placement.clock ?? Context.get(context, Clock.Clock))
    const age = maxAge === undefined ? undefined : new Age(timers, maxAge)
    if (age !== undefined && telemetry === undefined && hooks === undefined)
      warnOnce(container, context, MAX_AGE_UNNAMED)
    warnOnce(container, context, ownOptions && unknownOptions("a task", options, OPTIONS, ownOptions))
    const listed = telemetry !== undefined && member?.telemetry === undefined && hooks?.worker === undefined
    const keys = member?.history
    const history = listed ? new History(spec.words) : keys && new History(spec.words, plainKey(member.key), keys)

    return Effect.flatMap(activate(spec, context), (schedule) => {
      const launched = Effect.suspend(() => {
        const [key, holdsProcess] = [member?.key, !background]
        const task = makeTask({
          effect,
          context,
          timers,
          schedule,
          policy,
          container,
          key,
          holdsProcess,
          timeout,
          onFailure,
          telemetry,
          age,
          hooks,
          history
        })
        const scheduleByOptions = (): void =>
          lastRunAt === undefined || placement.runsAtStart
            ? scheduleFirstRun(task, initialDelay, placement.runsAtStart)
            : countFrom(task, lastRunAt)
        const timeFirstRun = (): void => {
          // After a `runNow` the `initialDelay` no longer matters, but `lastRunAt` must still be entered into the
          // record.
          if (task.requested && lastRunAt === undefined) return
          return placement.timeFirstRun ? placement.timeFirstRun(task, scheduleByOptions) : scheduleByOptions()
        }
        if (holdsProcess) holdProcess()
        startLoop(task)
        return Effect.map(placement.attach(task), () => begin(task, timeFirstRun, pushSource, listed))
      })
      const whole = Effect.uninterruptible(
        placement.relationToCreator === "awaited" ? launched : outsideTrace(creator, launched)
      )
      return Effect.tap(whole, firstStep)
    })
  })

const contextFor = (creator: Fiber.Fiber<unknown, unknown>, placement: Placement): Context.Context<never> => {
  const { background, relationToCreator, container } = placement
  let context = relationToCreator === "awaited" ? borrowContext(creator) : inherit(creator, container?.scope)
  // A task without a scope counts as a part of the run that creates it, since that run may well go on to stop it and
  // wait.
  const madeIn =
    container?.scope !== undefined ? container.madeIn : relationToCreator === "detached" ? undefined : refToRun(creator)
  if (madeIn?.code !== undefined) context = Context.add(context, MadeIn, madeIn)
  return background ? Context.add(context, Clock.Clock, inBackground(Context.get(context, Clock.Clock))) : context
}

/** A task in the caller's scope. */
export const startScoped = (
  effect: AnyEffect,
  options: Options,
  placement: Pick<Placement, "readWakeOn" | "hooks" | "background" | "ownOptions">
): Effect.Effect<Task, never, Scope.Scope> =>
  Effect.flatMap(Effect.scope, (scope) => {
    const container = containerOf(scope)
    const policy = readPolicy(options?.shutdown)
    return start(effect, options, { ...placement, container, policy, attach: (task) => container.attach(task) })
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
    const placement = { container: undefined, attach: () => Effect.void, background: true, ownOptions: [] }
    return start(effect, options, { ...placement, readWakeOn, policy, relationToCreator: "detached" })
  })

const begin = (task: Task, timeFirstRun: () => void, pushSource: PushSource | undefined, listed: boolean): Task => {
  if (task.stopping) return task
  task.markYielded()
  if (listed) register(task)
  task.failOnThrow(() => {
    task.telemetry?.taskBegan(task.context, task.timers.wall())
    if (task.schedule.crons.length > 0) task.telemetry?.metrics.missedMatches.updateUnsafe(0, task.context)
    logNotices(task)
    if (pushSource !== undefined) startWakeOnReader(task, pushSource)
    // A group shows the task from `attach` on, so `runNow` may have reached it first.
    if (task.run === undefined && isUntimed(task.progress) && !task.stopping) timeFirstRun()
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

const warned = new WeakMap<Container, Set<string>>()

/** Not an error, since one set of options may serve a value and a task. Once for each scope or group is enough. */
const warnOnce = (
  container: Container | undefined,
  context: Context.Context<never>,
  warning: string | undefined
): void => {
  if (warning === undefined) return
  const given = (container && warned.get(container)) ?? new Set()
  if (given.has(warning)) return
  if (container !== undefined) warned.set(container, given.add(warning))
  log(context, Effect.logWarning(warning))
}
