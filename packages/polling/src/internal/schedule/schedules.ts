// Between a `Description` and Effect's `Schedule`, in both directions.
//
// A cadence of this library is a Schedule that carries its description. Any other Schedule is described from outside,
// by `foreign.ts`.
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import type * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { requireInterval } from "../options/interval.ts"
import { isBadOption } from "../options/require.ts"
import { fixedDelay } from "./cadences/fixed.ts"
import { type AnyExit, type AnySchedule, asEffect, delayOf, type Description } from "./description.ts"
import { type LastRun, Timing } from "./description.ts"
import { type Bridge, CurrentBridge, foreign } from "./foreign.ts"
import { timersOf } from "../clock/timers.ts"

const DescriptionKey = "~effect-polling/Cadence"

/** Describes a `schedule` option, or a part of one that is named `option`. Throws on a bad option anywhere in it. */
export const describe = (option: string, input: unknown): Description => {
  if (!Schedule.isSchedule(input)) return fixedDelay(requireInterval(option, input))
  // The casts are safe: only `toSchedule` sets the key, and the public signatures tie a schedule to its task's Exit.
  return hasProperty(input, DescriptionKey)
    ? (input[DescriptionKey] as (option: string) => Description)(option)
    : describeForeign(input as AnySchedule)
}

/** Many tasks often share one policy, and a description holds no state. */
const foreigners = new WeakMap<AnySchedule, Description>()

const describeForeign = (schedule: AnySchedule): Description => {
  const description = foreigners.get(schedule) ?? foreign(schedule)
  foreigners.set(schedule, description)
  return description
}

/** The Schedule of a cadence. `read` checks the options when it is first used, and is told which option it was given as. */
export const toSchedule = <In, Error = never, R = never>(
  read: (option: string) => Description
): Schedule.Schedule<Duration.Duration, In, Error, R> => {
  let description: Description | undefined
  const described = (option: string): Description => (description ??= read(option))
  const steps = Effect.suspend(() => stepsOf(described))
  const schedule = Object.assign(Schedule.fromStep(steps), { [DescriptionKey]: described })
  // The cast is safe: the public signature of each cadence says what its description needs and can raise.
  return schedule as unknown as Schedule.Schedule<Duration.Duration, In, Error, R>
}

/** For where a cadence is used as a Schedule: inside one of Effect's combinators, or without a task. */
const stepsOf = Effect.fnUntraced(function* (described: (option: string) => Description) {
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
          if (next === "end" || (bridge?.withoutCrons && typeof next === "object")) return Cause.done(Duration.zero)
          const delay = Duration.millis(delayOf(next, run))
          if (bridge !== undefined) bridge.answers.set(Duration.toMillis(delay), next)
          else if (typeof next === "object") timing.settledUntil = Math.max(next.match, now)
          return Effect.succeed([delay, delay])
        }
      )
    })
})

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
  let failuresInARow = 0
  const lastRun = (endedAtWall: number, exit: AnyExit): LastRun => {
    const now = timers.monotonic()
    failuresInARow = exit?._tag === "Failure" ? failuresInARow + 1 : 0
    // Nobody logs for a Schedule that has no task.
    if (timing.notices !== undefined) timing.notices = undefined
    return { exit, startedAt: now, endedAt: now, endedAtWall, failuresInARow }
  }
  return Effect.succeed({ timing, lastRun })
})
