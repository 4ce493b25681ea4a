export const median = (values: ReadonlyArray<number>): number => {
  const sorted = values.toSorted((a, b) => a - b)
  return ((sorted[(sorted.length - 1) >> 1] ?? NaN) + (sorted[sorted.length >> 1] ?? NaN)) / 2
}

export const whole = (value: number): string => Math.round(value).toLocaleString("en-US")

/** The median, and the range. */
export const summary = (values: ReadonlyArray<number>, unit: string): string =>
  `${whole(median(values))} ${unit} (${whole(Math.min(...values))} to ${whole(Math.max(...values))})`
