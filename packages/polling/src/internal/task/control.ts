// Watching and steering a task. Each command changes the state and wakes the loop; none runs anything itself.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import type { Status } from "../../PollingTask.ts"
import { tasksAround } from "./userCode.ts"
import { inherit } from "../runtime/context.ts"
import { setUpSchedule } from "../time/stepper.ts"
import { cancelNextRun, scheduleNextRun } from "./nextRun.ts"
import type { Task } from "./state.ts"
import { Alarm } from "../time/timers.ts"

export const status = (task: Task): Status<unknown, unknown> => ({
  state: task.state,
  runs: task.runs,
  failures: task.failures,
  consecutiveFailures: task.consecutiveFailures,
  lastExit: Option.fromUndefinedOr(task.lastExit),
  lastSuccessAt: Number.isNaN(task.lastSuccessAt) ? Option.none() : Option.some(task.lastSuccessAt),
  nextRunAt: task.waitingIn instanceof Alarm && !task.paused ? Option.some(task.waitingIn.at) : Option.none()
})

/** Unlike awaiting the fiber, this returns only when the task has been cleaned up after. */
export const awaitEnd = (task: Task): Effect.Effect<void> => task.waitUntil(() => task.ended)

export const join = (task: Task): Effect.Effect<unknown, unknown> =>
  Effect.andThen(awaitEnd(task), Fiber.join(task.fiber))

export const awaitIdle = (task: Task): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const idle = (): boolean =>
      task.stopping ? task.ended : !(task.run ?? task.nextDelayCode ?? task.outcome) && !task.ready
    if (idle() || tasksAround(fiber).includes(task)) return Effect.void
    // The loop resumes its watchers from within its own step. Yielding lets it finish that step first.
    return Effect.andThen(task.waitUntil(idle), Effect.yieldNow)
  })

export const runNow = (task: Task): void => {
  task.requested = true
  // An `initialDelay` that is still being computed no longer matters. A schedule's step does: it may be the last.
  if (task.runs === 0 && task.nextDelayCode !== undefined) cancelNextRun(task)
  task.wake()
}

/** The timer goes on, so a task that is resumed before it is due keeps its time. */
export const pause = (task: Task): void => {
  task.paused = true
  task.wake()
}

export const resume = (task: Task): void => {
  // Time spent paused is not lateness.
  if (task.paused && task.due) task.dueAt = Math.max(task.dueAt, task.timers.monotonic())
  task.paused = false
  task.wake()
}

export const reschedule = (task: Task, input: unknown): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const context = task.extras?.telemetry?.annotate(inherit(fiber)) ?? inherit(fiber)
    return Effect.map(setUpSchedule(input, context, task.extras?.adapt), (schedule) => {
      if (task.stopping || task.outcome !== undefined) return
      task.schedule = schedule
      // In a run, and before the first one, there is no sleep of the old schedule to re-time.
      if (task.run !== undefined || task.runs === 0) return
      cancelNextRun(task)
      // Dropping the plan may have run the user's finalizers, and they may have done anything.
      if (!task.stopping && task.schedule === schedule && task.run === undefined) scheduleNextRun(task, true)
      task.wake()
    })
  })
