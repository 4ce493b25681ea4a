// Decides when the next run is due.
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { readInterval, requireInterval } from "../options/interval.ts"
import { requireEffect } from "../options/require.ts"
import { log } from "../telemetry/logs.ts"
import { keepInterval } from "../schedule/cadences/computed.ts"
import { type AnyExit, isComputed, type LastRun, type Next, WITHOUT_RESULT } from "../schedule/description.ts"
import { hasCron, type Stepper, waitsForMatch } from "../schedule/stepper.ts"
import { awaitAppointment, confirmAppointment } from "./appointments.ts"
import { compute } from "./computation.ts"
import { logNotices } from "./failures.ts"
import type { AnyEffect } from "./settings.ts"
import { AFTER_FAILURE, type Task } from "./state.ts"

/** The two clocks count their milliseconds out of step, so a time may differ between them by this much. */
const ROUNDING = 2

const SCHEDULE_FAILED = "its schedule failed"
export const SCHEDULE_CHANGED = "its schedule has changed"

/** Milliseconds, or the Effect that computes them. */
export type InitialDelay = number | AnyEffect

/** Throws on a bad written delay. */
export const readInitialDelay = (delay: unknown): InitialDelay => {
  if (delay === undefined) return 0
  if (!Effect.isEffect(delay)) return requireInterval("initialDelay", delay)
  requireEffect("initialDelay", delay)
  return delay
}

export const scheduleFirstRun = (task: Task, delay: InitialDelay): void => {
  const begin = (millis: number): void => {
    const now = task.timers.monotonic()
    task.initialDelayEndsAt(now + millis)
    awaitFirstRun(task, millis, now)
  }
  if (typeof delay === "number") return begin(delay)
  const computed = Effect.flatMap(Effect.scoped(delay), (value) => {
    const millis = readInterval("initialDelay", value)
    return typeof millis === "number" ? Effect.succeed(millis) : Effect.fail(millis)
  })
  const startNow = (cause: Cause.Cause<unknown>): void => {
    log(task.forUser(), Effect.logWarning("Polling initialDelay not usable; starting now", cause))
    begin(0)
  }
  compute(task, computed, task.context, { onSuccess: begin, onFailure: startNow, onTimeout: startNow })
}

/** The first run comes when the `left` of the `initialDelay` has passed. Under a cron, at the first match from then. */
export const awaitFirstRun = (task: Task, left: number, now: number): void => {
  const { schedule } = task
  const wall = task.timers.wall()
  if (hasCron(schedule) && left !== Infinity && schedule.settledUntil === undefined) {
    schedule.settledUntil = wall + Math.max(0, Math.ceil(left) - 1)
    if (left > 0) schedule.delayEndsAt = now + left
  }
  const waits = waitsForMatch(schedule) && left !== Infinity && !(task.fresh && task.host?.runsAtStart)
  const stepper = typeof schedule === "number" ? undefined : schedule
  const first = stepper?.owed ?? (waits ? schedule.firstAppointment(schedule.settledUntil ?? wall) : undefined)
  if (stepper === undefined || first === undefined) task.sleep(left, now, wall, wall + left)
  else awaitAppointment(task, stepper, first, 0, now, wall)
  applyWakeUp(task)
}

/**
 * Delays count from the end of the last run, also when the present, `now` and `wall`, is some time after it. `exit` is
 * how that run ended, and without one it is taken for a good run.
 */
export const scheduleNextRun = (task: Task, exit: AnyExit | undefined, now: number, wall: number): void => {
  const { endedAt, schedule, startedAt, timers } = task
  const endedAtWall = wall - wholeSince(task, now)
  if (typeof schedule === "number") return follow(task, schedule, endedAtWall, now, wall)

  schedule.appointment = schedule.afterFailure = undefined
  schedule.whenCutOff &&= undefined
  if (Number.isNaN(schedule.origin)) schedule.origin = startedAt
  const failuresInARow = task.ownFailures
  const run: LastRun = { exit: exit ?? WITHOUT_RESULT, startedAt, endedAt, endedAtWall, failuresInARow }
  let next: ReturnType<Stepper["step"]>
  try {
    next = schedule.step(run, schedule)
  } catch (defect) {
    return failSchedule(task, schedule, run, Cause.die(defect))
  }
  // A step may hold a function of the user's, and that may have done anything.
  if (task.stopping || task.schedule !== schedule || task.run !== undefined) return
  if (!isComputed(next)) return followStep(task, schedule, next, run, now, wall)

  const onSuccess = (answer: Next): void => followStep(task, schedule, answer, run, timers.monotonic(), timers.wall())
  compute(task, next, schedule.context, {
    onSuccess,
    // A Schedule that needs a result cannot say what follows a run without one.
    onFailure: (cause) => (exit === undefined ? onSuccess(0) : failSchedule(task, schedule, run, cause)),
    onTimeout: (cause) => {
      const match = waitsForMatch(schedule) ? schedule.firstAppointment(schedule.settledUntil ?? wall) : undefined
      const kept = schedule.lastGood ?? task.timeout ?? 0
      log(task.withKey(schedule.context), keepInterval(cause, match ? Math.max(0, match.at - endedAtWall) : kept))
      onSuccess(schedule.whenCutOff?.(match ?? kept) ?? match ?? kept)
    }
  })
}

/** Rounding down keeps delays whole, and never early. */
const wholeSince = (task: Task, now: number): number => Math.max(0, Math.floor(now - task.endedAt))

const followStep = (task: Task, stepper: Stepper, answer: Next, run: LastRun, now: number, wall: number): void => {
  // The end of the task is for a run of its own to decide.
  let next = answer === "end" && run.exit === WITHOUT_RESULT ? 0 : answer
  if (typeof next === "number" && next < 0) {
    const invalid = Cause.die(readInterval("schedule", Duration.millis(next)))
    if (stepper.lastGood === undefined) return failSchedule(task, stepper, run, invalid)
    log(task.forUser(stepper.context), keepInterval(invalid, stepper.lastGood))
    next = stepper.lastGood
  }
  if (typeof next === "number" && stepper.afterFailure !== "retry") stepper.lastGood = next
  // A cron lets go of its match itself. This one is of a cron that has been replaced.
  if (stepper.crons === undefined && next !== "at once") stepper.match = stepper.matchToRetry
  settleTakenOver(stepper, run)
  if (next !== "end") follow(task, stepper.owed ?? next, run.endedAtWall, now, wall)
  // Before the end, at which the task lets go of its loggers.
  logNotices(task, stepper)
  if (next === "end") task.finish(stepper.afterFailure === "given up")
}

/** A failed match of an earlier schedule is given up, unless this one retries it. */
const settleTakenOver = (stepper: Stepper, run: LastRun): void => {
  const match = stepper.takenOver
  if (match === undefined) return
  stepper.takenOver = undefined
  if (run.exit._tag === "Failure" && stepper.matchToRetry !== match) {
    stepper.say({ lost: "given up", match, why: SCHEDULE_CHANGED })
  }
}

const failSchedule = (task: Task, stepper: Stepper, run: LastRun, cause: Cause.Cause<unknown>): void => {
  settleTakenOver(stepper, run)
  logNotices(task, stepper)
  task.fail(SCHEDULE_FAILED, cause)
}

/** Puts the task to sleep until `next`, or until a server's delay is over if that is later. */
const follow = (task: Task, next: Exclude<Next, "end">, endedAtWall: number, now: number, wall: number): void => {
  const least = task.host?.serverDelay?.() ?? 0
  const stepper = typeof task.schedule === "number" ? undefined : task.schedule
  if (typeof next === "object") {
    if (stepper !== undefined) awaitAppointment(task, stepper, next, least, now, wall)
  } else if ((next === 0 || next === "at once") && least === 0) {
    task.sleepForNoTime(next === "at once", now, wall, stepper?.match ?? endedAtWall)
  } else {
    const delay = next === "at once" ? 0 : next
    const elapsed = wholeSince(task, now)
    // A Schedule such as `Schedule.cron` means the instant `endedAtWall + delay`, and must not be early for it.
    const short = endedAtWall + elapsed - wall
    let left = delay - elapsed + (short > 0 && short <= ROUNDING ? short : 0)
    if (least > 0) left = Math.max(left, least)
    task.sleep(left, task.endedAt + elapsed, wall, stepper?.match ?? wall + left)
  }
  if (task.woken) applyWakeUp(task)
}

/** Asked before a run begins: the wall clock may have been set, or the task held up. */
export const confirmDueTime = (task: Task): void => {
  if (confirmAppointment(task)) applyWakeUp(task)
}

/**
 * Brings the next run forward for an element of `wakeOn`, as far as an `initialDelay` and a server's delay allow. A
 * wait that may be a backoff stands, unless it has no end. Whatever run comes next answers the wake-up.
 */
export const applyWakeUp = (task: Task): void => {
  if (!task.woken || task.due || task.run !== undefined || task.computing !== undefined || !task.mayRunAgain) return
  const stepper = typeof task.schedule === "number" ? undefined : task.schedule
  const ends = task.dueAt !== Infinity
  if (task.stopping || (ends && stepper?.afterFailure !== undefined)) return
  const now = task.timers.monotonic()
  const afterFailure = ends && task.ownFailures > 0 ? task.endedAt + AFTER_FAILURE - now : 0
  const least = Math.max(0, task.fresh ? task.endedAt - now : afterFailure, task.host?.serverDelay?.() ?? 0)
  if (!(now + least < task.dueAt - (least > 0 ? ROUNDING : 0))) return
  if (stepper !== undefined) stepper.appointment = undefined
  task.sleep(least, now, task.timers.wall(), NaN)
}
