// A job is one `ClusterPolling` layer on one replica: its options, and those of its tasks that this replica runs at
// present.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { constVoid } from "effect/Function"
import * as Scope from "effect/Scope"
import type { SqlError } from "effect/sql/SqlError"
import { type ConcurrencyLimit, readConcurrency } from "../group/concurrency.ts"
import { entryOfTasks, type Totals } from "../group/health.ts"
import type { Rows } from "../group/rows.ts"
import { readPolicy } from "../options/policy.ts"
import { reportTimeout } from "../task/deadline.ts"
import { problemOf } from "../task/health.ts"
import { awaitWork } from "../task/idle.ts"
import { applyPush } from "../task/nextRun.ts"
import { containerOf, type ScopeContainer } from "../task/scope.ts"
import type { AnyEffect, Hooks } from "../task/hooks.ts"
import { type Options as TaskOptions, start } from "../task/start.ts"
import type { Container, Task } from "../task/state.ts"
import { beginStop, tellToStop } from "../task/stop.ts"
import { vitalsOf } from "../task/vitals.ts"
import { readWakeOn } from "../task/wakeOnStream.ts"
import { History, KeysHistory } from "../telemetry/history.ts"
import { enlist, type Entry, type Listing, type Operable, toEntry, unlist } from "../telemetry/registry.ts"
import { type Telemetry, telemetryFor } from "../telemetry/telemetry.ts"
import type { Vitals } from "../telemetry/vitals.ts"
import type { KeyList, KeyListHealth } from "./keys.ts"
import { watchOnly } from "./operate.ts"
import type { Key } from "./options.ts"
import type { TaskSpec } from "./taskSpec.ts"

const NO_USABLE_LIST = "The Stream of its keys has failed before it gave a list that could be used."

export interface Options extends TaskOptions {
  readonly shardGroup?: string | undefined
  readonly concurrency?: number | "unbounded" | undefined
}

export interface JobInit {
  readonly name: string
  readonly keyed: boolean
  readonly options: Pick<Options, "concurrency" | "wakeOn">
  /** The options that all keys share. `layerKeyedBy` has `rows` instead, which give each key its own. */
  readonly spec: TaskSpec | undefined
  readonly rows: Rows | undefined
  /** True if the history is stored, and a `Directory` answers for the name. */
  readonly historyIsStored: boolean
  /** The services of the layer, and its name for the log. */
  readonly context: Context.Context<never>
  readonly scope: Scope.Scope
  /** What due times follow, where that is not the layer's own Clock. */
  readonly clock: Clock.Clock | undefined
}

export const wakeUp = (task: Task): void => {
  task.notePush()
  task.failOnThrow(() => applyPush(task))
  task.wake()
}

export class Job implements Listing {
  readonly name: string
  readonly keyed: boolean
  readonly context: Context.Context<never>
  readonly limit: ConcurrencyLimit | undefined
  readonly spec: TaskSpec | undefined
  readonly rows: Rows | undefined
  readonly operable: Operable | undefined
  /** A fault of the set-up, for the registry. */
  problem: string | undefined = undefined
  readonly keyListHealth: KeyListHealth = { size: undefined, failure: undefined }
  /** Says why this replica cannot run the layer's tasks for now, if that is so. */
  hindrance: () => string | undefined = () => undefined
  /** The fiber that is closing the layer. A run that does so must not be waited for. */
  private closer: Fiber.Fiber<unknown, unknown> | undefined = undefined
  /** Completes when the layer has had its first list of keys. */
  private readonly keyList: Deferred.Deferred<KeyList> = Deferred.makeUnsafe()
  private readonly closed: Deferred.Deferred<true> = Deferred.makeUnsafe()
  private readonly init: JobInit
  private readonly container: ScopeContainer
  private readonly telemetry: Telemetry | undefined
  private readonly history: KeysHistory | History | undefined
  private readonly tasks: Set<Task> = new Set()
  private readonly totals: Totals = { runs: 0, failures: 0 }
  private listener: Task | "starting" | undefined = undefined

  /** Throws on a bad `concurrency`. */
  constructor(init: JobInit) {
    const { keyed, name, options, spec, historyIsStored } = (this.init = init)
    const words = spec?.words ?? ""
    this.name = name
    this.keyed = keyed
    this.context = init.context
    this.limit = readConcurrency(options.concurrency)
    this.spec = spec
    this.rows = init.rows
    this.container = containerOf(init.scope)
    this.telemetry = telemetryFor(name)
    this.history = historyIsStored ? undefined : keyed ? new KeysHistory() : new History(words)
    const view = {
      name,
      words,
      history: this.keysHistory,
      entry: () => this.entry(),
      tasks: () => Array.from(this.tasks)
    }
    this.operable = historyIsStored ? undefined : watchOnly(view)
  }

  private get keysHistory(): KeysHistory | undefined {
    return this.history instanceof KeysHistory ? this.history : undefined
  }

  get open(): boolean {
    return this.container.open
  }

  get busy(): boolean {
    for (const task of this.tasks) if (task.hasWorkToFinish) return true
    return false
  }

  /**
   * Adds the job to the registry, and has the scope stop all its tasks under one deadline. Finalizers that were added
   * earlier run after that stop.
   */
  readonly attach: Effect.Effect<void> = Effect.gen({ self: this }, function* () {
    const { scope } = this.init
    yield* Scope.addFinalizer(
      scope,
      Effect.map(Effect.fiber, (fiber) => (this.closer = fiber))
    )
    if (this.open) enlist(this.context, this)
    yield* this.container.attach(this)
  }).pipe(Effect.uninterruptible)

  /**
   * Starts a task, which sleeps until the caller gives it its first time. `container` must call `ended` when the task
   * has ended, and `forget` after that.
   */
  start(
    key: Key | undefined,
    effect: AnyEffect,
    { taskOptions, policy }: TaskSpec,
    container: Container & Hooks,
    attach: (task: Task) => void
  ): Effect.Effect<Task> {
    const { clock, options } = this.init
    const started = start(effect, taskOptions, {
      container,
      hooks: container,
      policy,
      clock,
      timeFirstRun: constVoid,
      readWakeOn,
      member: { key, telemetry: this.telemetry, history: this.keysHistory },
      attach: (task) =>
        Effect.sync(() => {
          if (this.history instanceof History) task.setHistory(this.history)
          this.tasks.add(task)
          attach(task)
          if (!this.open) tellToStop([task])
        })
    })
    return Effect.setContext(
      options.wakeOn === undefined ? started : Effect.andThen(this.listen, started),
      this.context
    )
  }

  /** Stops tasks by their policy. No caller waits for the outcome of a move, so a missed deadline is logged. */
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
    unlist(this.context, this)
    this.stopListening()
    Deferred.doneUnsafe(this.closed, Effect.succeed(true))
    return Array.from(this.tasks)
  }

  /** The layer has had a list of keys, or will never get one. */
  markKeysKnown(keyList: KeyList): Effect.Effect<unknown> {
    return Deferred.succeed(this.keyList, keyList)
  }

  /** A layer that closes ends the wait, once its runs have ended. */
  awaitIdle(key: unknown): Effect.Effect<boolean, SqlError> {
    const idle = Effect.flatMap(Deferred.await(this.keyList), (keyList) => keyList.awaitIdle(key))
    const stopped = Effect.tap(Deferred.await(this.closed), () => awaitWork(Array.from(this.tasks)))
    return Effect.raceFirst(idle, stopped)
  }

  entry(): Entry {
    const entry = entryOfTasks(this.name, this.tasks, this.totals, this.withoutTask())
    const [task] = this.tasks
    const problem =
      this.problem ??
      (this.keyListHealth.size === undefined && this.keyListHealth.failure !== undefined
        ? NO_USABLE_LIST
        : this.hindrance()) ??
      (this.keyed ? entry.problem : task && problemOf(task))
    const keys = this.keyed ? {} : { unhealthy: undefined, unhealthyKeys: undefined }
    return toEntry({ ...entry, ...keys, healthy: problem === undefined, problem })
  }

  vitals(): Vitals {
    const vitals = vitalsOf(this.tasks)
    const wall = Context.get(this.context, Clock.Clock).currentTimeMillisUnsafe()
    const failing = Math.max(vitals.failing, wall - (this.keysFailure()?.since ?? wall))
    // With no keys there is nothing for any replica to run, so nobody should miss the name.
    return { ...vitals, failing, isStandby: this.tasks.size === 0 && (this.keyListHealth.size ?? 0) > 0 }
  }

  keysFailure(): KeyListHealth["failure"] {
    return this.keyListHealth.size === undefined ? undefined : this.keyListHealth.failure
  }

  /** The keys whose row is not usable, and that have no task here to say so. */
  private withoutTask(): Array<unknown> {
    const keys = new Set(this.rows?.badRows.values().map(({ key }) => key))
    if (keys.size > 0) for (const { key } of this.tasks) keys.delete(key)
    return Array.from(keys)
  }

  /**
   * One reader of `wakeOn` serves all the keys on this replica. It is a task of its own, and each of its runs after the
   * first wakes the others.
   */
  private readonly listen: Effect.Effect<unknown> = Effect.suspend(() => {
    if (this.listener !== undefined || !this.open) return Effect.void
    this.listener = "starting"
    let runs = 0
    const passOn = Effect.sync(() => runs++ > 0 && Array.from(this.tasks).forEach(wakeUp))
    const attach = (task: Task) => Effect.sync(() => (this.open ? (this.listener = task) : tellToStop([task])))
    return start(
      passOn,
      { schedule: Infinity, wakeOn: this.init.options.wakeOn },
      { container: undefined, policy: readPolicy(undefined), attach, readWakeOn }
    )
  })

  private stopListening(): void {
    const { listener } = this
    if (typeof listener !== "object") return
    this.listener = undefined
    tellToStop([listener])
  }
}
