import type { Name } from "./contenders.ts"

/** The size to which Node 24 grows half of its young generation under load. Every trial starts with it. */
export const YOUNG_MIB = 64

export interface Scenario {
  readonly tasks: number
  /** Milliseconds between runs. */
  readonly interval: number
  /** Whether a run awaits a promise. Otherwise it is synchronous. */
  readonly awaits?: boolean
  /** Whether the tasks start spread over one interval, or together. */
  readonly spread: boolean
  /** Milliseconds before runs are counted, in which code is compiled and the tasks reach the old generation. */
  readonly warmUp: number
  /** Milliseconds for which runs are counted. */
  readonly window: number
  /** How many times all tasks are made to fall due together. If given, this is measured in place of the cost. */
  readonly bursts?: number
}

export interface Trial extends Scenario {
  readonly name: Name
  /** The file for a CPU profile of what is measured. */
  readonly profile?: string | undefined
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

export interface Burst {
  /** Milliseconds from when all tasks fall due until each has run. */
  readonly burst: number
  /** The longest turn of the event loop in that time, in milliseconds. */
  readonly hold: number
}

export type Field = keyof Sample | keyof Burst

export type Figures = Partial<Sample & Burst>

/** One scenario's samples: for each contender, one per round. */
export interface Result {
  readonly scenario: Scenario
  readonly samples: ReadonlyMap<Name, ReadonlyArray<Figures>>
}

export const quantile = (values: ArrayLike<number>, q: number): number =>
  Float64Array.from(values).sort()[Math.min(values.length - 1, Math.floor(q * values.length))] ?? NaN

export const valuesOf = (result: Result, name: Name, field: Field): Array<number> =>
  (result.samples.get(name) ?? []).map((sample) => sample[field] ?? NaN)

export const median = (result: Result, name: Name, field: Field): number => quantile(valuesOf(result, name, field), 0.5)

export const title = ({ awaits, bursts, interval, spread, tasks }: Scenario): string => {
  const what = `${tasks.toLocaleString("en")} ${awaits ? "asynchronous" : "synchronous"} tasks`
  if (bursts !== undefined) return `${what} that fall due together`
  return `${what} every ${interval.toLocaleString("en")} ms${spread ? ", spread" : ""}`
}

/** Two or three digits: more would be noise. */
export const figure = (value: number): string =>
  Math.abs(value) >= 10 ? Math.round(value).toLocaleString("en") : value.toFixed(1)
