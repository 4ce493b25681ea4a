// A schedule in use by one task.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type Appointment, type Description, type Step, Timing } from "./description.ts"

/** A number is a constant delay in milliseconds, for which nothing need be stepped. */
export type TaskSchedule = number | Stepper

export class Stepper extends Timing {
  /** Set by `setUpSchedule`. */
  step!: Step
  /** What the next run is aimed at, if that is a match of a cron. */
  appointment: Appointment | undefined = undefined
  /** A match of the cron that this schedule has replaced, which was due and is yet to have its run. */
  declare owed: Appointment | undefined
  /** When an `initialDelay` ends, on the monotonic clock. It settles the matches before then. */
  declare delayEndsAt: number | undefined
  /** Set while the wall clock is behind matches that it had passed, and which are therefore left out. */
  declare heldUntil: number | undefined
}

/** Dies if a foreign Schedule in it holds a cadence with a bad option. */
export const setUpSchedule = (
  description: Description,
  context: Context.Context<never>
): Effect.Effect<TaskSchedule> => {
  if (description.constant !== undefined) return Effect.succeed(description.constant)
  const stepper = new Stepper(context)
  // The cast is safe: the public signatures make the caller provide the schedule's services.
  return Effect.map(Effect.setContext(description.start(stepper), context as Context.Context<unknown>), (step) => {
    stepper.step = step
    return stepper
  })
}

export const asStepper = (schedule: TaskSchedule, context: Context.Context<never>): Stepper =>
  typeof schedule === "number" ? Object.assign(new Stepper(context), { step: () => schedule }) : schedule

/** Whether a run for `scheduledAt` does the work of the retry that the schedule is waiting for. */
export const isRetry = (schedule: TaskSchedule, scheduledAt: number): boolean =>
  typeof schedule !== "number" && schedule.matchToRetry === scheduledAt

export const hasCron = (schedule: TaskSchedule): schedule is Stepper =>
  typeof schedule !== "number" && schedule.crons !== undefined

/** Whether only a match calls for a run, so that a start or a change of schedule waits for one. */
export const waitsForMatch = (schedule: TaskSchedule): schedule is Stepper =>
  hasCron(schedule) && schedule.runsFirst !== true
