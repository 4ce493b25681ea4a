// One task, for as long as this replica owns it. It starts the task from the stored record of what is due, and stores
// that record again whenever it changes.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { BAD_ROW } from "../group/rows.ts"
import { continueFromPast, countFrom, type Past, scheduleFirstRun } from "../task/firstRun.ts"
import { ended } from "../telemetry/health.ts"
import { isLost, NO_TURN } from "../task/health.ts"
import { scheduleNextRun, fallbackAnswer } from "../task/nextRun.ts"
import { logNotices } from "../task/notices.ts"
import type { AnyEffect, Hooks } from "../task/hooks.ts"
import { ENDED_ON_FAILURE, GAVE_UP, type Container, type Task, type Trouble } from "../task/state.ts"
import { tellToStop } from "../task/stop.ts"
import type { Run } from "../telemetry/history.ts"
import { log } from "../telemetry/logs.ts"
import { activate, type ActiveSchedule } from "../schedule/active.ts"
import { type AnyExit, asEffect, isComputed, isEnd, isKnown, type LastRun, type Next } from "../schedule/spec.ts"
import type { Missed } from "../schedule/missed.ts"
import * as Progress from "../schedule/progress.ts"
import { hidesSameCadences, type Snapshot, snapshot } from "../schedule/snapshot.ts"
import { restoreProgress } from "../task/stored.ts"
import { type ChosenBy, guessProgress } from "./guess.ts"
import { type Job, wakeUp } from "./job.ts"
import type { Key } from "./options.ts"
import type { TaskSpec } from "./taskSpec.ts"
import { type StoredTimes, timesOf } from "./storedProgress.ts"

/** How long a hand-over waits for a slow schedule. Then the last good delay is used again. */
const LAST_STEP_WITHIN = 1000

/** What a task starts from. Without stored times it is new. */
export interface StartState {
  readonly key: Key | undefined
  readonly effect: AnyEffect
  readonly times: StoredTimes | "overdue" | undefined
  /** Undefined if an earlier release wrote the times. Then only the count of missed matches is left of the record. */
  readonly stored: Snapshot | undefined
  readonly missed?: Missed | undefined
  readonly chosenBy: ChosenBy
  readonly paused: boolean
  readonly pausedAt?: number | undefined
  readonly past: Past | undefined
  /** False if the task replaces one that listened until now, so that no push can have been missed. */
  readonly moved: boolean
  /** Called when the task has its first time, and before any run. */
  readonly beforeFirstRun?: (task: Task) => void
}

/** Each set-up has a subclass, which keeps the times in its own store. */
export abstract class ClusterTask implements Container, Hooks {
  readonly job: Job
  readonly spec: TaskSpec
  task: Task | undefined = undefined
  /** The task has ended, and the time of its next run has been noted. */
  protected hasEnded: boolean = false
  /** The task has been given its first time, and may run. */
  protected hasFirstTime: boolean = false
  /** A run has finished here, or on an earlier owner. */
  private hasRun: boolean = false
  /** What has happened since the record was last stored: the end of one of the schedule's runs, or only some other change. */
  private unsaved: "run" | "change" | undefined = undefined
  private storedDueAt: number = NaN
  private storedMissed: Missed | undefined = undefined
  /** The task drops its schedule as it ends, and `ended` still needs it. */
  private schedule: ActiveSchedule | undefined = undefined

  constructor(job: Job, spec: TaskSpec) {
    this.job = job
    this.spec = spec
  }

  /** `scheduledRunEnded` is true if a run of the schedule has ended since the last call, finished or not. */
  protected abstract store(progress: Snapshot, times: Required<StoredTimes>, scheduledRunEnded: boolean): void
  /** Comes once, when `hasEnded` is set. */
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

  handsOver(): boolean {
    return true
  }

  troubleOf(task: Task): Trouble | undefined {
    if (this.job.limit?.starves(task, isLost)) return NO_TURN
    return this.job.rows?.badRows.get(task.key) && { problem: BAD_ROW, stuck: false }
  }

  protected start(from: StartState): Effect.Effect<void> {
    const attach = (task: Task): void => {
      this.task = task
      if (this.leaving) tellToStop([task])
    }
    const started = Effect.map(this.job.start(from.key, from.effect, this.spec, this, attach), (task) => {
      if (task.stopping) return
      task.failOnThrow(() => this.giveFirstTime(task, from))
      from.beforeFirstRun?.(task)
      this.hasFirstTime = true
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

  private giveFirstTime(task: Task, from: StartState): void {
    const { initialDelay, lastRunAt, wakes } = this.spec
    const { past, times } = from
    this.schedule = task.schedule
    if (past !== undefined) continueFromPast(task, past)
    if (times === "overdue") return scheduleFirstRun(task, 0)
    this.hasRun = Boolean(times?.lastRun)
    if (times !== undefined && this.resumeFromStored(task, from, times)) {
      // A push may have come while nobody was listening.
      if (wakes && from.moved && this.hasRun) wakeUp(task)
    } else if (lastRunAt === undefined) {
      scheduleFirstRun(task, initialDelay)
    } else {
      countFrom(task, lastRunAt)
    }
  }

  /** Goes on from what is stored. False if the task is to start by its options instead. */
  private resumeFromStored(task: Task, from: StartState, times: StoredTimes): boolean {
    const { missed, past, paused, pausedAt } = from
    const { estimates } = this.spec
    const { schedule } = task
    const chosenBy = from.stored && !hidesSameCadences(from.stored, schedule) ? "other schedule" : from.chosenBy
    const now = task.now()
    const failuresInARow = past?.consecutiveFailures ?? 0
    const guessed = from.stored
      ? undefined
      : guessProgress({ ...times, chosenBy, failuresInARow, schedule, estimates, wall: now.wall })
    const stored = from.stored ?? (guessed && { ...guessed, missed })
    if (stored === undefined || (!this.hasRun && this.optionsOverrideStored(stored, now.wall))) return false

    const sameSchedule = guessed !== undefined || chosenBy === "same schedule"
    restoreProgress(task, { stored, paused, pausedAt, sameSchedule }, now)
    const { progress } = task
    if (progress.reason === "unplanned") {
      // The last owner did not plan the next run. Ask a spare copy of the schedule, since the last run's result is not
      // known here.
      const run = Progress.lastRunOf(progress, now)
      const startsOver = stored.reason === "ended" && chosenBy === "same schedule" && !schedule.waitsForMatch
      const answer = startsOver && times.lastRun ? estimates.afterEnd(times.lastRun) : estimates.answer(run)
      const usable = answer !== undefined && !isEnd(answer) && !(typeof answer === "number" && answer < 0)
      const atOnce = schedule.waitsForMatch ? fallbackAnswer(schedule, run) : undefined
      Progress.plan(schedule, progress, run, usable ? answer : (atOnce ?? Progress.sinceLastRun(progress, now)), now)
    }
    scheduleNextRun(task, now)
    // Write the record back only if it came from another schedule, had ended, or has new missed matches.
    this.storedMissed = stored.missed
    if (chosenBy === "other schedule" || stored.reason === "ended" || progress.missed !== stored.missed) this.save(task)
    else this.storedDueAt = task.dueAt
    return true
  }

  /**
   * Before the first run, a deploy may bring a shorter `initialDelay` or another `lastRunAt`, which then replaces the
   * stored time.
   */
  private optionsOverrideStored({ at, delayEndsAt, owed, reason }: Snapshot, wall: number): boolean {
    const { initialDelay, lastRunAt } = this.spec
    if (owed !== undefined) return false
    if (lastRunAt !== undefined && reason !== "match") return true
    if (at === undefined) return initialDelay !== Infinity
    return typeof initialDelay === "number" && (delayEndsAt ?? wall) - wall > initialDelay
  }

  /**
   * The task is about to be replaced for an edit. A run in flight then ends under the new schedule, as it would after a
   * `reschedule`. Gives true if there is such a run, so that the record will be stored as the new schedule's.
   */
  protected retargetRunInFlight(spec: TaskSpec): Effect.Effect<boolean> {
    const { task } = this
    if (task?.run === undefined) return Effect.succeed(false)
    const changed = Effect.map(activate(spec.schedule, task.context), (schedule) => {
      if (task.run === undefined) return false
      Progress.retarget(task.schedule, schedule, task.progress, task.now())
      task.replaceSchedule((this.schedule = schedule))
      this.unsaved ??= "change"
      return true
    })
    // The next task reports a schedule that cannot be set up.
    return Effect.catchDefect(changed, () => Effect.succeed(false))
  }

  runCounted(_exit: AnyExit, _run: Run): void {
    const { progress, run } = this.task ?? {}
    this.unsaved ??= "change"
    // A rerun can stand for the retry that is awaited.
    if (run?.isRerun === false || run?.scheduledAt === (progress?.match ?? progress?.owed?.scheduledAt))
      this.unsaved = "run"
  }

  admit(task: Task): boolean {
    if (!this.hasFirstTime) return false
    // If the next run is due at once, `release` has not stored the last one. Matches may have been missed since, too.
    if (this.unsaved || task.progress.missed !== this.storedMissed) this.save(task)
    if (this.job.limit?.take(task) !== false) return true
    // The next owner must know since when it has been due, also if it has never run.
    if (task.dueAt !== this.storedDueAt) this.save(task)
    return false
  }

  release(task: Task): void {
    const changed = this.unsaved !== undefined || task.dueAt !== this.storedDueAt
    if (this.hasFirstTime && changed && task.computing === undefined && !task.stopping) this.save(task)
    this.job.limit?.giveBack(task)
  }

  /**
   * Stores the last record. A stopping task does not ask its schedule when the next run is due, so this asks in its
   * place. The next owner could not, since the result of the last run is not stored.
   */
  ended(task: Task): void {
    const { schedule } = this
    const { progress } = task
    this.job.ended(task)
    if (schedule === undefined || !(this.unsaved || progress.missed !== this.storedMissed)) return this.finish()
    if (progress.reason !== "unplanned" || progress.exit === undefined || !isKnown(progress.exit))
      return this.saveLast(task, schedule)
    const run = Progress.lastRunOf(progress, task.now())
    const conclude = (next: Next | undefined): void => {
      const usable = typeof next === "number" && next < 0 ? schedule.lastGoodDelay : next
      if (usable !== undefined) Progress.plan(schedule, progress, run, usable, task.now())
      logNotices(task, this.job.context)
      this.saveLast(task, schedule)
    }
    if (task.finalExit !== undefined) return conclude("end")
    // Most tasks have a plain interval, and thousands of them may stop together.
    const plain = schedule.isConstant ? schedule.step(run) : undefined
    if (plain !== undefined && !isComputed(plain)) return conclude(plain)
    this.fork(Effect.setContext(Effect.map(lastStep(schedule, run), conclude), task.logContext(schedule.context)))
  }

  private saveLast(task: Task, schedule: ActiveSchedule): void {
    this.save(task, schedule)
    this.finish()
  }

  /** A run in flight is not stored as begun, so the next owner makes it again if this one crashes. */
  protected save(task: Task, schedule: ActiveSchedule = task.schedule): void {
    const { progress } = task
    if (progress.reason === "running" || Progress.isUntimed(progress)) return
    const scheduledRunEnded = this.unsaved === "run"
    this.hasRun ||= progress.exit !== undefined && isKnown(progress.exit)
    this.unsaved = undefined
    this.storedDueAt = task.dueAt
    this.storedMissed = progress.missed
    const stored = snapshot(schedule, progress, task.now())
    this.store(stored, timesOf(stored, this.hasRun), scheduledRunEnded)
  }

  protected finish(): void {
    this.hasEnded = true
    this.schedule = undefined
    this.finished()
  }
}

/** Nothing if the schedule is slow and has never answered. The next owner then asks its own. */
const lastStep = (schedule: ActiveSchedule, run: LastRun): Effect.Effect<Next | undefined> =>
  // The cast is safe: the caller gives it the context in which the schedule was set up.
  (asEffect(() => schedule.step(run)) as Effect.Effect<Next | undefined, unknown>).pipe(
    Effect.timeoutOrElse({
      duration: LAST_STEP_WITHIN,
      orElse: () => Effect.sync(() => fallbackAnswer(schedule, run))
    }),
    Effect.tap((next) =>
      next !== undefined && isEnd(next) && run.exit._tag === "Failure"
        ? logEnd(next === "give up" ? GAVE_UP : ENDED_ON_FAILURE, run.exit.cause)
        : Effect.void
    ),
    Effect.catchCause((cause) => Effect.as(logEnd("its schedule failed", cause), "end" as const))
  )

const logEnd = (fault: string, cause: Cause.Cause<unknown>): Effect.Effect<void> =>
  Effect.logError(`Polling ended because ${fault}`, cause)
