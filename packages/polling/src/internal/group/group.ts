// Tasks by key. The group owns them: it says whose turn it is, and holds a key's new task back for its old one.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Inspectable from "effect/Inspectable"
import * as MutableHashMap from "effect/MutableHashMap"
import * as MutableHashSet from "effect/MutableHashSet"
import * as Option from "effect/Option"
import { pipeArguments } from "effect/Pipeable"
import { isIterable } from "effect/Predicate"
import { type CancelTimeout, InvalidInterval, InvalidOption } from "../../PollingError.ts"
import { isBadOption } from "../options/require.ts"
import { CurrentRegistry, type Entry as HealthEntry, type Listing } from "../telemetry/registry.ts"
import type { Telemetry } from "../telemetry/telemetry.ts"
import { type Policy, refuseFlush } from "../options/policy.ts"
import type { ScopeOwner } from "../task/scope.ts"
import { show } from "../options/show.ts"
import { type Options, start } from "../task/start.ts"
import { beginStop, cancel, refuse } from "../task/stop.ts"
import type { Owner, Task } from "../task/state.ts"
import { readWakeOn } from "../task/wakeOnStream.ts"
import type { ConcurrencyLimit } from "./concurrency.ts"
import { entryOfTasks, type Totals } from "./health.ts"

export const TypeId = "~effect-polling/PollingGroup"

export interface Entry extends Options {
  readonly task: Effect.Effect<unknown, unknown, unknown>
}

interface Settings {
  readonly scope: ScopeOwner
  readonly policy: Policy
  readonly telemetry: Telemetry | undefined
  readonly limit: ConcurrencyLimit | undefined
  readonly context: Context.Context<never>
}

/** A bad option, reworded to say whose it is. */
const withKey = (defect: unknown, key: unknown): unknown => {
  if (!isBadOption(defect)) return defect
  const option = `${defect.option} of key ${show(key)}`
  return defect._tag === "InvalidOption"
    ? new InvalidOption({ ...defect, option })
    : new InvalidInterval({ ...defect, option })
}

/** It has a run in flight, or will make a last one. */
const hasRunToEnd = (task: Task): boolean =>
  task.run !== undefined || (task.stopping ? task.owesLastRun : task.policy.flushes)

export class Group extends Inspectable.Class implements Owner {
  private readonly settings: Settings
  /** The newest task of each key, until it has ended. */
  private readonly newest: MutableHashMap.MutableHashMap<unknown, Task> = MutableHashMap.empty()
  /** Replaced tasks that have a run still to end, oldest first. Each waits for those before it, and the newest for all. */
  private readonly replaced: MutableHashMap.MutableHashMap<unknown, ReadonlyArray<Task>> = MutableHashMap.empty()
  /** For the registry: tasks that a fault has ended, until their key is added again or removed. */
  private readonly faulted: MutableHashMap.MutableHashMap<unknown, Task> = MutableHashMap.empty()
  private readonly totals: Totals = { runs: 0, failures: 0 }
  private listing: Listing | undefined = undefined

  constructor(settings: Settings) {
    super()
    this.settings = settings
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

  /** Puts a named group into the registry, until it closes. */
  list(): void {
    const { name } = this
    if (name === undefined || !this.open) return
    this.listing = { name, entry: () => this.entry(name) }
    Context.get(this.groupContext, CurrentRegistry).add(this.listing)
  }

  entry(name: string): HealthEntry {
    const tasks = [this.faulted, this.newest].flatMap((map) => Array.from(MutableHashMap.values(map)))
    return entryOfTasks(name, tasks.concat(Array.from(MutableHashMap.values(this.replaced)).flat()), this.totals)
  }

  /** Gives every task, to be stopped at once. Those with no run to wait for are dropped together, not one by one. */
  close(): Array<Task> {
    if (this.listing !== undefined) Context.get(this.groupContext, CurrentRegistry).delete(this.listing)
    const newest = Array.from(MutableHashMap.values(this.newest))
    MutableHashMap.clear(this.newest)
    for (const task of newest) if (hasRunToEnd(task)) MutableHashMap.set(this.newest, task.key, task)
    return Array.from(MutableHashMap.values(this.replaced)).flat().concat(newest)
  }

  /** A task is a member until its stop signal. */
  members(): Array<Task> {
    return Array.from(MutableHashMap.values(this.newest)).filter((task) => !task.stopping)
  }

  get(key: unknown): Option.Option<Task> {
    return Option.filter(MutableHashMap.get(this.newest, key), (task) => !task.stopping)
  }

  add(key: unknown, effect: Entry["task"], options: Options): Effect.Effect<Task> {
    const { policy, telemetry } = this.settings
    return Effect.suspend(() => {
      if (!policy.flushes) refuseFlush(options?.shutdown, "PollingGroup.make")
      const attach = (task: Task): Effect.Effect<unknown> => this.attach(task)
      return start(effect, options, { owner: this, policy, readWakeOn, member: { key, telemetry }, attach })
    })
  }

  remove(key: unknown): Effect.Effect<void, CancelTimeout> {
    return cancel(() => {
      if (MutableHashMap.size(this.faulted) > 0) MutableHashMap.remove(this.faulted, key)
      return this.tasksOf(key)
    })
  }

  reconcile(keys: Iterable<unknown>, entry: (key: unknown) => Entry): Effect.Effect<void, CancelTimeout> {
    return Effect.suspend(() => {
      // A string would pass for a list of its letters, and nothing for an empty list. Either would remove every task.
      if (typeof keys !== "object" || !isIterable(keys)) {
        throw new InvalidOption({ option: "keys", value: keys, expected: "an array or another iterable of keys" })
      }
      const wanted = MutableHashSet.fromIterable(keys)
      for (const key of Array.from(MutableHashMap.keys(this.faulted))) {
        if (!MutableHashSet.has(wanted, key)) MutableHashMap.remove(this.faulted, key)
      }
      // One tenant's bad settings must not keep the others from starting or stopping, so they are raised last.
      const defects: Array<unknown> = []
      const addNew = (key: unknown): Effect.Effect<unknown> => {
        const added = Effect.suspend((): Effect.Effect<unknown> => {
          if (Option.isSome(this.get(key))) return Effect.void
          const options = entry(key)
          return this.add(key, options.task, options)
        })
        return Effect.catchDefect(added, (defect) => Effect.sync(() => defects.push(withKey(defect, key))))
      }
      const gone = (): Array<Task> =>
        this.members().flatMap(({ key }) => (MutableHashSet.has(wanted, key) ? [] : this.tasksOf(key)))
      // Adding comes first, because it does not wait.
      return Effect.forEach(wanted, addNew, { discard: true }).pipe(
        Effect.andThen(cancel(gone)),
        Effect.ensuring(Effect.suspend(() => (defects.length === 0 ? Effect.void : Effect.die(defects[0]))))
      )
    })
  }

  admit(task: Task): boolean {
    if (MutableHashMap.size(this.replaced) > 0 && (this.replacedOf(task.key)[0] ?? task) !== task) return false
    return this.settings.limit?.take(task) ?? true
  }

  release(task: Task): void {
    this.settings.limit?.giveBack(task)
  }

  ended(task: Task): void {
    const { key } = task
    this.totals.runs += task.runs
    this.totals.failures += task.failures
    this.settings.scope.keepListed(task)
    if (MutableHashMap.size(this.newest) + MutableHashMap.size(this.replaced) === 0) return this.release(task)
    const newest = Option.getOrUndefined(MutableHashMap.get(this.newest, key))
    if (newest === task) MutableHashMap.remove(this.newest, key)
    if (newest === task && task.fault !== undefined && this.name !== undefined)
      MutableHashMap.set(this.faulted, key, task)
    if (newest === task || !this.replacedOf(key).includes(task)) return this.release(task)
    const rest = this.replacedOf(key).filter((other) => other !== task)
    if (rest.length === 0) MutableHashMap.remove(this.replaced, key)
    else MutableHashMap.set(this.replaced, key, rest)
    this.release(task)
    const next = rest[0] ?? newest
    // A run can replace its own task, whose first run then does the same.
    next?.timers.slice.countRequest()
    next?.wake()
  }

  private replacedOf(key: unknown): ReadonlyArray<Task> {
    if (MutableHashMap.size(this.replaced) === 0) return []
    return Option.getOrElse(MutableHashMap.get(this.replaced, key), () => [])
  }

  /** A replaced task counts too: whoever removes a key may go on to delete what that task's last run is using. */
  private tasksOf(key: unknown): Array<Task> {
    const newest = MutableHashMap.get(this.newest, key)
    return newest._tag === "Some" ? [...this.replacedOf(key), newest.value] : [...this.replacedOf(key)]
  }

  private attach(task: Task): Effect.Effect<unknown> {
    return Effect.withFiber((fiber) => {
      if (!this.settings.scope.open) return refuse(task, fiber)
      if (MutableHashMap.size(this.faulted) > 0) MutableHashMap.remove(this.faulted, task.key)
      const old = Option.getOrUndefined(MutableHashMap.get(this.newest, task.key))
      // A key that was removed comes back as the newest, also while its last run goes on.
      if (old?.stopping) MutableHashMap.remove(this.newest, task.key)
      MutableHashMap.set(this.newest, task.key, task)
      if (old === undefined) return Effect.void
      if (hasRunToEnd(old)) MutableHashMap.set(this.replaced, old.key, [...this.replacedOf(old.key), old])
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
