// The names and keys that a replica has, the rows that it holds for them, and the commands for whole names.
import * as Effect from "effect/Effect"
import { announceChange } from "../../idle.ts"
import type { Address, Name, NameRow } from "../tables/tables.ts"
import { sameCommands } from "./decide.ts"
import type { HeldRow, ReplicaHandle, JobHandle, Member, LocalName } from "./heldRow.ts"
import type { Environment } from "./environment.ts"

/** 100,000 runs that a command began together would keep the heartbeat and their own records waiting. */
const STARTED_AT_ONCE = 250

/** Stops the tasks for which `shouldStop` says so, those of one job under one deadline. */
export const stopTasks = (rows: Iterable<HeldRow>, shouldStop: (held: HeldRow) => boolean): void => {
  const byJob = new Map<JobHandle, Array<HeldRow>>()
  for (const held of rows) {
    if (shouldStop(held)) (byJob.get(held.job) ?? byJob.set(held.job, []).get(held.job))?.push(held)
  }
  for (const [job, each] of byJob) job.stop(each)
}

const leave = (members: ReadonlyArray<Member>): void =>
  stopTasks(
    members.flatMap((member) => member.held ?? []),
    (held) => held.leave()
  )

export type NewKey = Pick<Member, "key" | "id" | "shard" | "definition">

export class Names {
  private readonly byId: Map<string, LocalName> = new Map()
  private readonly replica: ReplicaHandle
  private readonly env: Environment

  constructor(replica: ReplicaHandle, env: Environment) {
    this.replica = replica
    this.env = env
  }

  /** The names whose job is open. */
  get open(): Array<LocalName> {
    return Array.from(this.byId.values()).filter(({ job }) => job.open)
  }

  openJob(name: Name, job: JobHandle): LocalName {
    const localName: LocalName = this.byId.get(name.id) ?? {
      ...name,
      replica: this.replica,
      members: new Map(),
      row: undefined,
      job,
      firstList: "awaited",
      heardPause: undefined
    }
    localName.job = job
    localName.firstList = "awaited"
    this.byId.set(name.id, localName)
    return localName
  }

  list(localName: LocalName, keys: ReadonlyArray<NewKey>): Array<Member> {
    const members = keys.map(({ id, key, shard, definition }) => {
      // The row of a key that has come back may still be held for its last run.
      const member = localName.members.get(id) ?? {
        localName,
        key,
        id,
        shard,
        definition,
        hasRow: false,
        held: undefined
      }
      member.definition = definition
      localName.members.set(id, member)
      return member
    })
    // The task of an edited row is stopped, and the next one starts from the row as after any move.
    leave(members)
    return members
  }

  unlist(members: ReadonlyArray<Member>): void {
    for (const member of members) {
      member.definition = undefined
      if (member.held === undefined) member.localName.members.delete(member.id)
    }
    leave(members)
  }

  rows(names: Iterable<LocalName> = this.byId.values()): Array<HeldRow> {
    const found: Array<HeldRow> = []
    for (const { members } of names) for (const { held } of members.values()) if (held !== undefined) found.push(held)
    return found
  }

  finder(): (address: Address) => Member | undefined {
    const byNumber = new Map(Array.from(this.byId.values(), (localName) => [localName.row?.number, localName]))
    return ({ id, name }) => byNumber.get(name)?.members.get(id)
  }

  /**
   * Whether the database has gone back in time for one of the names that were `asked` about: its row is missing, has
   * another number, or has fewer requests. In the first two cases its tasks are stopped.
   */
  wentBack(asked: ReadonlyArray<LocalName>, found: ReadonlyArray<NameRow>): boolean {
    const byId = new Map(found.map((row) => [row.id, row]))
    let wentBack = false
    for (const localName of asked) {
      const [known, row] = [localName.row, byId.get(localName.id)]
      if (known === undefined || (known.number === row?.number && known.requests <= row.requests)) continue
      wentBack = true
      if (known.number === row?.number) continue
      localName.row = undefined
      stopTasks(this.rows([localName]), (held) => held.abandon())
    }
    return wentBack
  }

  /** Passes the commands for whole names on to their tasks. True if the row of a name was seen for the first time. */
  applyCommands(rows: ReadonlyArray<NameRow>): boolean {
    let anyNew = false
    for (const row of rows) {
      const localName = this.byId.get(row.id)
      if (localName === undefined || sameCommands(row, localName.row)) continue
      const onlyPauses = row.paused === 1 && row.requests === localName.row?.requests
      anyNew ||= localName.row === undefined
      localName.row = row
      const obeyed = Effect.gen({ self: this }, function* () {
        let count = 0
        for (const held of this.rows([localName])) {
          held.applyCommands()
          if (!onlyPauses && ++count % STARTED_AT_ONCE === 0) yield* Effect.yieldNow
        }
        if (row.paused === 1) yield* this.acknowledgePause(localName, row)
      })
      this.env.fork(obeyed)
    }
    return anyNew
  }

  /** Tells `awaitIdle`, in any process, that the name's rows now show every run that began here before the pause. */
  private acknowledgePause(localName: LocalName, { number, pauseRound }: NameRow): Effect.Effect<void> {
    const { lease, writer } = this.replica
    const pause = `${number}:${pauseRound}`
    return Effect.gen({ self: this }, function* () {
      if (localName.heardPause === pause) return
      yield* writer.flush(this.rows([localName]))
      if (localName.row?.pauseRound !== pauseRound) return
      localName.heardPause = pause
      // The next renewal of the lease stores it too.
      yield* Effect.ignore(lease.storeNotes)
      announceChange()
    })
  }
}
