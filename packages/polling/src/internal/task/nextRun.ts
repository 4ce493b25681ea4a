// Between the loop and the record of what is due. It puts the cadence's answers into the record, and sets the task's alarm
// by it. What is due is decided in `schedule/progress.ts`.
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { readInterval } from "../options/interval.ts"
import type { ActiveSchedule } from "../schedule/active.ts"
import { keepInterval } from "../schedule/cadences/computed.ts"
import { delayOf, isComputed, isEnd, isKnown, type LastRun, type Next, type Step } from "../schedule/spec.ts"
import { nextRun } from "../schedule/matches.ts"
import * as Progress from "../schedule/progress.ts"
import { log } from "../telemetry/logs.ts"
import { compute } from "./computation.ts"
import { logNotices } from "./notices.ts"
import type { RunInFlight, Task } from "./state.ts"

/** The two clocks count their milliseconds out of step, so a time may differ between them by this much. */
const ROUNDING = 2

/** Enters a run that has ended into the record. */
export const recordRun = (task: Task, run: RunInFlight): void => {
  const { lastExit: exit, progress, schedule } = task
  if (!run.counted || exit === undefined) return
  const more = run.isRerun && !run.unfinished && hasMore(task, "to do in a rerun")
  if (Progress.endRun(schedule, progress, task, run, exit, more)) task.rerunDone(run)
}

export const endOf = (run: RunInFlight): Progress.Now => ({ monotonic: run.endedAt, wall: run.endedAtWall })

/**
 * Asks `Cadence.drain` whether the last run left more to do. It is for reruns and flushes, which the schedule does not
 * time.
 */
export const hasMore = (task: Task, what: string): boolean => {
  try {
    return task.lastExit !== undefined && task.schedule.hasMore?.(task.lastExit) === true
  } catch (defect) {
    log(task.logContext(), Effect.logError(`Polling cannot tell whether there is more ${what}`, Cause.die(defect)))
    return false
  }
}

/** Has the task sleep until its next run. If the record has no plan for that yet, it asks the schedule first. */
export const scheduleNextRun = (task: Task, now: Progress.Now): void => {
  if (task.progress.reason !== "unplanned") setAlarm(task, now)
  else if (!Progress.isUntimed(task.progress)) askSchedule(task, now)
}

const askSchedule = (task: Task, now: Progress.Now): void => {
  const { schedule } = task
  const run = Progress.lastRunOf(task.progress, now)
  let answer: ReturnType<Step>
  try {
    answer = schedule.step(run)
  } catch (defect) {
    return failSchedule(task, Cause.die(defect))
  }
  // A step may hold a function of the user's, and that may have done anything.
  if (task.stopping || task.schedule !== schedule || task.run !== undefined) return
  if (isComputed(answer)) awaitAnswer(task, run, answer)
  else applyAnswer(task, run, answer, now)
}

const awaitAnswer = (task: Task, run: LastRun, answer: Effect.Effect<Next, unknown, unknown>): void => {
  const { schedule } = task
  const onSuccess = (next: Next): void => applyAnswer(task, run, next, task.now())
  compute(task, answer, schedule.context, {
    onSuccess,
    // A Schedule that needs a result cannot say what follows a run without one.
    onFailure: (cause) => (isKnown(run.exit) ? failSchedule(task, cause) : onSuccess(0)),
    onTimeout: (cause) => {
      const kept = fallbackAnswer(schedule, run) ?? task.timeout ?? 0
      log(task.logContext(schedule.context), keepInterval(cause, delayOf(kept, run)))
      onSuccess(kept)
    }
  })
}

/** What follows `run` if the schedule does not say: the next match, or the last good delay. */
export const fallbackAnswer = (schedule: ActiveSchedule, run: LastRun): Exclude<Next, string> | undefined =>
  schedule.waitsForMatch ? nextRun(schedule.crons, run.doneUntil, run.chance) : schedule.lastGoodDelay

const failSchedule = (task: Task, cause: Cause.Cause<unknown>): void => task.fail("its schedule failed", cause)

const applyAnswer = (task: Task, run: LastRun, answer: Next, now: Progress.Now): void => {
  const { progress, schedule } = task
  // A run that was made elsewhere, and whose result is not known here, must not end the task. The next run decides.
  let next = isEnd(answer) && !isKnown(run.exit) ? 0 : answer
  if (run.remarks.timesUsedUp && !run.remarks.willRetry && task.hooks?.endsWithRetries) next = "give up"
  if (typeof next === "number" && next < 0) {
    const invalid = Cause.die(readInterval("schedule", Duration.millis(next)))
    if (schedule.lastGoodDelay === undefined) return failSchedule(task, invalid)
    log(task.userContext(schedule.context), keepInterval(invalid, schedule.lastGoodDelay))
    next = schedule.lastGoodDelay
  }
  if (typeof next === "number" && !run.remarks.willRetry) schedule.lastGoodDelay = next
  const serverDelay = task.hooks?.serverDelay?.() ?? 0
  if (typeof next === "number" && serverDelay > 0) {
    next = Math.max(next, Progress.sinceLastRun(progress, now) + serverDelay)
  }
  Progress.plan(schedule, progress, run, next, now)

  if (isEnd(next)) {
    // Before the end, at which the task lets go of its loggers.
    logNotices(task)
    task.finish(next === "give up")
  } else if (waitsForEventLoop(task) && serverDelay === 0) {
    task.sleepForNoTime(next === "at once", now)
    applyPush(task)
    logNotices(task)
  } else {
    setAlarm(task, now)
  }
}

/**
 * Whether the next run has no delay, and only lets the event loop turn. It skips even that if a rerun would get in
 * ahead of it.
 */
const waitsForEventLoop = ({ progress, rerunIsNext }: Task): boolean =>
  progress.delay === 0 && Progress.wallTimeDue(progress) === undefined && (progress.rerunGoesFirst || !rerunIsNext)

/** Puts the task to sleep until the run that the record has planned, or until a push may begin one. */
const setAlarm = (task: Task, now: Progress.Now): void => {
  const { progress } = task
  let left = Progress.timeLeft(progress, now)
  if (Progress.wallTimeDue(progress) === undefined) {
    // A Schedule such as `Schedule.cron` means an instant of the wall clock, and must not be early for it.
    const short = progress.at - (now.wall + left)
    if (left > 0 && short > 0 && short <= ROUNDING) left += short
  }
  const serverDelay = task.hooks?.serverDelay?.() ?? 0
  if (serverDelay > 0) left = Math.max(left, serverDelay)
  const push = timeLeftForPush(task, now, left)
  task.sleep(push ?? left, now, push !== undefined)
  logNotices(task)
}

/**
 * The milliseconds until a waiting push may begin a run. It is `undefined` without a push, or if that is no sooner than
 * `left`.
 */
const timeLeftForPush = (task: Task, now: Progress.Now, left: number): number | undefined => {
  if (!task.hasPush || task.stopping || !task.mayRunAgain) return undefined
  const least = Math.max(Progress.timeLeftForPush(task.progress, now), task.hooks?.serverDelay?.() ?? 0)
  return least < left - (least > 0 ? ROUNDING : 0) ? least : undefined
}

/** Brings the next run forward for an element of `wakeOn`. Whatever run comes next answers the push. */
export const applyPush = (task: Task): void => {
  if (!task.hasPush || task.due || task.run !== undefined || task.computing !== undefined) return
  if (Progress.isUntimed(task.progress)) return
  const now = task.now()
  const push = timeLeftForPush(task, now, task.dueAt - now.monotonic)
  if (push !== undefined) task.sleep(push, now, true)
}

/** Comes before a run that is due begins. The wall clock may have been set since the alarm was, or the task held up. */
export const confirmDueTime = (task: Task): void => {
  const { progress, schedule } = task
  if (task.dueFor === undefined || !(task.alarmIsForPush || schedule.crons.length > 0)) return
  const now = task.now()
  if (task.alarmIsForPush && Progress.timeLeft(progress, now) > 0) return
  const { at, owed } = progress
  Progress.catchUp(schedule, progress, now)
  const early = (Progress.wallTimeDue(progress) ?? now.wall) > now.wall
  if (progress.reason === "unplanned") {
    task.cancelNextRun()
    askSchedule(task, now)
  } else if (early || task.alarmIsForPush || progress.at !== at || progress.owed !== owed) setAlarm(task, now)
  else logNotices(task)
}

/** Gives a running task another schedule. */
export const reschedule = (task: Task, schedule: ActiveSchedule): void => {
  const now = task.now()
  Progress.retarget(task.schedule, schedule, task.progress, now)
  task.replaceSchedule(schedule)
  logNotices(task)
  // In a run there is no sleep to re-time. Nor is there while an `initialDelay` is being computed.
  if (task.run !== undefined || Progress.isUntimed(task.progress)) return
  task.cancelNextRun()
  // That may have run the user's finalizers, and they may have done anything.
  if (!task.stopping && task.schedule === schedule && task.run === undefined) scheduleNextRun(task, task.now())
}
