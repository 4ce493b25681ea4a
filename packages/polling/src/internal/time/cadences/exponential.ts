import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import { InvalidInterval, InvalidOption } from "../../../PollingError.ts"
import { requireInterval, requireNotBelow } from "../../options/interval.ts"
import type { Description, Step } from "../description.ts"

interface Options {
  readonly initial: unknown
  readonly max: unknown
  readonly factor?: unknown
  readonly jitter?: unknown
}

/** The waits of `backoff` with plain options. */
export const exponential = (options: Options): Description => {
  const { factor = 2, jitter = false } = options
  const initial = requireInterval("backoff initial", options.initial)
  if (initial === 0) {
    const reason = "would never grow"
    throw new InvalidInterval({ option: "backoff initial", value: options.initial, reason, suggestion: "1 second" })
  }
  const max = requireInterval("backoff max", options.max)
  requireNotBelow("backoff max", options.max, max, "initial", initial)
  if (typeof factor !== "number" || !(factor >= 1)) {
    throw new InvalidOption({ option: "backoff factor", value: factor, expected: "a number from 1" })
  }
  if (typeof jitter !== "boolean") {
    throw new InvalidOption({ option: "backoff jitter", value: jitter, expected: "true or false" })
  }
  const makeStep = (): Step => {
    let next = initial
    return (_, { context }) => {
      const wait = next
      next = Math.min(max, wait * factor)
      if (!jitter || wait === Infinity) return wait
      return Math.min(wait, Math.ceil((wait * (1 + Context.get(context, Random.Random).nextDoubleUnsafe())) / 2))
    }
  }
  return {
    label: `exponential(${initial}, ${max}, ${factor}, ${jitter})`,
    estimate: () => ({ delay: initial, fixed: false }),
    start: () => Effect.sync(makeStep)
  }
}
