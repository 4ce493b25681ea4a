// Watching and steering a task from outside. None of these runs anything itself: each changes the state, or waits.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { InvalidOption } from "../../PollingError.ts"
import { inherit } from "../runtime/context.ts"
import { mayBeFinalizer } from "../runtime/finalizer.ts"
import type { AnyExit } from "../time/description.ts"
import { describe } from "../time/schedules.ts"
import { hasCron, setUpSchedule, type TaskSchedule } from "../time/stepper.ts"
import { nextRunAt } from "./health.ts"
import { awaitFirstRun, scheduleNextRun } from "./nextRun.ts"
import type { State, Task } from "./state.ts"
import { beginStop } from "./stop.ts"
import { tasksAround } from "./userCode.ts"

/** `PollingTask.Status` describes the fields. */
export interface Status {
  readonly state: State
  readonly runs: number
  readonly failures: number
  readonly consecutiveFailures: number
  readonly lastExit: Option.Option<AnyExit>
  readonly lastSuccessAt: Option.Option<number>
  readonly nextRunAt: Option.Option<number>
  readonly runningSince: Option.Option<number>
}

export const status = (task: Task): Status => ({
  state: task.state,
  runs: task.runs,
  failures: task.failures,
  consecutiveFailures: task.consecutiveFailures,
  lastExit: Option.fromUndefinedOr(task.lastExit),
  lastSuccessAt: Number.isNaN(task.lastSuccessAt) ? Option.none() : Option.some(task.lastSuccessAt),
  nextRunAt: Option.fromUndefinedOr(nextRunAt(task)),
  runningSince: Option.fromUndefinedOr(task.run?.startedAt)
})

/** Unlike awaiting the fiber, this returns only when the task has been cleaned up after. */
export const awaitEnd = (task: Task): Effect.Effect<void> =>
  Effect.flatMap(mayBeFinalizer, (finalizer) => {
    const ended = task.waitUntil(() => task.ended)
    return finalizer && task.owner?.open === false ? Effect.andThen(stopWhenIdle(task), ended) : ended
  })

/**
 * The caller may be a finalizer that comes before the task's own, which would then never have its turn. The task begins
 * no more runs, so once it has none in flight there is nothing to lose by stopping it now.
 */
const stopWhenIdle = (task: Task): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    if (task.stopping || task.outcome !== undefined) return Effect.void
    if (task.run === undefined) return Effect.ignore(beginStop([task], "abandon", fiber))
    return Effect.andThen(
      task.waitUntil(() => task.run === undefined || task.stopping),
      stopWhenIdle(task)
    )
  })

export const join = (task: Task): Effect.Effect<unknown, unknown> =>
  Effect.andThen(awaitEnd(task), Fiber.join(task.fiber))

export const awaitIdle = (task: Task): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const draining = (): boolean => task.waitingIn?.awaited === "event loop" && !task.paused && task.mayRunAgain
    const idle = (): boolean =>
      task.stopping ? task.ended : !(task.run ?? task.computing ?? task.outcome) && !task.ready && !draining()
    return idle() || tasksAround(fiber).includes(task) ? Effect.void : task.settleWhen(idle)
  })

/**
 * The outcome of a run that begins after the call, or for `refreshIfOlder` of the one in flight if there is one.
 * It is interrupted as soon as none can begin.
 */
export const runAndWait = (
  task: Task,
  caller: "runAndWait" | "refresh" | "refreshIfOlder" = "runAndWait"
): Effect.Effect<unknown, unknown> =>
  Effect.withFiber((fiber) => {
    if (!task.mayRunAgain) return Effect.interrupt
    if (tasksAround(fiber).includes(task)) {
      const [own, request] =
        caller === "runAndWait" ? ["task's own run", "runNow"] : ["value's own task", "PollingTask.runNow(value.task)"]
      throw new InvalidOption({
        option: `caller of ${caller}`,
        value: `the ${own}, which would wait for itself`,
        expected: `the request to ${request}, which does not wait`
      })
    }
    const inFlight = (): number => (task.run?.counted === false ? 1 : 0)
    const shares = caller === "refreshIfOlder" && inFlight() === 1
    const wanted = task.runs + inFlight() + (shares ? 0 : 1)
    let outcome: Effect.Effect<unknown, unknown> | undefined
    const known = (): boolean => {
      if (task.runs >= wanted) outcome ??= task.lastExit
      else if (task.ended || (!task.mayRunAgain && task.runs + inFlight() < wanted)) outcome ??= Effect.interrupt
      return outcome !== undefined
    }
    // Watching from before the request, and in the same step, it sees the very run that it asked for.
    const unwatch = task.watch(() => known() && unwatch())
    if (!shares) task.request()
    const settled = Effect.onInterrupt(task.settleWhen(known), () => Effect.sync(unwatch))
    return Effect.flatMap(settled, () => outcome ?? Effect.interrupt)
  })

export const reschedule = (task: Task, input: unknown): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const context = task.extras?.telemetry?.annotate(inherit(fiber)) ?? inherit(fiber)
    return Effect.map(setUpSchedule(describe("schedule", input), context), (schedule) => {
      if (task.stopping || task.outcome !== undefined) return
      task.guard(() => retime(task, schedule))
      task.wake()
    })
  })

const retime = (task: Task, schedule: TaskSchedule): void => {
  const { schedule: old, timers } = task
  const first = task.runs === 0 && task.run === undefined
  // A cron waits for its next match from now, and repeats none that the last one has run.
  if (hasCron(schedule) && !first) {
    schedule.settledUntil = Math.max(timers.wall(), (hasCron(old) ? old.settledUntil : undefined) ?? -Infinity)
  }
  task.replaceSchedule(schedule)
  // In a run there is no sleep to re-time. Nor is there in an `initialDelay`, unless a cron has a say in its end.
  if (task.run !== undefined) return
  if (first && (Number.isNaN(task.endedAt) || !(hasCron(old) || hasCron(schedule)))) return
  task.cancelNextRun()
  // That may have run the user's finalizers, and they may have done anything.
  if (task.stopping || task.schedule !== schedule || task.run !== undefined) return
  if (!first) return scheduleNextRun(task, timers.monotonic(), timers.wall())
  const now = timers.monotonic()
  awaitFirstRun(task, Math.max(0, task.endedAt - now), now)
}
