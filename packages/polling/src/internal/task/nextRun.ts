// Decides when the next run is due.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { readInterval, requireInterval } from "../options/interval.ts"
import { requireEffect } from "../options/require.ts"
import { log } from "../telemetry/logs.ts"
import { keepInterval } from "../time/cadences/computed.ts"
import { type AnyExit, type Appointment, isComputed, type LastRun, type Next } from "../time/description.ts"
import { hasCron, type Stepper } from "../time/stepper.ts"
import type { AnyEffect } from "./settings.ts"
import type { Task } from "./state.ts"
import { UserCode } from "./userCode.ts"

/** The two clocks count their milliseconds out of step, so a time may differ between them by this much. */
const ROUNDING = 2

const SCHEDULE_FAILED = "its schedule failed"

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
  const computed = Effect.scoped(delay).pipe(
    Effect.flatMap((value) => {
      const millis = readInterval("initialDelay", value)
      return typeof millis === "number" ? Effect.succeed(millis) : Effect.fail(millis)
    }),
    Effect.catchCause((cause) =>
      Effect.as(Effect.logWarning("Polling initialDelay not usable; starting now", cause), 0)
    )
  )
  compute(task, computed, task.context, (exit) => begin(exit._tag === "Success" ? exit.value : 0))
}

/** The first run comes when the `left` of the `initialDelay` has passed. Under a cron, at the first match from then. */
export const awaitFirstRun = (task: Task, left: number, now: number): void => {
  const { schedule } = task
  const wall = task.timers.wall()
  const appointment =
    hasCron(schedule) && left !== Infinity
      ? schedule.firstAppointment((schedule.settledUntil ??= wall + Math.max(0, Math.ceil(left) - 1)))
      : undefined
  if (appointment === undefined) task.sleep(left, now, wall, wall + left)
  else awaitAppointment(task, appointment, left, now, wall)
  applyWakeUp(task)
}

/** Delays count from the end of the last run, also when the present, `now` and `wall`, is some time after it. */
export const scheduleNextRun = (task: Task, now: number, wall: number): void => {
  const { schedule, timers } = task
  const endedAtWall = wall - wholeSince(task, now)
  if (typeof schedule === "number") return follow(task, schedule, endedAtWall, now, wall)

  schedule.appointment = undefined
  if (Number.isNaN(schedule.origin)) schedule.origin = task.startedAt
  // The cast is safe: a run has ended, or there would be no next one to schedule.
  const run: LastRun = { exit: task.lastExit as AnyExit, startedAt: task.startedAt, endedAt: task.endedAt, endedAtWall }
  let next: ReturnType<Stepper["step"]>
  try {
    next = schedule.step(run, schedule)
  } catch (defect) {
    return task.fail(SCHEDULE_FAILED, Cause.die(defect))
  }
  // A step may hold a function of the user's, and that may have done anything.
  if (task.stopping || task.schedule !== schedule || task.run !== undefined) return
  if (!isComputed(next)) return followStep(task, schedule, next, run, now, wall)
  compute(task, next, schedule.context, (exit) => {
    if (exit._tag === "Failure") task.fail(SCHEDULE_FAILED, exit.cause)
    else followStep(task, schedule, exit.value, run, timers.monotonic(), timers.wall())
  })
}

/** Rounding down keeps delays whole, and never early. */
const wholeSince = (task: Task, now: number): number => Math.max(0, Math.floor(now - task.endedAt))

const followStep = (task: Task, stepper: Stepper, next: Next, run: LastRun, now: number, wall: number): void => {
  if (next === "end") return task.finish()
  if (typeof next === "number" && next < 0) {
    const invalid = Cause.die(readInterval("schedule", Duration.millis(next)))
    if (stepper.lastGood === undefined) return task.fail(SCHEDULE_FAILED, invalid)
    log(task.forUser(stepper.context), keepInterval(invalid, stepper.lastGood))
    return follow(task, stepper.lastGood, run.endedAtWall, now, wall)
  }
  if (typeof next === "number") stepper.lastGood = next
  follow(task, next, run.endedAtWall, now, wall)
}

/** Puts the task to sleep until `next`, or until a server's delay is over if that is later. */
const follow = (task: Task, next: Exclude<Next, "end">, endedAtWall: number, now: number, wall: number): void => {
  const least = task.extras?.host?.serverDelay?.() ?? 0
  const match = typeof task.schedule === "number" ? undefined : task.schedule.match
  if (typeof next === "object") {
    awaitAppointment(task, next, least, now, wall)
  } else if ((next === 0 || next === "at once") && least === 0) {
    task.sleepForNoTime(next === "at once", now, wall, match ?? endedAtWall)
  } else {
    const delay = next === "at once" ? 0 : next
    const elapsed = wholeSince(task, now)
    // A Schedule such as `Schedule.cron` means the instant `endedAtWall + delay`, and must not be early for it.
    const short = endedAtWall + elapsed - wall
    let left = delay - elapsed + (short > 0 && short <= ROUNDING ? short : 0)
    if (least > 0) left = Math.max(left, least)
    task.sleep(left, task.endedAt + elapsed, wall, match ?? wall + left)
  }
  if (task.woken) applyWakeUp(task)
}

const awaitAppointment = (task: Task, appointment: Appointment, least: number, now: number, wall: number): void => {
  if (typeof task.schedule !== "number") task.schedule.appointment = appointment
  const left = appointment.at - wall
  task.sleep(least > 0 ? Math.max(left, least) : left, now, wall, appointment.match)
}

/** A run that is aimed at the wall clock is checked against it last thing: it may have been set, or the task held up. */
export const confirmAppointment = (task: Task): void => {
  const { schedule, timers } = task
  if (typeof schedule === "number" || schedule.appointment === undefined || !task.due || task.paused) return
  const wall = timers.wall()
  const appointment = schedule.appointment.confirm(wall, schedule)
  if (appointment === schedule.appointment && appointment.at <= wall) return
  awaitAppointment(task, appointment, 0, timers.monotonic(), wall)
  applyWakeUp(task)
}

/** A run that was due is beginning. If it is for a match, that match never runs again. */
export const keepAppointment = ({ schedule }: Task): void => {
  if (typeof schedule === "number" || schedule.appointment === undefined) return
  schedule.settledUntil = schedule.match = schedule.appointment.match
}

/**
 * Brings the next run forward for an element of `wakeOn`, as far as an `initialDelay` and a server's delay allow. After
 * a failure the wait stands, unless it has no end. Whatever run comes next answers the wake-up.
 */
export const applyWakeUp = (task: Task): void => {
  if (!task.woken || task.due || task.run !== undefined || task.computing !== undefined || !task.mayRunAgain) return
  if (task.stopping || (task.consecutiveFailures > 0 && task.dueAt !== Infinity)) return
  const now = task.timers.monotonic()
  const least = task.runs === 0 ? Math.max(0, task.endedAt - now) : (task.extras?.host?.serverDelay?.() ?? 0)
  if (!(now + least < task.dueAt - (least > 0 ? ROUNDING : 0))) return
  if (typeof task.schedule !== "number") task.schedule.appointment = undefined
  task.sleep(least, now, task.timers.wall(), NaN)
}

/** The user's code may be slow, so it runs beside the loop, which parks as it does for any sleep. */
const compute = <A>(
  task: Task,
  effect: Effect.Effect<A, unknown, unknown>,
  context: Context.Context<never>,
  apply: (exit: Exit.Exit<A, unknown>) => void
): void => {
  const code = new UserCode(task)
  task.compute(code)
  code.fork(effect, task.forUser(context)).addObserver((exit) => {
    code.ended = true
    if (task.computing !== code) return
    task.compute(undefined)
    task.guard(() => apply(exit))
    task.wake()
  })
}
