// A schedule in use by one task.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type Appointment, type Description, type Step, Timing } from "./description.ts"

/** A number is a constant delay in milliseconds, for which nothing need be stepped. */
export type TaskSchedule = number | Stepper

export class Stepper extends Timing {
  /** Set by `setUpSchedule`. */
  step!: Step
  /** The delay that stays when a foreign Schedule gives a negative one. */
  lastGood: number | undefined = undefined
  /** What the next run is aimed at, if that is a match of a cron. */
  appointment: Appointment | undefined = undefined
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

export const hasCron = (schedule: TaskSchedule): schedule is Stepper =>
  typeof schedule !== "number" && schedule.crons !== undefined
