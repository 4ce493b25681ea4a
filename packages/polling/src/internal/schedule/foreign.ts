// A Schedule that is not of this library, described from outside. A cadence inside it still reaches its task, through a
// `Bridge` in the context, and keeps its meaning as long as its delay comes through unchanged.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as References from "effect/References"
import * as Schedule from "effect/Schedule"
import { runAtOnce } from "../runtime/context.ts"
import { type AnySchedule, type CadenceSpec, type LastRun, type Next, Traits } from "./spec.ts"
import { sampleRun, UNKNOWN_SUCCESS, warn } from "./spec.ts"

export interface Bridge {
  readonly traits: Traits
  /** For a spare copy, in which a cron answers that it has ended. */
  readonly withoutCrons: boolean
  /** The run that the foreign Schedule is being asked about. */
  run: LastRun | undefined
  /** What the cadences inside have answered about it, by the delay that the foreign Schedule saw. */
  readonly answers: Map<number, Next>
  /** A cadence's bad option. `Schedule.toStep` would hold the defect back until the first run had ended. */
  badOption: unknown
  /** A `giveUpOn` inside has ended. */
  gaveUp: boolean
  warned: boolean
}

export const CurrentBridge: Context.Reference<Bridge | undefined> = Context.Reference<Bridge | undefined>(
  "effect-polling/Bridge 2",
  { defaultValue: () => undefined }
)

const JITTERED =
  "Polling keeps Schedule.jittered from making a run early, and then another on time. " +
  "Give Cadence.cron its jitter option instead, or a fixedRate task Cadence.spread as its initialDelay"

type ForeignStep = (run: LastRun) => Effect.Effect<Next, unknown, unknown>

export const foreign = (schedule: AnySchedule): CadenceSpec => ({
  label: "Schedule",
  words: "by a Schedule",
  estimate: (_, probe) => probe(foreign(schedule)),
  start: (traits) => {
    const { crons } = traits
    return Effect.map(setUp(schedule, traits, false), (step) => {
      if (traits.crons !== crons && runsBetweenMatches(schedule, traits.context)) traits.runsBetweenMatches = true
      return step
    })
  }
})

const setUp = (
  schedule: AnySchedule,
  traits: Traits,
  withoutCrons: boolean
): Effect.Effect<ForeignStep, never, unknown> => {
  const answers = new Map<number, Next>()
  const bridge: Bridge = {
    traits,
    withoutCrons,
    run: undefined,
    answers,
    badOption: undefined,
    gaveUp: false,
    warned: false
  }
  const bridged = Effect.provideService(CurrentBridge, bridge)
  return Effect.map(bridged(Schedule.toStep(schedule)), (step): ForeignStep => {
    if (bridge.badOption !== undefined) throw bridge.badOption
    return (run) => {
      bridge.run = run
      if (answers.size > 0) answers.clear()
      run.remarks.byForeignSchedule = true
      return Pull.matchEffect(bridged(Effect.suspend(() => step(run.endedAtWall, run.exit))), {
        onSuccess: ([, delay]) => Effect.succeed(answerFor(bridge, run, Duration.toMillis(delay))),
        onDone: () => Effect.succeed<Next>(bridge.gaveUp ? "give up" : "end"),
        onFailure: Effect.failCause
      })
    }
  })
}

const answerFor = (bridge: Bridge, run: LastRun, delay: number): Next => {
  const { answers, traits } = bridge
  const unchanged = answers.get(delay)
  if (unchanged !== undefined) return unchanged
  for (const [given, answer] of answers) {
    const aimed = typeof answer === "object" || (traits.period !== undefined && !run.remarks.willRetry)
    if (aimed && !traits.runsBetweenMatches && isJitterOf(given, delay)) {
      if (!bridge.warned) warn(run, JITTERED)
      bridge.warned = true
      return typeof answer === "object" ? answer : Math.max(given, delay)
    }
    // A run that was put off is the one for that match. After one that comes earlier, the match is still to come.
    if (typeof answer === "object" && delay > given) run.remarks.delayedPastMatch = true
  }
  return delay
}

/** `Schedule.jittered` moves a delay by a fifth at most, and leaves a fraction of a millisecond, as no clock does. */
const isJitterOf = (given: number, delay: number): boolean =>
  Math.abs(delay - given) <= given / 5 && !Number.isInteger(delay - given)

/**
 * Whether something beside its crons calls for runs, as in `Schedule.min`. Only a spare copy can tell, in which the crons
 * have ended. A plain wrapper such as `Schedule.tap` ends with them, so none of its code hears of the question.
 */
const runsBetweenMatches = (schedule: AnySchedule, services: Context.Context<never>): boolean => {
  const context = Context.add(services, References.MinimumLogLevel, "None")
  const endedAtWall = Context.get(context, Clock.Clock).currentTimeMillisUnsafe()
  const run = sampleRun(UNKNOWN_SUCCESS, endedAtWall)
  // The cast is safe: these are the services with which the schedule has just been set up.
  const asked = Effect.flatMap(setUp(schedule, new Traits(context), true), (step) => step(run)) as Effect.Effect<Next>
  const fiber = runAtOnce(context, Effect.scoped(asked))
  const exit = fiber.pollUnsafe()
  fiber.interruptUnsafe()
  // One that is slow, or that wants the result, has not simply ended.
  return exit?._tag !== "Success" || exit.value !== "end"
}
