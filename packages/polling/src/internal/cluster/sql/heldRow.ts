// A task whose row this replica holds: the fence before each run, the commands, and what is written back.
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Context from "effect/Context"
import type { AnyEffect } from "../../task/settings.ts"
import type { Task } from "../../task/state.ts"
import { CurrentChecker, isUserCode } from "../../task/userCode.ts"
import type { Job } from "../job.ts"
import type { Key } from "../options.ts"
import type { Origin, Plan } from "../plan.ts"
import type { LastRun } from "../record.ts"
import { Tenure } from "../tenure.ts"
import type { Lease } from "./lease.ts"
import type { Link } from "./link.ts"
import type { Orders } from "./names.ts"
import type { Claim, Claimed, News, Saved } from "./rows.ts"
import type { Held, Writer } from "./writer.ts"

/** A layer with more keys than this does not wait for the database around each run. */
const FEW_KEYS = 100

/** What a row needs of its replica. */
export interface Keeper {
  readonly link: Link
  readonly lease: Lease
  readonly writer: Writer
  /** Rows whose task has ended, and that are yet to be set free. */
  releasing: number
  /** The slot has no row any more. */
  vacated(slot: Slot): void
}

/** A name on this replica. It outlasts its layer, since a run may, and the next layer of that name must wait for it. */
export interface Named {
  readonly keeper: Keeper
  readonly number: number
  readonly slots: Map<string, Slot>
  /** Nothing until the replica's next look. */
  orders: Orders | undefined
  /** The newest layer of the name. */
  layer: SqlLayer
}

export interface SqlLayer {
  readonly job: Job
  /** The fingerprint of its schedule. */
  readonly schedule: string
}

/** A key that this replica has, or still holds the row of. */
export interface Slot {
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

export class HeldRow extends Tenure implements Held {
  readonly slot: Slot
  private readonly layer: SqlLayer
  private readonly lease: string
  private readonly term: number
  private stage: "held" | "leaving" | "releasing" | "release sent" | "lost" = "held"
  private runStart: Start = "none"
  // The row's columns. The counts are those of earlier owners.
  private revision: number = 0
  private paused: number = 0
  private pauseRound: number = 0
  private requests: number = 0
  private served: number
  private crashes: number
  private heldUntil: number | null
  private readonly runs: number
  private readonly failures: number
  private readonly lastSuccessAt: number | null
  private endedAt: number | null
  private succeeded: number
  private nextRunAt: number | null
  private match: number | null
  private fingerprint: string | null
  /** The requests that the task has been told of, and those that its latest run began after. */
  private told: number
  private serving: number

  constructor(slot: Slot, layer: SqlLayer, lease: string, row: Claimed) {
    super(layer.job)
    this.layer = layer
    this.slot = slot
    this.lease = lease
    this.term = row[2]
    this.heldUntil = row[3]
    ;[, , , , this.revision, , this.paused, this.pauseRound, this.requests] = row
    ;[, , , , , , , , , this.served, this.crashes, this.runs, this.failures, this.lastSuccessAt] = row
    ;[, , , , , , , , , , , , , , this.endedAt, this.succeeded, this.nextRunAt, this.match, this.fingerprint] = row
    this.told = this.serving = this.served
    // Thousands of rows then share one string.
    if (this.fingerprint === layer.schedule) this.fingerprint = layer.schedule
  }

  get claim(): Claim {
    return [this.slot.named.number, this.slot.id, this.lease, this.term]
  }

  /** Nothing has been stored for it yet. */
  get isNew(): boolean {
    return this.fingerprint === null && this.endedAt === null && this.nextRunAt === null
  }

  protected get leaving(): boolean {
    return this.stage !== "held"
  }

  private get keeper(): Keeper {
    return this.slot.named.keeper
  }

  /** True if runs wait for their start to be stored, so that one which ends the process is known to have begun. */
  private get careful(): boolean {
    return this.crashes > 0 || this.slot.named.slots.size <= FEW_KEYS
  }

  /** `imported` is the task's record in the store that the service has moved from. */
  begin(imported: Plan | undefined): Effect.Effect<void> {
    const { effect, key } = this.slot
    if (effect === undefined || !this.job.open) {
      return Effect.sync(() => ((this.over = true), this.leave(), undefined))
    }
    if (imported !== undefined) this.store(imported.nextRunAt, imported.lastRun ?? undefined, null)
    const { endedAt, fingerprint, match, nextRunAt } = this
    const lastRun = endedAt === null ? null : { endedAt, succeeded: this.succeeded === 1 }
    const origin: Origin =
      fingerprint === null ? "unknown" : fingerprint === this.layer.schedule ? "same schedule" : "other schedule"
    return this.start(key, effect, { nextRunAt, lastRun, match }, origin, (task) => {
      if (imported !== undefined) this.write()
      this.obey()
      this.waitOutCrashes(task)
    })
  }

  // ── Commands ──

  hear([revision, , paused, pauseRound, requests]: News): void {
    if (revision === this.revision) return
    ;[this.revision, this.paused, this.pauseRound, this.requests] = [revision, paused, pauseRound, requests]
    this.obey()
    this.write()
  }

  /** Brings the task into line with the commands for its key and for its name. */
  obey(): void {
    const { task } = this
    const { orders } = this.slot.named
    if (task === undefined || orders === undefined || this.leaving) return
    const paused = (this.pauseRound >= orders[1] ? this.paused : orders[0]) === 1
    const asked = this.requests + orders[2]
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
    const left = this.crashes > 1 && this.heldUntil !== null ? this.heldUntil - task.timers.wall() : 0
    if (left <= 0) return void (this.heldUntil = null)
    const line = `Polling waits ${Math.ceil(left / 1000)} s: the last ${this.crashes} runs each ended with their process`
    const waited = Effect.andThen(Effect.setContext(Effect.logWarning(line), task.withKey()), Effect.sleep(left))
    const timer = this.keeper.link.fork(Effect.map(waited, () => ((this.heldUntil = null), task.wake())))
    task.fiber.addObserver(() => timer.interruptUnsafe())
  }

  // ── Around a run ──

  override admit(task: Task): boolean {
    if (this.heldUntil !== null || !this.keeper.lease.admits(this.lease) || !super.admit(task)) return false
    if (this.runStart === "none") {
      this.runStart = "to write"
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

  protected planned(nextRunAt: number | null, lastRun: LastRun | undefined, match: number | null): void {
    this.store(nextRunAt, lastRun, match)
    this.fingerprint = this.layer.schedule
    this.write()
    if (lastRun === undefined) return
    this.served = this.serving
    this.crashes = 0
  }

  private store(nextRunAt: number | null, lastRun: LastRun | undefined, match: number | null): void {
    this.nextRunAt = nextRunAt
    this.match = match
    if (lastRun === undefined) return
    this.endedAt = lastRun.endedAt
    this.succeeded = Number(lastRun.succeeded)
  }

  // ── Giving it up ──

  /** Marks the row to be set free once its task has ended. Gives the task, if the caller is to stop it. */
  leave(): Task | undefined {
    if (this.stage !== "held") return undefined
    this.stage = "leaving"
    if (!this.over) return this.task
    this.finished()
    return undefined
  }

  /** Nothing more is written. As `leave`, it gives the task to stop. */
  abandon(): Task | undefined {
    if (this.stage === "lost") return undefined
    const held = this.stage === "held"
    if (this.stage === "releasing" || this.stage === "release sent") this.keeper.releasing--
    this.stage = "lost"
    this.keeper.writer.forget(this)
    if (this.over) this.vacate()
    return held && !this.over ? this.task : undefined
  }

  protected finished(): void {
    this.runStart = "none"
    if (this.stage === "lost") return this.vacate()
    // A task whose schedule has ended keeps its row, or it would be claimed again and start over.
    const ends = this.stage === "leaving" || !this.job.open || this.told > this.serving
    if (!ends) return this.write()
    this.stage = "releasing"
    this.keeper.releasing++
    this.keeper.writer.write(this, true)
  }

  private vacate(): void {
    if (this.task !== undefined) this.job.forget(this.task)
    this.keeper.vacated(this.slot)
  }

  protected fork(work: Effect.Effect<void>): void {
    const { keeper } = this
    keeper.releasing++
    keeper.link.fork(work).addObserver(() => keeper.releasing--)
  }

  // ── The row ──

  private write(): void {
    if (this.stage !== "lost") this.keeper.writer.write(this, this.careful)
  }

  toRow(): Saved {
    const { slot, task } = this
    if (this.runStart === "to write") this.runStart = "sent"
    if (this.stage === "releasing") this.stage = "release sent"
    return [
      slot.named.number,
      slot.id,
      this.lease,
      this.term,
      this.revision,
      Number(this.runStart !== "none" && task?.run?.counted !== true),
      Number(this.stage === "release sent"),
      this.served,
      this.crashes,
      this.runs + (task?.runs ?? 0),
      this.failures + (task?.failures ?? 0),
      task === undefined || Number.isNaN(task.lastSuccessAt) ? this.lastSuccessAt : task.lastSuccessAt,
      this.endedAt,
      this.succeeded,
      this.nextRunAt,
      this.match,
      this.fingerprint
    ]
  }

  saved(): void {
    if (this.stage === "release sent") return void this.abandon()
    if (this.runStart !== "sent") return
    this.runStart = "stored"
    if (this.task?.run === undefined) this.task?.wake()
  }

  lost(): void {
    const task = this.abandon()
    if (task !== undefined) this.keeper.link.fork(this.job.stop([task]))
  }
}

/** The claim of the cluster task that `fiber` works for, or once did: a fiber may outlive the run that forked it. */
export const claimOf = (keeper: Keeper, fiber: Fiber.Fiber<unknown, unknown>): Claim | undefined => {
  for (let checker = fiber.getRef(CurrentChecker); isUserCode(checker);) {
    const { task } = checker
    const owner = "owner" in task ? task.owner : undefined
    if (owner instanceof HeldRow && owner.slot.named.keeper === keeper) return owner.claim
    checker = Context.get(task.context, CurrentChecker)
  }
  return undefined
}
