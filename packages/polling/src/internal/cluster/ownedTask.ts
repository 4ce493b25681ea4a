// One task while one replica owns it. It starts the task from its stored times, and sees each next run that is chosen.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { scheduleFirstRun } from "../task/nextRun.ts"
import type { AnyEffect } from "../task/settings.ts"
import type { Owner, Task } from "../task/state.ts"
import { tellToStop } from "../task/stop.ts"
import { log } from "../telemetry/logs.ts"
import { asEffect, delayOf, type Next } from "../time/description.ts"
import type { Stepper, TaskSchedule } from "../time/stepper.ts"
import { type Job, wakeUp } from "./job.ts"
import type { Key } from "./options.ts"
import { carryOn, dueAtWall, type Origin, type StoredTimes, restOfInitialDelay } from "./storedTimes.ts"
import type { LastRun } from "./record.ts"

/** How long a hand-over waits for a slow schedule. Then the last delay is used again. */
const LAST_STEP_WITHIN = 1000

/** Each set-up has a subclass, which keeps the times in its own store. */
export abstract class OwnedTask implements Owner {
  readonly job: Job
  task: Task | undefined = undefined
  /** The task has ended, and the time of its next run has been noted. */
  protected over: boolean = false
  /** The task has been given its first time, and may run. */
  protected timed: boolean = false
  /** The task drops its own as it ends. */
  private schedule: TaskSchedule = Infinity
  /** The runs, and the due time, that were last noted. */
  private notedRuns: number = 0
  private notedDueAt: number = NaN
  private lastDelay: number = Infinity

  constructor(job: Job) {
    this.job = job
  }

  /** `lastRun` is the run before it, unless that has been noted already. */
  protected abstract nextRunChosen(nextRunAt: number | null, lastRun: LastRun | undefined, match: number | null): void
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

  /** Without stored times the task is new. `steer` comes before any run. */
  protected start(
    key: Key | undefined,
    effect: AnyEffect,
    times: StoredTimes | "overdue" | undefined,
    origin: Origin,
    steer?: (task: Task) => void
  ): Effect.Effect<void> {
    const { estimates, initialDelay, wakeOn } = this.job
    const attach = (task: Task): void => {
      this.task = task
      this.schedule = task.schedule
      if (this.leaving) tellToStop([task])
    }
    const started = Effect.map(this.job.start(key, effect, this, attach), (task) => {
      if (task.stopping) return
      task.guard(() => {
        if (times === "overdue") return scheduleFirstRun(task, 0)
        if (!times?.lastRun) return scheduleFirstRun(task, restOfInitialDelay(initialDelay, task, times, estimates))
        this.lastDelay = carryOn(task, times.lastRun, times, origin, estimates)
        // The stored time stands, unless it was another schedule's.
        if (origin !== "other schedule") this.notedDueAt = task.dueAt
        else this.noteNextRun(task)
        // A push may have come while nobody was listening.
        if (wakeOn !== undefined && times.lastRun.succeeded) wakeUp(task)
      })
      steer?.(task)
      this.timed = true
      task.wake()
    })
    // The schedule was set up once when the layer was built, but the user's code in it may fail this time.
    return Effect.catchDefect(started, (defect) =>
      Effect.sync(() => {
        log(this.job.context, Effect.logError("Polling could not start a task", Cause.die(defect)))
        if (this.task === undefined) this.finish()
      })
    )
  }

  admit(task: Task): boolean {
    if (!this.timed) return false
    // The schedule took a while, and the next run was due by the time it had answered.
    if (task.runs !== this.notedRuns) this.noteNextRun(task)
    return this.job.limit?.take(task) ?? true
  }

  release(task: Task): void {
    const changed = task.runs !== this.notedRuns || task.dueAt !== this.notedDueAt
    if (this.timed && changed && task.computing === undefined && !task.stopping) this.noteNextRun(task)
    this.job.limit?.giveBack(task)
  }

  /**
   * The loop takes no step after a run that ends while it stops, and a stop interrupts a step. This takes that step,
   * or the next owner would repeat the run. A run that was cut short gets none: it is meant to be repeated.
   */
  ended(task: Task): void {
    const { lastExit } = task
    const { schedule } = this
    this.job.ended(task)
    const cutShort = lastExit?._tag === "Failure" && Cause.hasInterrupts(lastExit.cause)
    if (task.runs === this.notedRuns || cutShort) return this.finish()
    if (task.outcome !== undefined) return this.finishAfter(task, Infinity)
    if (typeof schedule === "number") return this.finishAfter(task, schedule)
    this.fork(this.lastStep(task, schedule))
  }

  private noteNextRun(task: Task): void {
    const { schedule } = task
    const dueAt = task.outcome === undefined ? dueAtWall(task) : Infinity
    const lastRun = task.runs === this.notedRuns ? undefined : lastRunOf(task)
    if (lastRun !== undefined) this.lastDelay = dueAt - lastRun.endedAt
    this.notedRuns = task.runs
    this.notedDueAt = task.dueAt
    const match = typeof schedule === "number" || schedule.appointment !== undefined ? undefined : schedule.match
    this.nextRunChosen(Number.isFinite(dueAt) ? dueAt : null, lastRun, match ?? null)
  }

  private lastStep(task: Task, stepper: Stepper): Effect.Effect<void> {
    const { endedAt, lastExit, startedAt } = task
    const lastRun = lastRunOf(task)
    if (lastExit === undefined) return Effect.void
    const run = { exit: lastExit, startedAt, endedAt, endedAtWall: lastRun.endedAt }
    if (Number.isNaN(stepper.origin)) stepper.origin = startedAt
    // The cast is safe: this is the context in which the schedule was set up.
    const step = asEffect(() => stepper.step(run, stepper)) as Effect.Effect<Next, unknown>
    return step.pipe(
      Effect.timeoutOrElse({ duration: LAST_STEP_WITHIN, orElse: () => Effect.succeed(this.lastDelay) }),
      Effect.catchCause(() => Effect.succeed("end" as const)),
      Effect.map((next) => {
        const delay =
          next === "end" ? Infinity : typeof next === "object" ? next.at - lastRun.endedAt : delayOf(next, run)
        // The loop, too, keeps the last good delay in place of a bad one.
        const good = typeof next === "number" && !(next >= 0) ? this.lastDelay : delay
        this.finishAfter(task, good, lastRun, typeof next === "object" ? undefined : stepper.match)
      }),
      Effect.setContext(stepper.context)
    )
  }

  private finishAfter(task: Task, delay: number, lastRun: LastRun = lastRunOf(task), match?: number): void {
    this.notedRuns = task.runs
    this.nextRunChosen(Number.isFinite(delay) ? lastRun.endedAt + delay : null, lastRun, match ?? null)
    this.finish()
  }

  protected finish(): void {
    this.over = true
    this.schedule = Infinity
    this.finished()
  }
}

const lastRunOf = ({ endedAt, lastExit, timers }: Task): LastRun => ({
  endedAt: timers.wall() - timers.since(endedAt),
  succeeded: lastExit?._tag === "Success"
})
