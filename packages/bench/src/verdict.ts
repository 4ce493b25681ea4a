// How a figure that varies from round to round is judged against an upper limit.

export interface Spread {
  /** From the medians. */
  readonly middle: number
  /** The least and the greatest that a single round gives. */
  readonly low: number
  readonly high: number
}

export type Outcome = "met" | "level" | "missed"

export const spreadOf = (middle: number, rounds: ReadonlyArray<number>): Spread => ({
  middle,
  low: Math.min(...rounds),
  high: Math.max(...rounds)
})

/**
 * So that no verdict turns on noise, a target is missed only if every round misses it, and is level if some do. The
 * worst of `spreads` decides. A figure that is missing gives NaN, which misses any target.
 */
export const judge = (limit: number, spreads: ReadonlyArray<Spread>): Outcome => {
  if (!spreads.every(({ low }) => low <= limit)) return "missed"
  return spreads.every(({ high }) => high <= limit) ? "met" : "level"
}

export const OUTCOME_CELLS: Record<Outcome, string> = { met: "yes", level: "level", missed: "**no**" }

export const showSpread = ({ high, low, middle }: Spread): string =>
  middle.toFixed(2) + (low.toFixed(2) === high.toFixed(2) ? "" : ` (${low.toFixed(2)}–${high.toFixed(2)})`)
