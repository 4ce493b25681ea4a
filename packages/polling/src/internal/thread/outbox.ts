// In the worker: tells the owner's thread how the task is doing, without ever waiting for it.
import type { Outcome } from "../telemetry/metrics.ts"
import type { Task } from "../task/state.ts"
import type { AnyExit } from "../time/description.ts"
import { nextRunAt } from "../task/health.ts"
import { hasCron } from "../time/stepper.ts"
import { type Figures, processTime, type SharedState } from "./sharedState.ts"
import { describe, packExit } from "./pack.ts"
import { type Notice, type Report, REPORTS_KEPT } from "./protocol.ts"

const fresh = (): Partial<Figures> => ({ freshAt: processTime(), freshAtWall: Date.now() })

export class Outbox {
  private readonly shared: SharedState
  private readonly post: (notice: Notice) => void
  /** A named thread's metrics are kept by its owner, so every run is reported, with or without its result. */
  private readonly named: boolean
  private readonly totals: Record<Outcome, number> = { success: 0, failure: 0, stopped: 0 }
  /** The newest reports for which the port has no room. A port's own queue has no bound. */
  private readonly backlog: Array<Report> = []
  /** What earlier workers have left. */
  private readonly before: Figures
  private figures: Figures
  private reported: number = 0
  private lateness: number | undefined = undefined

  constructor(shared: SharedState, post: (notice: Notice) => void, named: boolean) {
    this.shared = shared
    this.post = post
    this.named = named
    this.before = this.figures = shared.read()
  }

  /** Comes before the first run is planned. */
  taskBegins(task: Task): void {
    const { freshAt, settledUntil } = this.before
    if (hasCron(task.schedule) && !Number.isNaN(settledUntil)) task.schedule.settledUntil = settledUntil
    if (Number.isNaN(freshAt)) this.publish(fresh())
  }

  /** Comes just before the run, which may block this thread or end it. */
  runBegins(task: Task): void {
    const { due, schedule, timers } = task
    this.lateness = due ? Math.max(0, timers.monotonic() - task.dueAt) : undefined
    const match = due && hasCron(schedule) ? schedule.appointment?.match : undefined
    const settledUntil = match ?? this.settledUntil(task)
    this.publish({ begun: this.figures.runs + 1, runningSince: timers.wall(), runBegan: processTime(), settledUntil })
  }

  /** The figures come first: a reader that has not seen this run in them is then seen here. */
  update(task: Task): void {
    const { before } = this
    const exit = task.runs > this.reported ? task.lastExit : undefined
    const succeeded = !Number.isNaN(task.lastSuccessAt)
    this.publish({
      runs: before.runs + task.runs,
      failures: before.failures + task.failures,
      consecutiveFailures: (succeeded ? 0 : before.consecutiveFailures) + task.consecutiveFailures,
      lastSuccessAt: succeeded ? task.lastSuccessAt : before.lastSuccessAt,
      nextRunAt: nextRunAt(task) ?? NaN,
      settledUntil: this.settledUntil(task),
      ...(exit !== undefined && { runBegan: NaN }),
      ...(exit?._tag === "Success" && fresh())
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

  private publish(changes: Partial<Figures>): void {
    this.shared.write((this.figures = { ...this.figures, ...changes }))
  }

  private settledUntil({ schedule }: Task): number {
    return (hasCron(schedule) ? schedule.settledUntil : undefined) ?? NaN
  }

  private runEnded(task: Task, exit: AnyExit): void {
    this.reported = task.runs
    this.totals[exit._tag === "Success" ? "success" : task.failures > this.totals.failure ? "failure" : "stopped"]++
    const read = this.shared.get("readers") > 0
    if (!read && !this.named) return
    const report: Report = {
      _tag: "Report",
      run: this.figures.runs,
      totals: { ...this.totals },
      duration: Math.max(0, task.timers.monotonic() - task.startedAt),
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
