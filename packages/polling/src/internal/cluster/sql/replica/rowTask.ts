// The task of a row that this replica holds.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { AnyEffect } from "../../../task/hooks.ts"
import type { Task } from "../../../task/state.ts"
import { CurrentChecker, isUserCode, type UserCode } from "../../../task/userCode.ts"
import type { Run } from "../../../telemetry/history.ts"
import { log } from "../../../telemetry/logs.ts"
import type { AnyExit } from "../../../schedule/spec.ts"
import { giveRerunItsTurn } from "../../../schedule/progress.ts"
import type { Snapshot } from "../../../schedule/snapshot.ts"
import { type Job, wakeUp } from "../../job.ts"
import type { KeyEntry } from "../../keys.ts"
import { ClusterTask } from "../../clusterTask.ts"
import type { TaskSpec } from "../../taskSpec.ts"
import type { ChosenBy } from "../../guess.ts"
import { progressText, readMissed, readProgress, type StoredTimes } from "../../storedProgress.ts"
import { parse } from "../tables/runs.ts"
import { type Claim, NO_MATCH } from "../tables/tables.ts"
import { toText } from "../text.ts"
import { aheadOf, crashWait, isPaused, type NextRerun, pauseTime, setBack } from "./decide.ts"
import type { HeldRow, ReplicaHandle, JobHandle, TaskHandle } from "./heldRow.ts"
import type { Environment } from "./environment.ts"
import { badRow, LastFailures, lostRunOf, notesOn, pastOf, type PendingProblem, pendingProblemOf } from "./notes.ts"

/** What the task of an edited row must know of the one before it, beyond what is stored. */
interface Edit {
  /** One of the schedule's runs was in flight at the edit. */
  readonly duringRun: boolean
  /** A push from `wakeOn` has not had its run. */
  woken: boolean
  /** The old task's reader of `wakeOn`. It goes on until the row is given up, since the new task reads only after that. */
  readonly reader: UserCode | undefined
}

/** A job under `layerSql`. It starts and stops a `RowTask` for each row that the replica holds. */
export class SqlJob implements JobHandle {
  readonly job: Job
  readonly env: Environment
  readonly failures: LastFailures | undefined
  /** Keys whose task is being replaced for an edit. */
  readonly edits: Map<unknown, Edit> = new Map()
  /** The words and the fingerprint of the schedule that all its keys share. */
  readonly words: string | undefined
  private readonly sharedFingerprint: string | undefined

  constructor(job: Job, env: Environment, sharedFingerprint: string | undefined) {
    this.job = job
    this.env = env
    this.words = job.spec && toText(job.spec.words)
    this.sharedFingerprint = sharedFingerprint
    this.failures = job.keyed ? new LastFailures() : undefined
  }

  get open(): boolean {
    return this.job.open
  }

  start(held: HeldRow): Effect.Effect<void> {
    // The cast is safe: this job has listed the key.
    const { spec = this.job.spec } = held.definition as KeyEntry
    if (typeof spec !== "object") return ((held.taskHandle = noTask(this, held)), Effect.sync(() => held.write()))
    const schedule = this.sharedFingerprint ?? spec.digest
    return (held.taskHandle = new RowTask(this.job, held, spec, schedule)).begin()
  }

  stop(rows: ReadonlyArray<HeldRow>): void {
    for (const held of rows) if (!(held.taskHandle instanceof RowTask)) held.finish()
    const tasks = rows.flatMap(({ taskHandle }) => (taskHandle instanceof RowTask && taskHandle.task) || [])
    this.env.fork(this.job.stop(tasks))
  }
}

const notePendingProblem = (held: HeldRow, pending: PendingProblem | undefined): void => {
  held.row.troubleAt = pending?.at ?? null
  if (pending !== undefined) held.note({ trouble: toText(pending.problem), troubleKind: pending.kind })
}

/** For a key that has never had a usable row. Its row is held so that it can say so. */
const noTask = (sqlJob: SqlJob, held: HeldRow): TaskHandle => ({
  steer: () => {},
  setRerun: () => true,
  wake: () => {},
  vacate: () => {},
  setBack: () => true,
  updateCounts: () => (
    notePendingProblem(held, badRow(sqlJob.job.rows?.badRows.get(held.member.key)?.error ?? "")),
    false
  )
})

/**
 * The row whose run this is. A task that the run starts inherits it, so its writes too are refused once the row is
 * lost.
 */
const CurrentRow = Context.Reference<HeldRow | undefined>("effect-polling/ClusterPolling/Row", {
  defaultValue: () => undefined
})

const rowTaskOf = (fiber: Fiber.Fiber<unknown, unknown>): RowTask | undefined => {
  const checker = fiber.getRef(CurrentChecker)
  const rowTask = isUserCode(checker) && "container" in checker.task ? checker.task.container : undefined
  return rowTask instanceof RowTask ? rowTask : undefined
}

/** Runs the effect of the current row with `CurrentRow` set. All tasks share it, which saves an Effect for each. */
const fenced: AnyEffect = Effect.withFiber((fiber) => {
  const rowTask = rowTaskOf(fiber)
  return rowTask === undefined
    ? Effect.die("A run has no row")
    : Effect.provideService(rowTask.effect, CurrentRow, rowTask.held)
})

/** The claim of the cluster task that `fiber` works for, or once did: a fiber may outlive the run that forked it. */
export const claimOf = (replica: ReplicaHandle, fiber: Fiber.Fiber<unknown, unknown>): Claim | undefined =>
  [rowTaskOf(fiber)?.held, fiber.getRef(CurrentRow)].find((held) => held?.replica === replica)?.row

export class RowTask extends ClusterTask implements TaskHandle {
  readonly held: HeldRow
  /** The fingerprint of its schedule. */
  private fingerprint: string
  private waitsOutCrashes: boolean = false
  /** The counts of earlier owners. */
  private readonly runsBefore: number
  private readonly failuresBefore: number

  constructor(job: Job, held: HeldRow, spec: TaskSpec, fingerprint: string) {
    super(job, spec)
    this.held = held
    this.fingerprint = fingerprint
    this.runsBefore = held.row.runs
    this.failuresBefore = held.row.failures
  }

  // The casts are safe: a `SqlJob` has listed the key, and has made this task for its row.
  private get sqlJob(): SqlJob {
    return this.held.job as SqlJob
  }

  get effect(): AnyEffect {
    return (this.held.definition as KeyEntry).effect
  }

  protected get leaving(): boolean {
    return this.held.leaving
  }

  begin(): Effect.Effect<void> {
    const { fingerprint, held, sqlJob } = this
    const { row } = held
    const ahead = aheadOf(row, sqlJob.env.time.clock.currentTimeMillisUnsafe())
    if (ahead > 0) Object.assign(row, setBack(row, ahead))
    const { endedAt, match, nextRunAt, schedule, succeeded } = row
    const lastRun = endedAt === null ? null : { endedAt, succeeded: succeeded === 1 }
    const nextMatch = row.nextMatch === NO_MATCH ? null : (row.nextMatch ?? undefined)
    const chosenBy: ChosenBy =
      schedule === null ? "unknown" : schedule === fingerprint && ahead === 0 ? "same schedule" : "other schedule"
    const lost = lostRunOf(row)
    const past = pastOf(row, lost)
    if (lost !== undefined) this.noteRun(lost)
    row.lostBy = null
    const words = sqlJob.words ?? toText(this.spec.words)
    if (row.words !== words) held.note({ words })
    // Thousands of rows then share one string, and keep no other.
    if (schedule === fingerprint) row.schedule = fingerprint
    row.words = row.since = null

    const { key } = held.member
    const edit = sqlJob.edits.get(key)
    sqlJob.edits.delete(key)
    const beforeFirstRun = (task: Task): void => {
      const imported = schedule === null && (lastRun ?? nextRunAt) !== null
      if (imported || held.hasNotes || pendingProblemOf(task, null, this.rowError) !== undefined) held.write()
      held.begin()
      // The old task has not heard of a rerun that was asked for since the edit.
      if (edit?.duringRun) giveRerunItsTurn(task.progress, task)
      if (edit?.woken) wakeUp(task)
      this.waitOutCrashes(task)
    }
    const times = { nextRunAt, lastRun, match, nextMatch }
    const json = parse(row.progress)
    const stored = readProgress(json, times)
    // An imported record is not in the tables yet. Any other is not kept in memory beside the task's own.
    if (schedule === null && row.progress !== null) held.note({ progress: row.progress })
    row.progress = null
    const missed = stored === undefined ? readMissed(json) : undefined
    const ofName = held.member.localName.row
    const pause = { paused: ofName !== undefined && isPaused(row, ofName), pausedAt: ofName && pauseTime(row, ofName) }
    const moved = edit === undefined
    return this.start({ key, effect: fenced, times, stored, missed, chosenBy, past, ...pause, moved, beforeFirstRun })
  }

  /** Call it before the task is stopped for `entry`, which replaces it. */
  edit({ key, spec }: KeyEntry): Effect.Effect<void> {
    if (!this.held.leaving) {
      const duringRun = this.task?.run?.isRerun === false
      this.sqlJob.edits.set(key, { duringRun, woken: false, reader: this.task?.takeWakeOnReader() })
    }
    if (typeof spec !== "object") return Effect.void
    return Effect.map(this.retargetRunInFlight(spec), (changed) => void (changed && (this.fingerprint = spec.digest)))
  }

  private get rowError(): string | undefined {
    return this.job.rows?.badRows.get(this.held.member.key)?.error
  }

  // ── What the row tells the task ──

  steer(paused: boolean, requested: boolean): void {
    const { task } = this
    if (task === undefined) return
    const changes = paused !== task.paused
    if (paused && !task.paused) task.pause()
    if (requested && this.mayBeAsked(task)) task.request()
    if (!paused && task.paused) task.resume()
    // The record says which matches the pause excuses.
    if (changes && task.schedule.crons.length > 0 && !task.stopping) this.save(task)
  }

  setRerun(rerun: NextRerun | undefined): boolean {
    const { task } = this
    if (task === undefined) return true
    if (task.run?.isRerun) return false
    task.reruns?.takeAll()
    if (rerun === undefined) task.wake()
    else if (this.mayBeAsked(task)) task.runFor(rerun.scheduledAt, rerun.askedInPause)
    return true
  }

  /** A task whose schedule has ended starts over when it is claimed again. */
  private mayBeAsked(task: Task): boolean {
    this.waitsOutCrashes = false
    if (!task.mayRunAgain) this.held.leave()
    return task.mayRunAgain
  }

  wake(): void {
    if (this.task?.run === undefined) this.task?.wake()
  }

  /** An interval is counted on the monotonic clock, and only its stored times are off. */
  setBack(by: number): boolean {
    if (this.task !== undefined && this.task.schedule.crons.length > 0) return false
    Object.assign(this.held.row, setBack(this.held.row, by))
    this.held.write()
    return true
  }

  private waitOutCrashes(task: Task): void {
    const { requestsGiven, row } = this.held
    const left = crashWait(row, requestsGiven, task.timers.wall())
    if (left === 0) return
    this.waitsOutCrashes = true
    const line = `Polling waits ${Math.ceil(left / 1000)} s: the last ${row.crashes} runs each ended with their process`
    log(task.logContext(), Effect.logWarning(line))
    const timer = this.sqlJob.env.fork(
      Effect.map(Effect.sleep(left), () => {
        this.waitsOutCrashes = false
        task.wake()
      })
    )
    task.fiber.addObserver(() => timer.interruptUnsafe())
  }

  override admit(task: Task): boolean {
    const { held } = this
    if (this.waitsOutCrashes || !held.leased || !super.admit(task)) return false
    // A first run that is due at once has had no time stored.
    if (held.row.endedAt === null && task.due) held.row.nextRunAt ??= task.timers.wall()
    return held.mayBegin(!task.rerunIsNext)
  }

  // ── What the task tells the row ──

  updateCounts(begun: boolean): boolean {
    const { held, task } = this
    const { row } = held
    if (task === undefined) return false
    const running = begun && task.run?.counted !== true
    row.runs = this.runsBefore + task.runs
    row.failures = this.failuresBefore + task.failures
    row.failuresInARow = task.consecutiveFailures
    row.failingSince = task.failingSince ?? null
    row.runningSince = running ? (task.run?.startedAt ?? task.timers.wall()) : null
    if (task.runs > task.failures && !Number.isNaN(task.lastSuccessAt)) row.lastSuccessAt = task.lastSuccessAt
    notePendingProblem(held, pendingProblemOf(task, row.runningSince, this.rowError))
    return running
  }

  override runCounted(exit: AnyExit, run: Run): void {
    super.runCounted(exit, run)
    this.noteRun({ ...run, replica: this.sqlJob.env.replicaName })
  }

  private noteRun(run: Run): void {
    const { held, sqlJob } = this
    const notes = notesOn(run, held.row.recent, sqlJob.failures)
    held.row.recent = notes.recent ?? held.row.recent
    held.note(notes)
  }

  rerunEnded(scheduledAt: number): void {
    this.held.finishedRerun(scheduledAt)
  }

  override release(task: Task): void {
    this.held.markIdle()
    if (task.computing?.late) this.held.write()
    super.release(task)
  }

  protected store(progress: Snapshot, times: StoredTimes, scheduledRunEnded: boolean): void {
    const { held } = this
    const { row } = held
    const { lastRun, match, nextMatch, nextRunAt } = times
    held.note({ progress: progressText(progress, times) })
    if (progress.missed !== undefined) held.note({ missed: progress.missed.count, missedAt: progress.missed.lastAt })
    row.nextRunAt = nextRunAt
    row.match = match ?? null
    row.nextMatch = nextMatch ?? NO_MATCH
    row.schedule = this.fingerprint
    if (lastRun !== null) {
      row.endedAt = lastRun.endedAt
      row.succeeded = Number(lastRun.succeeded)
    }
    if (scheduledRunEnded) held.runEnded()
    held.write()
  }

  protected finished(): void {
    if (this.task?.fault !== undefined) this.held.write()
    this.held.finish()
  }

  vacate(): void {
    const { sqlJob, task } = this
    if (task === undefined) return
    const edit = sqlJob.edits.get(task.key)
    edit?.reader?.abort()
    if (edit !== undefined) edit.woken = task.hasPush
    this.job.forget(task)
  }

  protected fork(work: Effect.Effect<void>): void {
    const { replica } = this.held
    replica.rowsToFree++
    this.sqlJob.env.fork(work).addObserver(() => replica.rowsToFree--)
  }
}
