// A row that this replica holds: the fence before each run, the commands, and what is written back.
import type * as Effect from "effect/Effect"
import { checksumOf, type Commands, type Name, type Notes, type Owned, type Row, type Saved } from "../tables/tables.ts"
import { isPaused, isRequested, nextRerun, type NextRerun, sameCommands } from "./decide.ts"
import type { Lease } from "./lease.ts"
import type { Link } from "./link.ts"
import type { Held, Writer } from "./writer.ts"

/** A layer with more keys than this does not wait for the database around each run. */
export const FEW_KEYS = 100

/** What a row needs of its replica. */
export interface Holder {
  readonly lease: Lease
  readonly writer: Writer
  /** Rows whose task has not ended. */
  unfinished: number
  /** Rows whose task has ended, and that are yet to be set free. */
  releasing: number
  /** The rows whose run or move waits for a write, and since when on the monotonic clock. */
  readonly heldUp: Map<HeldRow, number>
  readonly link: Link
  /** The member has no row any more. If it was `edited`, it takes the row again whatever its shard. */
  vacated(member: Member, edited: boolean): void
  /** The tables are not as the replica left them. */
  doubt(): void
}

/** A polling layer, which makes and stops the tasks of rows. */
export interface Layer {
  readonly open: boolean
  /** Gives the row its `work`, which calls `begin` before any run and `finish` at the end. */
  start(held: HeldRow): Effect.Effect<void>
  /** Under one deadline. */
  stop(rows: ReadonlyArray<HeldRow>): void
}

/** The task of a row. */
export interface Work {
  steer(paused: boolean, requested: boolean): void
  /** Makes this the task's only rerun. False while one is in flight, which must end first. */
  setRerun(rerun: NextRerun | undefined): boolean
  /** A run that was refused may begin now. */
  wake(): void
  /** Brings the row's counts up to date. True if a run has `begun`, and is not among them yet. */
  tally(begun: boolean): boolean
  /** The database's clock has been set back by this much. False if the task must start anew. */
  setBack(by: number): boolean
  /** The task has ended, and the row is no longer this replica's. */
  vacate(): void
}

/** A name on this replica. It outlasts its layer, since a run may, and the next layer of that name must wait for it. */
export interface Named extends Name {
  readonly holder: Holder
  readonly members: Map<string, Member>
  /** Nothing until a look has found the name's row. */
  row: (Commands & { readonly number: number }) | undefined
  /** The newest layer of the name. */
  layer: Layer
  /** How far that layer has got with its first list of keys. Only then do other keys of the name count as gone. */
  firstList: "awaited" | "given" | "taken up"
}

/** A key that this replica has, or still holds the row of. */
export interface Member<Task = unknown> {
  readonly named: Named
  readonly key: string | number | undefined
  readonly id: string
  readonly shard: number
  /** What its layer runs for it. Nothing once the key has left its list. */
  task: Task | undefined
  /** The tables have been told of it. */
  entered: boolean
  held: HeldRow | undefined
}

/** How far the start of the present run has got on its way to the row. */
type Start = "none" | "to write" | "sent" | "stored"

export class HeldRow implements Held {
  readonly member: Member
  readonly layer: Layer
  /** What the member had to run when the row was claimed. */
  private readonly task: unknown
  /** As it is to be stored. */
  readonly row: Row
  work: Work | undefined = undefined
  /** The checksum of the row as it is stored, and as it was last sent. */
  stored: number
  private sent: number = 0
  private stage: "starting" | "held" | "leaving" | "releasing" | "release sent" | "lost" = "starting"
  private over: boolean = false
  private runStart: Start = "none"
  /** The requests that the task has been told of, and those that its latest run began after. */
  private told: number
  private serving: number
  /** The rerun that the task has been given. Once it is finished, the next waits until that is stored. */
  private rerun: NextRerun | undefined = undefined
  private rerunFinished: boolean = false
  /** Those that are yet to be stored, and those in the last batch. */
  private notes: Partial<Notes> | undefined = undefined
  private sentNotes: Partial<Notes> | undefined = undefined

  constructor(member: Member, row: Row) {
    this.member = member
    this.layer = member.named.layer
    this.task = member.task
    this.row = row
    this.stored = checksumOf(row, row.revision)
    this.told = this.serving = row.served
    this.holder.unfinished++
  }

  get holder(): Holder {
    return this.member.named.holder
  }

  get leaving(): boolean {
    return this.stage !== "starting" && this.stage !== "held"
  }

  get gone(): boolean {
    return this.stage === "lost"
  }

  /** The requests for the key and for its name, added up. */
  get asked(): number {
    return this.row.requests + (this.member.named.row?.requests ?? 0)
  }

  /** The row was stored with requests that the name's row, as last read, does not account for. */
  get overserved(): boolean {
    return this.stage === "held" && this.asked < this.told
  }

  /** True if runs wait for their start to be stored, so that one which ends the process is known to have begun. */
  private get careful(): boolean {
    return this.row.crashes > 0 || this.member.named.members.size <= FEW_KEYS
  }

  // ── Commands ──

  begin(): void {
    if (this.stage !== "starting") return
    this.stage = "held"
    // Another owner may have served a request that this replica has yet to see.
    this.obey(this.asked)
  }

  /** Takes in what the tables say of the row. */
  hear(owned: Owned): void {
    const { row } = this
    const same = owned.revision === row.revision && owned.runFor === row.runFor && sameCommands(owned, row)
    const { mark, pauseRound, paused, pausedAt, requests, revision, runFor, wanted } = owned
    Object.assign(row, { mark, pauseRound, paused, pausedAt, requests, revision, runFor, wanted })
    this.stored = owned.checksum
    if (!same || this.overserved) this.obey(owned.served, true)
    if (!same || this.stored !== checksumOf(row, revision)) this.write()
  }

  /** Brings the task into line with the commands for its key and for its name. Only if `sure` may requests be fewer. */
  obey(served: number = this.row.served, sure: boolean = false): void {
    const { asked, row, told } = this
    const commands = this.member.named.row
    if (this.stage !== "held" || commands === undefined) return
    const requested = (sure || asked > told) && isRequested(asked, told, served)
    if (sure && asked < told) {
      row.served = this.serving = requested || told !== row.served ? asked - 1 : asked
      this.write()
    }
    if (sure || requested) this.told = asked
    this.work?.steer(isPaused(row, commands), requested)
    this.giveRerun()
  }

  private giveRerun(): void {
    const { rerun, row } = this
    const commands = this.member.named.row
    if (this.stage !== "held" || commands === undefined || this.rerunFinished || (!row.runFor && !rerun)) return
    const next = nextRerun(row, commands)
    if (next?.text === rerun?.text && next?.askedInPause === rerun?.askedInPause) return
    this.rerun = next
    if (this.work?.setRerun(next) === false) this.rerun = rerun
  }

  // ── Around a run ──

  get leased(): boolean {
    return this.holder.lease.admits(this.row.owner)
  }

  /** A run is about to begin. False if it must wait until that is stored. One of `runFor` `serves` no other request. */
  mayBegin(serves: boolean): boolean {
    if (this.runStart === "none") {
      this.runStart = "to write"
      this.write()
    }
    if (this.runStart !== "stored" && this.careful) return (this.awaitWrite(), false)
    this.holder.heldUp.delete(this)
    if (serves) this.serving = this.told
    return true
  }

  private awaitWrite(): void {
    const { heldUp, link } = this.holder
    if (!heldUp.has(this)) heldUp.set(this, link.time.monotonic())
  }

  /** No run is in flight, or about to begin. */
  rested(): void {
    if (this.runStart === "none") return
    this.runStart = "none"
    this.holder.heldUp.delete(this)
    this.write()
  }

  /** A run has ended. If it was cut short, the stored record has it made again. */
  ran(): void {
    this.row.served = this.serving
    this.row.crashes = 0
  }

  /** The same for a run of `runFor`. */
  ranFor(scheduledAt: number): void {
    this.row.crashes = 0
    if (this.rerun?.scheduledAt !== scheduledAt) return
    this.rerunFinished = true
    this.note({ ranFor: this.rerun.text })
  }

  // ── Giving it up ──

  /** Marks the row to be set free once its task has ended. True if the caller is to stop that task. */
  leave(): boolean {
    if (this.leaving) return false
    this.stage = "leaving"
    if (this.over) this.end()
    return !this.over
  }

  /** Nothing more is written. As `leave`, it says whether to stop the task. */
  abandon(): boolean {
    if (this.stage === "lost") return false
    const running = !this.leaving && !this.over
    if (this.stage === "releasing" || this.stage === "release sent") this.holder.releasing--
    this.stage = "lost"
    this.holder.writer.forget(this)
    this.holder.heldUp.delete(this)
    if (this.over) this.vacate()
    return running
  }

  /** The task has ended. */
  finish(): void {
    this.over = true
    this.holder.unfinished--
    this.end()
  }

  private end(): void {
    // A run that was cut short is counted, and is no crash.
    this.rested()
    if (this.stage === "lost") return this.vacate()
    // A task whose schedule has ended keeps its row, or it would be claimed again and start over.
    const owes = this.told !== this.serving || (this.rerun !== undefined && !this.rerunFinished)
    if (this.stage !== "leaving" && this.layer.open && !owes) return
    this.stage = "releasing"
    this.holder.releasing++
    this.holder.writer.free(this)
  }

  private vacate(): void {
    this.work?.vacate()
    this.holder.vacated(this.member, this.member.task !== this.task)
  }

  // ── The row ──

  get hasNotes(): boolean {
    return this.notes !== undefined
  }

  /** They go with the next write. */
  note(notes: Partial<Notes>): void {
    this.notes = this.notes === undefined ? notes : { ...this.notes, ...notes }
  }

  write(): void {
    if (this.stage !== "lost") this.holder.writer.write(this, this.careful)
  }

  toRow(): Saved {
    const { row } = this
    if (this.runStart === "to write") [this.runStart, row.serving] = ["sent", this.told]
    if (this.stage === "releasing") this.stage = "release sent"
    const running = this.work?.tally(this.runStart !== "none") === true
    const leaving = this.stage === "release sent"
    if (leaving) this.awaitWrite()
    const dropped = leaving && this.member.task === undefined && this.layer.open
    this.sent = checksumOf(row, row.revision)
    return { row, running, leaving, dropped, notes: (this.sentNotes = this.notes) }
  }

  saved(): void {
    const { notes, row, sentNotes } = this
    this.stored = this.sent
    this.sentNotes = undefined
    if (notes === sentNotes) this.notes = undefined
    if (this.stage === "release sent") return void this.abandon()
    if (sentNotes?.ranFor !== undefined && sentNotes.ranFor === this.rerun?.text) {
      row.runFor = row.runFor?.replace(sentNotes.ranFor, "") ?? null
      this.rerun = undefined
      this.rerunFinished = false
    }
    this.giveRerun()
    if (this.runStart !== "sent") return
    this.runStart = "stored"
    this.work?.wake()
  }

  lost(): void {
    if (this.gone) return
    if (this.abandon()) this.layer.stop([this])
    this.holder.doubt()
  }
}
