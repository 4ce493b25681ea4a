// The shutdown deadline: a join of the tasks' fibers under `Effect.timeout`, and who reports a run that misses it.
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as ErrorReporter from "effect/ErrorReporter"
import * as Fiber from "effect/Fiber"
import { CancelTimeout } from "../../PollingError.ts"
import { systemClock } from "../runtime/clock.ts"
import { runAtOnce } from "../runtime/context.ts"
import { log } from "../telemetry/logs.ts"
import { endFlushIfLate } from "./flush.ts"
import type { Task } from "./state.ts"

/**
 * Starts one deadline for those of `tasks` that have work left and no deadline yet. Adds `waiter` to the deadlines of
 * `awaited`.
 */
export const setDeadline = (
  tasks: ReadonlyArray<Task>,
  millis: number,
  awaited: ReadonlyArray<Task>,
  waiter: object
): void => {
  const withoutDeadline = tasks.filter(
    (task) => (task.run !== undefined || task.owesFlushRun) && task.deadline === undefined
  )
  for (const task of withoutDeadline) task.setDeadline({ watchdog: undefined, waiters: new Set(), missed: false })
  for (const { deadline } of awaited) if (deadline?.missed === false) deadline.waiters.add(waiter)
  // Last, because a deadline of zero passes at once.
  startWatchdog(withoutDeadline, millis)
}

/** Waits until the task has ended, or has missed its deadline. */
export const awaitEndOrDeadline = (task: Task): Effect.Effect<unknown> => {
  const watchdog = task.deadline?.watchdog
  if (task.ended || task.deadline?.missed) return Effect.void
  const ended = Fiber.await(task.fiber)
  if (watchdog === undefined) return ended
  const first = Effect.raceFirst(ended, Fiber.await(watchdog))
  return Effect.flatMap(first, () => (task.deadline?.missed ? Effect.void : ended))
}

/**
 * For a waiter that is interrupted. The next waiter will report a missed deadline. One that is already missed is logged
 * here.
 */
export const withdrawWaiter = (tasks: ReadonlyArray<Task>, waiter: object): Effect.Effect<void> => {
  for (const { deadline } of tasks) if (deadline?.missed === false) deadline.waiters.delete(waiter)
  return reportMissed(tasks.filter((task) => task.deadline?.missed && oldestWaiter(task) === waiter))
}

export const oldestWaiter = ({ deadline }: Task): object | undefined => deadline?.waiters.values().next().value

/** A fiber of its own, so that the deadline holds even if whoever began the stop is interrupted or moves on. */
const startWatchdog = (tasks: ReadonlyArray<Task>, millis: number): void => {
  if (tasks[0] === undefined) return
  const services = tasks[0].container?.groupContext ?? tasks[0].context
  const cleanExit = Fiber.awaitAll(tasks.map((task) => task.fiber)).pipe(
    Effect.timeout(millis),
    Effect.as(true),
    Effect.catchTag("TimeoutError", () => Effect.succeed(false))
  )
  // The deadline must hold even if the tasks' Clock fails.
  const inTime = Effect.catchCause(cleanExit, (cause) => {
    log(services, Effect.logError("Polling times its shutdown deadline by the system, since its Clock threw", cause))
    return Effect.provideService(cleanExit, Clock.Clock, systemClock())
  })
  const atDeadline = (ended: boolean): Effect.Effect<void> => {
    if (ended) return Effect.void
    for (const task of tasks) endFlushIfLate(task, true)
    // A task whose run has ended is a few steps from its own end, and is not late.
    return abortLateRuns(tasks.filter((task) => task.hasWorkToFinish))
  }
  const watchdog = runAtOnce(services, Effect.flatMap(inTime, atDeadline))
  for (const { deadline } of tasks) if (deadline !== undefined) deadline.watchdog = watchdog
}

const abortLateRuns = (late: ReadonlyArray<Task>): Effect.Effect<void> => {
  for (const task of late) {
    task.missDeadline()
    task.telemetry?.metrics.stopTimeouts.updateUnsafe(1, task.context)
  }
  const nobodyWaits = late.filter((task) => task.deadline?.waiters.size === 0)
  const interruptRuns = Effect.sync(() => late.forEach((task) => task.abortRun()))
  return Effect.ensuring(reportMissed(nobodyWaits), interruptRuns)
}

const reportMissed = (late: ReadonlyArray<Task>): Effect.Effect<void> =>
  late.length === 0 ? Effect.void : reportTimeout(cancelTimeout(late))

/** For a missed deadline that no caller hears of. */
export const reportTimeout = (timeout: CancelTimeout): Effect.Effect<void> => {
  const cause = Cause.die(timeout)
  const logged = Effect.logError("Polling missed its shutdown deadline", cause)
  return Effect.ignoreCause(Effect.andThen(logged, ErrorReporter.report(cause)))
}

export const cancelTimeout = (late: ReadonlyArray<Task>): CancelTimeout =>
  new CancelTimeout({
    deadline: Duration.millis(late[0]?.policy.deadline ?? 0),
    task: late[0]?.name,
    keys: late[0]?.container?.groupContext === undefined ? undefined : late.map((task) => task.key)
  })
