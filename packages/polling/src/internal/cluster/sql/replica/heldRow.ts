// A task whose row this replica holds: the fence before each run, the commands, and what is written back.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { AnyEffect } from "../../../task/settings.ts"
import type { Task } from "../../../task/state.ts"
import { CurrentChecker, isUserCode } from "../../../task/userCode.ts"
import { log } from "../../../telemetry/logs.ts"
import type { Job } from "../../job.ts"
import type { Key } from "../../options.ts"
import type { Origin, StoredTimes } from "../../storedTimes.ts"
import type { LastRun } from "../../record.ts"
import { OwnedTask } from "../../ownedTask.ts"
import type { Lease } from "./lease.ts"
import type { Link } from "./link.ts"
import type { NameCommands } from "../tables/names.ts"
import type { Claim, Claimed, News, Progress, Saved } from "../tables/rows.ts"
import type { Held, Writer } from "./writer.ts"

/** A layer with more keys than this does not wait for the database around each run. */
export const FEW_KEYS = 100

/** What a row needs of its replica. */
export interface Holder {
  readonly link: Link
  readonly lease: Lease
  readonly writer: Writer
  /** Rows whose task has not ended. */
  unfinished: number
  /** Rows whose task has ended, and that are yet to be set free. */
  releasing: number
  /** The member has no row any more. */
  vacated(member: Member): void
}

/** A name on this replica. It outlasts its layer, since a run may, and the next layer of that name must wait for it. */
export interface Named {
  readonly holder: Holder
  readonly number: number
  readonly members: Map<string, Member>
  /** Nothing until the replica's next look. */
  commands: NameCommands | undefined
  /** The newest layer of the name. */
  layer: SqlLayer
}

export interface SqlLayer {
  readonly job: Job
  /** The fingerprint of its schedule. */
  readonly schedule: string
}

/** A key that this replica has, or still holds the row of. */
export interface Member {
  readonly named: Named
  readonly key: Key | undefined
  readonly id: string
  readonly shard: number
  /** Nothing once the key has left its list. */
  effect: AnyEffect | undefined
  row: HeldRow | undefined
}

/** How far the start of the present run has got on its way to the row. */
type Start = "none" | "to write" | "sent" | "stored"

export class HeldRow extends OwnedTask implements Held {
  readonly member: Member
  private readonly layer: SqlLayer
  private readonly lease: string
  private readonly term: number
  private stage: "held" | "leaving" | "releasing" | "release sent" | "lost" = "held"
  private runStart: Start = "none"
  private news: News
  private readonly progress: Progress
  private heldUntil: number | null
  /** The counts of earlier owners. */
  private readonly runsBefore: number
  private readonly failuresBefore: number
  /** The requests that the task has been told of, and those that its latest run began after. */
  private told: number
  private serving: number

  constructor(member: Member, layer: SqlLayer, lease: string, { heldUntil, news, progress, term }: Claimed) {
    super(layer.job)
    this.layer = layer
    this.member = member
    this.lease = lease
    this.term = term
    this.news = news
    this.progress = progress
    this.heldUntil = heldUntil
    this.runsBefore = progress.runs
    this.failuresBefore = progress.failures
    this.told = this.serving = progress.served
    this.holder.unfinished++
    // Thousands of rows then share one string.
    if (progress.schedule === layer.schedule) progress.schedule = layer.schedule
  }

  get claim(): Claim {
    return [this.member.named.number, this.member.id, this.lease, this.term]
  }

  protected get leaving(): boolean {
    return this.stage !== "held"
  }

  private get holder(): Holder {
    return this.member.named.holder
  }

  /** True if runs wait for their start to be stored, so that one which ends the process is known to have begun. */
  private get careful(): boolean {
    return this.progress.crashes > 0 || this.member.named.members.size <= FEW_KEYS
  }

  /** `imported` is the task's record in the store that the service has moved from. */
  begin(imported: StoredTimes | undefined): Effect.Effect<void> {
    const { effect, key } = this.member
    if (effect === undefined || !this.job.open) {
      this.leave()
      return Effect.sync(() => this.finish())
    }
    if (imported !== undefined) this.store(imported.nextRunAt, imported.lastRun ?? undefined, null)
    const { endedAt, match, nextRunAt, schedule, succeeded } = this.progress
    const lastRun = endedAt === null ? null : { endedAt, succeeded: succeeded === 1 }
    const origin: Origin =
      schedule === null ? "unknown" : schedule === this.layer.schedule ? "same schedule" : "other schedule"
    return this.start(key, effect, { nextRunAt, lastRun, match }, origin, (task) => {
      if (imported !== undefined) this.write()
      this.obey()
      this.waitOutCrashes(task)
    })
  }

  // ── Commands ──

  hear(news: News): void {
    if (news.revision === this.news.revision) return
    this.news = news
    this.obey()
    this.write()
  }

  /** Brings the task into line with the commands for its key and for its name. */
  obey(): void {
    const { task } = this
    const { commands } = this.member.named
    if (task === undefined || commands === undefined || this.leaving) return
    const { paused } = this.news.pauseRound >= commands.pauseRound ? this.news : commands
    const asked = this.news.requests + commands.requests
    if (paused && !task.paused) task.pause()
    if (asked > this.told) {
      this.told = asked
      if (this.timed) this.heldUntil = null
      // A task whose schedule has ended starts over when it is claimed again.
      if (task.mayRunAgain) task.request()
      else this.leave()
    }
    if (!paused && task.paused) task.resume()
  }

  private waitOutCrashes(task: Task): void {
    const { crashes } = this.progress
    const left = crashes > 1 && this.heldUntil !== null ? this.heldUntil - task.timers.wall() : 0
    if (left <= 0) return void (this.heldUntil = null)
    const line = `Polling waits ${Math.ceil(left / 1000)} s: the last ${crashes} runs each ended with their process`
    log(task.withKey(), Effect.logWarning(line))
    const timer = this.holder.link.fork(
      Effect.map(Effect.sleep(left), () => {
        this.heldUntil = null
        task.wake()
      })
    )
    task.fiber.addObserver(() => timer.interruptUnsafe())
  }

  // ── Around a run ──

  override admit(task: Task): boolean {
    if (this.heldUntil !== null || !this.holder.lease.admits(this.lease) || !super.admit(task)) return false
    if (this.runStart === "none") {
      this.runStart = "to write"
      // A first run that is due at once has had no time stored.
      if (this.progress.endedAt === null) this.progress.nextRunAt ??= task.timers.wall()
      this.write()
    }
    if (this.runStart !== "stored" && this.careful) return false
    this.serving = this.told
    return true
  }

  override release(task: Task): void {
    if (this.runStart !== "none") {
      this.runStart = "none"
      this.write()
    }
    super.release(task)
  }

  protected nextRunChosen(nextRunAt: number | null, lastRun: LastRun | undefined, match: number | null): void {
    this.store(nextRunAt, lastRun, match)
    this.progress.schedule = this.layer.schedule
    this.write()
    if (lastRun === undefined) return
    this.progress.served = this.serving
    this.progress.crashes = 0
  }

  private store(nextRunAt: number | null, lastRun: LastRun | undefined, match: number | null): void {
    this.progress.nextRunAt = nextRunAt
    this.progress.match = match
    if (lastRun === undefined) return
    this.progress.endedAt = lastRun.endedAt
    this.progress.succeeded = Number(lastRun.succeeded)
  }

  // ── Giving it up ──

  /** Marks the row to be set free once its task has ended. Gives the task, if the caller is to stop it. */
  leave(): Task | undefined {
    if (this.stage !== "held") return undefined
    this.stage = "leaving"
    if (!this.over) return this.task
    this.end()
    return undefined
  }

  /** Nothing more is written. As `leave`, it gives the task to stop. */
  abandon(): Task | undefined {
    if (this.stage === "lost") return undefined
    const held = this.stage === "held"
    if (this.stage === "releasing" || this.stage === "release sent") this.holder.releasing--
    this.stage = "lost"
    this.holder.writer.forget(this)
    if (this.over) this.vacate()
    return held && !this.over ? this.task : undefined
  }

  protected finished(): void {
    this.holder.unfinished--
    this.end()
  }

  /** The task is over. */
  private end(): void {
    // A run that was cut short is counted, and is no crash.
    if (this.runStart !== "none") this.write()
    this.runStart = "none"
    if (this.stage === "lost") return this.vacate()
    // A task whose schedule has ended keeps its row, or it would be claimed again and start over.
    const ends = this.stage === "leaving" || !this.job.open || this.told > this.serving
    if (!ends) return
    this.stage = "releasing"
    this.holder.releasing++
    this.holder.writer.free(this)
  }

  private vacate(): void {
    if (this.task !== undefined) this.job.forget(this.task)
    this.holder.vacated(this.member)
  }

  protected fork(work: Effect.Effect<void>): void {
    const { holder } = this
    holder.releasing++
    holder.link.fork(work).addObserver(() => holder.releasing--)
  }

  // ── The row ──

  private write(): void {
    if (this.stage !== "lost") this.holder.writer.write(this, this.careful)
  }

  toRow(): Saved {
    const { progress, task } = this
    if (this.runStart === "to write") this.runStart = "sent"
    if (this.stage === "releasing") this.stage = "release sent"
    if (task !== undefined) {
      progress.runs = this.runsBefore + task.runs
      progress.failures = this.failuresBefore + task.failures
      if (!Number.isNaN(task.lastSuccessAt)) progress.lastSuccessAt = task.lastSuccessAt
    }
    const running = this.runStart !== "none" && task?.run?.counted !== true
    return { claim: this.claim, seen: this.news.revision, running, leaving: this.stage === "release sent", progress }
  }

  saved(): void {
    if (this.stage === "release sent") return void this.abandon()
    if (this.runStart !== "sent") return
    this.runStart = "stored"
    if (this.task?.run === undefined) this.task?.wake()
  }

  lost(): void {
    const task = this.abandon()
    if (task !== undefined) this.holder.link.fork(this.job.stop([task]))
  }
}

/** The claim of the cluster task that `fiber` works for, or once did: a fiber may outlive the run that forked it. */
export const claimOf = (holder: Holder, fiber: Fiber.Fiber<unknown, unknown>): Claim | undefined => {
  for (let checker = fiber.getRef(CurrentChecker); isUserCode(checker);) {
    const { task } = checker
    const owner = "owner" in task ? task.owner : undefined
    if (owner instanceof HeldRow && owner.member.named.holder === holder) return owner.claim
    checker = Context.get(task.context, CurrentChecker)
  }
  return undefined
}
