// Cadences whose interval comes from the user's code. One that is of no use leaves the last good one in place.
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { optionalInterval, readInterval, requireInterval, requireNotBelow } from "../../options/interval.ts"
import type { Description, Step } from "../description.ts"

/** The wait after a failed run where the interval and `initial` are both zero. */
const AFTER_FAILURE = 1000

interface Bounds {
  readonly initial: unknown
  readonly min?: unknown
  readonly max?: unknown
}

/** Warns of a computed interval that is of no use, and gives the one that stays. */
export const keepInterval = (cause: Cause.Cause<unknown>, kept: number): Effect.Effect<number> =>
  Effect.as(
    Effect.logWarning(`Polling interval not usable; keeping ${Duration.format(Duration.millis(kept))}`, cause),
    kept
  )

/** One task's interval. */
interface Interval {
  readonly initial: number
  current: number
  update(value: unknown): number | Effect.Effect<number>
}

const computed = (name: string, bounds: Bounds, stepFor: (interval: Interval) => Step): Description => {
  const min = optionalInterval(`${name} min`, bounds.min) ?? 0
  const max = optionalInterval(`${name} max`, bounds.max) ?? Infinity
  requireNotBelow(`${name} max`, bounds.max, max, "min", min)
  const clamp = (millis: number): number => Math.min(max, Math.max(min, millis))
  const initial = clamp(requireInterval(`${name} initial`, bounds.initial))
  function update(this: Interval, value: unknown): number | Effect.Effect<number> {
    const millis = readInterval(`${name} interval`, value)
    return typeof millis === "number" ? (this.current = clamp(millis)) : keepInterval(Cause.fail(millis), this.current)
  }
  return {
    label: `${name}(${initial}, ${min}, ${max})`,
    estimate: () => ({ delay: initial, fixed: false }),
    start: () => Effect.sync(() => stepFor({ initial, current: initial, update }))
  }
}

export const dynamic = (bounds: Bounds, next: Effect.Effect<unknown, unknown, unknown>): Description => {
  const plain = computed("dynamic", bounds, (interval) => {
    const asked = Effect.matchCauseEffect(Effect.scoped(next), {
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

export const selfUpdating = (bounds: Bounds, next: (result: unknown) => unknown): Description =>
  computed("selfUpdating", bounds, (interval) => ({ exit }) => {
    // Zero asks for the rest of a backlog. After a failure it would only repeat the failure, as fast as it can.
    if (exit._tag === "Failure") return interval.current || interval.initial || AFTER_FAILURE
    try {
      const value = next(exit.value)
      return value === undefined ? interval.current : interval.update(value)
    } catch (defect) {
      return keepInterval(Cause.die(defect), interval.current)
    }
  })
