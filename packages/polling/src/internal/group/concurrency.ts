import { InvalidOption } from "../../PollingError.ts"
import { WaitList } from "../runtime/waitList.ts"
import type { Task } from "../task/state.ts"

/** Times are on the monotonic clock. Overdue tasks that arrive together, as after a restart, go by their due time. */
interface Place {
  readonly joinedAt: number
  readonly dueAt: number
}

/** New tasks arrive together if no more than this many milliseconds lie between one and the next. */
const TOGETHER = 1000

const compare = (a: Place, b: Place): number => a.joinedAt - b.joinedAt || (a.dueAt === b.dueAt ? 0 : a.dueAt - b.dueAt)

/** False for a task whose first run has not been timed yet, since that run may turn out to be due. */
const wantsNoTurn = (task: Task): boolean =>
  task.stopping || (!task.wantsToRun && (task.paused || task.dueAt > task.timers.monotonic()))

/**
 * Bounds the runs in flight, first come, first served. It is the line of the tasks that wait for a turn.
 *
 * A Semaphore would need the loop to wait on it, where `pause` and `reschedule` could not reach the task. Here a task
 * that waits for its turn is parked like any other.
 */
export class ConcurrencyLimit extends WaitList<Task> {
  readonly awaited: "turn" = "turn" as const
  private readonly limit: number
  private readonly holders: Set<Task> = new Set()
  private handingOut: boolean = false
  private readonly places: Map<Task, Place> = new Map()
  /** The places that the tasks of edited rows are to have. */
  private readonly keptPlaces: WeakMap<Task, Place> = new WeakMap()
  /** When the latest tasks to arrive together began to do so, and when the last of them came. */
  private readonly arrival: { from: number; until: number } = { from: -Infinity, until: -Infinity }
  private inOrder: boolean = true

  constructor(limit: number) {
    super()
    this.limit = limit
  }

  /** After a no, the task is in line, and is woken when it has its turn. */
  take(task: Task): boolean {
    if (this.holders.has(task)) return true
    if (this.holders.size < this.limit && !(this.handingOut && this.first !== undefined)) {
      this.holders.add(task)
      return true
    }
    if (task.waitingIn !== this) this.join(task)
    return false
  }

  override join(task: Task): void {
    const place = (task.runsMade === 0 ? this.keptPlaces.get(task) : undefined) ?? this.placeFor(task)
    this.keptPlaces.delete(task)
    super.join(task)
    this.places.set(task, place)
    // The cast is safe: only tasks join.
    const ahead = this.places.get(task.ahead as Task)
    if (ahead !== undefined && compare(ahead, place) > 0) this.inOrder = false
  }

  override leave(task: Task): void {
    super.leave(task)
    this.places.delete(task)
  }

  /** `task` replaces `old`, and gets its place in line if it still wants a turn. */
  keepPlace(old: Task, task: Task): void {
    const place = this.places.get(old) ?? this.keptPlaces.get(old)
    if (place !== undefined) this.keptPlaces.set(task, place)
  }

  private placeFor(task: Task): Place {
    const now = task.timers.monotonic()
    if (task.runsMade > 0 || !task.due) return { joinedAt: now, dueAt: Infinity }
    if (now - this.arrival.until > TOGETHER) this.arrival.from = now
    this.arrival.until = now
    // One that has only just fallen due has not arrived with the others.
    return task.dueAt < this.arrival.from
      ? { joinedAt: this.arrival.from, dueAt: task.dueAt }
      : { joinedAt: now, dueAt: Infinity }
  }

  /** Gives up the task's turn, or its place in line. While its new schedule is being asked, it may yet be overdue. */
  giveBack(task: Task): void {
    if (task.waitingIn === this && task.computing === undefined) this.leave(task)
    if (this.keptPlaces.has(task) && wantsNoTurn(task)) this.keptPlaces.delete(task)
    // A woken task can run and give its turn back before `wake` returns. The outer call goes on, so the stack is flat.
    if (!this.holders.delete(task) || this.handingOut) return
    this.handingOut = true
    for (let next = this.nextInLine(); next && this.holders.size < this.limit; next = this.nextInLine()) {
      this.leave(next)
      this.holders.add(next)
      next.wake()
    }
    this.handingOut = false
  }

  /** Whether `task` is in line behind holders that are all `lost`, so that it may never have its turn. */
  starves(task: Task, lost: (holder: Task) => boolean): boolean {
    if (task.waitingIn !== this) return false
    for (const holder of this.holders) if (!lost(holder)) return false
    return this.holders.size > 0
  }

  /** The first in line that could use a turn now. */
  private nextInLine(): Task | undefined {
    if (!this.inOrder) this.sort()
    let next = this.first
    while (next?.computing !== undefined) next = this.after(next)
    return next
  }

  private sort(): void {
    for (const [task, place] of Array.from(this.places).toSorted(([, a], [, b]) => compare(a, b))) {
      super.join(task)
      this.places.set(task, place)
    }
    this.inOrder = true
  }
}

/** Nothing for a group without a bound. Throws on a bound under which no task could run. */
export const readConcurrency = (concurrency: number | "unbounded" | undefined): ConcurrencyLimit | undefined => {
  if (concurrency === undefined || concurrency === "unbounded" || concurrency === Infinity) return undefined
  if (Number.isInteger(concurrency) && concurrency >= 1) return new ConcurrencyLimit(concurrency)
  throw new InvalidOption({
    option: "concurrency",
    value: concurrency,
    expected: 'a whole number from 1, or "unbounded"'
  })
}
