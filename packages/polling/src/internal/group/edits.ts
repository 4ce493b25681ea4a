// When a row is edited, a new task takes over from the old one. It gets the counts, the pause, the history and the
// record of what is due at once. Its first run waits until the old task has ended.
import { isUntimed, giveRerunItsTurn, retarget, countDowntime } from "../schedule/progress.ts"
import { scheduleNextRun } from "../task/nextRun.ts"
import type { Task } from "../task/state.ts"
import { ByKey } from "./byKey.ts"
import type { Totals } from "./health.ts"

interface Edit {
  readonly from: Task
  readonly to: Task
  /** One of the schedule's runs was in flight at the edit. */
  readonly duringRun: boolean
  /** Times the first run by the task's own options, for when the old task had no time to pass on. `started` sets it. */
  scheduleByOptions: (() => void) | undefined
}

export class Edits {
  private readonly pending: ByKey<Edit> = new ByKey()
  private readonly totals: Totals

  constructor(totals: Totals) {
    this.totals = totals
  }

  /** Whether `task` is the new task of an edit that is not complete. Such a task begins no run. */
  isTakingOver(task: Task): boolean {
    return this.pending.get(task.key)?.to === task
  }

  /**
   * Call it before `old` is stopped. If `old` is itself still taking over, the edit stays one from the task before
   * `old`.
   */
  begin(task: Task, old: Task): void {
    const { duringRun = old.run?.isRerun === false, from = old } = this.pending.get(task.key) ?? {}
    this.pending.set(task.key, { from, to: task, duringRun, scheduleByOptions: undefined })
    this.takeCounts(task, old)
    if (task.history !== undefined && old.history !== undefined) {
      task.setHistory(Object.assign(old.history, { words: task.history.words }))
    }
    if (old.paused) task.pause()
    task.takeRequests(old)
    // Both tasks now have one record and one schedule. So a run in flight ends as it would after a `reschedule`.
    task.adopt(old.progress, old.reruns)
    retarget(old.schedule, task.schedule, task.progress, task.now())
    // The record of a task that has ended has heard of no pause or resume since.
    if (old.finalExit !== undefined) countDowntime(task.schedule.crons, task.progress, task.paused, task.now())
    for (const earlier of [from, old]) if (!earlier.ended) earlier.replaceSchedule(task.schedule)
  }

  started(task: Task, scheduleByOptions: () => void): void {
    const edit = this.pending.get(task.key)
    if (edit?.to === task) edit.scheduleByOptions ??= scheduleByOptions
  }

  /** Call it when the key has no replaced task left. */
  complete(key: unknown): void {
    const edit = this.pending.get(key)
    if (edit?.scheduleByOptions === undefined || !edit.from.ended) return
    const { scheduleByOptions, from, to: task } = edit
    if (task.stopping) return this.drop(key)
    this.takeCounts(task, from)
    task.takeLastExit(from)
    // The old task has not heard of what was asked for since the edit.
    if (edit.duringRun) giveRerunItsTurn(task.progress, task)
    if (from.age !== undefined) task.age?.reset(from.age.current)
    // The edit stays pending until the task has been timed, or a request that it took over would begin a run too early.
    // Clearing this keeps `complete` from being entered again meanwhile.
    edit.scheduleByOptions = undefined
    task.failOnThrow(() => {
      // A `reschedule` since the edit may be asking its schedule already.
      task.cancelNextRun()
      if (task.stopping) return
      if (isUntimed(task.progress)) scheduleByOptions()
      else scheduleNextRun(task, task.now())
    })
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
