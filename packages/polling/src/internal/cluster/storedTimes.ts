// What goes with a task from one owner to the next, and how the next one carries on from it.
import * as Effect from "effect/Effect"
import { readInterval } from "../options/interval.ts"
import { awaitFirstRun, type InitialDelay } from "../task/nextRun.ts"
import type { Task } from "../task/state.ts"
import { hasCron, type Stepper } from "../time/stepper.ts"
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
  if (times.nextRunAt === null) return estimates.fixedAfter(lastRun)
  const stored = times.nextRunAt - lastRun.endedAt
  return origin === "same schedule" ? stored : Math.min(stored, estimates.fixedAfter(lastRun) ?? Infinity)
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
  let scheduledAt: number | undefined
  // `wakeOn` leaves an `initialDelay` alone, so the wait after a failed run is made one below.
  task.initialDelayEndsAt(now)

  if (hasCron(schedule)) {
    const stored = origin === "other schedule" ? null : times.nextRunAt
    const aimedAt = matchAt(schedule, stored, estimates)
    const unfinished = origin === "same schedule" ? (times.match ?? undefined) : undefined
    const retries = !succeeded && estimates.after(lastRun) !== "cron" && !(aimedAt !== undefined && aimedAt > endedAt)
    if (unfinished === undefined && !retries) {
      // A match may have come during the last run, or that run may have left a backlog.
      const owed = stored !== null && stored <= endedAt ? latestMatch(schedule, endedAt) : aimedAt
      schedule.settledUntil = Math.min(endedAt, (owed ?? Infinity) - 1)
      awaitFirstRun(task, 0, now)
      if (!succeeded) task.initialDelayEndsAt(task.dueAt)
      return Infinity
    }
    scheduledAt = schedule.settledUntil = schedule.match = unfinished ?? latestMatch(schedule, endedAt)
  }

  const delay = delayAfter(lastRun, times, origin, estimates)
  // A run that ended in the future was timed by a clock that is ahead of ours.
  const left = delay === undefined ? 0 : delay - Math.max(0, wall - endedAt)
  // A fixed rate counts its ticks from here.
  if (typeof schedule !== "number" && Number.isFinite(left)) schedule.origin = now + left
  if (!succeeded && Number.isFinite(left)) task.initialDelayEndsAt(now + left)
  task.sleep(left, now, wall, scheduledAt ?? wall + left)
  return delay ?? Infinity
}
