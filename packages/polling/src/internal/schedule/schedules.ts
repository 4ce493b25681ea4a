// Between a `CadenceSpec` and Effect's `Schedule`, in both directions.
//
// A cadence of this library is a Schedule that carries its description. Any other Schedule is described from outside,
// by `foreign.ts`.
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import type * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { requireInterval } from "../options/interval.ts"
import { isBadOption } from "../options/require.ts"
import { fixedDelay } from "./cadences/fixed.ts"
import { type AnyExit, type AnySchedule, asEffect, delayOf, type CadenceSpec } from "./spec.ts"
import { isEnd, type Next, sampleRun } from "./spec.ts"
import { type Bridge, CurrentBridge, foreign } from "./foreign.ts"
import { standalone } from "./standalone.ts"

/** A cadence of a release whose specs have another shape lacks this key, and so counts as any other Schedule. */
const SpecKey = "~effect-polling/Cadence 2"

/** Describes a `schedule` option, or a part of one that is named `option`. Throws on a bad option anywhere in it. */
export const describe = (option: string, input: unknown): CadenceSpec => {
  if (!Schedule.isSchedule(input)) return fixedDelay(requireInterval(option, input))
  // The casts are safe: only `toSchedule` sets the key, and the public signatures tie a schedule to its task's Exit.
  return hasProperty(input, SpecKey)
    ? (input[SpecKey] as (option: string) => CadenceSpec)(option)
    : describeForeign(input as AnySchedule)
}

/** Many tasks often share one policy, and a description holds no state. */
const foreigners = new WeakMap<AnySchedule, CadenceSpec>()

const describeForeign = (schedule: AnySchedule): CadenceSpec => {
  const spec = foreigners.get(schedule) ?? foreign(schedule)
  foreigners.set(schedule, spec)
  return spec
}

/** The Schedule of a cadence. `read` checks the options when it is first used, and is told which option it was given as. */
export const toSchedule = <In, Error = never, R = never>(
  read: (option: string) => CadenceSpec
): Schedule.Schedule<Duration.Duration, In, Error, R> => {
  let spec: CadenceSpec | undefined
  const described = (option: string): CadenceSpec => (spec ??= read(option))
  const steps = Effect.suspend(() => stepsOf(described))
  const schedule = Object.assign(Schedule.fromStep(steps), { [SpecKey]: described })
  // The cast is safe: the public signature of each cadence says what its description needs and can raise.
  return schedule as unknown as Schedule.Schedule<Duration.Duration, In, Error, R>
}

type Pulled = Pull.Pull<[Duration.Duration, Duration.Duration], unknown, Duration.Duration, unknown>

/** For where a cadence is used as a Schedule: inside one of Effect's combinators, or without a task. */
const stepsOf = /* @__PURE__ */ Effect.fnUntraced(function* (described: (option: string) => CadenceSpec) {
  const bridge = yield* CurrentBridge
  const spec = Effect.sync(() => described("fixedDelay"))
  const delayAfter = yield* bridge === undefined ? Effect.flatMap(spec, standalone) : bridged(spec, bridge)
  return (wall: number, exit: AnyExit): Pulled =>
    Effect.flatMap(delayAfter(exit, wall), (millis): Pulled => {
      if (millis === "end") return Cause.done(Duration.zero)
      const delay = Duration.millis(millis)
      return Effect.succeed([delay, delay])
    })
})

/** The cadence answers from its task's record, and leaves the answer where the task can find it again. */
const bridged = /* @__PURE__ */ Effect.fnUntraced(function* (spec: Effect.Effect<CadenceSpec>, bridge: Bridge) {
  const step = yield* Effect.tapDefect(
    Effect.flatMap(spec, (cadence) => {
      const { traits } = bridge
      // `Schedule.forever` sets the same cadence up again and again.
      if (!traits.hiddenLabels.includes(`${cadence.label};`)) traits.hiddenLabels += `${cadence.label};`
      return cadence.start(traits)
    }),
    (defect) => Effect.sync(() => isBadOption(defect) && (bridge.badOption ??= defect))
  )
  return (exit: AnyExit, endedAtWall: number): Effect.Effect<number | "end", unknown, unknown> =>
    Effect.suspend(() => {
      const run = { ...(bridge.run ?? sampleRun(exit, endedAtWall)), exit, endedAtWall }
      const leave = (next: Next): number | "end" => {
        if (next === "give up") bridge.gaveUp = true
        if (isEnd(next) || (bridge.withoutCrons && typeof next === "object")) return "end"
        const delay = Duration.toMillis(Duration.millis(delayOf(next, run)))
        bridge.answers.set(delay, next)
        return delay
      }
      return Effect.map(
        asEffect(() => step(run)),
        leave
      )
    })
})
