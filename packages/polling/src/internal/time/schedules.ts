// Between a `Description` and Effect's `Schedule`, in both directions.
//
// A cadence of this library is a Schedule that carries its description. Any other Schedule is foreign, and is described
// from outside. A cadence inside a foreign combinator still reaches its task, through a `Bridge` in the context.
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { requireInterval } from "../options/interval.ts"
import { isBadOption } from "../options/require.ts"
import { fixedDelay } from "./cadences/fixed.ts"
import { type AnyExit, type AnySchedule, asEffect, delayOf, type Description } from "./description.ts"
import { type LastRun, type Next, type Step, Timing } from "./description.ts"
import { timersOf } from "./timers.ts"

const DescriptionKey = "~effect-polling/Cadence"

interface Bridge {
  readonly timing: Timing
  /** The run that the foreign Schedule is being asked about. */
  run: LastRun | undefined
  /** What the cadences inside have answered about it, by the delay that the foreign Schedule saw. */
  readonly answers: Map<number, Next>
  /** A cadence's bad option. `Schedule.toStep` would hold the defect back until the first run had ended. */
  badOption: unknown
}

const CurrentBridge = Context.Reference<Bridge | undefined>("effect-polling/Bridge", { defaultValue: () => undefined })

/** Describes a `schedule` option, or a part of one that is named `option`. Throws on a bad option anywhere in it. */
export const describe = (option: string, input: unknown): Description => {
  if (!Schedule.isSchedule(input)) return fixedDelay(requireInterval(option, input))
  // The casts are safe: only `toSchedule` sets the key, and the public signatures tie a schedule to its task's Exit.
  return hasProperty(input, DescriptionKey)
    ? (input[DescriptionKey] as (option: string) => Description)(option)
    : foreign(input as AnySchedule)
}

const foreign = (schedule: AnySchedule): Description => ({
  label: "Schedule",
  estimate: (_, probe) => probe(foreign(schedule)),
  start: (timing) => {
    const bridge: Bridge = { timing, run: undefined, answers: new Map(), badOption: undefined }
    const bridged = Effect.provideService(CurrentBridge, bridge)
    return Effect.map(bridged(Schedule.toStep(schedule)), (step): Step => {
      if (bridge.badOption !== undefined) throw bridge.badOption
      return (run) => {
        bridge.run = run
        if (bridge.answers.size > 0) bridge.answers.clear()
        return Pull.matchEffect(bridged(Effect.suspend(() => step(run.endedAtWall, run.exit))), {
          onSuccess: ([, delay]) => Effect.succeed(answerFor(bridge, Duration.toMillis(delay))),
          onDone: () => Effect.succeed<Next>("end"),
          onFailure: Effect.failCause
        })
      }
    })
  }
})

/** A delay that has come through unchanged keeps its meaning. After any other, a cron counts from the next run. */
const answerFor = ({ answers, timing }: Bridge, delay: number): Next => {
  const answer = answers.get(delay)
  if (answer === undefined && answers.size > 0) timing.settledUntil = undefined
  return answer ?? delay
}

/** The Schedule of a cadence. `read` checks the options when it is first used, and is told which option it was given as. */
export const toSchedule = <In, Error = never, R = never>(
  read: (option: string) => Description
): Schedule.Schedule<Duration.Duration, In, Error, R> => {
  let description: Description | undefined
  const described = (option: string): Description => (description ??= read(option))
  const steps = Effect.gen(function* () {
    const bridge = yield* CurrentBridge
    const { lastRun, timing } = bridge === undefined ? yield* outsideTask : insideTask(bridge)
    const started = Effect.suspend(() => described("fixedDelay").start(timing))
    const step = yield* Effect.tapDefect(started, (defect) =>
      Effect.sync(() => bridge !== undefined && isBadOption(defect) && (bridge.badOption ??= defect))
    )
    return (now: number, exit: AnyExit) =>
      Effect.suspend(() => {
        const run = lastRun(now, exit)
        return Effect.flatMap(
          asEffect(() => step(run, timing)),
          (next): Pull.Pull<[Duration.Duration, Duration.Duration], never, Duration.Duration> => {
            if (next === "end") return Cause.done(Duration.zero)
            const delay = Duration.millis(delayOf(next, run))
            if (bridge !== undefined) bridge.answers.set(Duration.toMillis(delay), next)
            else if (typeof next === "object") timing.settledUntil = Math.max(next.match, now)
            return Effect.succeed([delay, delay])
          }
        )
      })
  })
  const schedule = Object.assign(Schedule.fromStep(steps), { [DescriptionKey]: described })
  // The cast is safe: the public signature of each cadence says what its description needs and can raise.
  return schedule as unknown as Schedule.Schedule<Duration.Duration, In, Error, R>
}

interface Setting {
  readonly timing: Timing
  readonly lastRun: (endedAtWall: number, exit: AnyExit) => LastRun
}

const insideTask = (bridge: Bridge): Setting => ({
  timing: bridge.timing,
  lastRun: (endedAtWall, exit) => ({ startedAt: NaN, endedAt: NaN, ...bridge.run, endedAtWall, exit })
})

/** As in `Effect.repeat`: time counts from when the Schedule is set up, and a run has no length. */
const outsideTask: Effect.Effect<Setting> = Effect.withFiber((fiber) => {
  const timers = timersOf(fiber.getRef(Clock.Clock))
  const timing = new Timing(fiber.context)
  timing.origin = timers.monotonic()
  const lastRun = (endedAtWall: number, exit: AnyExit): LastRun => {
    const now = timers.monotonic()
    return { exit, startedAt: now, endedAt: now, endedAtWall }
  }
  return Effect.succeed({ timing, lastRun })
})
