// Stopping. It works on a list, so that a group's tasks share one signal and one deadline.
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as ErrorReporter from "effect/ErrorReporter"
import * as Fiber from "effect/Fiber"
import { identity } from "effect/Function"
import * as Scheduler from "effect/Scheduler"
import { CancelTimeout } from "../PollingError.ts"
import { tasksAround } from "./activity.ts"
import { dropPlan } from "./plan.ts"
import { releaseProcess } from "./process.ts"
import type { Task } from "./task.ts"

/** How the caller stands to the stop: it closes the scope, it cancels, or it has replaced the task and moves on. */
export type Mode = "close" | "cancel" | "replace"

/** The deadline of a run that was in flight at the signal. The first stop sets it, and later ones share it. */
export interface Deadline {
  /** Ends when the deadline has passed, or every run under it has ended. */
  watchdog: Fiber.Fiber<unknown> | undefined
  /** Who is waiting, oldest first. The oldest at the deadline reports it; with nobody there, the watchdog does. */
  waiters: ReadonlyArray<object>
  missed: boolean
}

/**
 * The stop signal, which every task gets once, at the end of its schedule if not before. All are marked before any is
 * told, because telling one can run code that wakes another.
 */
export const signal = (tasks: ReadonlyArray<Task>): void => {
  const fresh = tasks.filter((task) => !task.stopping)
  for (const task of fresh) {
    task.stopping = true
    task.extras?.telemetry?.stopBegan(task)
  }
  for (const task of fresh) {
    if (task.owner !== undefined) releaseProcess()
    dropPlan(task)
    task.controller?.abort()
    if (task.run === undefined && task.outcome === undefined) task.fiber.interruptUnsafe()
    if (task.ended) {
      cleanUp(task)
    } else {
      task.fiber.addObserver(() => cleanUp(task))
      task.notify()
    }
  }
}

const cleanUp = (task: Task): void => {
  task.extras?.telemetry?.taskEnded(task)
  // A handle that someone keeps must not keep the services, nor through them the task that made this one.
  task.context = Context.empty()
  task.pace = Infinity
  task.resume = undefined
  task.owner?.ended(task)
  task.notify()
}

/**
 * Stops `tasks`, which share a policy, before it returns, and gives the Effect that waits as the policy says.
 * Call it uninterruptibly and run that Effect: a missed deadline may be left to it to report. `restore` lets the
 * caller be interrupted while it waits.
 */
export const beginStop = (
  tasks: ReadonlyArray<Task>,
  mode: Mode,
  caller: Fiber.Fiber<unknown, unknown>,
  restore: (wait: Effect.Effect<void>) => Effect.Effect<void> = identity
): Effect.Effect<void, CancelTimeout> => {
  signal(tasks)
  const left = tasks.filter((task) => !task.ended || task.deadline?.missed)
  if (left[0] === undefined) return Effect.void

  const { policy } = left[0]
  const around = tasksAround(caller)
  const others = left.filter((task) => !around.includes(task))
  const waits = mode === "close" ? policy.closeWaits : mode === "cancel" && policy.cancelWaits
  // Without a run a task ends within a few steps, and every policy waits for those.
  const awaited = waits ? others : others.filter((task) => task.run === undefined && !task.ended)
  const waiter = {}

  if (policy.interrupts) for (const task of others) task.run?.abort()
  if (policy.deadline !== undefined) {
    const unwatched = left.filter((task) => task.run !== undefined && task.deadline === undefined)
    for (const task of unwatched) task.deadline = { watchdog: undefined, waiters: [], missed: false }
    for (const { deadline } of awaited) if (deadline?.missed === false) deadline.waiters = [...deadline.waiters, waiter]
    startWatchdog(unwatched, policy.deadline)
  }

  return restore(Effect.forEach(awaited, settled, { discard: true })).pipe(
    Effect.onInterrupt(() => withdraw(awaited, waiter)),
    Effect.andThen(() => {
      const late = awaited.filter(({ deadline: d }) => d?.missed && (mode === "cancel" || d.waiters[0] === waiter))
      return late.length === 0 ? Effect.void : Effect.fail(cancelTimeout(late))
    })
  )
}

export const cancel = (tasks: () => ReadonlyArray<Task>): Effect.Effect<void, CancelTimeout> =>
  Effect.uninterruptibleMask((restore) => Effect.withFiber((fiber) => beginStop(tasks(), "cancel", fiber, restore)))

const settled = (task: Task): Effect.Effect<unknown> => {
  const watchdog = task.deadline?.watchdog
  if (task.ended || task.deadline?.missed) return Effect.void
  const ended = Fiber.await(task.fiber)
  return watchdog === undefined ? ended : Effect.raceFirst(ended, Fiber.await(watchdog))
}

/** An interrupted waiter leaves the report to the next. If it was already this one's to make, the log gets it. */
const withdraw = (tasks: ReadonlyArray<Task>, waiter: object): Effect.Effect<void> => {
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
      orElse: () => giveUp(tasks.filter((task) => !task.ended))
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

const reportMissed = (late: ReadonlyArray<Task>): Effect.Effect<void> => {
  if (late.length === 0) return Effect.void
  const cause = Cause.die(cancelTimeout(late))
  return Effect.andThen(Effect.logError("Polling missed its shutdown deadline", cause), ErrorReporter.report(cause))
}

const cancelTimeout = (late: ReadonlyArray<Task>): CancelTimeout =>
  new CancelTimeout({
    deadline: Duration.millis(late[0]?.policy.deadline ?? 0),
    task: late[0]?.name,
    keys: late[0]?.owner?.groupContext === undefined ? undefined : late.map((task) => task.key)
  })
