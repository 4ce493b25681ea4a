// In the worker: tells the owner's thread how the task is doing, without ever waiting for it.
import type { Outcome } from "../telemetry/metrics.ts"
import type { Run } from "../telemetry/history.ts"
import { carryOnFrom } from "../task/retime.ts"
import type { RunInFlight, Task } from "../task/state.ts"
import type { AnyExit } from "../schedule/description.ts"
import { nextRunAt } from "../task/health.ts"
import { hasCron } from "../schedule/stepper.ts"
import { SharedRuns } from "./sharedRuns.ts"
import { type Figures, processTime, type SharedState } from "./sharedState.ts"
import { describe, packExit } from "./pack.ts"
import { type Link, type Notice, type Report, REPORTS_KEPT } from "./protocol.ts"

const freshSince = (age: number): Partial<Figures> => ({ freshAt: processTime() - age, freshAtWall: Date.now() - age })

const cronFigures = ({ schedule }: Task): Partial<Figures> =>
  hasCron(schedule) ? { settledUntil: schedule.settledUntil ?? NaN, heldUntil: schedule.heldUntil ?? NaN } : {}

/** What a crash between two runs must not lose. */
const unfinished = ({ dueAt, run, schedule, timers, waitingIn }: Task): Partial<Figures> => {
  if (typeof schedule === "number" || run?.beside !== undefined) return {}
  const retries = run === undefined && schedule.afterFailure === "retry"
  return {
    retryAt: retries ? Math.ceil(timers.wall() + dueAt - timers.monotonic()) : NaN,
    match: retries || waitingIn?.awaited === "event loop" ? (schedule.match ?? NaN) : NaN
  }
}

/** The longest that the task may now rest: until its next run, or until the timeout of the code that computes a delay. */
const restLeft = ({ computing, dueAt, timeout, timers }: Task): number =>
  computing === undefined ? Math.max(0, dueAt - timers.monotonic()) : (timeout ?? Infinity)

export class Outbox {
  private readonly shared: SharedState
  private readonly history: SharedRuns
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
  private duration: number = 0
  private lateness: number | undefined = undefined

  constructor(link: Link, shared: SharedState, post: (notice: Notice) => void) {
    this.shared = shared
    this.history = new SharedRuns(link.runs)
    this.post = post
    this.named = link.name !== undefined
    this.before = this.figures = shared.read()
  }

  /** The `lastRunAt` option of this worker. One that is started again may still have the time that the first had. */
  lastRunAt(given: number): number {
    return this.before.lastSuccessAt > given ? this.before.lastSuccessAt : given
  }

  /** Has the task go on from where earlier workers have left off. It comes before the first run is planned. */
  taskBegins(task: Task): void {
    const { consecutiveFailures, freshAt, lastSuccessAt, settledUntil } = this.before
    if (hasCron(task.schedule) && !Number.isNaN(settledUntil)) task.schedule.settledUntil = settledUntil
    if (Number.isNaN(freshAt)) return this.publish(freshSince(0))
    carryOnFrom(task, { consecutiveFailures, lastSuccessAt: Number.isNaN(lastSuccessAt) ? undefined : lastSuccessAt })
  }

  /** Times the first run by the retry or the backlog that the last worker has left. False if it has left none. */
  resumes(task: Task): boolean {
    const { match, retryAt } = this.before
    const { schedule, timers } = task
    if (typeof schedule === "number" || (Number.isNaN(match) && Number.isNaN(retryAt))) return false
    const [now, wall] = [timers.monotonic(), timers.wall()]
    const dueAt = Number.isNaN(retryAt) ? wall : retryAt
    if (!Number.isNaN(match)) schedule.match = match
    if (!Number.isNaN(retryAt)) schedule.afterFailure = "retry"
    task.ranUntil(now)
    task.sleep(dueAt - wall, now, wall, schedule.match ?? dueAt)
    return true
  }

  /** The task has taken its `lastRunAt` for a good run. That ends no series of failures, but `maxAge` counts from it. */
  countsFromLastRun(task: Task): void {
    const { lastSuccessAt, timers } = task
    carryOnFrom(task, { consecutiveFailures: this.before.consecutiveFailures, lastSuccessAt })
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
    if (typeof task.schedule !== "number") this.publish({ ...cronFigures(task), ...unfinished(task) })
    if (task.name !== undefined) this.history.begin(run)
    if (run.beside !== undefined) this.shared.add("begunFor", 1)
  }

  runRecorded(task: Task, run: Run): void {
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
      lastSuccessAt: task.lastSuccessAt,
      nextRunAt: nextRunAt(task) ?? NaN,
      wakesAt: task.mayRunAgain ? processTime() + restLeft(task) : NaN,
      late: Number(task.computing?.late === true),
      ...cronFigures(task),
      ...(!task.fresh && unfinished(task)),
      ...(exit !== undefined && { runBegan: processTime() }),
      ...(exit?._tag === "Success" && freshSince(0))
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
