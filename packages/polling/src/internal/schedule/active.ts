// A schedule that has been set up for a task.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type CadenceSpec, Traits, type Step } from "./spec.ts"

export class ActiveSchedule extends Traits {
  /** Set by `activate`. */
  step!: Step
  /** True for a plain interval, which needs no services and runs none of the user's code. */
  isConstant: boolean = false
}

/** Dies if a foreign Schedule in it holds a cadence with a bad option. */
export const activate = (spec: CadenceSpec, context: Context.Context<never>): Effect.Effect<ActiveSchedule> => {
  if (spec.constant !== undefined) return Effect.succeed(constantSchedule(spec.constant))
  const schedule = new ActiveSchedule(context)
  // The cast is safe: the public signatures make the caller provide the schedule's services.
  const started = Effect.setContext(spec.start(schedule), context as Context.Context<unknown>)
  return Effect.map(started, (step) => Object.assign(schedule, { step }))
}

/** Tasks with one interval share its schedule. That is only a saving, so the map is emptied when it is full. */
const constants = new Map<number, ActiveSchedule>()
const MOST_CONSTANTS = 64

export const constantSchedule = (delay: number): ActiveSchedule => {
  let schedule = constants.get(delay)
  if (schedule === undefined) {
    if (constants.size >= MOST_CONSTANTS) constants.clear()
    schedule = Object.assign(new ActiveSchedule(Context.empty()), { step: () => delay, isConstant: true })
    constants.set(delay, schedule)
  }
  return schedule
}
