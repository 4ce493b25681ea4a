// The one loop. Tasks, groups, values, threads, promises and the cluster all run this.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { callIn } from "../runtime/asyncContext.ts"
import { endFlushIfLate, flushAgainIfMore } from "./flush.ts"
import { confirmDueTime, endOf, recordRun, scheduleNextRun } from "./nextRun.ts"
import { logNotices } from "./notices.ts"
import { beginRun } from "./run.ts"
import type { Resume, RunInFlight, Task } from "./state.ts"
import { tellToStop } from "./stop.ts"

type Next = Effect.Effect<unknown, unknown>

/**
 * ```text
 *           ┌──────────── wake ◄── timer, runNow, wakeOn, resume, a turn in the group, the end of a run
 *           ▼               │
 * ──► may it run? ── no ─► park ◄── a stop interrupts a sleeping task here
 *           │ yes           ▲
 *           ▼               │
 *          run ──► schedule the next run
 * ```
 *
 * The loop decides nothing about what is due. `schedule/progress.ts` does, and each step here calls one of its functions:
 * `confirmDueTime` calls `catchUp`, `beginRun` calls `claim`, `recordRun` calls `endRun`, and `scheduleNextRun` calls `plan`.
 *
 * A step is one plain call. So a sleeping task holds no stack, and the fiber cannot be made to yield between looking at
 * the state and acting on it: no stop, pause or wake-up can fall in between.
 */
export const startLoop = (task: Task): void => task.forkLoop(loop(task), stepWhileParked)

const loop = (task: Task): Next => Effect.callback<unknown, unknown>((resume) => step(task, resume))

/**
 * Most steps end in another wait, and resuming a fiber only to park it again creates long-lived garbage. So `Task.wake`
 * takes the step itself, and the fiber is resumed only to yield or to end.
 */
const stepWhileParked = (task: Task, resume: Resume): void => callIn(task.asyncContext, step, task, resume)

const step = (task: Task, resume: Resume): void => {
  let next: Next | undefined
  try {
    next = decideNext(task)
  } catch (defect) {
    task.serviceThrew(Cause.die(defect))
    next = loop(task)
  }
  if (next === undefined) task.park(resume)
  else resume(next)
}

/** Does what the state calls for. Gives what the fiber does next, or nothing if it is to park. */
const decideNext = (task: Task): Next | undefined => {
  if (task.run !== undefined) return afterRun(task, task.run)
  if (task.finalExit !== undefined) {
    tellToStop([task])
    return task.finalExit
  }
  if (task.stopping) endFlushIfLate(task)
  if (task.stopping && !task.owesFlushRun) return Effect.interrupt

  if (task.progress.notices !== undefined) logNotices(task)
  confirmDueTime(task)
  if (!task.wantsToRun) return releaseAndPark(task)
  // However tasks wake one another, every chain of runs passes here, and so lets timers and I/O in.
  if (!task.justYielded && task.timers.slice.over) return afterYield(task)
  if (task.container?.admit?.(task) === false) return undefined
  return afterRun(task, beginRun(task))
}

const afterRun = (task: Task, run: RunInFlight): Next | undefined => {
  if (!run.ended) return undefined
  task.runEnded()
  recordRun(task, run)
  if (run.trigger === "stop") flushAgainIfMore(task)
  // The run of a flush waits for its turn like any other.
  if (task.owesFlushRun) return releaseAndPark(task)
  if (task.stopping || task.finalExit !== undefined) return loop(task)
  scheduleNextRun(task, endOf(run))
  return releaseAndPark(task)
}

/**
 * Scheduling the next run and giving a turn back can both run other code, and a `wake` from there does nothing while
 * the loop is not parked. So this checks the state once more. If a run is wanted it yields first, which lets timers and
 * I/O in between back-to-back runs.
 */
const releaseAndPark = (task: Task): Next | undefined => {
  task.container?.release?.(task)
  if (task.stopping || task.finalExit !== undefined) return loop(task)
  return task.wantsToRun ? afterYield(task) : undefined
}

const afterYield = (task: Task): Next =>
  Effect.flatMap(task.timers.slice.awaitNext(), () => {
    task.markYielded()
    return loop(task)
  })
