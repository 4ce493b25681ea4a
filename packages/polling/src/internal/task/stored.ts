// A task's record on its way through a store: to the next replica, or to the next worker.
import * as Progress from "../schedule/progress.ts"
import { restore, scheduleOf, type Snapshot } from "../schedule/snapshot.ts"
import type { Task } from "./state.ts"

interface StoredProgress {
  readonly stored: Snapshot
  /** False if the record was made under another schedule than the task's. */
  readonly sameSchedule: boolean
  readonly paused: boolean
  /** When that pause began, by the wall clock, if the store knows. */
  readonly pausedAt?: number | undefined
}

/** Gives a new task the record of the one before it. `scheduleNextRun` comes next. */
export const restoreProgress = (
  task: Task,
  { paused, pausedAt, sameSchedule, stored }: StoredProgress,
  now: Progress.Now
): void => {
  const { schedule } = task
  const progress = restore(stored, now)
  const old = scheduleOf(stored, schedule)
  task.adopt(progress, task.reruns)
  Progress.countDowntime(old.crons, progress, paused, now, pausedAt)
  if (!sameSchedule || progress.reason === "ended") Progress.retarget(old, schedule, progress, now)
  else if (progress.reason === "match") Progress.checkClock(schedule, progress, now)
}
