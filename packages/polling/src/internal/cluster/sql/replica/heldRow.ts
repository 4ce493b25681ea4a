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

/** A job with more keys than this does not wait for the database around each run. */
export const FEW_KEYS = 100

/** What a row needs of its replica. */
export interface ReplicaHandle {
  readonly lease: Lease
  readonly writer: Writer
  /** The number of rows whose task has not ended. */
  tasksAlive: number
  /** The number of rows whose task has ended, and that are yet to be set free. */
  rowsToFree: number
  /** The rows whose run or move waits for a write, and since when on the monotonic clock. */
  readonly awaitingWrite: Map<HeldRow, number>
  readonly env: Environment
  /**
   * The replica no longer holds the key's row. If the key has been `edited`, it claims the row again, whatever the
   * shard.
   */
  rowReleased(member: Member, edited: boolean): void
  /** The tables are not as the replica left them. */
  requestResync(): void
}

/** How a replica talks to a job, which starts and stops the tasks of its rows. */
export interface JobHandle {
  readonly open: boolean
  /** Gives the row its `taskHandle`, which calls `begin` before any run and `finish` at the end. */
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
 * A task's name on this replica, with its keys. It is kept when its job closes: a run may outlast the job, and the next
 * job of that name must wait for that run.
 */
export interface LocalName extends Name {
  readonly replica: ReplicaHandle
  readonly members: Map<string, Member>
  /** Nothing until a poll has found the name's row. */
  row: (Commands & { readonly number: number }) | undefined
  /** The newest job of the name. */
  job: JobHandle
  /**
   * How far that job has got with its first list of keys. Other keys of the name count as gone only once it is "taken
   * up", which means that its rows have been inserted and claimed.
   */
  firstList: "awaited" | "given" | "taken up"
  /** The last pause of the whole name that its tasks here obey, as `LeaseNotes` writes it. */
  heardPause: string | undefined
}

/** One key of a name. The replica has it in its list, or still holds its row. A task without keys has one member. */
export interface Member<Definition = unknown> {
  readonly localName: LocalName
  readonly key: string | number | undefined
  readonly id: string
  readonly shard: number
  /** What its job runs for it. Undefined once the key has left its list. */
  definition: Definition | undefined
  /** Its row has been inserted, or was found to be there. */
  hasRow: boolean
  held: HeldRow | undefined
}

/** Whether the start of the present run has been written to the row. */
type RunStart = "none" | "to write" | "sent" | "stored"

export class HeldRow implements WritableRow {
  readonly member: Member
  readonly job: JobHandle
  /** What the member had to run when the row was claimed. */
  readonly definition: unknown
  /** The row as it is to be stored. */
  readonly row: Row
  taskHandle: TaskHandle | undefined = undefined
  /** The checksums of the row as it is stored, and as the write in flight has it. */
  storedChecksum: number
  private sentChecksum: number = 0
  private stage: "starting" | "held" | "leaving" | "releasing" | "release sent" | "lost" = "starting"
  private taskEnded: boolean = false
  private runStart: RunStart = "none"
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
    this.job = member.localName.job
    this.definition = member.definition
    this.row = row
    this.storedChecksum = checksumOf(row, row.revision)
    this.requestsPassedOn = this.serving = row.served
    this.replica.tasksAlive++
  }

  get replica(): ReplicaHandle {
    return this.member.localName.replica
  }

  get leaving(): boolean {
    return this.stage !== "starting" && this.stage !== "held"
  }

  get isLost(): boolean {
    return this.stage === "lost"
  }

  /** The counters of `runNow` for the key and for its name, added up. A run is wanted whenever the sum grows. */
  get requestsGiven(): number {
    return this.row.requests + (this.member.localName.row?.requests ?? 0)
  }

  /** The row was stored with requests that the name's row, as last read, does not account for. */
  get servedMoreThanGiven(): boolean {
    return this.stage === "held" && this.requestsGiven < this.requestsPassedOn
  }

  /** True if runs wait for their start to be stored, so that one which ends the process is known to have begun. */
  private get storesStartFirst(): boolean {
    return this.row.crashes > 0 || this.member.localName.members.size <= FEW_KEYS
  }

  // ── Commands ──

  begin(): void {
    if (this.stage !== "starting") return
    this.stage = "held"
    // An earlier owner may have served a request that this replica has not read yet.
    this.applyCommands(this.requestsGiven)
  }

  /** Copies the commands of the stored row, and writes the row again if it differs from what was last written. */
  applyStored(owned: OwnedRow): void {
    const { row } = this
    const same = owned.revision === row.revision && owned.runFor === row.runFor && sameCommands(owned, row)
    const { hash, pauseRound, paused, pausedAt, requests, revision, runFor, wanted } = owned
    Object.assign(row, { hash, pauseRound, paused, pausedAt, requests, revision, runFor, wanted })
    this.storedChecksum = owned.checksum
    if (!same || this.servedMoreThanGiven) this.applyCommands(owned.served, true)
    if (!same || this.storedChecksum !== checksumOf(row, revision)) this.write()
  }

  /**
   * Pauses, resumes or runs the task, as the commands for its key and its name say. A sum of requests that has shrunk
   * means that the database went back in time. That is believed only if both counters were `justRead` together.
   */
  applyCommands(served: number = this.row.served, justRead: boolean = false): void {
    const { requestsGiven, row, requestsPassedOn } = this
    const commands = this.member.localName.row
    if (this.stage !== "held" || commands === undefined) return
    const requested =
      (justRead || requestsGiven > requestsPassedOn) && isRequested(requestsGiven, requestsPassedOn, served)
    if (justRead && requestsGiven < requestsPassedOn) {
      row.served = this.serving = requested || requestsPassedOn !== row.served ? requestsGiven - 1 : requestsGiven
      this.write()
    }
    if (justRead || requested) this.requestsPassedOn = requestsGiven
    this.taskHandle?.steer(isPaused(row, commands), requested)
    this.giveRerun()
  }

  private giveRerun(): void {
    const { rerun, row } = this
    const commands = this.member.localName.row
    if (this.stage !== "held" || commands === undefined || this.rerunFinished || (!row.runFor && !rerun)) return
    const next = nextRerun(row, commands)
    if (next?.text === rerun?.text && next?.askedInPause === rerun?.askedInPause) return
    this.rerun = next
    if (this.taskHandle?.setRerun(next) === false) this.rerun = rerun
  }

  // ── Around a run ──

  /** True while the lease under which the row was claimed still allows a run to begin. */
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
    this.replica.awaitingWrite.delete(this)
    if (serves) this.serving = this.requestsPassedOn
    return true
  }

  private awaitWrite(): void {
    const { awaitingWrite, env } = this.replica
    if (!awaitingWrite.has(this)) awaitingWrite.set(this, env.time.monotonic())
  }

  /** No run is in flight, or about to begin. */
  markIdle(): void {
    if (this.runStart === "none") return
    this.runStart = "none"
    this.replica.awaitingWrite.delete(this)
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
    if (this.stage === "releasing" || this.stage === "release sent") this.replica.rowsToFree--
    this.stage = "lost"
    this.replica.writer.forget(this)
    this.replica.awaitingWrite.delete(this)
    if (this.taskEnded) this.vacate()
    return running
  }

  /** The task has ended. */
  finish(): void {
    this.taskEnded = true
    this.replica.tasksAlive--
    this.end()
  }

  private end(): void {
    // A run that was cut short is counted, and is no crash.
    this.markIdle()
    if (this.stage === "lost") return this.vacate()
    // A task whose schedule has ended keeps its row, or it would be claimed again and start over.
    const hasRequestsLeft = this.requestsPassedOn !== this.serving || (this.rerun !== undefined && !this.rerunFinished)
    if (this.stage !== "leaving" && this.job.open && !hasRequestsLeft) return
    this.stage = "releasing"
    this.replica.rowsToFree++
    this.replica.writer.free(this)
  }

  private vacate(): void {
    this.taskHandle?.vacate()
    this.replica.rowReleased(this.member, this.member.definition !== this.definition)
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
    const running = this.taskHandle?.updateCounts(this.runStart !== "none") === true
    const leaving = this.stage === "release sent"
    if (leaving) this.awaitWrite()
    const dropped = leaving && this.member.definition === undefined && this.job.open
    this.sentChecksum = checksumOf(row, row.revision)
    return { row, running, leaving, dropped, notes: (this.sentNotes = this.notes) }
  }

  saved(): void {
    const { notes, row, sentNotes } = this
    this.storedChecksum = this.sentChecksum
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
    this.taskHandle?.wake()
  }

  lost(): void {
    if (this.isLost) return
    if (this.abandon()) this.job.stop([this])
    this.replica.requestResync()
  }
}
