import type { Name } from "./contenders.ts"

export interface Scenario {
  readonly tasks: number
  /** Milliseconds between runs. */
  readonly interval: number
  /** Whether the tasks start spread over one interval, or together. */
  readonly spread: boolean
  /** Milliseconds before runs are counted, in which code is compiled and the heap grows to its size. */
  readonly warmUp: number
  /** Milliseconds for which runs are counted. */
  readonly window: number
}

export interface Trial extends Scenario {
  readonly name: Name
}

export interface Sample {
  /** Microseconds, of all the process's threads. */
  readonly cpuPerRun: number
  /** Bytes. */
  readonly heapPerTask: number
  /** Percent of the runs that a perfect timer would have made. */
  readonly runsDone: number
  /** Milliseconds by which the time between two runs exceeded the interval. */
  readonly lateP50: number
  readonly lateP99: number
  /** Microseconds. */
  readonly startOne: number
  readonly stopOneP50: number
  readonly stopOneP99: number
  /** Milliseconds, scaled to the full count of tasks. */
  readonly stopAll: number
}

/** One scenario's samples: for each contender, one per round. */
export interface Result {
  readonly scenario: Scenario
  readonly samples: ReadonlyMap<Name, ReadonlyArray<Sample>>
}

export const quantile = (values: ArrayLike<number>, q: number): number =>
  Float64Array.from(values).sort()[Math.min(values.length - 1, Math.floor(q * values.length))] ?? NaN

export const valuesOf = (result: Result, name: Name, field: keyof Sample): Array<number> =>
  (result.samples.get(name) ?? []).map((sample) => sample[field])

export const median = (result: Result, name: Name, field: keyof Sample): number =>
  quantile(valuesOf(result, name, field), 0.5)

export const title = ({ interval, spread, tasks }: Scenario): string =>
  `${tasks.toLocaleString("en")} tasks every ${interval.toLocaleString("en")} ms, ${spread ? "spread" : "together"}`

/** Two or three digits: more would be noise. */
export const figure = (value: number): string =>
  Math.abs(value) >= 10 ? Math.round(value).toLocaleString("en") : value.toFixed(1)
