import * as Effect from "effect/Effect"
import type { Description, Step } from "../description.ts"
import { untilNextTick } from "../ticks.ts"

const fixed = (name: string, delay: number, step: Step): Description => ({
  label: `${name}(${delay})`,
  estimate: () => ({ delay, fixed: true }),
  start: () => Effect.succeed(step)
})

export const fixedDelay = (delay: number): Description => ({
  ...fixed("fixedDelay", delay, () => delay),
  constant: delay
})

export const fixedRate = (period: number): Description =>
  fixed("fixedRate", period, (run, { origin }) => untilNextTick(period, run.startedAt - origin, run.endedAt - origin))
