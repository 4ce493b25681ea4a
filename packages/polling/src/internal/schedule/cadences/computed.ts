// Cadences whose interval comes from the user's code. One that is of no use leaves the last good one in place.
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { isPromiseLike } from "effect/Predicate"
import { optionalInterval, readInterval, requireInterval, requireNotBelow } from "../../options/interval.ts"
import { disregard, requireEffect } from "../../options/require.ts"
import { inWords } from "../../options/show.ts"
import { unknownOptions } from "../../options/unknown.ts"
import { type CadenceSpec, hasResult, type Step } from "../spec.ts"

/** The wait after a failed run where the interval and `initial` are both zero. */
const AFTER_FAILURE = 1000

interface Bounds {
  readonly initial: unknown
  readonly min?: unknown
  readonly max?: unknown
}

/** Warns of a computed interval that is of no use, and gives the one that stays. */
export const keepInterval = (cause: Cause.Cause<unknown>, kept: number): Effect.Effect<number> =>
  Effect.as(Effect.logWarning(`Polling interval not usable; keeping ${inWords(kept)}`, cause), kept)

/** One task's interval. */
interface Interval {
  readonly initial: number
  current: number
  update(value: unknown): number | Effect.Effect<number>
}

const computed = (name: string, bounds: Bounds, stepFor: (interval: Interval) => Step): CadenceSpec => {
  const min = optionalInterval(`${name} min`, bounds.min) ?? 0
  const max = optionalInterval(`${name} max`, bounds.max) ?? Infinity
  requireNotBelow(`${name} max`, bounds.max, max, "min", min)
  const clamp = (millis: number): number => Math.min(max, Math.max(min, millis))
  const initial = clamp(requireInterval(`${name} initial`, bounds.initial))
  function update(this: Interval, value: unknown): number | Effect.Effect<number> {
    const millis = readInterval(`${name} interval`, value)
    if (typeof millis === "number") return (this.current = clamp(millis))
    // An expiry less a margin may well be negative, and then it is high time. Without a `min` that would spin.
    if (millis.reason === "is negative" && min > 0) return (this.current = min)
    return keepInterval(Cause.fail(millis), this.current)
  }
  const warning = unknownOptions(`Cadence.${name}`, bounds, ["initial", "next", "min", "max"])
  return {
    label: `${name}(${initial}, ${min}, ${max})`,
    words: `at an interval that ${name === "dynamic" ? "is computed" : "each run sets"}, at first ${inWords(initial)}`,
    estimate: () => ({ delay: initial, fixed: false }),
    start: (traits) =>
      Effect.sync(() => {
        if (warning !== undefined) traits.warn(warning)
        traits.lastGoodDelay ??= initial
        return stepFor({ initial, current: initial, update })
      })
  }
}

const asQuestion = (next: unknown): Effect.Effect<unknown, unknown, unknown> => {
  // Some Effects, such as a service's key, are functions too.
  if (typeof next !== "function" || Effect.isEffect(next)) {
    requireEffect("dynamic next", next)
    // The cast is safe: that has just been checked.
    return Effect.scoped(next as Effect.Effect<unknown, unknown, unknown>)
  }
  return Effect.suspend(() => {
    const answer: unknown = next()
    return isPromiseLike(answer) ? Effect.promise(() => answer) : Effect.succeed(answer)
  })
}

export const dynamic = (bounds: Bounds, next: unknown): CadenceSpec => {
  const question = asQuestion(next)
  const plain = computed("dynamic", bounds, (interval) => {
    const asked = Effect.matchCauseEffect(question, {
      onFailure: (cause) => keepInterval(cause, interval.current),
      onSuccess: (value) => {
        const updated = interval.update(value)
        return typeof updated === "number" ? Effect.succeed(updated) : updated
      }
    })
    return () => asked
  })
  return { ...plain, estimate: (succeeded, probe) => probe(plain) ?? plain.estimate(succeeded, probe) }
}

export const selfUpdating = (bounds: Bounds, next: (result: unknown) => unknown): CadenceSpec =>
  computed("selfUpdating", bounds, (interval) => ({ exit }) => {
    // Zero asks for the rest of a backlog. After a failure it would only repeat the failure, as fast as it can.
    if (exit._tag === "Failure") return interval.current || interval.initial || AFTER_FAILURE
    if (!hasResult(exit)) return interval.current
    try {
      const value = next(exit.value)
      disregard(value)
      return value === undefined ? interval.current : interval.update(value)
    } catch (defect) {
      return keepInterval(Cause.die(defect), interval.current)
    }
  })
