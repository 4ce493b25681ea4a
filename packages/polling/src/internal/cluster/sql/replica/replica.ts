// Keeps what this replica runs in line with what the rows say. `pass` is the whole of it, whatever has happened.
//
// Its memory is a cache of the rows, and the database can go back in time. So it never relies on having seen every change:
// after any break, and with each heartbeat besides, it checks three totals of the rows against what it expects.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import { BATCH, batchesOf, type NameRow, type Query, type Viewpoint } from "../tables/tables.ts"
import { Claims, type FillIn, isWaiting } from "./claims.ts"
import { CLOCK_STEP, compare, givesUp, graceOf, type Mends, mendsFor, totalsEvery } from "./decide.ts"
import { Entries } from "./entries.ts"
import type { Holder, Member, Named } from "./heldRow.ts"
import { Lease } from "./lease.ts"
import type { Link } from "./link.ts"
import { type Listed, Names, stop } from "./names.ts"
import { Takeover } from "./takeover.ts"
import { Writer } from "./writer.ts"

/** How often a replica looks for commands, and for rows to take. */
const LOOK_EVERY = 500

const NONE_SEEN = Number.MIN_SAFE_INTEGER

const NO_LEASE = "This replica cannot renew its lease in the cluster's database, so it runs no task."
const BLOCKED = "An open transaction keeps this replica from taking over the tasks of one that has lost its lease."

export interface Surroundings {
  readonly fillIn: FillIn
  /** Comes between two passes. It may last for as long as nothing can change. */
  readonly afterPass: Effect.Effect<void>
  /** Something may have changed. */
  stir(): void
}

export class Replica implements Holder {
  readonly link: Link
  readonly lease: Lease
  readonly writer: Writer
  readonly names: Names
  unfinished: number = 0
  releasing: number = 0
  /** At the last look, no other replica had a lease. */
  alone: boolean = true
  private readonly around: Surroundings
  private readonly entries: Entries
  private readonly claims: Claims
  private readonly takeover: Takeover
  private readonly alert: Latch.Latch = Latch.makeUnsafe()
  private doubted: boolean = false
  /** Rows that became free up to this time of the database have been seen. */
  private seenUpTo: number = NONE_SEEN
  /** On the monotonic clock. */
  private totalsAt: number = Infinity
  /** The sum of the marks of the free rows for which it has no key, and the number of rows, when it last asked. */
  private leftOver: number = 0
  private rowsSeen: number = 0

  constructor(link: Link, around: Surroundings) {
    this.link = link
    this.around = around
    this.writer = new Writer(link)
    this.names = new Names(this, link)
    this.lease = new Lease(link, {
      revived: () => (this.doubt(), this.names.rows().forEach((held) => held.work?.wake())),
      endangered: () => stop(this.names.rows(), (held) => held.leave()),
      lost: () => (this.doubt(), stop(this.names.rows(), (held) => held.abandon()))
    })
    this.claims = new Claims(link, this.lease, this.writer, around.fillIn)
    this.takeover = new Takeover(link)
    this.entries = new Entries(
      link,
      () => this.names.open,
      (all) => {
        // The row of a new key may have been free for long.
        if (all) this.seenUpTo = NONE_SEEN
        this.claims.unsettled = true
        this.lookNow()
      }
    )
    link.outage.onBreak.push(() => this.doubt())
  }

  readonly run: Effect.Effect<never> = Effect.gen({ self: this }, function* () {
    const { fork, outage } = this.link
    fork(this.writer.run)
    fork(this.entries.run)
    while (true) {
      this.alert.closeUnsafe()
      if (this.names.open.length === 0) {
        yield* this.alert.await
      } else if (
        !(this.lease.fresh || (yield* this.lease.renew)) ||
        !(yield* outage.attempt("look for polling tasks", this.pass))
      ) {
        yield* Effect.sleep(LOOK_EVERY)
      } else if (this.claims.busy) {
        yield* Effect.yieldNow
      } else {
        yield* this.around.afterPass
        yield* Effect.timeoutOption(this.alert.await, Math.min(this.claims.retryAfter, LOOK_EVERY))
      }
    }
  })

  // ── The pass ──

  private readonly pass: Query<void> = Effect.gen({ self: this }, function* () {
    const { tables, time, timings } = this.link
    const [lease, names] = [this.lease.id, this.names.open]
    if (lease === undefined) return
    const from: Viewpoint = {
      lease,
      names: names.map(({ id }) => id),
      grace: graceOf(timings),
      seenUpTo: this.seenUpTo
    }
    const askedAt = time.monotonic()
    const sight = yield* tables.look(from)
    const step = time.set(sight.now, askedAt)
    if (this.seenUpTo === from.seenUpTo) this.seenUpTo = sight.now - from.grace
    this.alone = !sight.company
    if (step < -CLOCK_STEP) stop(this.names.rows(), (held) => held.work?.setBack(-step) === false && held.leave())
    if (!sight.leased) yield* this.lease.renew
    if (lease !== this.lease.id) return

    const doubted = this.doubted || !sight.leased || Math.abs(step) > CLOCK_STEP
    this.doubted = false
    if (doubted) this.takeover.recovered()
    if (this.totalsAt === Infinity) this.totalsAt = askedAt + totalsEvery(0, timings)
    const mends = doubted || askedAt >= this.totalsAt ? yield* this.checkTotals(from, names) : undefined
    const wentBack = this.names.wentBack(names, sight.names)
    if (doubted || wentBack || mends?.enter) this.entries.again()

    const which = wentBack || mends?.compare ? "all" : sight.news ? "news" : undefined
    if (which === undefined) this.command(sight.names)
    else yield* this.compareRows(lease, which, sight.names)
    if (yield* this.takeover.follow(sight, lease)) this.lookNow()
    // A new key's row may be among those left over. A look does not show one that a clock set back has left in the future.
    const hasNewKeys = from.seenUpTo === NONE_SEEN
    if (mends?.review || (hasNewKeys && this.leftOver > 0)) yield* this.adopt({ ...from, seenUpTo: NONE_SEEN })
    else if (sight.freed) yield* this.adopt(from)
    yield* this.claims.next(lease, names)
  })

  private checkTotals(from: Viewpoint, names: ReadonlyArray<Named>): Query<Mends> {
    const { tables, time, timings } = this.link
    const check = Effect.gen({ self: this }, function* () {
      let [owned, keys] = [0, 0]
      for (const held of this.names.rows()) if (!held.gone) owned += held.overserved ? NaN : held.stored
      for (const { members } of names) for (const { entered } of members.values()) keys += Number(entered)
      const askedAt = time.monotonic()
      const found = yield* tables.totals(from)
      this.totalsAt = askedAt + totalsEvery(time.monotonic() - askedAt, timings)
      const mends = mendsFor(found, { owned, adoptable: this.leftOver, rows: Math.max(keys, this.rowsSeen) })
      this.rowsSeen = found.rows
      if (!this.claims.busy) this.entries.counted()
      this.claims.unsettled = true
      return mends
    })
    return this.writer.between(check)
  }

  private compareRows(lease: string, which: "all" | "news", commands: ReadonlyArray<NameRow>): Query<unknown> {
    const { tables } = this.link
    const mend = Effect.flatMap(tables.owned(lease, which), (owned) => {
      if (lease !== this.lease.id) return Effect.void
      // A key's commands and its name's come together, so that a task is not resumed on half of what was said.
      this.command(commands)
      const memberAt = this.names.finder()
      const held = which === "all" ? this.names.rows() : owned.flatMap((row) => memberAt(row)?.held ?? [])
      const { kept, lost, stray } = compare(
        held.filter(({ gone }) => !gone),
        owned
      )
      for (const [held, row] of kept) held.hear(row)
      const asked = kept.flatMap(([held, row]) =>
        givesUp(row, this.claims.shards.has(held.member.shard)) ? [held] : []
      )
      stop(asked, (held) => held.leave())
      stop(lost, (held) => held.abandon())
      if (lost.length > 0) this.entries.again()
      const unwanted = stray.filter((row) => !this.takeUp(memberAt(row)))
      return Effect.forEach(batchesOf(unwanted), (some) =>
        tables.release(some.map((row) => ({ ...row, owner: lease })))
      )
    })
    return this.writer.between(mend)
  }

  private command(rows: ReadonlyArray<NameRow>): void {
    if (this.names.command(rows)) [this.claims.unsettled, this.seenUpTo] = [true, NONE_SEEN]
  }

  private adopt(from: Viewpoint): Query<void> {
    return Effect.map(this.link.tables.adoptable(from), (rows) => {
      const memberAt = this.names.finder()
      if (from.seenUpTo === NONE_SEEN) this.leftOver = 0
      for (const row of rows) {
        const member = memberAt(row)
        if (!this.takeUp(member) && member === undefined) this.leftOver += row.mark
      }
    })
  }

  /** Lines a key up to be claimed, whatever its shard. False if it wants no row. */
  private takeUp(member: Member | undefined): boolean {
    return member !== undefined && isWaiting(member) && (this.claims.adopt(member), true)
  }

  // ── What happens to it ──

  /** Nothing is left to do until something happens. */
  get settled(): boolean {
    const { claims, doubted, entries, link } = this
    return !claims.unsettled && !claims.busy && entries.idle && !doubted && !link.outage.ongoing
  }

  /** Why it may not be running tasks that it should. */
  get hindrance(): string | undefined {
    return this.lease.lacking ? NO_LEASE : this.takeover.blocked ? BLOCKED : undefined
  }

  get shards(): ReadonlySet<number> {
    return this.claims.shards
  }

  lookNow(): void {
    this.around.stir()
    this.alert.openUnsafe()
  }

  doubt(): void {
    this.doubted = true
    this.lookNow()
  }

  /** Losing a shard stops nothing: its new owner asks for the rows that it can run. */
  setShards(shards: ReadonlySet<number>): void {
    for (const shard of this.claims.shards) if (!shards.has(shard)) this.claims.shards.delete(shard)
    const gained = Array.from(shards).filter((shard) => !this.claims.shards.has(shard))
    for (const shard of gained) this.claims.gain(shard)
    if (gained.length > 0) this.lookNow()
  }

  /** Gives the wait until the keys have their rows. */
  list(named: Named, keys: ReadonlyArray<Listed>): Effect.Effect<void> {
    return this.entries.add(named, this.names.list(named, keys))
  }

  vacated(member: Member, edited: boolean): void {
    member.held = undefined
    if (member.task === undefined) return void member.named.members.delete(member.id)
    if (edited) this.takeUp(member)
    else if (this.claims.shards.has(member.shard)) this.claims.unsettled = true
    else return
    this.lookNow()
  }

  /**
   * Waits until the rows of tasks that have ended are free. When the last layer has closed and many are left, it gives
   * up the lease in their place, if it `mayClose` that.
   */
  handOver(mayClose: boolean): Effect.Effect<void> {
    const allAtOnce = (): boolean =>
      mayClose && this.unfinished === 0 && (this.writer.onlyToFree ?? 0) > BATCH && this.names.open.length === 0
    const giveUp = Effect.suspend(() => {
      if (!allAtOnce()) return Effect.void
      const closed = this.link.fork(Effect.ignore(this.lease.close))
      for (const held of this.names.rows()) held.abandon()
      this.writer.progressed()
      return Fiber.join(closed)
    })
    return Effect.andThen(
      this.writer.until(() => this.releasing === 0 || allAtOnce()),
      giveUp
    )
  }
}
