// A name with keys, as an operator sees and steers it.
import { detailsOf, nextRunAt, problemOf, steer } from "../task/health.ts"
import type { Task } from "../task/state.ts"
import type { KeysHistory } from "../telemetry/history.ts"
import { plainKey } from "../telemetry/logs.ts"
import { type Command, compareKeys, type Details, type Entry, type KeyQuery } from "../telemetry/registry.ts"
import { type Operable, toDetails } from "../telemetry/registry.ts"
import { BAD_ROW, type Rows } from "./rows.ts"

/** The tasks of one name in this process. */
export interface Keyed {
  readonly name: string
  readonly history: KeysHistory
  readonly faults: Rows["faults"] | undefined
  entry(): Entry
  /** Each key's present task, or the one that a fault has ended. */
  tasks(): ReadonlyArray<Task>
  taskOf(key: unknown): Task | undefined
}

/** A key, with its task unless its row has never been usable. */
interface Found {
  readonly key: unknown
  readonly task: Task | undefined
}

const addressOf = ({ key, task }: Found): string | number => task?.extras?.history?.key ?? plainKey(key)

export class OperatedKeys implements Operable {
  private readonly keyed: Keyed

  constructor(keyed: Keyed) {
    this.keyed = keyed
  }

  details(key: unknown): Details | undefined {
    if (key === undefined) return this.whole()
    const found = this.find(key)
    return found && this.ofKey(found)
  }

  keys({ after, limit, unhealthy }: KeyQuery): Array<Details> {
    // One pass, which holds twice the page at most, and soon turns most keys away at one comparison.
    let page: Array<{ readonly address: string | number; readonly found: Found }> = []
    let last: string | number | undefined
    const trim = (): void => {
      page = page.toSorted((a, b) => compareKeys(a.address, b.address)).slice(0, limit)
      if (page.length === limit) last = page.at(-1)?.address
    }
    const offer = (found: Found): void => {
      const address = addressOf(found)
      if (after !== undefined && compareKeys(address, after) <= 0) return
      if (last !== undefined && compareKeys(address, last) >= 0) return
      if (unhealthy && found.task !== undefined && problemOf(found.task) === undefined) return
      if (page.push({ address, found }) >= 2 * limit) trim()
    }
    for (const task of this.keyed.tasks()) offer({ key: task.key, task })
    for (const found of this.withoutTask()) offer(found)
    trim()
    return page.map(({ found }) => this.ofKey(found))
  }

  obey(command: Command, key: unknown): boolean {
    const found = key === undefined ? undefined : this.find(key)
    const tasks = key === undefined ? this.keyed.tasks() : found?.task === undefined ? [] : [found.task]
    for (const task of tasks) steer(task, command)
    return key === undefined || tasks.length > 0
  }

  private whole(): Details {
    const { history } = this.keyed
    const tasks = this.keyed.tasks()
    let words = tasks[0]?.extras?.history?.words
    let [paused, next, lastSuccessAt] = [tasks.length > 0, Infinity, -Infinity]
    for (const task of tasks) {
      if (task.extras?.history?.words !== words) words = "each key has its own"
      paused &&= task.paused
      next = Math.min(next, nextRunAt(task) ?? Infinity)
      if (task.lastSuccessAt > lastSuccessAt) lastSuccessAt = task.lastSuccessAt
    }
    return toDetails({
      ...this.keyed.entry(),
      schedule: words ?? "no keys yet",
      paused,
      nextRunAt: next === Infinity ? undefined : next,
      lastSuccessAt: lastSuccessAt === -Infinity ? undefined : lastSuccessAt,
      lastRun: history.newest?.lastRun,
      lastFailure: history.failures[0],
      recent: history.failures.slice()
    })
  }

  private ofKey(found: Found): Details {
    const { name, faults } = this.keyed
    const never = { name, state: "stopped", runs: 0, failures: 0, schedule: "none", paused: false } as const
    const details = found.task === undefined ? { ...never, healthy: false, problem: BAD_ROW } : detailsOf(found.task)
    // Unlike the report, details may hold an error's text.
    const why = details.problem === BAD_ROW && { problem: `${BAD_ROW} ${faults?.get(found.key)?.error}` }
    return { ...details, ...why, key: addressOf(found), recent: [] }
  }

  private withoutTask(): Array<Found> {
    const keys = this.keyed.faults?.values().map(({ key }) => key) ?? []
    return keys.filter((key) => this.keyed.taskOf(key) === undefined).map((key) => ({ key, task: undefined }))
  }

  /** By the key itself, or by the text that is shown for it. */
  private find(given: unknown): Found | undefined {
    const asNumber = typeof given === "string" && String(Number(given)) === given ? [Number(given)] : []
    for (const key of [given, ...asNumber]) {
      const task = this.keyed.taskOf(key)
      if (task !== undefined || this.keyed.faults?.get(key) !== undefined) return { key, task }
    }
    if (typeof given !== "string") return undefined
    const task = this.keyed.tasks().find((each) => each.extras?.history?.key === given)
    return task === undefined ? this.withoutTask().find((found) => addressOf(found) === given) : { key: task.key, task }
  }
}
