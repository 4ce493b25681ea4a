// The vitals of tasks on this thread, in one pass however many they are.
import type { Vitals } from "../telemetry/vitals.ts"
import { longestStretch } from "../schedule/missed.ts"
import type { Timers } from "../clock/timers.ts"
import type { Task } from "./state.ts"

export const vitalsOf = (tasks: Iterable<Task>): Vitals => {
  let [overdue, failing, unbounded, missed, now, wall] = [0, 0, 0, 0, NaN, NaN]
  let timers: Timers | undefined
  for (const task of tasks) {
    if (task.stopping) continue
    if (task.timers !== timers) [timers, now, wall] = [task.timers, task.timers.monotonic(), task.timers.wall()]
    const { run } = task
    const timeout = task.timeout ?? Infinity
    if (run !== undefined && timeout === Infinity) unbounded = Math.max(unbounded, now - run.beganAt)
    missed = Math.max(missed, longestStretch(task.progress.missed, wall))
    if (task.paused) continue
    if (task.failingSince !== undefined) failing = Math.max(failing, wall - task.failingSince)
    // A schedule that does not answer holds the next run up from the end of the last.
    const late = now - (task.computing === undefined ? task.dueAt : task.progress.endedAt)
    if (run === undefined && late > overdue) overdue = late
  }
  return { overdue, failing, unbounded, missed }
}

/** Its schedule has come to its end, and nothing went wrong. */
export const hasFinished = (task: Task): boolean => task.finalExit !== undefined && task.fault === undefined
