// A group holds tasks by key. It says whose turn it is to run, and makes a key's new task wait until its old one has
// ended.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Inspectable from "effect/Inspectable"
import { pipeArguments } from "effect/Pipeable"
import type * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { CancelTimeout } from "../../PollingError.ts"
import { type Policy, refuseFlush } from "../options/policy.ts"
import { isLost, NO_TURN } from "../task/health.ts"
import { awaitWork } from "../task/idle.ts"
import type { ScopeContainer } from "../task/scope.ts"
import { type Options, start } from "../task/start.ts"
import type { Container, Task, Trouble } from "../task/state.ts"
import { beginStop, cancel, dismiss, stopBeforeFirstRun, tellToStop } from "../task/stop.ts"
import type { RunRef } from "../task/userCode.ts"
import { vitalsOf } from "../task/vitals.ts"
import { readWakeOn } from "../task/wakeOnStream.ts"
import { KeysHistory } from "../telemetry/history.ts"
import { enlist, type Entry as HealthEntry, type Listing, unlist } from "../telemetry/registry.ts"
import type { Telemetry } from "../telemetry/telemetry.ts"
import { ByKey } from "./byKey.ts"
import type { ConcurrencyLimit } from "./concurrency.ts"
import { Edits } from "./edits.ts"
import { entryOfTasks, type Totals, type Visit } from "./health.ts"
import { OperatedKeys } from "./operate.ts"
import { BAD_ROW, Rows } from "./rows.ts"

export const TypeId = "~effect-polling/PollingGroup"

export interface Entry extends Options {
  readonly task: Effect.Effect<unknown, unknown, unknown>
}

interface Settings {
  readonly scope: ScopeContainer
  readonly policy: Policy
  readonly telemetry: Telemetry | undefined
  readonly limit: ConcurrencyLimit | undefined
  readonly context: Context.Context<never>
}

const OWN_OPTIONS = ["task"]

const HELD_UP: Trouble = { problem: "A run of the task that it replaces is still going, past its limit.", stuck: true }

/** It has a run in flight, or will make a last one. */
const hasRunToEnd = (task: Task): boolean =>
  task.run !== undefined || (task.stopping ? task.owesFlushRun : task.policy.flushes)

/** An operator sees a task until its stop signal, or for longer if a fault has ended it. */
const isShown = (task: Task): boolean => !task.stopping || task.fault !== undefined

/** Tasks that a fault has ended, and that were removed before their run had. */
const dismissed = new WeakSet<Task>()

const NO_TASKS: ReadonlyArray<Task> = []

export class Group extends Inspectable.Class implements Container {
  private readonly settings: Settings
  /** The newest task of each key, until it has ended. */
  private readonly newest: ByKey<Task> = new ByKey()
  /** Replaced tasks that have a run still to end, oldest first. Each waits for those before it, and the newest for all. */
  private readonly replaced: ByKey<ReadonlyArray<Task>> = new ByKey()
  /**
   * Ended tasks that are kept until their key is used again or removed: one that the registry shows with a fault, and
   * one that was made from a row, which an edit of that row goes on from.
   */
  private readonly keptAfterEnd: ByKey<Task> = new ByKey()
  private readonly totals: Totals = { runs: 0, failures: 0 }
  private readonly edits: Edits = new Edits(this.totals)
  private readonly history: KeysHistory | undefined
  private listing: (Listing & { readonly operable: OperatedKeys }) | undefined = undefined
  readonly rows: Rows = new Rows()
  /** Held while a list of rows is compared and applied, so that the list of the last call is the one that holds. */
  readonly editing: Semaphore.Semaphore = Semaphore.makeUnsafe(1)

  constructor(settings: Settings) {
    super()
    this.settings = settings
    this.history = settings.telemetry && new KeysHistory()
  }

  get [TypeId](): typeof TypeId {
    return TypeId
  }

  get name(): string | undefined {
    return this.settings.telemetry?.name
  }

  get groupContext(): Context.Context<never> {
    return this.settings.context
  }

  get flushes(): boolean {
    return this.settings.policy.flushes
  }

  get open(): boolean {
    return this.settings.scope.open
  }

  get scope(): Scope.Scope {
    return this.settings.scope.scope
  }

  get madeIn(): RunRef | undefined {
    return this.settings.scope.madeIn
  }

  /** Puts a named group into the registry, until it closes. */
  register(): void {
    const { history, name } = this
    if (name === undefined || history === undefined || !this.open) return
    const entry = (): HealthEntry => this.healthEntry(name)
    const walk = (visit: Visit): HealthEntry => this.healthEntry(name, visit)
    const tasks = (): Array<Task> => this.keptAfterEnd.values().concat(this.newest.values()).filter(isShown)
    const taskOf = (key: unknown): Task | undefined => this.shown(key)
    const operable = new OperatedKeys({ name, history, badRows: this.rows.badRows, entry, walk, tasks, taskOf })
    this.listing = {
      name,
      entry,
      operable,
      vitals: () => vitalsOf(this.newest.values()),
      awaitIdle: (key) => Effect.suspend(() => this.awaitIdle(key)),
      isEmptyGroup: () => this.newest.size + this.replaced.size === 0
    }
    enlist(this.groupContext, this.listing)
  }

  /** `address` is a key, the text that is shown for one, or nothing for all keys. */
  private awaitIdle(address: unknown): Effect.Effect<boolean> {
    const found = address === undefined ? undefined : this.listing?.operable.find(address)
    if (address !== undefined && found === undefined) return Effect.succeed(false)
    const tasks = found
      ? this.replacedOf(found.key).concat(found.task ?? [])
      : this.replaced.values().flat().concat(this.newest.values())
    return Effect.as(
      awaitWork(tasks, ({ key }) => this.get(key)),
      true
    )
  }

  private healthEntry(name: string, visit?: Visit): HealthEntry {
    const tasks = this.keptAfterEnd.values().concat(this.newest.values(), this.replaced.values().flat())
    const keys = this.rows.badRows.values().map(({ key }) => key)
    const withoutTask = keys.filter((key) => this.shown(key) === undefined)
    return entryOfTasks(name, tasks, this.totals, withoutTask, visit)
  }

  private shown(key: unknown): Task | undefined {
    const task = this.newest.get(key) ?? this.keptAfterEnd.get(key)
    return task !== undefined && isShown(task) ? task : undefined
  }

  /** Gives every task, to be stopped at once. Those with no run to wait for are dropped together, not one by one. */
  close(): Array<Task> {
    if (this.listing !== undefined) unlist(this.groupContext, this.listing)
    this.keptAfterEnd.values().forEach(dismiss)
    const newest = this.newest.values()
    this.newest.clear()
    for (const task of newest) if (hasRunToEnd(task)) this.newest.set(task.key, task)
    return this.replaced.values().flat().concat(newest)
  }

  /** A task is a member until its stop signal. */
  members(): Array<Task> {
    return this.newest.values().filter((task) => !task.stopping)
  }

  get(key: unknown): Task | undefined {
    const task = this.newest.get(key)
    return task?.stopping === false ? task : undefined
  }

  /** With `edited`, the task is made from a row, and takes over from the key's earlier task if there is one. */
  add(key: unknown, effect: Entry["task"], options: Options, edited: boolean = false): Effect.Effect<Task> {
    const { policy, telemetry } = this.settings
    return Effect.suspend(() => {
      if (!policy.flushes) refuseFlush(options?.shutdown, "PollingGroup.make")
      let postponed: (() => void) | undefined
      const started = start(effect, options, {
        container: this,
        policy,
        readWakeOn,
        member: { key, telemetry, history: this.history },
        ownOptions: OWN_OPTIONS,
        attach: (task) => this.attach(task, edited),
        timeFirstRun: edited
          ? (task, scheduleByOptions) =>
              this.edits.isTakingOver(task) ? (postponed = scheduleByOptions) : scheduleByOptions()
          : undefined
      })
      return edited ? Effect.map(started, (task) => this.afterEditStarted(task, postponed)) : started
    })
  }

  private afterEditStarted(task: Task, scheduleByOptions: (() => void) | undefined): Task {
    this.edits.started(task, scheduleByOptions ?? constVoid)
    if (this.replacedOf(task.key).length === 0) this.edits.complete(task.key)
    return task
  }

  remove(key: unknown): Effect.Effect<void, CancelTimeout> {
    return cancel(() => {
      this.rows.forget(key)
      return this.prepareRemoval(key)
    })
  }

  /** Removes the keys that are not `wanted`, under one deadline. */
  removeOthers(wanted: (key: unknown) => boolean): Effect.Effect<void, CancelTimeout> {
    return cancel(() => {
      const gone = this.keptAfterEnd
        .values()
        .concat(this.members())
        .filter(({ key }) => !wanted(key))
      for (const { key } of [...gone, ...this.rows.badRows.values()]) if (!wanted(key)) this.rows.forget(key)
      return gone.flatMap(({ key }) => this.prepareRemoval(key))
    })
  }

  admit(task: Task): boolean {
    if ((this.replacedOf(task.key)[0] ?? task) !== task || (this.edits.isTakingOver(task) && !task.stopping))
      return false
    return this.settings.limit?.take(task) ?? true
  }

  release(task: Task): void {
    this.settings.limit?.giveBack(task)
  }

  handsOver(task: Task): boolean {
    const replaced = this.replacedOf(task.key)
    // The next task may itself have been replaced, and still owe a last run.
    const next = (replaced.includes(task) && replaced[replaced.indexOf(task) + 1]) || this.newest.get(task.key)
    return next !== task && next?.progress === task.progress
  }

  hasSuccessor(task: Task): boolean {
    return this.replacedOf(task.key).includes(task) && this.get(task.key) !== undefined
  }

  troubleOf(task: Task): Trouble | undefined {
    const first = this.replacedOf(task.key)[0]
    if (first !== undefined && first !== task && isLost(first)) return HELD_UP
    // A task keeps its place in line while it computes a delay, and may then want no turn at all.
    if (task.computing === undefined && this.settings.limit?.starves(task, isLost)) return NO_TURN
    return this.rows.badRows.get(task.key) && { problem: BAD_ROW, stuck: false }
  }

  ended(task: Task): void {
    const { key } = task
    this.totals.runs += task.runs
    this.totals.failures += task.failures
    const newest = this.newest.get(key)
    if (newest === task) this.retire(task)
    else if (task.fault !== undefined) dismiss(task)
    // Most tasks were never replaced, so no other task waits for them. That includes those that `close` has dropped.
    if (newest === task || (newest === undefined && this.replaced.size === 0)) return this.release(task)
    const rest = this.replacedOf(key).filter((other) => other !== task)
    if (rest.length === 0) this.replaced.delete(key)
    else this.replaced.set(key, rest)
    this.release(task)
    const next = rest[0] ?? newest
    // A run can replace its own task, and the new task's first run can do so again. Counting this makes such a chain
    // yield.
    next?.timers.slice.countRequest()
    if (rest.length === 0) this.edits.complete(key)
    next?.wake()
  }

  /** If someone stops a row's task, the row is forgotten, so that the next list with that row starts a task again. */
  stopping(task: Task): void {
    if (task.finalExit === undefined && this.open && this.newest.get(task.key) === task) this.rows.forget(task.key)
  }

  /**
   * For a key's newest task, once it has ended. A row's task that has ended by itself stays ended until the row
   * changes.
   */
  private retire(task: Task): void {
    const { fault, key, listing, finalExit } = task
    this.newest.delete(key)
    this.edits.drop(key)
    if (finalExit === undefined) return
    const shown = fault !== undefined && (this.name !== undefined || listing !== undefined)
    if (!this.open || dismissed.has(task)) dismiss(task)
    else if (shown || this.rows.has(key)) this.keptAfterEnd.set(key, task)
  }

  dismiss(task: Task): void {
    if (this.keptAfterEnd.get(task.key) === task) this.keptAfterEnd.delete(task.key)
    else if (!task.ended) dismissed.add(task)
  }

  private replacedOf(key: unknown): ReadonlyArray<Task> {
    return this.replaced.get(key) ?? NO_TASKS
  }

  /**
   * Dismisses the key's ended tasks, and gives those that are to be stopped. Replaced tasks are among them, since
   * whoever removes a key may go on to delete what their last runs are using.
   */
  private prepareRemoval(key: unknown): Array<Task> {
    const [kept, newest] = [this.keptAfterEnd.get(key), this.newest.get(key)]
    for (const task of [kept, newest]) if (task?.finalExit !== undefined) dismiss(task)
    return newest === undefined ? [...this.replacedOf(key)] : [...this.replacedOf(key), newest]
  }

  private attach(task: Task, edited: boolean): Effect.Effect<unknown> {
    return Effect.withFiber((fiber) => {
      if (!this.open) return stopBeforeFirstRun(task, fiber)
      const { key } = task
      const [kept, old] = [this.keptAfterEnd.delete(key), this.newest.get(key)]
      if (kept !== undefined) dismiss(kept)
      // The map keeps its keys in order of insertion. A key that was removed goes to the end, even if its last run is
      // still going.
      if (old?.stopping) this.newest.delete(key)
      this.newest.set(key, task)
      const before = old?.stopping && old.finalExit === undefined ? undefined : (old ?? kept)
      if (edited && before !== undefined) this.edits.begin(task, before)
      else this.edits.drop(key)
      if (old !== undefined && this.edits.isTakingOver(task)) this.settings.limit?.keepPlace(old, task)
      if (this.listing?.operable.paused && !this.edits.isTakingOver(task)) task.pause()
      if (!edited) this.rows.forget(key)
      // After an edit the new task flushes what the old one has buffered, so the old one makes no last run.
      const mayFlush = !this.edits.isTakingOver(task)
      if (old !== undefined && (mayFlush ? hasRunToEnd(old) : old.run !== undefined)) {
        this.replaced.set(key, [...this.replacedOf(key), old])
      }
      this.replacedOf(key)[0]?.run?.noteSuccessorWaits()
      if (old === undefined) return Effect.void
      tellToStop([old], mayFlush)
      return Effect.ignore(beginStop([old], "abandon", fiber))
    })
  }

  pipe(): unknown {
    return pipeArguments(this, arguments)
  }

  toJSON(): unknown {
    return { _id: "PollingGroup", name: this.name, size: this.members().length }
  }
}
