// What goes with a task from one owner to the next, and how the next one carries on from it.
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import { readInterval } from "../options/interval.ts"
import { awaitAppointment, oweMatch } from "../task/appointments.ts"
import { logNotices } from "../task/failures.ts"
import { awaitFirstRun, type InitialDelay } from "../task/nextRun.ts"
import type { Task } from "../task/state.ts"
import { asStepper, hasCron, type Stepper, type TaskSchedule, waitsForMatch } from "../schedule/stepper.ts"
import type { Estimates } from "./estimates.ts"
import type { LastRun } from "./record.ts"

/** Times are epoch milliseconds. */
export interface StoredTimes {
  /** `null` when the schedule named no time: it has ended, or its interval is infinite. */
  readonly nextRunAt: number | null
  /** `null` until the first run. */
  readonly lastRun: LastRun | null
  /** The match of a cron that the next run is still for, as a retry or the rest of a backlog. */
  readonly match?: number | null | undefined
  /** The match that the next run is aimed at, or `null` if it is aimed at none. Left out where that is not stored. */
  readonly nextMatch?: number | null | undefined
}

/** Whether the stored time was chosen by this deploy's schedule. A record of version 1 does not say. */
export type Origin = "same schedule" | "other schedule" | "unknown"

/** When a task that is between runs is due. */
export const dueAtWall = ({ dueAt, schedule, timers, waitingIn }: Task): number =>
  (typeof schedule === "number" ? undefined : schedule.appointment?.at) ??
  (waitingIn?.awaited === "time" ? waitingIn.endsAt : undefined) ??
  timers.wall() + Math.round(dueAt - timers.monotonic())

const latestMatch = (schedule: Stepper, time: number): number =>
  Math.max(...(schedule.crons ?? []).map(({ calendar }) => calendar.latest(time)))

const isMatch = (schedule: TaskSchedule, time: number): boolean =>
  hasCron(schedule) && latestMatch(schedule, time) === time

/** The match that a run at `time` is aimed at, if it is within the jitter of one. */
const matchAt = (schedule: Stepper, time: number | null, estimates: Estimates): number | undefined => {
  if (time === null) return undefined
  const match = latestMatch(schedule, time)
  const appointments = schedule.crons?.map((cron) => cron.after(match - 1, estimates.latest))
  return appointments?.some((each) => each.match === match && time <= each.at) ? match : undefined
}

/**
 * The `initialDelay` of a task that has never run. It counts on from an earlier owner's start, or replicas that restart
 * often enough would never get to a run.
 */
export const restOfInitialDelay = (
  delay: InitialDelay,
  task: Task,
  times: StoredTimes | undefined,
  estimates: Estimates
): InitialDelay => {
  const { schedule, timers } = task
  if (times === undefined || times.nextRunAt === null) return delay
  const match = hasCron(schedule) ? matchAt(schedule, times.nextRunAt, estimates) : undefined
  const endsAt = match ?? times.nextRunAt
  // The first match has passed while nobody was there to run it.
  if (hasCron(schedule) && match !== undefined && match <= timers.wall()) schedule.settledUntil = match - 1
  const rest = (whole: number): number => Math.max(0, Math.min(whole, endsAt - timers.wall()))
  if (typeof delay === "number") return rest(delay)
  return Effect.flatMap(delay, (value) => {
    const whole = readInterval("initialDelay", value)
    return typeof whole === "number" ? Effect.succeed(rest(whole)) : Effect.fail(whole)
  })
}

/** The delay from the end of the last run to the next. Nothing if the task is due whenever that was. */
const delayAfter = (lastRun: LastRun, times: StoredTimes, origin: Origin, estimates: Estimates): number | undefined => {
  if (origin === "other schedule") {
    const estimate = estimates.after(lastRun)
    return typeof estimate === "object" ? estimate.delay : undefined
  }
  // Only a schedule that still says "never" may hold the task for good.
  if (times.nextRunAt === null) {
    const delay = estimates.fixedAfter(lastRun)
    // One that has given up starts over, and must not rest in silence.
    return delay === Infinity && !lastRun.succeeded && estimates.mayGiveUp ? undefined : delay
  }
  const stored = times.nextRunAt - lastRun.endedAt
  return origin === "same schedule" ? stored : Math.min(stored, estimates.fixedAfter(lastRun) ?? Infinity)
}

/** The match of an earlier cron that was due, and has not had its run. */
const owedMatch = (task: Task, times: StoredTimes, origin: Origin, estimates: Estimates): number | undefined => {
  const { schedule } = task
  const { lastRun, nextMatch, nextRunAt } = times
  // Where the match is not stored, a time that this cron does not name was an earlier one's.
  const guessed = nextMatch === undefined && origin !== "same schedule" && lastRun?.succeeded !== false
  const foreign = guessed && waitsForMatch(schedule) && matchAt(schedule, nextRunAt, estimates) === undefined
  const match = foreign && nextRunAt !== null && nextRunAt > (lastRun?.endedAt ?? -Infinity) ? nextRunAt : nextMatch
  return typeof match === "number" && match <= task.timers.wall() && !isMatch(schedule, match) ? match : undefined
}

/** Gives such a match its run before any other, once the task has its time. True if there is one. */
export const payOwedMatch = (task: Task, times: StoredTimes, origin: Origin, estimates: Estimates): boolean => {
  const match = owedMatch(task, times, origin, estimates)
  if (match === undefined) return false
  const [stepper, wall] = [asStepper(task.schedule, task.context), task.timers.wall()]
  const late = wall - (times.nextRunAt ?? match)
  if (
    stepper.crons?.every((cron) => hasProperty(cron, "skipIfLate") && late > Math.max(Number(cron.skipIfLate), 1000))
  ) {
    stepper.say({ lost: "skipped", match, why: "it is later than skipIfLate allows" })
    return (logNotices(task, stepper), false)
  }
  task.cancelNextRun()
  task.replaceSchedule(stepper)
  oweMatch(stepper, match, Math.min(times.nextRunAt ?? wall, stepper.firstAppointment(wall)?.at ?? Infinity))
  if (stepper.owed !== undefined) awaitAppointment(task, stepper, stepper.owed, 0, task.timers.monotonic(), wall)
  return true
}

/** What a cron's next run is for: a match of its own that is still to come, a further run of the last, or both. */
interface CronWork {
  readonly aimedAt: number | undefined
  /** The next run is a retry, or goes on with a backlog. It has a `match`, unless the last run was asked for. */
  readonly again: boolean
  readonly match: number | undefined
}

const cronWork = (
  schedule: Stepper,
  last: LastRun,
  times: StoredTimes,
  origin: Origin,
  estimates: Estimates
): CronWork => {
  const own = (time: number | null | undefined): number | undefined =>
    typeof time === "number" && isMatch(schedule, time) ? time : undefined
  const retries = !last.succeeded && estimates.after(last) !== "cron"
  const match = origin !== "unknown" && (last.succeeded || retries) ? own(times.match) : undefined
  if (times.nextMatch !== undefined) {
    const again = match !== undefined || (retries && times.nextMatch === null && origin === "same schedule")
    return { aimedAt: own(times.nextMatch), again, match }
  }
  // Where matches are not stored, a failed run is taken to have been for the latest, unless the task has moved on.
  const aimedAt = matchAt(schedule, times.nextRunAt, estimates)
  const guessed = retries && origin !== "other schedule" && !(aimedAt !== undefined && aimedAt > last.endedAt)
  if (match === undefined && !guessed) return { aimedAt, again: false, match }
  return { aimedAt: undefined, again: true, match: match ?? latestMatch(schedule, last.endedAt) }
}

/** Up to when a cron's matches are done with, if none awaits a further run. A changed one waits for its next. */
const settledUntil = (
  schedule: Stepper,
  { endedAt }: LastRun,
  times: StoredTimes,
  origin: Origin,
  wall: number,
  aimedAt?: number
): number => {
  const { nextMatch, nextRunAt } = times
  const present = Math.max(endedAt, wall - 1)
  const aimed = typeof nextMatch === "number"
  // A match may have come during the last run, or that run may have left a backlog.
  if (origin !== "other schedule" && !aimed && nextRunAt !== null && nextRunAt <= endedAt)
    return latestMatch(schedule, endedAt) - 1
  if (aimedAt !== undefined) return Math.min(aimedAt - 1, present)
  return origin === "other schedule" || aimed || (origin === "unknown" && nextRunAt !== null) ? present : endedAt
}

/** Puts a task that has run elsewhere to sleep until its next run. Gives the delay after the last, if there is one. */
export const carryOn = (
  task: Task,
  lastRun: LastRun,
  times: StoredTimes,
  origin: Origin,
  estimates: Estimates
): number => {
  const { schedule, timers } = task
  const [now, wall] = [timers.monotonic(), timers.wall()]
  const { endedAt, succeeded } = lastRun
  task.initialDelayEndsAt(now)

  if (waitsForMatch(schedule)) {
    const { again, aimedAt, match } = cronWork(schedule, lastRun, times, origin, estimates)
    if (!again && typeof times.match === "number")
      schedule.say({ lost: "given up", match: times.match, why: "its cron has changed" })
    schedule.match = match
    schedule.settledUntil = again ? (match ?? endedAt) : settledUntil(schedule, lastRun, times, origin, wall, aimedAt)
    // A retry's wait can end at the next match.
    if (!again || (aimedAt !== undefined && origin === "same schedule")) {
      if (again) schedule.afterFailure = "retry"
      awaitFirstRun(task, 0, now)
      logNotices(task, schedule)
      return Infinity
    }
  } else if (hasCron(schedule)) {
    // Another Schedule beside the cron calls for runs too.
    const { aimedAt } = cronWork(schedule, lastRun, times, origin, estimates)
    const settled = aimedAt === undefined ? (origin === "other schedule" ? wall : endedAt) : aimedAt - 1
    const appointment = schedule.firstAppointment((schedule.settledUntil = Math.min(settled, Math.max(endedAt, wall))))
    if (aimedAt !== undefined && origin !== "other schedule" && appointment !== undefined) {
      awaitAppointment(task, schedule, appointment, 0, now, wall)
      return Infinity
    }
  }

  const delay = delayAfter(lastRun, times, origin, estimates)
  // A run that ended in the future was timed by a clock that is ahead of ours.
  const left = delay === undefined ? 0 : delay - Math.max(0, wall - endedAt)
  if (typeof schedule !== "number") {
    // A fixed rate counts its ticks from here.
    if (Number.isFinite(left)) schedule.origin = now + left
    if (!succeeded) schedule.afterFailure = schedule.match === undefined ? estimates.afterFailure : "retry"
  }
  task.sleep(left, now, wall, (hasCron(schedule) ? schedule.match : undefined) ?? wall + left)
  return delay ?? Infinity
}
