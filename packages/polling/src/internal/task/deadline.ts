// The shutdown deadline: its watchdog, and who reports a run that misses it.
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as ErrorReporter from "effect/ErrorReporter"
import * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import { CancelTimeout } from "../../PollingError.ts"
import type { Task } from "./state.ts"

/** The deadline of a run that was in flight at the signal. The first stop sets it, and later ones share it. */
export interface Deadline {
  /** Ends when the deadline has passed, or every run under it has ended. */
  watchdog: Fiber.Fiber<unknown> | undefined
  /** Who is waiting, oldest first. The oldest at the deadline reports it; with nobody there, the watchdog does. */
  waiters: ReadonlyArray<object>
  missed: boolean
}

/** Gives one deadline to the runs of `tasks` that have none, and has `waiter` stand in line for those of `awaited`. */
export const setDeadline = (
  tasks: ReadonlyArray<Task>,
  millis: number,
  awaited: ReadonlyArray<Task>,
  waiter: object
): void => {
  const unwatched = tasks.filter((task) => task.run !== undefined && task.deadline === undefined)
  for (const task of unwatched) task.deadline = { watchdog: undefined, waiters: [], missed: false }
  for (const { deadline } of awaited) if (deadline?.missed === false) deadline.waiters = [...deadline.waiters, waiter]
  // Last, because a deadline of zero passes at once.
  startWatchdog(unwatched, millis)
}

/** Waits until the task has ended, or has missed its deadline. */
export const settled = (task: Task): Effect.Effect<unknown> => {
  const watchdog = task.deadline?.watchdog
  if (task.ended || task.deadline?.missed) return Effect.void
  const ended = Fiber.await(task.fiber)
  if (watchdog === undefined) return ended
  const first = Effect.raceFirst(ended, Fiber.await(watchdog))
  return Effect.flatMap(first, () => (task.deadline?.missed ? Effect.void : ended))
}

/** An interrupted waiter leaves the report to the next. If it was already this one's to make, the log gets it. */
export const withdraw = (tasks: ReadonlyArray<Task>, waiter: object): Effect.Effect<void> => {
  for (const { deadline } of tasks) {
    if (deadline?.missed === false) deadline.waiters = deadline.waiters.filter((other) => other !== waiter)
  }
  return reportMissed(tasks.filter(({ deadline }) => deadline?.missed && deadline.waiters[0] === waiter))
}

/** A fiber of its own, so that the deadline holds even if whoever began the stop is interrupted or moves on. */
const startWatchdog = (tasks: ReadonlyArray<Task>, millis: number): void => {
  if (tasks[0] === undefined) return
  const services = tasks[0].owner?.groupContext ?? tasks[0].context
  const watchdog = Effect.runForkWith(Context.add(services, Scheduler.PreventSchedulerYield, true))(
    Effect.timeoutOrElse(Fiber.awaitAll(tasks.map((task) => task.fiber)), {
      duration: millis,
      // A task whose run has ended is a few steps from its own end, and is not late.
      orElse: () => giveUp(tasks.filter((task) => task.run !== undefined))
    })
  )
  for (const { deadline } of tasks) if (deadline !== undefined) deadline.watchdog = watchdog
}

const giveUp = (late: ReadonlyArray<Task>): Effect.Effect<void> => {
  for (const task of late) {
    if (task.deadline !== undefined) task.deadline.missed = true
    task.extras?.telemetry?.stopTimedOut(task)
  }
  const unheard = late.filter((task) => task.deadline?.waiters.length === 0)
  const interruptRuns = Effect.sync(() => late.forEach((task) => task.run?.abort()))
  return Effect.ensuring(reportMissed(unheard), interruptRuns)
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
    keys: late[0]?.owner?.groupContext === undefined ? undefined : late.map((task) => task.key)
  })
