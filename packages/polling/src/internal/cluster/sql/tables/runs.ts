// How runs, and requests for a run at a time, are written in the tables. This is part of the stored format.
import type { Run } from "../../../telemetry/history.ts"
import { toText } from "../text.ts"

const VERSION = 1

/** A run is a JSON array, which begins with the version. A later release may add to its end. */
type Stored = readonly [
  version: number,
  scheduledAt: number,
  startedAt: number,
  duration: number,
  outcome: Run["outcome"],
  trigger: Run["trigger"],
  replica: string,
  error?: string,
  madeUp?: 1
]

const toStored = ({ duration, error, madeUp, outcome, replica = "", scheduledAt, startedAt, trigger }: Run): Stored => {
  const run = [VERSION, scheduledAt, startedAt, duration, outcome, trigger, replica] as const
  return error === undefined ? run : madeUp ? [...run, error, 1] : [...run, error]
}

export const runText = (run: Run): string => toText(toStored(run))

export const runsText = (runs: ReadonlyArray<Run>): string => toText(runs.map(toStored))

/** Nothing for a text that is no JSON, such as one that somebody has edited. */
export const parse = (text: string | null): unknown => {
  try {
    return JSON.parse(text ?? "null") ?? undefined
  } catch {
    return undefined
  }
}

/** Nothing for a run of another version. */
export const toRun = (stored: unknown, key?: string | number): Run | undefined => {
  if (!Array.isArray(stored) || stored[0] !== VERSION) return undefined
  // The cast is safe: this version writes nothing else.
  const [, scheduledAt, startedAt, duration, outcome, trigger, replica, error, madeUp] = stored as unknown as Stored
  const run = {
    scheduledAt,
    startedAt,
    duration,
    outcome,
    trigger,
    replica,
    ...(madeUp === 1 && { madeUp: true as const })
  }
  return { ...run, ...(key !== undefined && { key }), ...(typeof error === "string" && { error }) }
}

export const toRuns = (stored: unknown, key?: string | number): Array<Run> =>
  Array.isArray(stored) ? stored.flatMap((each) => toRun(each, key) ?? []) : []

export const endOf = (run: Run): number => run.startedAt + run.duration

/**
 * A row's `run_for` is a row of reruns, each `[scheduledAt@random_askedAt]`. The random part keeps two for one time apart.
 * Release 0.3.0 writes no `_askedAt`, and takes it for more of the random part.
 */
export interface Rerun {
  readonly text: string
  readonly scheduledAt: number
  /** In microseconds. */
  readonly askedAt: number
}

/** How many of the waiting reruns `Details` lists, and a length of text that holds as many. */
export const [RERUNS_SHOWN, RERUNS_TEXT] = [20, 1200]

/** What every rerun for this time begins with. */
export const rerunPrefix = (scheduledAt: number): string => `[${scheduledAt}@`

export function* rerunsIn(text: string | null): Generator<Rerun, undefined> {
  for (const [whole, scheduledAt, askedAt] of (text ?? "").matchAll(/\[([^@[]+)@[^\W_]+(?:_(\d+))?]/g)) {
    yield { text: whole, scheduledAt: Number(scheduledAt), askedAt: Number(askedAt ?? Infinity) }
  }
}
