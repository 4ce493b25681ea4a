// In the worker: tells the parent thread how the task is doing, without ever waiting for it.
import type { Outcome } from "../telemetry/metrics.ts"
import type { Run } from "../telemetry/history.ts"
import { continueFromPast, type Past } from "../task/firstRun.ts"
import type { RunInFlight, Task } from "../task/state.ts"
import type { AnyExit } from "../schedule/spec.ts"
import { nextRunAt } from "../task/health.ts"
import { heldUntil } from "../schedule/progress.ts"
import { SharedRuns } from "./sharedRuns.ts"
import { type Stats, processTime, type SharedState } from "./sharedState.ts"
import { errorLine, packExit } from "./pack.ts"
import { type WorkerInit, type ToParent, type Report, REPORTS_IN_FLIGHT } from "./protocol.ts"

const freshSince = (age: number): Partial<Stats> => ({ freshAt: processTime() - age, freshAtWall: Date.now() - age })

/** How long the task may now sleep: until its next run, or until the timeout of the code that computes a delay. */
const longestSleep = ({ computing, dueAt, timeout, timers }: Task): number =>
  computing === undefined ? Math.max(0, dueAt - timers.monotonic()) : (timeout ?? Infinity)

const pastOf = ({ consecutiveFailures, failingSince, lastSuccessAt }: Stats): Past => ({
  consecutiveFailures,
  failingSince: Number.isNaN(failingSince) ? undefined : failingSince,
  lastSuccessAt: Number.isNaN(lastSuccessAt) ? undefined : lastSuccessAt
})

export class Outbox {
  private readonly shared: SharedState
  private readonly history: SharedRuns
  private readonly post: (message: ToParent) => void
  /** A named thread's metrics are kept by its parent, so every run is reported, with or without its result. */
  private readonly named: boolean
  private readonly totals: Record<Outcome, number> = { success: 0, failure: 0, stopped: 0 }
  /** The newest reports for which the port has no room. A port's own queue has no bound. */
  private readonly backlog: Array<Report> = []
  /** The stats as earlier workers have left them. */
  private readonly inherited: Stats
  private stats: Stats
  private reported: number = 0
  private duration: number = 0
  private lateness: number | undefined = undefined

  constructor(init: WorkerInit, shared: SharedState, post: (message: ToParent) => void) {
    this.shared = shared
    this.history = new SharedRuns(init.runsBuffer)
    this.post = post
    this.named = init.name !== undefined
    this.inherited = this.stats = shared.read()
  }

  /** Has the task go on from where earlier workers have left off. It comes before the first run is planned. */
  taskBegins(task: Task): void {
    if (Number.isNaN(this.inherited.freshAt)) return this.publish(freshSince(0))
    continueFromPast(task, pastOf(this.inherited))
  }

  /**
   * The task counts its `lastRunAt` as a success. That does not end a series of failures, but `maxAge` counts from it.
   */
  countsFromLastRun(task: Task): void {
    const { lastSuccessAt, timers } = task
    continueFromPast(task, { ...pastOf(this.inherited), lastSuccessAt })
    this.publish({ lastSuccessAt, ...freshSince(timers.wall() - lastSuccessAt) })
  }

  /** Comes before the run is admitted. */
  runIsNext(task: Task, scheduled: boolean): void {
    const { timers } = task
    this.lateness = scheduled ? Math.max(0, timers.monotonic() - task.dueAt) : undefined
    this.publish({ runsBegun: this.stats.runs + 1, runningSince: timers.wall(), timeoutFrom: processTime() })
  }

  /** Comes just before the run's code, which may block this thread or end it. */
  runBegins(task: Task, run: RunInFlight): void {
    const rerunFor = run.isRerun ? run.scheduledAt : NaN
    this.publish({ ...this.cronStats(task), rerunFor, beganInPause: Number(run.beganInPause) })
    if (task.name !== undefined) this.history.begin(run)
  }

  rerunEnded(scheduledAt: number): void {
    this.post({ _tag: "RerunEnded", scheduledAt, beganInPause: this.stats.beganInPause === 1 })
  }

  runCounted(task: Task, run: Run): void {
    const mends = run.outcome === "success" && task.lastSuccessAt >= run.startedAt
    this.publish({ rerunFor: NaN, ...(mends && freshSince(0)) })
    if (task.name !== undefined) this.history.add(run)
    this.totals[run.outcome]++
    this.duration = Math.max(0, task.timers.monotonic() - (task.run?.beganAt ?? NaN))
  }

  /**
   * Publishes the stats, and then reports a run that has ended. In that order, a new reader of results either sees the
   * run in the stats, or is counted in `readers` in time to get its report.
   */
  update(task: Task): void {
    const { inherited } = this
    const exit = task.runs > this.reported ? task.lastExit : undefined
    this.publish({
      runs: inherited.runs + task.runs,
      failures: inherited.failures + task.failures,
      consecutiveFailures: task.consecutiveFailures,
      failingSince: task.failingSince ?? NaN,
      lastSuccessAt: task.lastSuccessAt,
      nextRunAt: nextRunAt(task) ?? NaN,
      wakesBy: task.mayRunAgain ? processTime() + longestSleep(task) : NaN,
      scheduleIsSilent: Number(task.computing?.late === true),
      ...this.cronStats(task),
      ...(exit !== undefined && { timeoutFrom: processTime() })
    })
    if (exit !== undefined) this.runEnded(task, exit)
  }

  /** Sends from the backlog while fewer than `limit` reports are on their way. */
  sendBacklog(limit: number = REPORTS_IN_FLIGHT): void {
    while (this.shared.get("reportsInFlight") < limit) {
      const report = this.backlog.shift()
      if (report === undefined) return
      this.send(report)
    }
  }

  /** Also tells the parent of the matches that have been missed since the last call, since it keeps the metrics. */
  private cronStats({ progress }: Task): Partial<Stats> {
    const { missed } = progress
    const held = { heldUntil: heldUntil(progress) ?? NaN }
    if (missed === undefined) return held
    if (missed.count > this.stats.missed) this.post({ _tag: "Missed", count: missed.count - this.stats.missed })
    const { count, lastAt, longest, longestAt } = missed
    return { ...held, missed: count, missedAt: lastAt, longestMissed: longest, longestMissedAt: longestAt }
  }

  private publish(changes: Partial<Stats>): void {
    this.shared.write((this.stats = { ...this.stats, ...changes }))
  }

  private runEnded(task: Task, exit: AnyExit): void {
    this.reported = task.runs
    const read = this.shared.get("readers") > 0
    if (!read && !this.named) return
    const report: Report = {
      _tag: "Report",
      run: this.stats.runs,
      totals: { ...this.totals },
      duration: this.duration,
      lateness: this.lateness,
      exit: undefined
    }
    try {
      this.offer(read ? { ...report, exit: packExit(exit) } : report)
    } catch (error) {
      this.offer({ ...report, exit: { uncloneable: errorLine(error) } })
    }
  }

  /** Throws if the report cannot be cloned. One that has to wait is cloned now, since a later run may change it. */
  private offer(report: Report): void {
    this.sendBacklog()
    if (this.backlog.length === 0 && this.shared.get("reportsInFlight") < REPORTS_IN_FLIGHT) return this.send(report)
    if (this.backlog.push(structuredClone(report)) > REPORTS_IN_FLIGHT) this.backlog.shift()
  }

  private send(report: Report): void {
    this.shared.add("reportsInFlight", 1)
    try {
      this.post(report)
    } catch (error) {
      this.shared.add("reportsInFlight", -1)
      throw error
    }
  }
}
