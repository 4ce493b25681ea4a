// What a row says of its task for an operator: its runs, and when and why it is unhealthy.
import { BAD_ROW } from "../../../group/rows.ts"
import type { Past } from "../../../task/firstRun.ts"
import { factsOf } from "../../../task/health.ts"
import { OVERRUN } from "../../../task/run.ts"
import type { Task } from "../../../task/state.ts"
import { type Facts, healthOf } from "../../../telemetry/health.ts"
import { madeUpBy, mayMakeUp, PROCESS_ENDED, type Run, RUNS_KEPT } from "../../../telemetry/history.ts"
import { endOf, parse, rerunsIn, runsText, runText, toRuns } from "../tables/runs.ts"
import { NO_MATCH, type Notes, type Row, TROUBLE } from "../tables/tables.ts"

/** When the last failures among a name's keys ended, on this replica. Newest first. */
export class LastFailures {
  private readonly ends: Array<number> = []

  /** Gives the time before which no failure is among the name's last. */
  add(run: Run): number {
    this.ends.unshift(endOf(run))
    this.ends.length = Math.min(this.ends.length, RUNS_KEPT)
    return this.ends[RUNS_KEPT - 1] ?? -Infinity
  }
}

/**
 * `recent` is the row's list so far. A task without keys keeps its last runs there. A key keeps those of its failures
 * that may be among its name's last, so that they are stored with its own write, and usually that is one.
 */
export const notesOn = (run: Run, recent: string | null, ofName: LastFailures | undefined): Partial<Notes> => {
  const lastRun = runText(run)
  const failed = run.outcome === "failure"
  // The schedule itself makes a lost run again.
  const mayFollowLostRun = recent?.includes(PROCESS_ENDED) === true
  if (ofName !== undefined && !failed && !mayMakeUp(run) && !mayFollowLostRun) return { lastRun }
  const stored = toRuns(parse(recent))
  const earlier = stored.map((each) => madeUpBy(run, each))
  const failure = earlier.find(({ outcome }) => outcome === "failure")
  const madeUp = failure?.madeUp && { lastFailure: runText(failure) }
  if (ofName !== undefined && !failed) {
    return earlier.some((each, at) => each !== stored[at])
      ? { lastRun, recent: runsText(earlier), ...madeUp }
      : { lastRun }
  }
  const since = ofName?.add(run) ?? -Infinity
  const runs = runsText([run, ...earlier.filter((each) => endOf(each) >= since)].slice(0, RUNS_KEPT))
  return { lastRun, recent: runs, ...(failed ? { lastFailure: lastRun, failedAt: endOf(run) } : madeUp) }
}

/** The run that the last owner began and did not end. The row says only when it began, and what was waiting then. */
export const lostRunOf = (row: Row): (Run & { readonly isRerun: boolean }) | undefined => {
  const { lostBy: replica, match, nextMatch, nextRunAt, runningSince: startedAt } = row
  if (typeof replica !== "string" || startedAt === null) return undefined
  const lost = { startedAt, duration: 0, outcome: "failure", replica, error: PROCESS_ENDED, isRerun: false } as const
  // A timer may ring a moment before the stored time.
  if (nextRunAt !== null && nextRunAt <= startedAt + 1000) {
    const aimedAt = nextMatch === NO_MATCH ? null : nextMatch
    return { ...lost, scheduledAt: aimedAt ?? match ?? nextRunAt, trigger: "schedule" }
  }
  const rerun = rerunsIn(row.runFor).next().value
  return { ...lost, scheduledAt: rerun?.scheduledAt ?? match ?? startedAt, trigger: "request", isRerun: !!rerun }
}

/** How the runs of earlier owners went. A `lost` run is one more failure in a row, unless it was a rerun. */
export const pastOf = (row: Row, lost: ReturnType<typeof lostRunOf>): Past => {
  const { endedAt, failingSince, succeeded } = row
  const lastSuccessAt = row.lastSuccessAt ?? (succeeded === 1 ? (endedAt ?? undefined) : undefined)
  const before = row.failuresInARow ?? Number(endedAt !== null && succeeded !== 1)
  const first = failingSince !== null && failingSince >= (lastSuccessAt ?? 0) ? failingSince : endedAt
  const lostAt = lost?.isRerun === false ? lost.startedAt : undefined
  return {
    consecutiveFailures: before + Number(lostAt !== undefined),
    failingSince: before > 0 ? (first ?? undefined) : lostAt,
    lastSuccessAt,
    since: row.since ?? undefined
  }
}

/** From the time `at` on, the task is unhealthy, unless its row is written again before. */
export interface PendingProblem {
  readonly at: number
  readonly kind: number
  readonly problem: string
}

export const badRow = (error: string): PendingProblem => ({
  at: 0,
  kind: TROUBLE.badRow,
  problem: `${BAD_ROW} ${error}`
})

/** `rowError` says why the key's latest row is not usable. */
export const pendingProblemOf = (
  task: Task,
  runningSince: number | null,
  rowError: string | undefined
): PendingProblem | undefined => {
  if (task.fault === undefined && rowError !== undefined) return badRow(rowError)
  const { age, fault, maxAge = Infinity, scheduleIsSilent, timeout = Infinity } = factsOf(task)
  const hangsAt = runningSince === null ? Infinity : runningSince + timeout + OVERRUN
  const oldAt = age === undefined ? Infinity : task.timers.wall() + maxAge - age
  const at = fault !== undefined || scheduleIsSilent ? 0 : Math.min(hangsAt, oldAt)
  if (at === Infinity) return undefined
  // The facts as they will be then. A pause is left to the row's reader, since it may come while no replica is there.
  const facts: Facts = {
    fault,
    scheduleIsSilent,
    timeout,
    runningFor: at >= hangsAt ? Infinity : 0,
    maxAge,
    age: at >= oldAt ? maxAge : undefined
  }
  const trouble = healthOf(facts)
  return trouble && { at, kind: trouble.stuck ? TROUBLE.stuck : TROUBLE.old, problem: trouble.problem }
}
