// In the worker: tells the parent thread how the task is doing, without ever waiting for it.
import type { Outcome } from "../telemetry/metrics.ts"
import type { Run } from "../telemetry/history.ts"
import { continueFromPast, type Past } from "../task/firstRun.ts"
import type { RunInFlight, Task } from "../task/state.ts"
import type { AnyExit } from "../schedule/spec.ts"
import { nextRunAt } from "../task/health.ts"
import { heldUntil } from "../schedule/progress.ts"
import { SharedRuns } from "./sharedRuns.ts"
import { type Figures, processTime, type SharedState } from "./sharedState.ts"
import { describe, packExit } from "./pack.ts"
import { type WorkerInit, type Notice, type Report, REPORTS_KEPT } from "./protocol.ts"

const freshSince = (age: number): Partial<Figures> => ({ freshAt: processTime() - age, freshAtWall: Date.now() - age })

/** The longest that the task may now rest: until its next run, or until the timeout of the code that computes a delay. */
const restLeft = ({ computing, dueAt, timeout, timers }: Task): number =>
  computing === undefined ? Math.max(0, dueAt - timers.monotonic()) : (timeout ?? Infinity)

const pastOf = ({ consecutiveFailures, failingSince, lastSuccessAt }: Figures): Past => ({
  consecutiveFailures,
  failingSince: Number.isNaN(failingSince) ? undefined : failingSince,
  lastSuccessAt: Number.isNaN(lastSuccessAt) ? undefined : lastSuccessAt
})

export class Outbox {
  private readonly shared: SharedState
  private readonly history: SharedRuns
  private readonly post: (notice: Notice) => void
  /** A named thread's metrics are kept by its parent, so every run is reported, with or without its result. */
  private readonly named: boolean
  private readonly totals: Record<Outcome, number> = { success: 0, failure: 0, stopped: 0 }
  /** The newest reports for which the port has no room. A port's own queue has no bound. */
  private readonly backlog: Array<Report> = []
  /** What earlier workers have left. */
  private readonly before: Figures
  private figures: Figures
  private reported: number = 0
  private duration: number = 0
  private lateness: number | undefined = undefined

  constructor(init: WorkerInit, shared: SharedState, post: (notice: Notice) => void) {
    this.shared = shared
    this.history = new SharedRuns(init.runs)
    this.post = post
    this.named = init.name !== undefined
    this.before = this.figures = shared.read()
  }

  /** Has the task go on from where earlier workers have left off. It comes before the first run is planned. */
  taskBegins(task: Task): void {
    if (Number.isNaN(this.before.freshAt)) return this.publish(freshSince(0))
    continueFromPast(task, pastOf(this.before))
  }

  /** The task has taken its `lastRunAt` for a good run. That ends no series of failures, but `maxAge` counts from it. */
  countsFromLastRun(task: Task): void {
    const { lastSuccessAt, timers } = task
    continueFromPast(task, { ...pastOf(this.before), lastSuccessAt })
    this.publish({ lastSuccessAt, ...freshSince(timers.wall() - lastSuccessAt) })
  }

  /** Comes before the run is admitted. */
  runIsNext(task: Task, scheduled: boolean): void {
    const { timers } = task
    this.lateness = scheduled ? Math.max(0, timers.monotonic() - task.dueAt) : undefined
    this.publish({ begun: this.figures.runs + 1, runningSince: timers.wall(), runBegan: processTime() })
  }

  /** Comes just before the run's code, which may block this thread or end it. */
  runBegins(task: Task, run: RunInFlight): void {
    this.publish({ ...this.cronFigures(task), rerunFor: run.isRerun ? run.scheduledAt : NaN })
    if (task.name !== undefined) this.history.begin(run)
  }

  runCounted(task: Task, run: Run): void {
    const mends = run.outcome === "success" && task.lastSuccessAt >= run.startedAt
    this.publish({ rerunFor: NaN, ...(mends && freshSince(0)) })
    if (task.name !== undefined) this.history.add(run)
    this.totals[run.outcome]++
    this.duration = Math.max(0, task.timers.monotonic() - (task.run?.beganAt ?? NaN))
  }

  /** The figures come first: a reader that has not seen this run in them is then seen here. */
  update(task: Task): void {
    const { before } = this
    const exit = task.runs > this.reported ? task.lastExit : undefined
    this.publish({
      runs: before.runs + task.runs,
      failures: before.failures + task.failures,
      consecutiveFailures: task.consecutiveFailures,
      failingSince: task.failingSince ?? NaN,
      lastSuccessAt: task.lastSuccessAt,
      nextRunAt: nextRunAt(task) ?? NaN,
      wakesAt: task.mayRunAgain ? processTime() + restLeft(task) : NaN,
      late: Number(task.computing?.late === true),
      ...this.cronFigures(task),
      ...(exit !== undefined && { runBegan: processTime() })
    })
    if (exit !== undefined) this.runEnded(task, exit)
  }

  /** Sends from the backlog while fewer than `limit` reports are on their way. */
  flush(limit: number = REPORTS_KEPT): void {
    while (this.shared.get("unread") < limit) {
      const report = this.backlog.shift()
      if (report === undefined) return
      this.send(report)
    }
  }

  /** Also tells the parent of the matches that have been missed since the last call, since it keeps the metrics. */
  private cronFigures({ progress }: Task): Partial<Figures> {
    const { missed } = progress
    const held = { heldUntil: heldUntil(progress) ?? NaN }
    if (missed === undefined) return held
    if (missed.count > this.figures.missed) this.post({ _tag: "Missed", count: missed.count - this.figures.missed })
    const { count, lastAt, longest, longestAt } = missed
    return { ...held, missed: count, missedAt: lastAt, longestMissed: longest, longestMissedAt: longestAt }
  }

  private publish(changes: Partial<Figures>): void {
    this.shared.write((this.figures = { ...this.figures, ...changes }))
  }

  private runEnded(task: Task, exit: AnyExit): void {
    this.reported = task.runs
    const read = this.shared.get("readers") > 0
    if (!read && !this.named) return
    const report: Report = {
      _tag: "Report",
      run: this.figures.runs,
      totals: { ...this.totals },
      duration: this.duration,
      lateness: this.lateness,
      exit: undefined
    }
    try {
      this.offer(read ? { ...report, exit: packExit(exit) } : report)
    } catch (error) {
      this.offer({ ...report, exit: { uncloneable: describe(error) } })
    }
  }

  /** Throws if the report cannot be cloned. One that has to wait is cloned now, since a later run may change it. */
  private offer(report: Report): void {
    this.flush()
    if (this.backlog.length === 0 && this.shared.get("unread") < REPORTS_KEPT) return this.send(report)
    if (this.backlog.push(structuredClone(report)) > REPORTS_KEPT) this.backlog.shift()
  }

  private send(report: Report): void {
    this.shared.add("unread", 1)
    try {
      this.post(report)
    } catch (error) {
      this.shared.add("unread", -1)
      throw error
    }
  }
}
