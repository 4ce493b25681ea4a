// The queue of rows that a replica means to claim, and the start of their tasks.
import * as Effect from "effect/Effect"
import { type Address, addressText, batchesOf, type Query, type Row } from "../tables/tables.ts"
import { FEW_KEYS, HeldRow, type Member, type LocalName } from "./heldRow.ts"
import type { Lease } from "./lease.ts"
import type { Environment } from "./environment.ts"
import type { Writer } from "./writer.ts"

/** May fill in rows that have just been claimed, before their tasks start. */
export type FillIn = (claimed: ReadonlyArray<readonly [Member, Row]>) => Query<void>

/** True for a key that this replica could run, and whose row it does not hold. */
export const needsClaim = ({ hasRow, held, localName, definition }: Member): boolean =>
  hasRow && held === undefined && definition !== undefined && localName.row !== undefined && localName.job.open

export const addressOf = ({ id, localName }: Member): Address => ({ name: localName.row?.number ?? 0, id })

/** The replica reads its commands again after this many batches of claims. */
const BATCHES_IN_A_PASS = 5

/** The keys that a claim was for, and the rows that it got. */
interface Claimed {
  readonly members: ReadonlyArray<Member>
  readonly rows: ReadonlyArray<readonly [Member, Row]>
}

const NOTHING: Claimed = { members: [], rows: [] }

const isSmall = ({ members }: LocalName): boolean => members.size <= FEW_KEYS

export class Claims {
  readonly shards: Set<number> = new Set()
  /** There may be keys in this replica's shards whose rows it does not hold. */
  mayHaveUnclaimed: boolean = false
  /**
   * The keys whose claim failed. Each has the monotonic time since which it is known to be due and free, or Infinity.
   */
  readonly failed: Map<Member, number> = new Map()
  private readonly env: Environment
  private readonly lease: Lease
  private readonly writer: Writer
  private readonly fillIn: FillIn
  private queue: Array<ReadonlyArray<Member>> = []
  /** Keys to claim whatever their shard: their rows have stayed free, or were this replica's a moment ago. */
  private readonly adopted: Set<Member> = new Set()
  /**
   * The rounds of claims since the replica last gained a shard. In the first it does not ask other replicas for the
   * rows of large jobs, since one that is leaving frees them anyway.
   */
  private rounds: number = 0

  constructor(env: Environment, lease: Lease, writer: Writer, fillIn: FillIn) {
    this.env = env
    this.lease = lease
    this.writer = writer
    this.fillIn = fillIn
  }

  get busy(): boolean {
    return this.queue.length > 0
  }

  /** Some keys are waiting for their first attempt at a claim. */
  get hasQueued(): boolean {
    return this.busy || this.adopted.size > 0
  }

  /** After it has gained a shard, a replica tries again soon, and then ever less often. */
  get retryAfter(): number {
    return this.mayHaveUnclaimed ? 12.5 * 2 ** this.rounds : Infinity
  }

  gain(shard: number): void {
    this.shards.add(shard)
    this.mayHaveUnclaimed = true
    this.rounds = 0
  }

  /** Queues a key to be claimed, whatever its shard. False if it needs no row. */
  adopt(member: Member | undefined): boolean {
    if (member === undefined || !needsClaim(member)) return false
    this.adopted.add(member)
    return true
  }

  /**
   * Claims a few batches, so that the replica reads commands in between. The keys of small jobs go before them. While
   * the tasks of one batch start, the database works on the next.
   */
  next(lease: string, names: ReadonlyArray<LocalName>): Query<void> {
    if (!this.mayHaveUnclaimed && !this.busy && this.adopted.size === 0) return Effect.void
    const few = this.mayHaveUnclaimed ? this.unclaimedInOwnShards(names.filter(isSmall)) : []
    if (!this.busy) {
      const many = this.mayHaveUnclaimed
        ? this.unclaimedInOwnShards(names.filter((localName) => !isSmall(localName)))
        : []
      const adopted = Array.from(this.adopted).filter(({ shard }) => !this.mayHaveUnclaimed || !this.shards.has(shard))
      this.queue = batchesOf(many.concat(adopted))
      this.adopted.clear()
      this.mayHaveUnclaimed = few.length + many.length > 0
      this.rounds = Math.min(this.rounds + 1, 10)
    }
    const asks = this.rounds > 1
    const batches = this.queue.splice(0, BATCHES_IN_A_PASS)
    return Effect.gen({ self: this }, function* () {
      yield* this.startTasks(lease, yield* this.claim(lease, few), true)
      let claimed = NOTHING
      for (const batch of batches) {
        const next = Effect.andThen(this.writer.yieldToAwaitedWrites, this.claim(lease, batch))
        if (claimed === NOTHING) claimed = yield* next
        else [claimed] = yield* Effect.all([next, this.startTasks(lease, claimed, asks)], { concurrency: 2 })
      }
      yield* this.startTasks(lease, claimed, asks)
    })
  }

  private unclaimedInOwnShards(names: ReadonlyArray<LocalName>): Array<Member> {
    const found: Array<Member> = []
    for (const { members } of names) {
      for (const member of members.values()) if (needsClaim(member) && this.shards.has(member.shard)) found.push(member)
    }
    return found
  }

  private claim(lease: string, batch: ReadonlyArray<Member>): Query<Claimed> {
    const { tables } = this.env
    return Effect.gen({ self: this }, function* () {
      // A key that has gone and come back since it was queued is another member, and may have its row by now.
      const members = batch.filter((member) => needsClaim(member) && member.localName.members.get(member.id) === member)
      if (members.length === 0 || lease !== this.lease.id) return NOTHING
      const byAddress = new Map(members.map((member) => [addressText(addressOf(member)), member]))
      const claimed = (yield* tables.claim(lease, members.map(addressOf))).flatMap((row) => {
        const asked = byAddress.get(addressText(row))
        return asked === undefined ? [] : [[asked, row] as const]
      })
      yield* this.fillIn(claimed)
      // Under a `concurrency` limit, the keys that have been due for longest go first.
      claimed.sort(([, a], [, b]) => (a.nextRunAt ?? Number.MAX_VALUE) - (b.nextRunAt ?? Number.MAX_VALUE))
      return { members, rows: claimed }
    })
  }

  /** With `asks`, it asks other replicas for the rows that the claim did not get. */
  private startTasks(lease: string, { members, rows }: Claimed, asks: boolean): Query<void> {
    const { tables } = this.env
    return Effect.gen({ self: this }, function* () {
      for (const [asked, row] of rows) {
        // Starting a task can take a turn of the event loop. The lease may be lost in it, and a key may go or come back.
        if (lease !== this.lease.id) return
        const member = asked.localName.members.get(asked.id) ?? asked
        member.localName.members.set(member.id, member)
        this.failed.delete(member)
        // Thousands of rows then share these strings.
        row.id = member.id
        row.owner = lease
        const held = (member.held = new HeldRow(member, row))
        if (member.definition !== undefined && held.job.open) yield* held.job.start(held)
        else if (held.leave()) held.finish()
      }
      for (const member of members)
        if (needsClaim(member) && !this.failed.has(member)) this.failed.set(member, Infinity)
      const heldElsewhere = members.filter((member) => needsClaim(member) && this.shards.has(member.shard))
      if (asks && heldElsewhere.length > 0) yield* tables.askFor(heldElsewhere.map(addressOf))
    })
  }
}
