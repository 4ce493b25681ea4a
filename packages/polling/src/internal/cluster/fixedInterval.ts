// Finds out whether a schedule has a fixed interval, so that a time stored under a longer one can be brought forward.
// A Schedule is opaque, and the only way to know is to step a copy of it.
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Random from "effect/Random"
import * as References from "effect/References"
import * as Schedule from "effect/Schedule"
import * as Scheduler from "effect/Scheduler"
import { type AnySchedule, CurrentTiming } from "../time/stepper.ts"
import type { AnyExit } from "../task/state.ts"
import type { LastRun } from "./record.ts"

/** The longest delay that the schedule can put after this run, if it has no state that could make it longer. */
export type FixedInterval = (run: LastRun) => Effect.Effect<number | undefined>

/** Jitter then gives its upper limit. */
const highest: Random.Random = { nextDoubleUnsafe: () => 1, nextIntUnsafe: () => Number.MAX_SAFE_INTEGER }

/** Results are not stored. Reading this one throws, so that no callback of the user's is given a made-up value. */
const withoutResult = (succeeded: boolean, onRead: () => void): AnyExit => {
  const get = (): never => {
    onRead()
    throw new Error("The result of a run on another replica is not known")
  }
  return Object.create(succeeded ? Exit.void : Exit.die(undefined), { [succeeded ? "value" : "cause"]: { get } })
}

/** Fixed means: asked twice about the same run, it answers the same, at once, without reading the run's result. */
const ask = Effect.fnUntraced(function* (schedule: AnySchedule, run: LastRun) {
  let read = false
  const exit = withoutResult(run.succeeded, () => (read = true))
  const step = yield* Schedule.toStep(schedule)
  const [, first] = yield* step(run.endedAt, exit)
  if (read) return undefined
  const [, second] = yield* step(run.endedAt, exit)
  const millis = Duration.toMillis(first)
  return millis >= 0 && millis === Duration.toMillis(second) ? millis : undefined
})

/** `services` are those of the schedule. One that proves variable is not asked again, however many keys share it. */
export const fixedInterval = (schedule: AnySchedule, services: Context.Context<never>): FixedInterval => {
  const variableAfter = new Set<LastRun["succeeded"]>()
  // The cast is safe: the public signatures make the caller provide the schedule's services.
  const context = services.pipe(
    // A run of no length on a tick, after which a fixed rate gives its whole period.
    Context.add(CurrentTiming, { origin: 0, startedAt: 0, endedAt: 0, invalid: undefined }),
    Context.add(Random.Random, highest),
    Context.add(References.MinimumLogLevel, "None"),
    Context.add(Scheduler.PreventSchedulerYield, true)
  ) as Context.Context<unknown>
  return (run) =>
    Effect.sync(() => {
      if (variableAfter.has(run.succeeded)) return undefined
      const fiber = Effect.runForkWith(context)(ask(schedule, run))
      const exit = fiber.pollUnsafe()
      fiber.interruptUnsafe()
      const delay = exit?._tag === "Success" ? exit.value : undefined
      if (delay === undefined) variableAfter.add(run.succeeded)
      return delay
    })
}
