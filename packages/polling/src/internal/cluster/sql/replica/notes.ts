// What a row says of its task for an operator: its runs, and when and why it is unhealthy.
import { BAD_ROW } from "../../../group/rows.ts"
import { ended, NO_NEXT_RUN, overdue, tooOld } from "../../../task/health.ts"
import { OVERRUN } from "../../../task/run.ts"
import type { Task } from "../../../task/state.ts"
import { type Run, RUNS_KEPT } from "../../../telemetry/history.ts"
import { endOf, parse, runsText, runText, toRuns } from "../tables/runs.ts"
import { type Notes, TROUBLE } from "../tables/tables.ts"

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
  if (ofName !== undefined && !failed) return { lastRun }
  const since = ofName?.add(run) ?? -Infinity
  const earlier = toRuns(parse(recent)).filter((each) => endOf(each) >= since)
  const runs = runsText([run, ...earlier].slice(0, RUNS_KEPT))
  return failed ? { lastRun, recent: runs, lastFailure: lastRun, failedAt: endOf(run) } : { lastRun, recent: runs }
}

/** From the time `at` on, the task is unhealthy, unless its row is written again before. */
export interface Outlook {
  readonly at: number
  readonly kind: number
  readonly problem: string
}

export const badRow = (error: string): Outlook => ({ at: 0, kind: TROUBLE.badRow, problem: `${BAD_ROW} ${error}` })

/** `rowError` says why the key's latest row is not usable. */
export const outlookOf = (
  task: Task,
  runningSince: number | null,
  rowError: string | undefined
): Outlook | undefined => {
  if (task.fault !== undefined) return { at: 0, kind: TROUBLE.stuck, problem: ended(task.fault) }
  if (rowError !== undefined) return badRow(rowError)
  if (task.computing?.late) return { at: 0, kind: TROUBLE.old, problem: NO_NEXT_RUN }
  const { age, timeout = Infinity } = task
  const hangsAt = runningSince === null ? Infinity : runningSince + timeout + OVERRUN
  const oldAt = age === undefined ? Infinity : task.timers.wall() + age.max - age.current
  if (age !== undefined && oldAt < hangsAt) return { at: oldAt, kind: TROUBLE.old, problem: tooOld(age.max) }
  return hangsAt === Infinity ? undefined : { at: hangsAt, kind: TROUBLE.stuck, problem: overdue(timeout) }
}
