// The task of a row that this replica holds.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { AnyEffect } from "../../../task/settings.ts"
import type { Task } from "../../../task/state.ts"
import { CurrentChecker, isUserCode } from "../../../task/userCode.ts"
import { log } from "../../../telemetry/logs.ts"
import { hasCron } from "../../../time/stepper.ts"
import type { Job } from "../../job.ts"
import { OwnedTask } from "../../ownedTask.ts"
import type { LastRun } from "../../record.ts"
import type { Origin } from "../../storedTimes.ts"
import type { Claim } from "../tables/tables.ts"
import { aheadOf, crashWait, setBack } from "./decide.ts"
import type { HeldRow, Holder, Layer, Work } from "./heldRow.ts"
import type { Link } from "./link.ts"

/** A polling layer, as a replica drives it. */
export class JobLayer implements Layer {
  readonly job: Job
  readonly link: Link
  /** The fingerprint of its schedule. */
  readonly schedule: string

  constructor(job: Job, link: Link, schedule: string) {
    this.job = job
    this.link = link
    this.schedule = schedule
  }

  get open(): boolean {
    return this.job.open
  }

  start(held: HeldRow): Effect.Effect<void> {
    // The cast is safe: this layer has listed the key.
    return (held.work = new RowTask(this, held)).begin(held.member.task as AnyEffect)
  }

  stop(rows: ReadonlyArray<HeldRow>): void {
    const tasks = rows.flatMap(({ work }) => (work instanceof RowTask && work.task) || [])
    this.link.fork(this.job.stop(tasks))
  }
}

class RowTask extends OwnedTask implements Work {
  readonly held: HeldRow
  private readonly layer: JobLayer
  private waitsOutCrashes: boolean = false
  /** The counts of earlier owners. */
  private readonly runsBefore: number
  private readonly failuresBefore: number

  constructor(layer: JobLayer, held: HeldRow) {
    super(layer.job)
    this.layer = layer
    this.held = held
    this.runsBefore = held.row.runs
    this.failuresBefore = held.row.failures
  }

  protected get leaving(): boolean {
    return this.held.leaving
  }

  begin(effect: AnyEffect): Effect.Effect<void> {
    const { held, layer } = this
    const { row } = held
    const ahead = aheadOf(row, layer.link.time.clock.currentTimeMillisUnsafe())
    if (ahead > 0) Object.assign(row, setBack(row, ahead))
    // Thousands of rows then share one string.
    if (row.schedule === layer.schedule) row.schedule = layer.schedule
    const { endedAt, match, nextRunAt, schedule, succeeded } = row
    const lastRun = endedAt === null ? null : { endedAt, succeeded: succeeded === 1 }
    const origin: Origin =
      schedule === null ? "unknown" : schedule === layer.schedule && ahead === 0 ? "same schedule" : "other schedule"
    return this.start(held.member.key, effect, { nextRunAt, lastRun, match }, origin, (task) => {
      // Its times were imported.
      if (schedule === null && (lastRun ?? nextRunAt) !== null) held.write()
      held.begin()
      this.waitOutCrashes(task)
    })
  }

  steer(paused: boolean, requested: boolean): void {
    const { task } = this
    if (task === undefined) return
    if (paused && !task.paused) task.pause()
    if (requested) {
      this.waitsOutCrashes = false
      // A task whose schedule has ended starts over when it is claimed again.
      if (task.mayRunAgain) task.request()
      else this.held.leave()
    }
    if (!paused && task.paused) task.resume()
  }

  wake(): void {
    if (this.task?.run === undefined) this.task?.wake()
  }

  tally(): boolean {
    const { task } = this
    const { row } = this.held
    if (task === undefined) return false
    row.runs = this.runsBefore + task.runs
    row.failures = this.failuresBefore + task.failures
    if (!Number.isNaN(task.lastSuccessAt)) row.lastSuccessAt = task.lastSuccessAt
    return task.run?.counted === true
  }

  /** An interval is counted on the monotonic clock, and only its stored times are off. */
  setBack(by: number): boolean {
    if (this.task !== undefined && hasCron(this.task.schedule)) return false
    Object.assign(this.held.row, setBack(this.held.row, by))
    this.held.write()
    return true
  }

  private waitOutCrashes(task: Task): void {
    const { asked, row } = this.held
    const left = crashWait(row, asked, task.timers.wall())
    if (left === 0) return
    this.waitsOutCrashes = true
    const line = `Polling waits ${Math.ceil(left / 1000)} s: the last ${row.crashes} runs each ended with their process`
    log(task.withKey(), Effect.logWarning(line))
    const timer = this.layer.link.fork(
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
    if (held.row.endedAt === null) held.row.nextRunAt ??= task.timers.wall()
    return held.mayBegin()
  }

  override release(task: Task): void {
    this.held.rested()
    super.release(task)
  }

  protected nextRunChosen(nextRunAt: number | null, lastRun: LastRun | undefined, match: number | null): void {
    const { held } = this
    const { row } = held
    row.nextRunAt = nextRunAt
    row.match = match
    row.schedule = this.layer.schedule
    held.write()
    if (lastRun === undefined) return
    row.endedAt = lastRun.endedAt
    row.succeeded = Number(lastRun.succeeded)
    held.ran()
  }

  protected finished(): void {
    this.held.finish()
  }

  vacate(): void {
    if (this.task !== undefined) this.job.forget(this.task)
  }

  protected fork(work: Effect.Effect<void>): void {
    const { holder } = this.held
    holder.releasing++
    this.layer.link.fork(work).addObserver(() => holder.releasing--)
  }
}

/** The claim of the cluster task that `fiber` works for, or once did: a fiber may outlive the run that forked it. */
export const claimOf = (holder: Holder, fiber: Fiber.Fiber<unknown, unknown>): Claim | undefined => {
  for (let checker = fiber.getRef(CurrentChecker); isUserCode(checker);) {
    const { task } = checker
    const owner = "owner" in task ? task.owner : undefined
    if (owner instanceof RowTask && owner.held.holder === holder) return owner.held.row
    checker = Context.get(task.context, CurrentChecker)
  }
  return undefined
}
