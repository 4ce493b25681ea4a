// Merges the details of tasks that share a name into one: their totals, and their worst state.
import { type Run, RUNS_KEPT } from "./history.ts"
import { type Details, toDetails } from "./registry.ts"
import { hasKeys, displayStateOf, DISPLAY_STATES } from "./displayState.ts"

type Maybe = number | undefined

const combining =
  (combine: (a: number, b: number) => number) =>
  <A>(all: ReadonlyArray<A>, of: (each: A) => Maybe): Maybe =>
    all.reduce<Maybe>((result, each) => {
      const value = of(each)
      return result === undefined || value === undefined ? (result ?? value) : combine(result, value)
    }, undefined)

const [sum, least, most] = [combining((a, b) => a + b), combining(Math.min), combining(Math.max)]

/** The newest `count` runs. It sorts in small batches, so the cost stays linear. */
const newest = (runs: ReadonlyArray<Run | undefined>, count: number): Array<Run> => {
  let kept: Array<Run> = []
  const trim = (): Array<Run> => (kept = kept.toSorted((a, b) => b.startedAt - a.startedAt).slice(0, count))
  for (const run of runs) if (run !== undefined && kept.push(run) > count + RUNS_KEPT) trim()
  return trim()
}

/** The missed matches and the reruns of several tasks. */
export const missedAndRerunsOf = (
  all: ReadonlyArray<Pick<Details, "missed" | "reruns">>
): Pick<Details, "missed" | "reruns"> => {
  const [missed, reruns] = [all.flatMap((each) => each.missed ?? []), all.flatMap((each) => each.reruns ?? [])]
  const count = (each: ReadonlyArray<{ readonly count: number }>): number => sum(each, (one) => one.count) ?? 0
  return {
    ...(missed.length > 0 && { missed: { count: count(missed), lastAt: most(missed, (one) => one.lastAt) ?? 0 } }),
    ...(reruns.length > 0 && {
      reruns: { count: count(reruns), next: reruns.flatMap((one) => one.next).slice(0, RUNS_KEPT) }
    })
  }
}

/** Lower is worse. A paused task comes last, so that it does not make the others look paused. */
const rank = (details: Details): number => {
  const state = displayStateOf(details)
  return state === "paused" ? DISPLAY_STATES.length : DISPLAY_STATES.indexOf(state)
}

/** Gives `undefined` for an empty list, and a single task unchanged. */
export const mergeDetails = (given: ReadonlyArray<Details | undefined>): Details | undefined => {
  const all = given.filter((details) => details !== undefined)
  if (all.length <= 1) return all[0]
  const worst = all.reduce((a, b) => (rank(b) < rank(a) ? b : a))
  const paused = all.every((each) => each.paused)
  const active = paused ? all : all.filter((each) => !each.paused)
  const lastOf = (of: (each: Details) => Run | undefined): Run | undefined => newest(all.map(of), 1)[0]
  return toDetails({
    ...worst,
    ...missedAndRerunsOf(all),
    schedule: all.every(({ schedule }) => schedule === worst.schedule) ? worst.schedule : "each has its own",
    paused,
    size: sum(all, (each) => (hasKeys(each) ? each.size : 1)),
    runs: sum(all, (each) => each.runs),
    failures: sum(all, (each) => each.failures),
    unhealthy: sum(all, (each) => each.unhealthy),
    unhealthyKeys: worst.unhealthyKeys ?? all.find(hasKeys)?.unhealthyKeys,
    failing: sum(all, (each) => each.failing),
    pausedKeys: sum(all, (each) => each.pausedKeys),
    consecutiveFailures: most(active, (each) => each.consecutiveFailures),
    failingSince: least(active, (each) => each.failingSince),
    lastSuccessAt: most(all, (each) => each.lastSuccessAt),
    nextRunAt: least(all, (each) => each.nextRunAt),
    runningSince: least(all, (each) => each.runningSince),
    lastRun: lastOf((each) => each.lastRun),
    lastFailure: worst.failingSince === undefined ? lastOf((each) => each.lastFailure) : worst.lastFailure,
    recent: newest(
      all.flatMap((each) => each.recent),
      RUNS_KEPT
    )
  })
}
