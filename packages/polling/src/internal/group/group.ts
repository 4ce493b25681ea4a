// Tasks by key. The group owns them: it says whose turn it is, and holds a key's new task back for its old one.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Inspectable from "effect/Inspectable"
import * as MutableHashMap from "effect/MutableHashMap"
import * as MutableHashSet from "effect/MutableHashSet"
import * as Option from "effect/Option"
import { pipeArguments } from "effect/Pipeable"
import { isIterable } from "effect/Predicate"
import { type CancelTimeout, InvalidInterval, InvalidOption } from "../../PollingError.ts"
import type { Metrics } from "../telemetry/metrics.ts"
import type { Policy } from "../options/policy.ts"
import type { ScopeOwner } from "../task/scope.ts"
import { show } from "../options/show.ts"
import { type Options, start } from "../task/start.ts"
import { beginStop, cancel } from "../task/stop.ts"
import type { Owner, Task } from "../task/state.ts"
import type { ConcurrencyLimit } from "./concurrency.ts"

export const TypeId = "~effect-polling/PollingGroup"

export interface Entry extends Options {
  readonly task: Effect.Effect<unknown, unknown, unknown>
}

interface Settings {
  readonly scope: ScopeOwner
  readonly policy: Policy
  readonly metrics: Metrics | undefined
  readonly limit: ConcurrencyLimit | undefined
  readonly context: Context.Context<never>
}

/** A bad option, reworded to say whose it is. */
const withKey = (defect: unknown, key: unknown): unknown => {
  const of = (option: string): string => `${option} of key ${show(key)}`
  if (defect instanceof InvalidOption) return new InvalidOption({ ...defect, option: of(defect.option) })
  return defect instanceof InvalidInterval ? new InvalidInterval({ ...defect, option: of(defect.option) }) : defect
}

export class Group extends Inspectable.Class implements Owner {
  private readonly settings: Settings
  /** The newest task of each key, until it has ended. */
  private readonly newest: MutableHashMap.MutableHashMap<unknown, Task> = MutableHashMap.empty()
  /** Replaced tasks whose last run is still in flight. A key has one at most, since its successors wait for it. */
  private readonly replaced: MutableHashMap.MutableHashMap<unknown, Task> = MutableHashMap.empty()

  constructor(settings: Settings) {
    super()
    this.settings = settings
  }

  get [TypeId](): typeof TypeId {
    return TypeId
  }

  get name(): string | undefined {
    return this.settings.metrics?.name
  }

  get groupContext(): Context.Context<never> {
    return this.settings.context
  }

  /** Gives every task, to be stopped at once. Those with no run to wait for are dropped together, not one by one. */
  close(): Array<Task> {
    const newest = Array.from(MutableHashMap.values(this.newest))
    MutableHashMap.clear(this.newest)
    for (const task of newest) if (task.run !== undefined) MutableHashMap.set(this.newest, task.key, task)
    return Array.from(MutableHashMap.values(this.replaced)).concat(newest)
  }

  /** A task is a member until its stop signal. */
  members(): Array<Task> {
    return Array.from(MutableHashMap.values(this.newest)).filter((task) => !task.stopping)
  }

  get(key: unknown): Option.Option<Task> {
    return Option.filter(MutableHashMap.get(this.newest, key), (task) => !task.stopping)
  }

  add(key: unknown, effect: Entry["task"], options: Options): Effect.Effect<Task> {
    const { metrics, policy } = this.settings
    return start(effect, options, { owner: this, policy, member: { key, metrics }, attach: (t) => this.attach(t) })
  }

  remove(key: unknown): Effect.Effect<void, CancelTimeout> {
    return cancel(() => this.tasksOf(key))
  }

  reconcile(keys: Iterable<unknown>, entry: (key: unknown) => Entry): Effect.Effect<void, CancelTimeout> {
    return Effect.suspend(() => {
      // A string would pass for a list of its letters, and nothing for an empty list. Either would remove every task.
      if (typeof keys !== "object" || !isIterable(keys)) {
        throw new InvalidOption({ option: "keys", value: keys, expected: "an array or another iterable of keys" })
      }
      const wanted = MutableHashSet.fromIterable(keys)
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
    if (!this.settings.scope.open) return false
    if (MutableHashMap.size(this.replaced) > 0 && MutableHashMap.has(this.replaced, task.key)) return false
    return this.settings.limit?.take(task) ?? true
  }

  release(task: Task): void {
    this.settings.limit?.giveBack(task)
  }

  ended(task: Task): void {
    if (MutableHashMap.size(this.newest) + MutableHashMap.size(this.replaced) === 0) return this.release(task)
    const newest = Option.getOrUndefined(MutableHashMap.get(this.newest, task.key))
    const blocked = newest !== task && Option.getOrUndefined(MutableHashMap.get(this.replaced, task.key)) === task
    if (newest === task) MutableHashMap.remove(this.newest, task.key)
    if (blocked) MutableHashMap.remove(this.replaced, task.key)
    this.release(task)
    if (blocked) newest?.wake()
  }

  /** A replaced task counts too: whoever removes a key may go on to delete what that task's last run is using. */
  private tasksOf(key: unknown): Array<Task> {
    const [replaced, newest] = [MutableHashMap.get(this.replaced, key), MutableHashMap.get(this.newest, key)]
    return Option.toArray(replaced).concat(Option.toArray(newest))
  }

  private attach(task: Task): Effect.Effect<unknown> {
    return Effect.withFiber((fiber) => {
      if (!this.settings.scope.open) return Effect.ignore(beginStop([task], "abandon", fiber))
      const old = Option.getOrUndefined(MutableHashMap.get(this.newest, task.key))
      // A key that was removed comes back as the newest, also while its last run goes on.
      if (old?.stopping) MutableHashMap.remove(this.newest, task.key)
      MutableHashMap.set(this.newest, task.key, task)
      if (old === undefined) return Effect.void
      if (old.run !== undefined) MutableHashMap.set(this.replaced, old.key, old)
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
