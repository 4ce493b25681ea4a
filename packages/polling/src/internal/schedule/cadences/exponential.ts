import * as Effect from "effect/Effect"
import { InvalidInterval, InvalidOption } from "../../../PollingError.ts"
import { requireInterval, requireNotBelow } from "../../options/interval.ts"
import { inWords } from "../../options/show.ts"
import type { CadenceSpec, Estimate, LastRun, Traits, Step } from "../spec.ts"

interface Options {
  readonly initial: unknown
  readonly max: unknown
  readonly factor?: unknown
  readonly jitter?: unknown
}

/** The waits of `backoff` with plain options. */
export const exponential = (options: Options): CadenceSpec => {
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
  return new Exponential(initial, max, factor, jitter)
}

/** A class, because a task keeps its policy for life, and closures would cost it several hundred bytes. */
export class Exponential implements CadenceSpec {
  private readonly initial: number
  private readonly max: number
  private readonly factor: number
  private readonly jitter: boolean

  constructor(initial: number, max: number, factor: number, jitter: boolean) {
    this.initial = initial
    this.max = max
    this.factor = factor
    this.jitter = jitter
  }

  get label(): string {
    return `exponential(${this.initial}, ${this.max}, ${this.factor}, ${this.jitter})`
  }

  get words(): string {
    return `after ${inWords(this.initial)}, growing to ${inWords(this.max)}`
  }

  estimate(): Estimate {
    return { delay: this.initial, fixed: false }
  }

  start(traits: Traits): Effect.Effect<Step> {
    traits.jitters ||= this.jitter
    return Effect.succeed(this.wait.bind(this))
  }

  private wait({ chance, backoffStep }: LastRun): number {
    const wait = Math.min(this.max, this.initial * this.factor ** backoffStep)
    return this.jitter && wait !== Infinity ? Math.min(wait, Math.ceil((wait * (1 + chance)) / 2)) : wait
  }
}
