// One polling layer on one replica: its options, and the tasks that this replica runs of it at present.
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
import type { Plan } from "./plan.ts"

const LISTLESS = "The Stream of its keys has failed before it gave a list that could be used."

export interface Options extends TaskOptions {
  readonly shardGroup?: string | undefined
  readonly concurrency?: number | "unbounded" | undefined
}

export interface Settings {
  readonly name: string
  readonly keyed: boolean
  readonly options: Pick<Options, "concurrency" | "wakeOn">
  /** That of all its keys, or else the rows from which each has its own. */
  readonly plan: Plan | undefined
  readonly rows: Rows | undefined
  /** True if the history is stored, and a `Directory` answers for the name. */
  readonly stored: boolean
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
  readonly plan: Plan | undefined
  readonly rows: Rows | undefined
  readonly operable: Operable | undefined
  /** A fault of the set-up, for the registry. */
  problem: string | undefined = undefined
  readonly keyLists: KeyListHealth = { size: undefined, failure: undefined }
  /** Says why this replica cannot run the layer's tasks for now, if that is so. */
  hindrance: () => string | undefined = () => undefined
  /** The fiber that is closing the layer. A run that does so must not be waited for. */
  private closer: Fiber.Fiber<unknown, unknown> | undefined = undefined
  /** Its keys, once it has had its first list. */
  private readonly listed: Deferred.Deferred<KeyList> = Deferred.makeUnsafe()
  private readonly closed: Deferred.Deferred<true> = Deferred.makeUnsafe()
  private readonly settings: Settings
  private readonly container: ScopeContainer
  private readonly telemetry: Telemetry | undefined
  private readonly history: KeysHistory | History | undefined
  private readonly tasks: Set<Task> = new Set()
  private readonly totals: Totals = { runs: 0, failures: 0 }
  private listener: Task | "starting" | undefined = undefined

  /** Throws on a bad `concurrency`. */
  constructor(settings: Settings) {
    const { keyed, name, options, plan, stored } = (this.settings = settings)
    const words = plan?.words ?? ""
    this.name = name
    this.keyed = keyed
    this.context = settings.context
    this.limit = readConcurrency(options.concurrency)
    this.plan = plan
    this.rows = settings.rows
    this.container = containerOf(settings.scope)
    this.telemetry = telemetryFor(name)
    this.history = stored ? undefined : keyed ? new KeysHistory() : new History(words)
    const seen = {
      name,
      words,
      history: this.keysHistory,
      entry: () => this.entry(),
      tasks: () => Array.from(this.tasks)
    }
    this.operable = stored ? undefined : watchOnly(seen)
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

  /** Lists the layer, and has the scope stop all its tasks under one deadline. Finalizers added before then follow. */
  readonly attach: Effect.Effect<void> = Effect.gen({ self: this }, function* () {
    const { scope } = this.settings
    yield* Scope.addFinalizer(
      scope,
      Effect.map(Effect.fiber, (fiber) => (this.closer = fiber))
    )
    if (this.open) enlist(this.context, this)
    yield* this.container.attach(this)
  }).pipe(Effect.uninterruptible)

  /** The task sleeps until it is given a time. Its container calls `ended` when it has ended, and `forget` after that. */
  start(
    key: Key | undefined,
    effect: AnyEffect,
    { taskOptions, policy }: Plan,
    container: Container & Hooks,
    attach: (task: Task) => void
  ): Effect.Effect<Task> {
    const { clock, options } = this.settings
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
    unlist(this.context, this)
    this.stopListening()
    Deferred.doneUnsafe(this.closed, Effect.succeed(true))
    return Array.from(this.tasks)
  }

  /** The layer has had a list of keys, or will never get one. */
  markListed(keyList: KeyList): Effect.Effect<unknown> {
    return Deferred.succeed(this.listed, keyList)
  }

  /** A layer that closes ends the wait, once its runs have ended. */
  awaitIdle(key: unknown): Effect.Effect<boolean, SqlError> {
    const idle = Effect.flatMap(Deferred.await(this.listed), (keyList) => keyList.awaitIdle(key))
    const stopped = Effect.tap(Deferred.await(this.closed), () => awaitWork(Array.from(this.tasks)))
    return Effect.raceFirst(idle, stopped)
  }

  entry(): Entry {
    const entry = entryOfTasks(this.name, this.tasks, this.totals, this.withoutTask())
    const [task] = this.tasks
    const problem =
      this.problem ??
      (this.keyLists.size === undefined && this.keyLists.failure !== undefined ? LISTLESS : this.hindrance()) ??
      (this.keyed ? entry.problem : task && problemOf(task))
    const keys = this.keyed ? {} : { unhealthy: undefined, unhealthyKeys: undefined }
    return toEntry({ ...entry, ...keys, healthy: problem === undefined, problem })
  }

  vitals(): Vitals {
    const vitals = vitalsOf(this.tasks)
    const wall = Context.get(this.context, Clock.Clock).currentTimeMillisUnsafe()
    const failing = Math.max(vitals.failing, wall - (this.keysFailure()?.since ?? wall))
    // With no keys there is nothing for any replica to run, so nobody should miss the name.
    return { ...vitals, failing, isStandby: this.tasks.size === 0 && (this.keyLists.size ?? 0) > 0 }
  }

  keysFailure(): KeyListHealth["failure"] {
    return this.keyLists.size === undefined ? undefined : this.keyLists.failure
  }

  /** The keys whose row is not usable, and that have no task here to say so. */
  private withoutTask(): Array<unknown> {
    const keys = new Set(this.rows?.badRows.values().map(({ key }) => key))
    if (keys.size > 0) for (const { key } of this.tasks) keys.delete(key)
    return Array.from(keys)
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
      { schedule: Infinity, wakeOn: this.settings.options.wakeOn },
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
