// The stop signal and the wait after it. It works on a list, so that a group's tasks stop together.
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { identity } from "effect/Function"
import type { CancelTimeout } from "../../PollingError.ts"
import { enclosingTasks } from "./userCode.ts"
import { cancelTimeout, oldestWaiter, setDeadline, awaitEndOrDeadline, withdrawWaiter } from "./deadline.ts"
import { beginFlush } from "./flush.ts"
import { logNotices } from "./notices.ts"
import * as Progress from "../schedule/progress.ts"
import { releaseProcess } from "../runtime/process.ts"
import { warnIfClockStands } from "../runtime/testClock.ts"
import { log, timeText } from "../telemetry/logs.ts"
import { ENDED_ON_FAILURE, GAVE_UP, type Task } from "./state.ts"

/** Who stops the task: the close of its scope, a `cancel`, or a caller that abandons it and waits for no run. */
export type StopMode = "close" | "cancel" | "abandon"

/**
 * The stop signal, which every task gets once, at the end of its schedule if not before. All are marked before any is
 * told, because telling one can run code that wakes another. Without `mayFlush`, not even `flushWithin` makes one.
 */
export const tellToStop = (tasks: ReadonlyArray<Task>, mayFlush: boolean = true): void => {
  const newlyStopping = tasks.filter((task) => !task.stopping)
  for (const task of newlyStopping) {
    task.markStopping(mayFlush)
    if (task.owesFlushRun) beginFlush(task, timeOf(task))
    if (task.fault === undefined) task.listing?.unlist()
  }
  for (const task of newlyStopping) {
    if (task.holdsProcess) releaseProcess()
    const signalledAt = task.telemetry === undefined || task.finalExit !== undefined ? undefined : timeOf(task)
    if (task.schedule.crons.length > 0) stopCountingMatches(task)
    if (task.reruns !== undefined) dropReruns(task)
    task.signalStop()
    if (task.ended) {
      cleanUp(task, signalledAt)
    } else {
      task.fiber.addObserver(() => cleanUp(task, signalledAt))
      task.notify()
    }
  }
  for (const task of newlyStopping) if (task.owesFlushRun) task.wake()
}

/** A stop must go on even if the Clock throws. It then loses only its metric and its count of missed matches. */
const ifClockWorks = <A>(read: () => A): A | undefined => {
  try {
    return read()
  } catch {
    return undefined
  }
}

const timeOf = (task: Task): number | undefined => ifClockWorks(() => task.timers.monotonic())

/** Logs the reruns that nobody will make. The one in flight may yet be finished. */
const dropReruns = (task: Task): void => {
  const { reruns, run } = task
  if (reruns === undefined || task.container?.handsOver?.(task)) return
  const lost = reruns.takeAll()
  const inFlight =
    task.ended && run !== undefined ? -1 : lost.findIndex(({ scheduledAt }) => scheduledAt === reruns.inFlight)
  if (inFlight >= 0) lost.splice(inFlight, 1).forEach((rerun) => reruns.add(rerun))
  for (const { scheduledAt } of lost) {
    const line = `Polling stops without the run for ${timeText(scheduledAt)} that was asked for`
    log(task.logContext(), Effect.logWarning(line))
  }
}

/** The matches that come after the stop signal are not missed, unless another task goes on from this one. */
const stopCountingMatches = (task: Task): void => {
  const { progress, schedule } = task
  if (progress.reason === "ended" || task.container?.handsOver?.(task)) return
  ifClockWorks(() => Progress.beginStop(schedule, progress, task.now()))
}

/** Counts and logs the matches that the task leaves without a finished run, unless another task goes on from it. */
const countLostMatches = (task: Task): void => {
  const { progress, schedule } = task
  if (schedule.crons.length === 0 && (progress.match ?? progress.owed) === undefined) return
  ifClockWorks(() => {
    if (!task.container?.handsOver?.(task)) Progress.abandon(schedule, progress, task.now())
    logNotices(task)
  })
}

const measureStop = (task: Task, signalledAt: number): void => {
  const now = timeOf(task)
  if (now === undefined || now < signalledAt) return
  task.telemetry?.metrics.stopDuration.updateUnsafe((now - signalledAt) / 1000, task.context)
}

/** `signalledAt` is the time of the signal, if the stop is to be measured. */
const cleanUp = (task: Task, signalledAt: number | undefined): void => {
  dropReruns(task)
  countLostMatches(task)
  if (signalledAt !== undefined) measureStop(task, signalledAt)
  task.cleanUp()
  task.container?.ended(task)
  task.notify()
}

/**
 * Stops `tasks`, which share a policy, before it returns, and gives the Effect that waits as the policy says.
 * Call it uninterruptibly, and always run that Effect, since it may be the one that reports a missed deadline.
 * `restore` lets the caller be interrupted while it waits.
 */
export const beginStop = (
  tasks: ReadonlyArray<Task>,
  mode: StopMode,
  caller: Fiber.Fiber<unknown, unknown>,
  restore: (wait: Effect.Effect<void>) => Effect.Effect<void> = identity
): Effect.Effect<void, CancelTimeout> => {
  tellToStop(tasks)
  for (const task of tasks) if (task.fault !== undefined && (mode !== "cancel" || cancelDismisses(task))) dismiss(task)
  const left = tasks.filter((task) => !task.ended || task.deadline?.missed)
  if (left[0] === undefined) return Effect.void

  const { policy } = left[0]
  const enclosing = enclosingTasks(caller)
  const others = left.filter((task) => !enclosing.includes(task))
  const waits = mode === "close" ? policy.closeWaits : mode === "cancel" && policy.cancelWaits
  // Without a run a task ends within a few steps, and every policy waits for those.
  const awaited = waits ? others : others.filter((task) => task.run === undefined && !task.owesFlushRun && !task.ended)
  const waiter = {}

  if (policy.interrupts) abortRuns(others)
  if (policy.deadline !== undefined) setDeadline(left, policy.deadline, awaited, waiter)

  const wait = Effect.forEach(awaited, awaitEndOrDeadline, { discard: true })
  const running = awaited.find((task) => task.hasWorkToFinish)
  return restore(running ? warnIfClockStands(wait, running.context, policy.deadline ? 1 : 0) : wait).pipe(
    Effect.onInterrupt(() => withdrawWaiter(awaited, waiter)),
    Effect.andThen(() => {
      const late = awaited.filter(
        (task) => task.deadline?.missed && (mode === "cancel" || oldestWaiter(task) === waiter)
      )
      return late.length === 0 ? Effect.void : Effect.fail(cancelTimeout(late))
    })
  )
}

/** All are marked first, because the end of one run can end another. */
const abortRuns = (tasks: ReadonlyArray<Task>): void => {
  for (const task of tasks) task.run?.markAborted()
  for (const task of tasks) task.run?.abort()
}

/**
 * Whether a `cancel` takes a task that a fault has ended out of the health report. It does if a run's failure was the
 * fault. A defect of the program stays in the report until the task's scope closes, if it has one.
 */
const cancelDismisses = ({ fault, container }: Task): boolean =>
  fault === GAVE_UP || fault === ENDED_ON_FAILURE || container?.scope === undefined

/** Takes a task that a fault has ended out of the report. */
export const dismiss = (task: Task): void => {
  task.listing?.unlist()
  task.setListing(undefined)
  task.container?.dismiss?.(task)
}

/** Stops a task that was made in a closed scope. It makes no run, not even a last one. */
export const stopBeforeFirstRun = (task: Task, caller: Fiber.Fiber<unknown, unknown>): Effect.Effect<void> => {
  tellToStop([task], false)
  return Effect.ignore(beginStop([task], "abandon", caller))
}

export const cancel = (tasks: () => ReadonlyArray<Task>): Effect.Effect<void, CancelTimeout> =>
  Effect.uninterruptibleMask((restore) => Effect.withFiber((fiber) => beginStop(tasks(), "cancel", fiber, restore)))
