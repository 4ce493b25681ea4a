import { InvalidOption } from "../../PollingError.ts"
import { WaitList } from "../runtime/waitList.ts"
import type { Task } from "../task/state.ts"

/**
 * Bounds the runs in flight, first come, first served.
 *
 * A Semaphore would need the loop to wait on it, where `pause` and `reschedule` could not reach the task. Here a task
 * that waits for its turn is parked like any other.
 */
export class ConcurrencyLimit {
  private readonly limit: number
  private readonly holders: Set<Task> = new Set()
  private readonly waiting: WaitList<Task> = new WaitList()
  private handingOut: boolean = false

  constructor(limit: number) {
    this.limit = limit
  }

  /** After a no, the task is in line, and is woken when it has its turn. */
  take(task: Task): boolean {
    if (this.holders.has(task)) return true
    if (this.holders.size < this.limit && this.waiting.first === undefined) {
      this.holders.add(task)
      return true
    }
    if (task.waitingIn !== this.waiting) this.waiting.join(task)
    return false
  }

  /** Gives up the task's turn, or its place in line. */
  giveBack(task: Task): void {
    if (task.waitingIn === this.waiting) this.waiting.leave(task)
    // A woken task can run and give its turn back before `wake` returns. The outer call goes on, so the stack is flat.
    if (!this.holders.delete(task) || this.handingOut) return
    this.handingOut = true
    for (let next = this.waiting.first; next && this.holders.size < this.limit; next = this.waiting.first) {
      this.waiting.leave(next)
      this.holders.add(next)
      next.wake()
    }
    this.handingOut = false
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
