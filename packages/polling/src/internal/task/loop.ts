// The one loop. Tasks, groups, values, threads, promises and the cluster all run this.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { scheduleNextRun } from "./nextRun.ts"
import { runOnce } from "./run.ts"
import { tellToStop } from "./stop.ts"
import type { Task } from "./state.ts"
import { logProblem } from "../telemetry/telemetry.ts"

type Next = Effect.Effect<unknown, unknown>

/**
 * ```text
 *           ┌──────────── wake ◄── timer, runNow, resume, a turn in the group
 *           ▼               │
 * ──► may it run? ── no ─► park ◄── a stop interrupts the fiber here
 *           │ yes           ▲
 *           ▼               │
 *          run ──► plan the next run
 * ```
 *
 * The loop is one Effect that `Task.wake` resumes with itself. So a sleeping task holds no stack, and the fiber cannot
 * be made to yield between looking at the state and acting on it: no stop, pause or wake-up can fall in between.
 */
export const loop = (task: Task): Next =>
  Effect.callback<unknown, unknown>((resume) => {
    try {
      const next = look(task)
      if (next !== undefined) return resume(next)
    } catch (defect) {
      return resume(giveUp(task, Cause.die(defect)))
    }
    task.resume = resume
    task.notify()
  })

/** Does what the state calls for. Gives what the fiber does next, or nothing if it is to park. */
const look = (task: Task): Next | undefined => {
  if (task.run !== undefined) return afterRun(task)
  if (task.outcome !== undefined) {
    tellToStop([task])
    return task.outcome
  }
  if (!task.ready) {
    task.owner?.release(task)
    return again(task)
  }
  if (task.owner?.admit(task) === false) return undefined

  const unfinished = runOnce(task)
  if (unfinished === undefined) return afterRun(task)
  return Effect.matchCauseEffect(unfinished, { onSuccess: () => task.loop, onFailure: (cause) => giveUp(task, cause) })
}

const afterRun = (task: Task): Next | undefined => {
  task.run = undefined
  // A stop that came during the run has left this fiber alone, so that it could see the run to its end.
  if (task.stopping) return Effect.interrupt
  scheduleNextRun(task)
  task.owner?.release(task)
  return again(task)
}

/**
 * Planning and giving a turn back run other code, whose wake-ups miss a loop that is not parked. So it looks once more,
 * after a yield, which also lets timers and I/O in between back-to-back runs.
 */
const again = (task: Task): Next | undefined => {
  if (task.outcome !== undefined) return task.loop
  return task.ready ? Effect.flatMap(Effect.yieldNow, () => task.loop) : undefined
}

/** A service under the loop, such as its Clock, has thrown. The task ends as it does when its schedule dies. */
const giveUp = (task: Task, cause: Cause.Cause<never>): Next => {
  const { run } = task
  const logged = logProblem(task, "Polling ended because a service that it uses threw", cause)
  task.outcome = Exit.failCause(cause)
  task.run = undefined
  run?.abort()
  tellToStop([task])
  return Effect.andThen(logged, task.outcome)
}
