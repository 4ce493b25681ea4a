// A task that goes on from a last run under other terms: a new schedule, an edited row, or a time that the user stored.
import * as Effect from "effect/Effect"
import { InvalidOption } from "../../PollingError.ts"
import { isTime } from "../options/require.ts"
import { log } from "../telemetry/logs.ts"
import type { AnyExit } from "../schedule/description.ts"
import { asStepper, hasCron, isRetry, type Stepper, type TaskSchedule, waitsForMatch } from "../schedule/stepper.ts"
import { awaitAppointment, oweMatch } from "./appointments.ts"
import { logNotices } from "./failures.ts"
import { applyWakeUp, awaitFirstRun, SCHEDULE_CHANGED, scheduleNextRun } from "./nextRun.ts"
import type { RunInFlight, Task } from "./state.ts"

/** The `lastRunAt` option in epoch milliseconds. Throws on what is no time, and beside an `initialDelay`. */
export const readLastRunAt = (value: unknown, initialDelay: unknown): number | undefined => {
  if (value === undefined) return undefined
  const time = value instanceof Date ? value.getTime() : value
  const invalid = (expected: string): InvalidOption => new InvalidOption({ option: "lastRunAt", value, expected })
  if (!isTime(time)) {
    throw invalid("a Date or milliseconds since the epoch, or undefined for a task that has never run")
  }
  if (initialDelay !== undefined) throw invalid("either it or an initialDelay, since both time the first run")
  return time
}

/** Times a new task from a good run that ended at `lastRunAt`, by the wall clock. */
export const countFrom = (task: Task, lastRunAt: number): void => {
  const [now, wall] = [task.timers.monotonic(), task.timers.wall()]
  const endedAt = Math.min(lastRunAt, wall)
  task.ranUntil(now - (wall - endedAt))
  carryOnFrom(task, { consecutiveFailures: 0, lastSuccessAt: endedAt })
  scheduleNextRun(task, undefined, now, wall)
}

/** What is known of runs that were made elsewhere. Times are by the wall clock. */
export interface Past {
  readonly consecutiveFailures: number
  readonly lastSuccessAt: number | undefined
  /** When polling began, from which `maxAge` counts while no run has succeeded. */
  readonly since?: number | undefined
}

/** Has `maxAge`, the gauge of the last success and a `backoff` go on from `past`. Call it before the first run. */
export const carryOnFrom = (task: Task, { consecutiveFailures, lastSuccessAt, since }: Past): void => {
  const { schedule } = task
  task.takeCounts({ runs: 0, failures: 0, consecutiveFailures, lastSuccessAt: lastSuccessAt ?? NaN })
  if (typeof schedule !== "number") schedule.carriesOn = true
  const freshAt = lastSuccessAt ?? since
  if (freshAt === undefined) return
  task.age?.reset(Math.max(0, task.timers.wall() - freshAt))
  task.telemetry?.freshSince(task.context, freshAt)
}

export const reschedule = (task: Task, schedule: TaskSchedule): void => {
  const old = task.schedule
  const next = changeSchedule(task, old, schedule, task.timers.wall())
  // In a run there is no sleep to re-time. Nor is there in an `initialDelay`, unless a cron has a say in its end.
  if (task.run !== undefined) return
  if (task.fresh && (Number.isNaN(task.endedAt) || !(isAimed(old) || isAimed(next)))) return
  task.cancelNextRun()
  // That may have run the user's finalizers, and they may have done anything.
  if (!task.stopping && task.schedule === next && task.run === undefined) planAgain(task, task.ownExit)
}

const isAimed = (schedule: TaskSchedule): boolean =>
  typeof schedule !== "number" && (schedule.crons ?? schedule.owed) !== undefined

/** A task that has been replaced, as it was at the change. */
export interface Predecessor {
  readonly task: Task
  readonly schedule: TaskSchedule
  readonly run: RunInFlight | undefined
  readonly changedAt: number
}

/** Times a new task from where the one that it replaces has ended. False if that had no time yet to go on from. */
export const takeOver = (task: Task, { changedAt, run, schedule, task: old }: Predecessor): boolean => {
  if (run?.cutShort) makeUpFor(task, run, schedule, changedAt)
  // The run at which a task has ended would only end this one too.
  const tellsNothing = (run?.cutShort && run.beside === undefined) || old.outcome !== undefined
  task.takeTimes(old, tellsNothing ? undefined : old.ownExit)
  if (old.age !== undefined) task.age?.reset(old.age.current)
  const next = changeSchedule(task, schedule, task.schedule, changedAt)
  if (typeof next !== "number") next.carriesOn = true
  if (Number.isNaN(task.endedAt)) return false
  planAgain(task, task.ownExit)
  return true
}

/** The stop of the old task has cut its run short. One that was for a match, or that was asked for, is made again. */
const makeUpFor = (task: Task, run: RunInFlight, old: TaskSchedule, changedAt: number): void => {
  if (run.beside !== undefined) task.runFor(run.scheduledAt)
  else if (hasCron(old) && old.match !== undefined) oweMatch(old, old.match, changedAt)
  else if (run.trigger === "request") task.request()
  else if (run.trigger === "push") task.noteWakeUp()
  else log(task.withKey(), Effect.logWarning("Polling has cut a run short for an edit; the next comes by the schedule"))
}

/** Gives the task `schedule`, with what the old one has left undone at the time `changedAt`. */
const changeSchedule = (task: Task, old: TaskSchedule, schedule: TaskSchedule, changedAt: number): TaskSchedule => {
  const before = typeof old === "number" ? undefined : old
  const same = before !== undefined && hasCron(schedule) && sameMatches(before, schedule)
  const due = (before && !same ? dueMatch(before, changedAt) : undefined) ?? before?.owed
  const next = due === undefined ? schedule : asStepper(schedule, task.context)
  task.replaceSchedule(next)
  if (before?.delayEndsAt !== undefined && hasCron(next)) next.delayEndsAt = before.delayEndsAt
  // Another cron waits for its next match from the change, and repeats none that the last one has run.
  if (same) schedule.settledUntil = before.settledUntil
  else if (hasCron(next) && !task.fresh) next.settledUntil = Math.max(changedAt, before?.settledUntil ?? -Infinity)

  const toRetry = before?.matchToRetry ?? before?.takenOver
  if (typeof next === "number" || (toRetry !== undefined && !same && waitsForMatch(next))) {
    if (toRetry !== undefined) before?.say({ lost: "given up", match: toRetry, why: SCHEDULE_CHANGED })
  } else {
    next.match = before?.match
    if (toRetry !== undefined) next.takenOver = toRetry
  }
  if (due !== undefined && typeof next !== "number") {
    oweMatch(next, due.match, Math.min(due.at, next.firstAppointment(changedAt)?.at ?? Infinity))
  }
  for (const each of [before, next]) if (typeof each === "object") logNotices(task, each)
  return next
}

const dueMatch = (schedule: Stepper, wall: number): Stepper["appointment"] => {
  const { appointment, settledUntil } = schedule
  const pending = appointment ?? (settledUntil === undefined ? undefined : schedule.firstAppointment(settledUntil))
  const confirmed = pending !== undefined && pending.match <= wall ? pending.confirm(wall, schedule) : undefined
  return confirmed !== undefined && confirmed.match <= wall ? confirmed : undefined
}

const sameMatches = (a: Stepper, b: Stepper): boolean => {
  const label = ({ crons }: Stepper): string | undefined => crons?.map(({ calendar }) => calendar.label).join()
  return label(a) === label(b)
}

/** Times the next run by a schedule that has not seen the last one, which ended with `exit`. */
const planAgain = (task: Task, exit: AnyExit | undefined): void => {
  const { schedule, timers } = task
  const now = timers.monotonic()
  if (task.fresh) return awaitFirstRun(task, Math.max(0, task.endedAt - now), now)
  // A failure is not the new cron's to retry, unless the run was for a match that it has taken over.
  const unrelated = exit?._tag === "Failure" && waitsForMatch(schedule) && schedule.match === undefined
  if (unrelated) awaitFirstRun(task, 0, now)
  else scheduleNextRun(task, exit, now, timers.wall())
}

/** After a run that `runFor` asked for, which began under `schedule`, the sleep goes on where it was. */
export const sleepOn = (task: Task, schedule: TaskSchedule, scheduledAt: number): void => {
  const [now, wall] = [task.timers.monotonic(), task.timers.wall()]
  const stepper = typeof schedule === "number" ? undefined : schedule
  const retried = isRetry(schedule, scheduledAt) && task.lastExit?._tag === "Success"
  if (Number.isNaN(task.dueAt)) return
  if (task.schedule !== schedule) return planAgain(task, task.ownExit)
  if (retried) return scheduleNextRun(task, task.lastExit, now, wall)
  if (stepper?.appointment !== undefined) awaitAppointment(task, stepper, stepper.appointment, 0, now, wall)
  else task.sleep(Math.ceil(task.dueAt - now), now, wall, task.scheduledAt)
  applyWakeUp(task)
}
