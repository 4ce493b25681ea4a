export const median = (values: ReadonlyArray<number>): number => {
  const sorted = values.toSorted((a, b) => a - b)
  return ((sorted[(sorted.length - 1) >> 1] ?? NaN) + (sorted[sorted.length >> 1] ?? NaN)) / 2
}

export const whole = (value: number): string => Math.round(value).toLocaleString("en-US")

/** The median, and the range. */
export const summary = (values: ReadonlyArray<number>, unit: string): string =>
  `${whole(median(values))} ${unit} (${whole(Math.min(...values))} to ${whole(Math.max(...values))})`

export interface Ratio {
  readonly ratio: number
  readonly rounds: ReadonlyArray<number>
}

/** Of the medians, and of the two figures of each round. */
export const ratioOf = (over: ReadonlyArray<number>, under: ReadonlyArray<number>): Ratio => ({
  ratio: median(over) / median(under),
  rounds: over.map((value, round) => value / (under[round] ?? NaN))
})
