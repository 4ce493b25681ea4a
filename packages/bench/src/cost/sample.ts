import type { Name as Poller } from "./contenders.ts"
import type { OperationName } from "./scaling/operations.ts"

/** A contender that polls, or one of a scenario that `measures` something else. */
export type Name =
  | Poller
  | ("croner" | "Cadence.cron")
  | ("reconcile" | "reconcileBy")
  | "PollingAdmin"
  | "the whole root import"
  | ("a shared name" | "a name of its own" | "its series alone")
  | OperationName

/** The scaling scenario takes each operation at its size, and at this many times that. */
export const GROWTH = 10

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
  /** The script that measures something other than runs. Of the fields above it reads only `tasks`. */
  readonly measures?: "crons" | "reconcile" | "page" | "names" | "bundle" | "scaling"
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

export interface Calls {
  /** Microseconds of all the process's threads, to start one task. */
  readonly startCpu: number
  /** Milliseconds of all the process's threads, for one call with all the rows. */
  readonly reconcileCpu: number
  /** Likewise for the costliest request to the page, and for `PollingRegistry.report`. */
  readonly pageCpu: number
  readonly reportCpu: number
  /** Likewise for an operation at its size, and at `GROWTH` times that. */
  readonly smallCpu: number
  readonly largeCpu: number
}

/** In units of 1,000 bytes. */
export interface Bundle {
  readonly minified: number
  readonly gzipped: number
}

export type Figures = Partial<Sample & Burst & Calls & Bundle>

export type Field = keyof Figures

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

/** The script in this folder that takes a scenario's figures. */
export const scriptOf = ({ bursts, measures }: Scenario): "measure" | "burst" | NonNullable<Scenario["measures"]> =>
  measures ?? (bursts === undefined ? "measure" : "burst")

export const title = ({ awaits, bursts, interval, measures, spread, tasks }: Scenario): string => {
  if (measures === "crons") return `${tasks.toLocaleString("en")} different crons in four zones`
  if (measures === "page") return `The page of a group with ${tasks.toLocaleString("en")} keys`
  if (measures === "reconcile") return `${tasks.toLocaleString("en")} rows, of which one has changed`
  if (measures === "names") return `${tasks.toLocaleString("en")} named tasks`
  if (measures === "bundle") return "The bundle of a program with one task"
  if (measures === "scaling") return `Operations at N and at ${GROWTH} N`
  const what = `${tasks.toLocaleString("en")} ${awaits ? "asynchronous" : "synchronous"} tasks`
  if (bursts !== undefined) return `${what} that fall due together`
  return `${what} every ${interval.toLocaleString("en")} ms${spread ? ", spread" : ""}`
}

/** Two or three digits: more would be noise. */
export const figure = (value: number): string =>
  Math.abs(value) >= 10 ? Math.round(value).toLocaleString("en") : value.toFixed(1)
