// Finds the free rows that this replica should claim whatever their shard. It reads each row once, when it has been
// free for the grace period, and so never reads the rows of keys that went long ago. It looks older rows up by key:
// when a key is new to the replica, and for all keys when the totals show that it may have missed one.
import * as Effect from "effect/Effect"
import {
  batchesOf,
  type Query,
  type PollResult,
  type Totals,
  type UnclaimedRow,
  type PollQuery
} from "../tables/tables.ts"
import { addressOf, type Claims, needsClaim } from "./claims.ts"
import type { Member } from "./heldRow.ts"
import type { Environment } from "./environment.ts"
import type { Names } from "./names.ts"

export class Adoption {
  /** Rows that became free up to this time of the database have been read. Before the first poll it is the far future. */
  seenUpTo: number = Number.MAX_SAFE_INTEGER
  /** `seenUpTo` as it was at the last totals. The next totals leave out the rows that were free by then. */
  countedUpTo: number = Number.MAX_SAFE_INTEGER
  /**
   * What the next totals should find: the sum of the hashes of the free rows that were read since and are none of this
   * replica's keys, and the number of rows.
   */
  expected: Pick<Totals, "adoptable" | "rows"> = { adoptable: 0, rows: 0 }
  /** Every row that was free by this time, and whose key this replica has, has been claimed. `null` while that is in doubt. */
  claimedUpTo: number | null = null
  /** The keys whose rows were seen to be free, until they are known not to be. */
  private readonly seenFree: Set<Member> = new Set()
  /** Rows have become free since `claimedUpTo` last moved. */
  private hasReadRows: boolean = false
  private readonly toCheck: Set<Member> = new Set()
  private readonly env: Environment
  private readonly names: Names
  private readonly claims: Claims

  constructor(env: Environment, names: Names, claims: Claims) {
    this.env = env
    this.names = names
    this.claims = claims
  }

  get idle(): boolean {
    return this.toCheck.size === 0
  }

  checkWhetherFree(members: Iterable<Member>): void {
    for (const member of members) if (member.held === undefined) this.toCheck.add(member)
  }

  /** The totals have been taken from `query`. A row that was locked when it was claimed gets another try. */
  afterTotals(query: PollQuery, totals: Totals): void {
    this.countedUpTo = query.seenUpTo
    this.expected = { adoptable: 0, rows: totals.newerRows }
    this.checkWhetherFree(this.claims.failed.keys())
  }

  /** Queues the free rows that this replica has the keys of. */
  afterPoll(query: PollQuery, polled: PollResult): Query<void> {
    const { tables } = this.env
    return Effect.gen({ self: this }, function* () {
      const upTo = polled.now - query.grace
      if (polled.freed) {
        const rows = yield* tables.adoptable(query, upTo)
        const memberAt = this.names.finder()
        let { adoptable } = this.expected
        for (const row of rows) {
          const member = memberAt(row)
          if (member === undefined) adoptable += row.hash
          else if (this.claims.adopt(member)) this.seenFree.add(member)
        }
        this.expected = { ...this.expected, adoptable }
        this.hasReadRows = true
      }
      this.seenUpTo = upTo
      this.countedUpTo = Math.min(this.countedUpTo, upTo)
      if (this.idle) return

      // The others wait until a poll has found the row of their name.
      const ready = Array.from(this.toCheck).filter(
        ({ localName }) => localName.row !== undefined || !localName.job.open
      )
      for (const member of ready) if (!needsClaim(member)) this.noteChecked(member, undefined)
      for (const some of batchesOf(ready.filter(needsClaim))) {
        const rows = yield* tables.adoptableAmong(query, some.map(addressOf))
        const memberAt = this.names.finder()
        const free = new Map(rows.map((row) => [memberAt(row), row]))
        for (const member of some) this.noteChecked(member, free.get(member))
      }
    })
  }

  /** Moves `claimedUpTo` on, once nothing is queued. True if other processes should learn that now, since keys may have gone. */
  afterClaims(): boolean {
    for (const member of this.seenFree) if (!needsClaim(member)) this.seenFree.delete(member)
    if (this.seenFree.size > 0) return false
    const isNews = this.hasReadRows || this.claimedUpTo === null
    this.claimedUpTo = this.seenUpTo
    this.hasReadRows = false
    return isNews
  }

  private noteChecked(member: Member, row: UnclaimedRow | undefined): void {
    this.toCheck.delete(member)
    const { failed } = this.claims
    this.seenFree.delete(member)
    if (row === undefined || !this.claims.adopt(member)) return void failed.delete(member)
    this.seenFree.add(member)
    const dueSince = failed.get(member)
    if (dueSince !== undefined) failed.set(member, row.due ? Math.min(dueSince, this.env.time.monotonic()) : Infinity)
  }
}
