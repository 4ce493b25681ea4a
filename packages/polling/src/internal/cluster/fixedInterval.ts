// Finds out whether a schedule has a fixed interval, so that a time stored under a longer one can be brought forward.
// The library's cadences say so themselves. Of the user's code the only way to know is to step a spare copy.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Random from "effect/Random"
import * as References from "effect/References"
import { runAtOnce } from "../runtime/context.ts"
import { type AnyExit, asEffect, delayOf, type Description, type Estimate, Timing } from "../time/description.ts"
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
const askTwice = Effect.fnUntraced(function* (part: Description, { endedAt, succeeded }: LastRun, timing: Timing) {
  let read = false
  // A run of no length on a tick, after which a fixed rate gives its whole period.
  const run = { exit: withoutResult(succeeded, () => (read = true)), startedAt: 0, endedAt: 0, endedAtWall: endedAt }
  timing.origin = 0
  const step = yield* part.start(timing)
  const delay = Effect.map(
    asEffect(() => step(run, timing)),
    (next) => (next === "end" ? NaN : delayOf(next, run))
  )
  const first = yield* delay
  return !read && first >= 0 && first === (yield* delay) ? first : undefined
})

/** `services` are those of the schedule. One that proves variable is not asked again, however many keys share it. */
export const fixedInterval = (schedule: Description, services: Context.Context<never>): FixedInterval => {
  const variableAfter = new Set<LastRun["succeeded"]>()
  const context = services.pipe(Context.add(Random.Random, highest), Context.add(References.MinimumLogLevel, "None"))
  const probe = (part: Description, run: LastRun): Estimate | undefined => {
    if (variableAfter.has(run.succeeded)) return undefined
    // The cast is safe: the public signatures make the caller provide the schedule's services.
    const fiber = runAtOnce(
      context,
      askTwice(part, run, new Timing(context)) as Effect.Effect<number | undefined, unknown>
    )
    const exit = fiber.pollUnsafe()
    fiber.interruptUnsafe()
    if (exit?._tag === "Success" && exit.value !== undefined) return { delay: exit.value, fixed: true }
    variableAfter.add(run.succeeded)
    return undefined
  }
  return (run) =>
    Effect.sync(() => {
      const estimate = schedule.estimate(run.succeeded, (part) => probe(part, run))
      return typeof estimate === "object" && estimate.fixed ? estimate.delay : undefined
    })
}
