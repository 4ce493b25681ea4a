// The task of an edited row takes its key over from the task of the row before: counts, pause and history at once, and
// the rhythm when that one has ended.
import { type Predecessor, takeOver } from "../task/retime.ts"
import type { Task } from "../task/state.ts"
import { ByKey } from "./byKey.ts"
import type { Totals } from "./health.ts"

interface Edit {
  readonly from: Predecessor
  readonly to: Task
  /** Times the new task as one that follows none. It is set once that task has been started. */
  byOptions: (() => void) | undefined
}

export class Edits {
  private readonly pending: ByKey<Edit> = new ByKey()
  private readonly totals: Totals

  constructor(totals: Totals) {
    this.totals = totals
  }

  /** Whether `task` is yet to be given its first time. */
  holds(task: Task): boolean {
    return this.pending.get(task.key)?.to === task
  }

  /** Call it before `old` is stopped. If that has itself not taken over yet, the one before it still counts. */
  begin(task: Task, old: Task): void {
    const changedAt = task.timers.wall()
    const from = this.pending.get(task.key)?.from ?? { task: old, schedule: old.schedule, run: old.run, changedAt }
    this.pending.set(task.key, { from: { ...from, changedAt }, to: task, byOptions: undefined })
    this.takeCounts(task, old)
    if (task.history !== undefined && old.history !== undefined) {
      task.setHistory(Object.assign(old.history, { words: task.history.words }))
    }
    if (old.paused) task.pause()
    for (const time of old.takeRunsFor(Infinity)) task.runFor(time)
    task.takeRequests(old)
  }

  started(task: Task, byOptions: () => void): void {
    const edit = this.pending.get(task.key)
    if (edit?.to === task) edit.byOptions ??= byOptions
  }

  /** Call it when the key has no replaced task left. */
  complete(key: unknown): void {
    const edit = this.pending.get(key)
    if (edit?.byOptions === undefined || !edit.from.task.ended) return
    const { byOptions, from, to: task } = edit
    if (task.stopping) return this.drop(key)
    this.takeCounts(task, from.task)
    // It is held until it has been timed: a request that it takes over would otherwise begin a run half-way.
    edit.byOptions = undefined
    task.guard(() => takeOver(task, from) || byOptions())
    if (this.pending.get(key) === edit) this.drop(key)
    task.wake()
  }

  drop(key: unknown): void {
    this.pending.delete(key)
  }

  /** The group counts the runs of both tasks, so what the new one takes over comes off its totals. */
  private takeCounts(task: Task, old: Task): void {
    this.totals.runs -= old.runs - task.runs
    this.totals.failures -= old.failures - task.failures
    task.takeCounts(old)
  }
}
