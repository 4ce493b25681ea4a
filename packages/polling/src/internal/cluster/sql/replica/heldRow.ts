// One row of the table of tasks, from the moment that this replica claims it until it sets it free or loses it. It
// passes the row's commands on to the task, checks the lease before each run, and collects what the writer is to store.
//
//   starting → held → leaving (the task is stopping) → releasing (it has ended) → release sent → lost
//
// Any stage leads straight to "lost" when the tables say that the row is no longer this replica's.
import type * as Effect from "effect/Effect"
import { announceChange } from "../../idle.ts"
import {
  addressText,
  checksumOf,
  type Commands,
  type Name,
  type Notes,
  type OwnedRow,
  type Row,
  type RowToSave
} from "../tables/tables.ts"
import { isPaused, isRequested, nextRerun, type NextRerun, sameCommands } from "./decide.ts"
import type { Lease } from "./lease.ts"
import type { Environment } from "./environment.ts"
import type { WritableRow, Writer } from "./writer.ts"

/** A layer with more keys than this does not wait for the database around each run. */
export const FEW_KEYS = 100

/** What a row needs of its replica. */
export interface ReplicaHandle {
  readonly lease: Lease
  readonly writer: Writer
  /** The number of rows whose task has not ended. */
  unfinished: number
  /** The number of rows whose task has ended, and that are yet to be set free. */
  releasing: number
  /** The rows whose run or move waits for a write, and since when on the monotonic clock. */
  readonly heldUp: Map<HeldRow, number>
  readonly env: Environment
  /** The replica no longer holds the key's row. An `edited` key claims it again, whatever its shard. */
  vacated(member: Member, edited: boolean): void
  /** The tables are not as the replica left them. */
  requestResync(): void
}

/** A polling layer, which makes and stops the tasks of rows. */
export interface PollingLayer {
  readonly open: boolean
  /** Gives the row its `handle`, which calls `begin` before any run and `finish` at the end. */
  start(held: HeldRow): Effect.Effect<void>
  /** Stops the tasks of these rows, with one deadline for all of them. */
  stop(rows: ReadonlyArray<HeldRow>): void
}

/** How a row talks to its task. */
export interface TaskHandle {
  steer(paused: boolean, requested: boolean): void
  /** Makes this the task's only rerun. False while one is in flight, which must end first. */
  setRerun(rerun: NextRerun | undefined): boolean
  /** A run that was refused may begin now. */
  wake(): void
  /** Copies the task's counts into the row. True if a run has `begun` and is not yet counted, so is in flight. */
  updateCounts(begun: boolean): boolean
  /** The database's clock has been set back by this much. False if the task must start anew. */
  setBack(by: number): boolean
  /** The task has ended, and the row is no longer this replica's. */
  vacate(): void
}

/**
 * A task's name on this replica, with its keys. It outlasts its layer: a run may do so too, and the next layer of that
 * name must wait for that run.
 */
export interface LocalName extends Name {
  readonly replica: ReplicaHandle
  readonly members: Map<string, Member>
  /** Nothing until a poll has found the name's row. */
  row: (Commands & { readonly number: number }) | undefined
  /** The newest layer of the name. */
  layer: PollingLayer
  /** How far that layer has got with its first list of keys. Only then do other keys of the name count as gone. */
  firstList: "awaited" | "given" | "taken up"
  /** The last pause of the whole name that its tasks here obey, as `LeaseNotes` writes it. */
  heardPause: string | undefined
}

/** One key of a name. The replica has it in its list, or still holds its row. A task without keys has one member. */
export interface Member<Definition = unknown> {
  readonly named: LocalName
  readonly key: string | number | undefined
  readonly id: string
  readonly shard: number
  /** What its layer runs for it. Nothing once the key has left its list. */
  definition: Definition | undefined
  /** Its row has been inserted, or was found to be there. */
  hasRow: boolean
  held: HeldRow | undefined
}

/** How far the start of the present run has got on its way to the row. */
type Start = "none" | "to write" | "sent" | "stored"

export class HeldRow implements WritableRow {
  readonly member: Member
  readonly layer: PollingLayer
  /** What the member had to run when the row was claimed. */
  private readonly definition: unknown
  /** As it is to be stored. */
  readonly row: Row
  handle: TaskHandle | undefined = undefined
  /** The checksum of the row as it is stored. `sent` is that of the write in flight. */
  stored: number
  private sent: number = 0
  private stage: "starting" | "held" | "leaving" | "releasing" | "release sent" | "lost" = "starting"
  private taskEnded: boolean = false
  private runStart: Start = "none"
  /** `requestsGiven` as it was when the task was last asked to run. `serving` is the same when its latest run began. */
  private requestsPassedOn: number
  private serving: number
  /** The rerun that the task has been given. Once it is finished, the next waits until that is stored. */
  private rerun: NextRerun | undefined = undefined
  private rerunFinished: boolean = false
  /** The notes that are yet to be stored. `sentNotes` are those of the write in flight. */
  private notes: Partial<Notes> | undefined = undefined
  private sentNotes: Partial<Notes> | undefined = undefined

  constructor(member: Member, row: Row) {
    this.member = member
    this.layer = member.named.layer
    this.definition = member.definition
    this.row = row
    this.stored = checksumOf(row, row.revision)
    this.requestsPassedOn = this.serving = row.served
    this.replica.unfinished++
  }

  get replica(): ReplicaHandle {
    return this.member.named.replica
  }

  get leaving(): boolean {
    return this.stage !== "starting" && this.stage !== "held"
  }

  get isLost(): boolean {
    return this.stage === "lost"
  }

  /** The counters of `runNow` for the key and for its name, added up. A run is wanted whenever the sum grows. */
  get requestsGiven(): number {
    return this.row.requests + (this.member.named.row?.requests ?? 0)
  }

  /** The row was stored with requests that the name's row, as last read, does not account for. */
  get servedMoreThanGiven(): boolean {
    return this.stage === "held" && this.requestsGiven < this.requestsPassedOn
  }

  /** True if runs wait for their start to be stored, so that one which ends the process is known to have begun. */
  private get storesStartFirst(): boolean {
    return this.row.crashes > 0 || this.member.named.members.size <= FEW_KEYS
  }

  // ── Commands ──

  begin(): void {
    if (this.stage !== "starting") return
    this.stage = "held"
    // Another owner may have served a request that this replica has yet to see.
    this.applyCommands(this.requestsGiven)
  }

  /** Copies the commands of the stored row, and writes the row again if it differs from what was last written. */
  applyStored(owned: OwnedRow): void {
    const { row } = this
    const same = owned.revision === row.revision && owned.runFor === row.runFor && sameCommands(owned, row)
    const { hash, pauseRound, paused, pausedAt, requests, revision, runFor, wanted } = owned
    Object.assign(row, { hash, pauseRound, paused, pausedAt, requests, revision, runFor, wanted })
    this.stored = owned.checksum
    if (!same || this.servedMoreThanGiven) this.applyCommands(owned.served, true)
    if (!same || this.stored !== checksumOf(row, revision)) this.write()
  }

  /**
   * Pauses, resumes or runs the task, as the commands for its key and its name say. A sum of requests that has shrunk
   * means that the database went back in time. That is believed only if both counters were `justRead` together.
   */
  applyCommands(served: number = this.row.served, justRead: boolean = false): void {
    const { requestsGiven, row, requestsPassedOn } = this
    const commands = this.member.named.row
    if (this.stage !== "held" || commands === undefined) return
    const requested =
      (justRead || requestsGiven > requestsPassedOn) && isRequested(requestsGiven, requestsPassedOn, served)
    if (justRead && requestsGiven < requestsPassedOn) {
      row.served = this.serving = requested || requestsPassedOn !== row.served ? requestsGiven - 1 : requestsGiven
      this.write()
    }
    if (justRead || requested) this.requestsPassedOn = requestsGiven
    this.handle?.steer(isPaused(row, commands), requested)
    this.giveRerun()
  }

  private giveRerun(): void {
    const { rerun, row } = this
    const commands = this.member.named.row
    if (this.stage !== "held" || commands === undefined || this.rerunFinished || (!row.runFor && !rerun)) return
    const next = nextRerun(row, commands)
    if (next?.text === rerun?.text && next?.askedInPause === rerun?.askedInPause) return
    this.rerun = next
    if (this.handle?.setRerun(next) === false) this.rerun = rerun
  }

  // ── Around a run ──

  get leased(): boolean {
    return this.replica.lease.admits(this.row.owner)
  }

  /**
   * A run is about to begin. False if it must wait until its start is stored. A run `serves` the waiting `runNow`,
   * unless it is a rerun.
   */
  mayBegin(serves: boolean): boolean {
    if (this.runStart === "none") {
      this.runStart = "to write"
      this.write()
    }
    if (this.runStart !== "stored" && this.storesStartFirst) return (this.awaitWrite(), false)
    this.replica.heldUp.delete(this)
    if (serves) this.serving = this.requestsPassedOn
    return true
  }

  private awaitWrite(): void {
    const { heldUp, env } = this.replica
    if (!heldUp.has(this)) heldUp.set(this, env.time.monotonic())
  }

  /** No run is in flight, or about to begin. */
  markIdle(): void {
    if (this.runStart === "none") return
    this.runStart = "none"
    this.replica.heldUp.delete(this)
    this.write()
  }

  /** A run has ended. If it was cut short, the stored record has it made again. */
  runEnded(): void {
    this.row.served = this.serving
    this.row.crashes = 0
  }

  /** A rerun has finished. The next write takes it out of the row. */
  finishedRerun(scheduledAt: number): void {
    this.row.crashes = 0
    if (this.rerun?.scheduledAt !== scheduledAt) return
    this.rerunFinished = true
    this.note({ finishedRerun: this.rerun.text })
  }

  // ── Giving it up ──

  /** Marks the row to be set free once its task has ended. True if the caller is to stop that task. */
  leave(): boolean {
    if (this.leaving) return false
    this.stage = "leaving"
    if (this.taskEnded) this.end()
    return !this.taskEnded
  }

  /** Gives the row up without writing it again. True if the caller is to stop its task. */
  abandon(): boolean {
    if (this.stage === "lost") return false
    const running = !this.leaving && !this.taskEnded
    if (this.stage === "releasing" || this.stage === "release sent") this.replica.releasing--
    this.stage = "lost"
    this.replica.writer.forget(this)
    this.replica.heldUp.delete(this)
    if (this.taskEnded) this.vacate()
    return running
  }

  /** The task has ended. */
  finish(): void {
    this.taskEnded = true
    this.replica.unfinished--
    this.end()
  }

  private end(): void {
    // A run that was cut short is counted, and is no crash.
    this.markIdle()
    if (this.stage === "lost") return this.vacate()
    // A task whose schedule has ended keeps its row, or it would be claimed again and start over.
    const owes = this.requestsPassedOn !== this.serving || (this.rerun !== undefined && !this.rerunFinished)
    if (this.stage !== "leaving" && this.layer.open && !owes) return
    this.stage = "releasing"
    this.replica.releasing++
    this.replica.writer.free(this)
  }

  private vacate(): void {
    this.handle?.vacate()
    this.replica.vacated(this.member, this.member.definition !== this.definition)
  }

  // ── The row ──

  get hasNotes(): boolean {
    return this.notes !== undefined
  }

  /** Adds notes to the next write. */
  note(notes: Partial<Notes>): void {
    this.notes = this.notes === undefined ? notes : { ...this.notes, ...notes }
  }

  write(): void {
    if (this.stage !== "lost") this.replica.writer.write(this, this.storesStartFirst)
  }

  toRow(): RowToSave {
    const { row } = this
    if (this.runStart === "to write") [this.runStart, row.serving] = ["sent", this.requestsPassedOn]
    if (this.stage === "releasing") this.stage = "release sent"
    const running = this.handle?.updateCounts(this.runStart !== "none") === true
    const leaving = this.stage === "release sent"
    if (leaving) this.awaitWrite()
    const dropped = leaving && this.member.definition === undefined && this.layer.open
    this.sent = checksumOf(row, row.revision)
    return { row, running, leaving, dropped, notes: (this.sentNotes = this.notes) }
  }

  saved(): void {
    const { notes, row, sentNotes } = this
    this.stored = this.sent
    announceChange(addressText(row))
    this.sentNotes = undefined
    if (notes === sentNotes) this.notes = undefined
    if (this.stage === "release sent") return void this.abandon()
    if (sentNotes?.finishedRerun !== undefined && sentNotes.finishedRerun === this.rerun?.text) {
      row.runFor = row.runFor?.replace(sentNotes.finishedRerun, "") ?? null
      this.rerun = undefined
      this.rerunFinished = false
    }
    this.giveRerun()
    if (this.runStart !== "sent") return
    this.runStart = "stored"
    this.handle?.wake()
  }

  lost(): void {
    if (this.isLost) return
    if (this.abandon()) this.layer.stop([this])
    this.replica.requestResync()
  }
}
