// One polling layer on one replica: its options, and the tasks that this replica runs of it at present.
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { type ConcurrencyLimit, readConcurrency } from "../group/concurrency.ts"
import { entryOfTasks, type Totals } from "../group/health.ts"
import { optionalInterval } from "../options/interval.ts"
import { type Policy, readPolicy } from "../options/policy.ts"
import { annotateLogs } from "../runtime/context.ts"
import { reportTimeout } from "../task/deadline.ts"
import { problemOf } from "../task/health.ts"
import { applyWakeUp, type InitialDelay, readInitialDelay } from "../task/nextRun.ts"
import { ownerOf, type ScopeOwner } from "../task/scope.ts"
import type { AnyEffect } from "../task/settings.ts"
import { type Options as TaskOptions, type Placement, start, startScoped } from "../task/start.ts"
import type { Task } from "../task/state.ts"
import { beginStop, tellToStop } from "../task/stop.ts"
import { readWakeOn } from "../task/wakeOnStream.ts"
import { NAME } from "../telemetry/metrics.ts"
import { CurrentRegistry, type Entry, type Listing, toEntry } from "../telemetry/registry.ts"
import { type Telemetry, telemetryFor } from "../telemetry/telemetry.ts"
import { describe } from "../time/schedules.ts"
import { Estimates } from "./estimates.ts"
import type { Key } from "./options.ts"

export interface Options extends TaskOptions {
  readonly shardGroup?: string | undefined
  readonly concurrency?: number | "unbounded" | undefined
}

export interface Settings {
  readonly name: string
  readonly keyed: boolean
  readonly options: Options
  readonly policy: Policy
  /** The services of the layer. */
  readonly context: Context.Context<never>
  readonly scope: Scope.Scope
  /** What due times follow, where that is not the layer's own Clock. */
  readonly clock: Clock.Clock | undefined
}

/** Only an owner starts a task, perhaps days later. Starting one in a closed scope checks it now, and runs nothing. */
export const checkOptions = Effect.fnUntraced(function* (options: Options) {
  const closed = yield* Scope.make()
  yield* Scope.close(closed, Exit.void)
  yield* Scope.provide(
    startScoped(Effect.void, { ...options, name: undefined, maxAge: undefined }, { readWakeOn }),
    closed
  )
  optionalInterval("maxAge", options.maxAge)
})

export const wakeUp = (task: Task): void => {
  task.noteWakeUp()
  task.guard(() => applyWakeUp(task))
  task.wake()
}

export class Job implements Listing {
  readonly name: string
  readonly keyed: boolean
  readonly context: Context.Context<never>
  readonly limit: ConcurrencyLimit | undefined
  readonly initialDelay: InitialDelay
  readonly estimates: Estimates
  readonly wakeOn: unknown
  /** A fault of the set-up, for the registry. */
  problem: string | undefined = undefined
  /** Says why this replica cannot run the layer's tasks for now, if that is so. */
  hindrance: () => string | undefined = () => undefined
  /** The fiber that is closing the layer. A run that does so must not be waited for. */
  private closer: Fiber.Fiber<unknown, unknown> | undefined = undefined
  private readonly settings: Settings
  private readonly owner: ScopeOwner
  private readonly telemetry: Telemetry | undefined
  /** Each task is started asleep, and is then given its first time. */
  private readonly dormant: TaskOptions
  private readonly tasks: Set<Task> = new Set()
  private readonly totals: Totals = { runs: 0, failures: 0 }
  private listener: Task | "starting" | undefined = undefined

  /** Throws on a bad option that `checkOptions` does not know. */
  constructor(settings: Settings) {
    const { name, options } = (this.settings = settings)
    this.name = name
    this.keyed = settings.keyed
    this.context = annotateLogs(settings.context, { [NAME]: name })
    this.limit = readConcurrency(options.concurrency)
    this.initialDelay = readInitialDelay(options.initialDelay)
    this.estimates = new Estimates(describe("schedule", options.schedule), this.context)
    this.wakeOn = options.wakeOn
    this.owner = ownerOf(settings.scope)
    this.telemetry = telemetryFor(name)
    this.dormant = { ...options, initialDelay: Infinity, wakeOn: undefined }
  }

  get open(): boolean {
    return this.owner.open
  }

  get busy(): boolean {
    for (const task of this.tasks) if (task.busy) return true
    return false
  }

  /** Lists the layer, and has the scope stop all its tasks under one deadline. Finalizers added before then follow. */
  readonly attach: Effect.Effect<void> = Effect.gen({ self: this }, function* () {
    const { scope } = this.settings
    yield* Scope.addFinalizer(
      scope,
      Effect.map(Effect.fiber, (fiber) => (this.closer = fiber))
    )
    if (this.open) Context.get(this.context, CurrentRegistry).add(this)
    yield* this.owner.attach(this)
  }).pipe(Effect.uninterruptible)

  /** The task sleeps until it is given a time. Its owner calls `ended` when it has ended, and `forget` after that. */
  start(
    key: Key | undefined,
    effect: AnyEffect,
    owner: Placement["owner"],
    attach: (task: Task) => void
  ): Effect.Effect<Task> {
    const { clock, policy } = this.settings
    const started = start(effect, this.dormant, {
      owner,
      policy,
      clock,
      readWakeOn,
      member: { key, telemetry: this.telemetry },
      attach: (task) =>
        Effect.sync(() => {
          this.tasks.add(task)
          attach(task)
          if (!this.open) tellToStop([task])
        })
    })
    return Effect.setContext(this.wakeOn === undefined ? started : Effect.andThen(this.listen, started), this.context)
  }

  /** Stops tasks by the policy. Nobody hears the outcome of a move, so a missed deadline is logged. */
  stop(tasks: ReadonlyArray<Task>): Effect.Effect<void> {
    return Effect.withFiber((fiber) =>
      Effect.catch(beginStop(tasks, "close", this.closer ?? fiber), reportTimeout)
    ).pipe(Effect.uninterruptible, Effect.setContext(this.context))
  }

  ended(task: Task): void {
    this.totals.runs += task.runs
    this.totals.failures += task.failures
    this.limit?.giveBack(task)
  }

  forget(task: Task): void {
    if (this.tasks.delete(task) && this.tasks.size === 0) this.stopListening()
  }

  /** The scope calls this, and stops the tasks that it gives. */
  close(): ReadonlyArray<Task> {
    Context.get(this.context, CurrentRegistry).delete(this)
    this.stopListening()
    return Array.from(this.tasks)
  }

  entry(): Entry {
    const entry = entryOfTasks(this.name, this.tasks, this.totals)
    const [task] = this.tasks
    const problem = this.problem ?? this.hindrance() ?? (this.keyed ? entry.problem : task && problemOf(task))
    const keys = this.keyed ? {} : { unhealthy: undefined, unhealthyKeys: undefined }
    return toEntry({ ...entry, ...keys, healthy: problem === undefined, problem })
  }

  /** One reader of `wakeOn` serves all the keys here. It is a task whose every run but the first passes a wake-up on. */
  private readonly listen: Effect.Effect<unknown> = Effect.suspend(() => {
    if (this.listener !== undefined || !this.open) return Effect.void
    this.listener = "starting"
    let runs = 0
    const passOn = Effect.sync(() => runs++ > 0 && Array.from(this.tasks).forEach(wakeUp))
    const attach = (task: Task) => Effect.sync(() => (this.open ? (this.listener = task) : tellToStop([task])))
    return start(
      passOn,
      { schedule: Infinity, wakeOn: this.wakeOn },
      { owner: undefined, policy: readPolicy(undefined), attach, readWakeOn }
    )
  })

  private stopListening(): void {
    const { listener } = this
    if (typeof listener !== "object") return
    this.listener = undefined
    tellToStop([listener])
  }
}
