import * as Effect from "effect/Effect"
import { inWords } from "../../options/show.ts"
import { constantSchedule } from "../active.ts"
import type { CadenceSpec, Estimate, Traits, Step } from "../spec.ts"
import { untilNextTick } from "../ticks.ts"

/** A class, so that the texts are made only for whoever asks. */
class Fixed implements CadenceSpec {
  readonly constant: number | undefined
  private readonly delay: number

  constructor(delay: number, onTicks: boolean) {
    this.delay = delay
    this.constant = onTicks ? undefined : delay
  }

  get label(): string {
    return `${this.constant === undefined ? "fixedRate" : "fixedDelay"}(${this.delay})`
  }

  get words(): string {
    if (this.delay === Infinity) return "once, then on request"
    if (this.delay === 0) return "without a pause"
    return `every ${inWords(this.delay)}${this.constant === undefined ? ", at a fixed rate" : ""}`
  }

  estimate(): Estimate {
    return { delay: this.delay, fixed: true }
  }

  start(traits: Traits): Effect.Effect<Step> {
    const { delay } = this
    if (this.constant !== undefined) return Effect.succeed(constantSchedule(delay).step)
    traits.period = delay
    return Effect.succeed(({ anchor, endedAt, startedAt }) =>
      untilNextTick(delay, startedAt - anchor, endedAt - anchor)
    )
  }
}

export const fixedDelay = (delay: number): CadenceSpec => new Fixed(delay, false)

export const fixedRate = (period: number): CadenceSpec => new Fixed(period, true)
