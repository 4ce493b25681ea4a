// One task while one replica owns it. It starts the task from its stored times, and sees each next run that is chosen.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { BAD_ROW } from "../group/rows.ts"
import { logNotices } from "../task/failures.ts"
import { ended, isLost, NO_TURN } from "../task/health.ts"
import { scheduleFirstRun } from "../task/nextRun.ts"
import { carryOnFrom, countFrom, type Past } from "../task/retime.ts"
import type { AnyEffect, Host } from "../task/settings.ts"
import { ENDED_ON_FAILURE, GAVE_UP, type Owner, type Task, type Trouble } from "../task/state.ts"
import { tellToStop } from "../task/stop.ts"
import { log } from "../telemetry/logs.ts"
import { type AnyExit, asEffect, delayOf, type Next } from "../schedule/description.ts"
import { hasCron, type Stepper, type TaskSchedule, waitsForMatch } from "../schedule/stepper.ts"
import { type Job, wakeUp } from "./job.ts"
import type { Key } from "./options.ts"
import type { Plan } from "./plan.ts"
import type { LastRun } from "./record.ts"
import { carryOn, dueAtWall, type Origin, payOwedMatch, restOfInitialDelay, type StoredTimes } from "./storedTimes.ts"

/** How long a hand-over waits for a slow schedule. Then the last delay is used again. */
const LAST_STEP_WITHIN = 1000

/** What a task starts from. Without stored times it is new. */
export interface Start {
  readonly key: Key | undefined
  readonly effect: AnyEffect
  readonly times: StoredTimes | "overdue" | undefined
  readonly origin: Origin
  readonly past: Past | undefined
  /** False if the task replaces one that listened until now, so that no push can have been missed. */
  readonly moved: boolean
  /** Comes before any run. */
  readonly steer?: (task: Task) => void
}

/** The next run. `lastRun` is the one before it, unless that has been noted already. */
export interface Chosen extends Required<Omit<StoredTimes, "lastRun">> {
  readonly lastRun: LastRun | undefined
}

/** Each set-up has a subclass, which keeps the times in its own store. */
export abstract class OwnedTask implements Owner, Host {
  readonly job: Job
  readonly plan: Plan
  task: Task | undefined = undefined
  /** The task has ended, and the time of its next run has been noted. */
  protected over: boolean = false
  /** The task has been given its first time, and may run. */
  protected timed: boolean = false
  /** The task drops its own as it ends. */
  private schedule: TaskSchedule = Infinity
  /** How the last run that the schedule counts from has ended, until that is noted. One of `runFor` is not such a run. */
  private unnoted: AnyExit | undefined = undefined
  private notedDueAt: number = NaN
  private lastDelay: number = Infinity

  constructor(job: Job, plan: Plan) {
    this.job = job
    this.plan = plan
  }

  protected abstract nextRunChosen(chosen: Chosen): void
  /** Comes once, when `over` is set. */
  protected abstract finished(): void
  /** Runs work that the hand-over must wait for. */
  protected abstract fork(work: Effect.Effect<void>): void
  /** True once the task is to be given up. */
  protected abstract get leaving(): boolean

  get groupContext(): Context.Context<never> | undefined {
    return this.job.keyed ? this.job.context : undefined
  }

  get open(): boolean {
    return this.job.open
  }

  troubleOf(task: Task): Trouble | undefined {
    if (this.job.limit?.starves(task, isLost)) return NO_TURN
    return this.job.rows?.faults.get(task.key) && { problem: BAD_ROW, stuck: false }
  }

  protected start(from: Start): Effect.Effect<void> {
    const attach = (task: Task): void => {
      this.task = task
      this.schedule = task.schedule
      if (this.leaving) tellToStop([task])
    }
    const started = Effect.map(this.job.start(from.key, from.effect, this.plan, this, attach), (task) => {
      if (task.stopping) return
      task.guard(() => this.giveFirstTime(task, from))
      from.steer?.(task)
      this.timed = true
      task.wake()
    })
    // The schedule was set up once when the layer was built, but the user's code in it may fail this time.
    return Effect.catchDefect(started, (defect) =>
      Effect.sync(() => {
        log(this.job.context, Effect.logError("Polling could not start a task", Cause.die(defect)))
        if (this.task !== undefined) return
        this.job.problem ??= ended("its schedule could not be set up")
        this.finish()
      })
    )
  }

  private giveFirstTime(task: Task, { moved, origin, past, times }: Start): void {
    const { estimates, initialDelay, lastRunAt, wakes } = this.plan
    if (past !== undefined) carryOnFrom(task, past)
    if (times === "overdue") return scheduleFirstRun(task, 0)
    // A cron that has been given its match, or has been changed, does not go back to `lastRunAt`.
    const aimed = waitsForMatch(task.schedule) && (origin === "other schedule" || typeof times?.nextMatch === "number")
    if (times?.lastRun) this.lastDelay = carryOn(task, times.lastRun, times, origin, estimates)
    else if (lastRunAt !== undefined && !aimed) countFrom(task, lastRunAt)
    else scheduleFirstRun(task, restOfInitialDelay(initialDelay, task, times, estimates))
    const owes = times !== undefined && payOwedMatch(task, times, origin, estimates)
    if (owes) this.schedule = task.schedule
    if (!times?.lastRun) return

    // The stored time stands, unless it was another schedule's.
    const changed = origin === "unknown" && hasCron(task.schedule) && !task.due && dueAtWall(task) !== times.nextRunAt
    if (origin === "other schedule" || changed) this.noteNextRun(task)
    else this.notedDueAt = task.dueAt
    // A push may have come while nobody was listening.
    if (wakes && moved) wakeUp(task)
  }

  runCounted(exit: AnyExit): void {
    const { beside, scheduledAt } = this.task?.run ?? {}
    const isRetry = typeof beside === "object" && beside.matchToRetry === scheduledAt && exit._tag === "Success"
    if (beside === undefined || isRetry) this.unnoted = exit
  }

  admit(task: Task): boolean {
    if (!this.timed) return false
    // The schedule took a while, and the next run was due by the time it had answered.
    if (this.unnoted !== undefined) this.noteNextRun(task)
    return this.job.limit?.take(task) ?? true
  }

  release(task: Task): void {
    const changed = this.unnoted !== undefined || task.dueAt !== this.notedDueAt
    if (this.timed && changed && task.computing === undefined && !task.stopping) this.noteNextRun(task)
    this.job.limit?.giveBack(task)
  }

  /**
   * The loop takes no step after a run that ends while it stops, and a stop interrupts a step. This takes that step,
   * or the next owner would repeat the run. A run that was cut short gets none: it is meant to be repeated.
   */
  ended(task: Task): void {
    const { schedule, unnoted } = this
    this.job.ended(task)
    if (unnoted === undefined || (unnoted._tag === "Failure" && Cause.hasInterrupts(unnoted.cause)))
      return this.finish()
    const lastRun = lastRunOf(task, unnoted)
    if (task.outcome !== undefined) return this.finishAfter(lastRun, Infinity)
    if (typeof schedule === "number") return this.finishAfter(lastRun, schedule)
    this.fork(this.lastStep(task, schedule, unnoted, lastRun))
  }

  private noteNextRun(task: Task): void {
    const stepper = typeof task.schedule === "number" ? undefined : task.schedule
    const dueAt = task.outcome === undefined ? dueAtWall(task) : Infinity
    const lastRun = this.unnoted && lastRunOf(task, this.unnoted)
    if (lastRun !== undefined) this.lastDelay = dueAt - lastRun.endedAt
    this.notedDueAt = task.dueAt
    this.choose(dueAt, lastRun, stepper, stepper?.appointment?.match)
  }

  private choose(dueAt: number, lastRun: LastRun | undefined, stepper?: Stepper, nextMatch?: number): void {
    const match = nextMatch === undefined ? stepper?.match : stepper?.matchToRetry
    const nextRunAt = Number.isFinite(dueAt) ? dueAt : null
    this.unnoted = undefined
    this.nextRunChosen({ nextRunAt, lastRun, match: match ?? null, nextMatch: nextMatch ?? null })
  }

  private lastStep(task: Task, stepper: Stepper, exit: AnyExit, lastRun: LastRun): Effect.Effect<void> {
    const { endedAt, ownFailures: failuresInARow, startedAt } = task
    const run = { exit, startedAt, endedAt, endedAtWall: lastRun.endedAt, failuresInARow }
    if (Number.isNaN(stepper.origin)) stepper.origin = startedAt
    stepper.appointment = stepper.afterFailure = undefined
    // The cast is safe: this is the context in which the schedule was set up.
    const step = asEffect(() => stepper.step(run, stepper)) as Effect.Effect<Next, unknown>
    return step.pipe(
      Effect.timeoutOrElse({ duration: LAST_STEP_WITHIN, orElse: () => Effect.succeed(this.lastDelay) }),
      Effect.catchCause((cause) => Effect.as(logEnd("its schedule failed", cause), "failed" as const)),
      Effect.tap((answer) =>
        answer === "end" && exit._tag === "Failure"
          ? logEnd(stepper.afterFailure === "given up" ? GAVE_UP : ENDED_ON_FAILURE, exit.cause)
          : Effect.void
      ),
      Effect.map((answer) => {
        const next = stepper.owed ?? answer
        logNotices(task, stepper, stepper.context)
        if (typeof next === "object") this.choose(next.at, lastRun, stepper, next.match)
        else if (next === "end" || next === "failed") this.choose(Infinity, lastRun)
        // The loop, too, keeps the last good delay in place of a bad one.
        else
          this.choose(
            lastRun.endedAt + (next === "at once" || next >= 0 ? delayOf(next, run) : this.lastDelay),
            lastRun,
            stepper
          )
        this.finish()
      }),
      Effect.setContext(task.withKey(stepper.context))
    )
  }

  private finishAfter(lastRun: LastRun, delay: number): void {
    this.choose(lastRun.endedAt + delay, lastRun)
    this.finish()
  }

  protected finish(): void {
    this.over = true
    this.schedule = Infinity
    this.finished()
  }
}

const logEnd = (fault: string, cause: Cause.Cause<unknown>): Effect.Effect<void> =>
  Effect.logError(`Polling ended because ${fault}`, cause)

const lastRunOf = ({ endedAt, timers }: Task, exit: AnyExit): LastRun => ({
  endedAt: timers.wall() - timers.since(endedAt),
  succeeded: exit._tag === "Success"
})
