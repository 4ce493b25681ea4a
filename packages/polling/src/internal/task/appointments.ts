// A run that is aimed at a match of a cron, while the wall clock is set, the machine sleeps or the task is held up.
import type { Appointment } from "../schedule/description.ts"
import { hasCron, type Stepper } from "../schedule/stepper.ts"
import { timeText } from "../telemetry/logs.ts"
import { logNotices } from "./failures.ts"
import type { Task } from "./state.ts"

/** A wall clock that is behind by less than this is not worth a word. */
const NOTICED_FROM = 60_000

/**
 * When the wall clock goes back, the matches that it passes again are left out, so that none runs twice. If that would
 * go on for longer than this and cost more than `MOST_HELD` matches, the old time was wrong, and the cron starts afresh.
 */
const LONGEST_HOLD = 3 * 3_600_000
const MOST_HELD = 2

/** Puts the task to sleep until `appointment`, and for at least `least` milliseconds. */
export const awaitAppointment = (
  task: Task,
  schedule: Stepper,
  appointment: Appointment,
  least: number,
  now: number,
  wall: number
): void => {
  const aimed = afterSetBack(task, schedule, now, wall) ?? schedule.owed ?? appointment
  schedule.appointment = aimed
  const left = aimed.at - wall
  task.sleep(least > 0 ? Math.max(left, least) : left, now, wall, aimed.match)
  logNotices(task, schedule)
}

/** Deals with a wall clock that is behind what has been settled. Gives an appointment if the cron starts afresh. */
const afterSetBack = (task: Task, schedule: Stepper, now: number, wall: number): Appointment | undefined => {
  const { crons = [], settledUntil = wall } = schedule
  const present = wall + Math.max(0, Math.ceil((schedule.delayEndsAt ?? now) - now))
  const behind = settledUntil - present
  const longest = task.host?.longestHold ?? LONGEST_HOLD
  if (behind <= Math.min(NOTICED_FROM, longest)) return undefined

  const next = (after: number): number => Math.min(...crons.map(({ calendar }) => calendar.next(after)))
  let held = 0
  for (let match = next(present); match <= settledUntil && held <= MOST_HELD; match = next(match)) held++
  const went = `The wall clock has gone back from ${timeText(settledUntil)} to ${timeText(wall)}`
  if (behind > longest && held > MOST_HELD) {
    schedule.say(`${went}; polling starts its cron afresh`)
    Object.assign(schedule, {
      settledBefore: settledUntil,
      settledUntil: present,
      heldUntil: undefined,
      owed: undefined
    })
    return schedule.firstAppointment(present)
  }
  if (held === 0 || behind <= NOTICED_FROM || schedule.heldUntil === settledUntil) return undefined
  schedule.heldUntil = settledUntil
  schedule.say(`${went}; polling leaves out the matches that it had passed`)
  return undefined
}

/** A run that is due is checked against the wall clock last thing. True if the task was given another time. */
export const confirmAppointment = (task: Task): boolean => {
  const { schedule, timers } = task
  if (!task.due || task.paused || !hasCron(schedule)) return false
  const wall = timers.wall()
  const aimed = schedule.appointment ?? matchAfterRetry(schedule, wall)
  const appointment = aimed?.confirm(wall, schedule)
  if (appointment === undefined || (appointment === schedule.appointment && appointment.at <= wall)) return false
  awaitAppointment(task, schedule, appointment, 0, timers.monotonic(), wall)
  return true
}

/** A retry that is only now due, when the next match has come, gives way to that. */
const matchAfterRetry = (schedule: Stepper, wall: number): Appointment | undefined => {
  const next = schedule.afterFailure === "retry" ? schedule.firstAppointment(schedule.settledUntil ?? wall) : undefined
  return next !== undefined && next.match <= wall ? next : undefined
}

/** A run that was due is beginning. If it is for a match, that never runs again, and nor does an older one. */
export const keepAppointment = (schedule: Stepper): void => {
  const { appointment, matchToRetry } = schedule
  if (appointment === undefined) return
  if (matchToRetry !== undefined) schedule.say({ lost: "given up", match: matchToRetry, why: "the next one has come" })
  if (appointment === schedule.owed) schedule.owed = undefined
  else schedule.settledUntil = appointment.match
  schedule.match = appointment.match
  schedule.appointment = undefined
}

/** Gives a match of an earlier cron its run at `at`, before any that `schedule` names. */
export const oweMatch = (schedule: Stepper, match: number, at: number): void => {
  const owed: Appointment = { match, at, confirm: () => owed }
  schedule.owed = owed
}
