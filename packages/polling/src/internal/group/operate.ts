// A name with keys, as an operator sees and steers it.
import { nextRunAt, troubleOf } from "../task/health.ts"
import { detailsOf, missedAndRerunsOf, steer } from "../task/listing.ts"
import type { Task } from "../task/state.ts"
import type { Overview, WithOverview } from "../telemetry/addresses.ts"
import type { KeysHistory } from "../telemetry/history.ts"
import { type Command, type Details, type Entry, type KeyQuery, toDetails } from "../telemetry/registry.ts"
import * as merge from "../telemetry/merge.ts"
import type { Visit } from "./health.ts"
import { addressOf, type Found, KeyPage } from "./keyPage.ts"
import { BAD_ROW, type Rows } from "./rows.ts"

/** The tasks of one name in this process. */
interface Keyed {
  readonly name: string
  readonly history: KeysHistory
  readonly badRows: Rows["badRows"] | undefined
  entry(): Entry
  /** Gives the entry, and visits each task on the way. Without it there is a second walk, over `tasks`. */
  walk?(visit: Visit): Entry
  /** Each key's present task, or the one that a fault has ended. */
  tasks(): ReadonlyArray<Task>
  taskOf(key: unknown): Task | undefined
}

export class OperatedKeys implements WithOverview {
  /** The name is paused as a whole, and so is any key that joins it. */
  paused: boolean = false
  private readonly keyed: Keyed

  constructor(keyed: Keyed) {
    this.keyed = keyed
  }

  details(key: unknown): Details | undefined {
    if (key === undefined) return this.whole()
    const found = this.find(key)
    return found && this.ofKey(found)
  }

  keys(query: KeyQuery): Array<Details> {
    const page = new KeyPage(query)
    for (const task of this.keyed.tasks()) page.offer(task.key, task, !query.unhealthy || troubleOf(task) === undefined)
    return this.finish(page)
  }

  overview(query: KeyQuery): Overview {
    const page = new KeyPage(query)
    const details = this.whole((task, healthy) => page.offer(task.key, task, healthy))
    return { details, keys: this.finish(page) }
  }

  obey(command: Command, key: unknown): boolean {
    const found = key === undefined ? undefined : this.find(key)
    const tasks = key === undefined ? this.keyed.tasks() : found?.task === undefined ? [] : [found.task]
    if (key === undefined && (command._tag === "pause" || command._tag === "resume")) {
      this.paused = command._tag === "pause"
    }
    // Under a `concurrency` limit, the keys that have been due for longest go first.
    const inOrder = command._tag === "resume" ? tasks.toSorted((a, b) => a.dueAt - b.dueAt) : tasks
    for (const task of inOrder) steer(task, command)
    return key === undefined || tasks.length > 0
  }

  private finish(page: KeyPage): Array<Details> {
    for (const { key } of this.withoutTask()) page.offer(key, undefined, false)
    return page.picked().map((found) => this.ofKey(found))
  }

  private walk(visit: Visit): Entry {
    const { keyed } = this
    if (keyed.walk !== undefined) return keyed.walk(visit)
    for (const task of keyed.tasks()) visit(task, troubleOf(task) === undefined)
    return keyed.entry()
  }

  private whole(visit?: Visit): Details {
    const { history } = this.keyed
    // In an object, whose numbers are changed in place, where a closure's would be made anew for each task.
    const all = { words: undefined as string | undefined, same: true, next: Infinity, success: -Infinity }
    const keys = { all: 0, paused: 0, failing: 0, failingSince: Infinity }
    const missedAndReruns: Array<ReturnType<typeof missedAndRerunsOf>> = []
    const entry = this.walk((task, healthy) => {
      if ((task.progress.missed ?? task.reruns) !== undefined) missedAndReruns.push(missedAndRerunsOf(task))
      const words = task.history?.words
      all.same &&= words === (all.words ??= words)
      keys.all++
      if (task.paused) keys.paused++
      if (task.consecutiveFailures > 0) keys.failing++
      if (!task.paused) keys.failingSince = Math.min(keys.failingSince, task.failingSince ?? Infinity)
      all.next = Math.min(all.next, nextRunAt(task) ?? Infinity)
      if (task.lastSuccessAt > all.success) all.success = task.lastSuccessAt
      visit?.(task, healthy)
    })
    return toDetails({
      ...entry,
      schedule: all.same ? (all.words ?? "no keys yet") : "each key has its own",
      paused: keys.all === 0 ? this.paused : keys.paused === keys.all,
      pausedKeys: keys.paused,
      failing: keys.failing,
      failingSince: keys.failingSince === Infinity ? undefined : keys.failingSince,
      nextRunAt: all.next === Infinity ? undefined : all.next,
      lastSuccessAt: all.success === -Infinity ? undefined : all.success,
      lastRun: history.newest?.lastRun,
      lastFailure: history.failures[0],
      recent: history.failures.slice(),
      ...merge.missedAndRerunsOf(missedAndReruns)
    })
  }

  private ofKey(found: Found): Details {
    const { name, badRows } = this.keyed
    const never = { name, state: "stopped", runs: 0, failures: 0, schedule: "none", paused: false } as const
    const details = found.task === undefined ? { ...never, healthy: false, problem: BAD_ROW } : detailsOf(found.task)
    // Unlike the report, details may hold an error's text.
    const why = details.problem === BAD_ROW && { problem: `${BAD_ROW} ${badRows?.get(found.key)?.error}` }
    return { ...details, ...why, key: addressOf(found.key, found.task), recent: [] }
  }

  private withoutTask(): Array<Found> {
    const keys = this.keyed.badRows?.values().map(({ key }) => key) ?? []
    return keys.filter((key) => this.keyed.taskOf(key) === undefined).map((key) => ({ key, task: undefined }))
  }

  /** By the key itself, or by the text that is shown for it. */
  find(given: unknown): Found | undefined {
    const asNumber = typeof given === "string" && String(Number(given)) === given ? [Number(given)] : []
    for (const key of [given, ...asNumber]) {
      const task = this.keyed.taskOf(key)
      if (task !== undefined || this.keyed.badRows?.get(key) !== undefined) return { key, task }
    }
    if (typeof given !== "string") return undefined
    const task = this.keyed.tasks().find((each) => each.history?.key === given)
    return task === undefined
      ? this.withoutTask().find((found) => addressOf(found.key, found.task) === given)
      : { key: task.key, task }
  }
}
