import { InvalidOption } from "../../PollingError.ts"
import { WaitList } from "../runtime/waitList.ts"
import type { Task } from "../task/state.ts"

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

  /** Gives up the task's turn, or its place in line. While its new schedule is being asked, it may yet be overdue. */
  giveBack(task: Task): void {
    if (task.waitingIn === this && task.computing === undefined) this.leave(task)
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
    let next = this.first
    while (next?.computing !== undefined) next = this.after(next)
    return next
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
