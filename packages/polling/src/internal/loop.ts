// The one loop. Tasks, groups, values, threads, promises and the cluster all run this.
import * as Effect from "effect/Effect"
import { planNextRun } from "./plan.ts"
import { runOnce } from "./run.ts"
import type { Task } from "./task.ts"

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
 * Nothing is yielded between the decision to run and the run's first step, so no stop or pause can fall in between.
 */
export const loop = (task: Task): Effect.Effect<unknown, unknown> =>
  Effect.gen(function* () {
    const parked = park(task)
    while (true) {
      while (!mayRun(task)) {
        if (task.outcome !== undefined) return yield* task.outcome
        yield* parked
      }

      const unfinished = runOnce(task)
      if (unfinished !== undefined) yield* unfinished
      task.run = undefined
      // A stop that came during the run has left this fiber alone, so that it could see the run to its end.
      if (task.stopping) return yield* Effect.interrupt

      planNextRun(task)
      task.owner?.release(task)
      // Back-to-back runs still let timers and I/O in.
      if (task.ready) yield* Effect.yieldNow
    }
  })

const mayRun = (task: Task): boolean => {
  task.woken = false
  if (task.ready) return task.owner?.admit(task) ?? true
  task.owner?.release(task)
  return false
}

const park = (task: Task): Effect.Effect<void> =>
  Effect.callback((resume) => {
    if (task.woken) return resume(Effect.void)
    task.resume = resume
    task.notify()
  })
