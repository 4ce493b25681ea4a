// Keeps what this replica runs in line with what the rows say. `pass` is the whole of it, whatever has happened.
//
// Its memory is a cache of the rows, and the database can go back in time. So it never relies on having seen every change:
// after any break, and with each heartbeat besides, it checks three totals of the rows against what it expects.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import {
  type Address,
  BATCH,
  batchesOf,
  type Name,
  type NameRow,
  type Query,
  type Viewpoint
} from "../tables/tables.ts"
import { Claims, type FillIn, isWaiting } from "./claims.ts"
import { CLOCK_STEP, compare, givesUp, graceOf, type Mends, mendsFor, sameCommands, totalsEvery } from "./decide.ts"
import { Entries } from "./entries.ts"
import type { HeldRow, Holder, Layer, Member, Named } from "./heldRow.ts"
import { Lease } from "./lease.ts"
import type { Link } from "./link.ts"
import { Takeover } from "./takeover.ts"
import { Writer } from "./writer.ts"

/** How often a replica looks for commands, and for rows to take. */
const LOOK_EVERY = 500

/** 100,000 runs that a command began together would keep the heartbeat and their own records waiting. */
const STARTED_AT_ONCE = 250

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
  unfinished: number = 0
  releasing: number = 0
  /** At the last look, no other replica had a lease. */
  alone: boolean = true
  private readonly around: Surroundings
  private readonly names: Map<string, Named> = new Map()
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
    this.lease = new Lease(link, {
      revived: () => (this.doubt(), this.rows().forEach((held) => held.work?.wake())),
      endangered: () => this.stop(this.rows(), (held) => held.leave()),
      lost: () => (this.doubt(), this.stop(this.rows(), (held) => held.abandon()))
    })
    this.claims = new Claims(link, this.lease, around.fillIn)
    this.takeover = new Takeover(link)
    this.entries = new Entries(
      link,
      () => this.openNames(),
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
      if (this.openNames().length === 0) {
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
    const [lease, names] = [this.lease.id, this.openNames()]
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
    if (step < -CLOCK_STEP) this.stop(this.rows(), (held) => held.work?.setBack(-step) === false && held.leave())
    if (!sight.leased) yield* this.lease.renew
    if (lease !== this.lease.id) return

    const doubted = this.doubted || !sight.leased || Math.abs(step) > CLOCK_STEP
    this.doubted = false
    if (doubted) this.takeover.recovered()
    if (this.totalsAt === Infinity) this.totalsAt = askedAt + totalsEvery(0, timings)
    const mends = doubted || askedAt >= this.totalsAt ? yield* this.checkTotals(from, names) : undefined
    if (doubted || mends?.enter) this.entries.again()

    const rewound = this.renumber(names, sight.names)
    const which = rewound || mends?.compare ? "all" : sight.news ? "news" : undefined
    if (which === undefined) this.command(sight.names)
    else yield* this.compareRows(lease, which, sight.names)
    if (yield* this.takeover.follow(sight, lease)) this.lookNow()
    if (mends?.review || sight.freed) yield* this.adopt(mends?.review ? { ...from, seenUpTo: NONE_SEEN } : from)
    yield* this.claims.next(lease, names)
  })

  private checkTotals(from: Viewpoint, names: ReadonlyArray<Named>): Query<Mends> {
    const { tables, time, timings } = this.link
    const check = Effect.gen({ self: this }, function* () {
      let [owned, keys] = [0, 0]
      for (const held of this.rows()) if (!held.gone) owned += held.overserved ? NaN : held.stored
      for (const { members } of names) for (const { entered } of members.values()) keys += Number(entered)
      const askedAt = time.monotonic()
      const found = yield* tables.totals(from)
      this.totalsAt = askedAt + totalsEvery(time.monotonic() - askedAt, timings)
      const mends = mendsFor(found, { owned, adoptable: this.leftOver, rows: Math.max(keys, this.rowsSeen) })
      this.rowsSeen = found.rows
      this.claims.unsettled = true
      return mends
    })
    return this.writer.between(check)
  }

  /** Forgets a name whose row has gone or is another. True if that is so, or if a name has fewer requests than it had. */
  private renumber(names: ReadonlyArray<Named>, found: ReadonlyArray<NameRow>): boolean {
    const byId = new Map(found.map((row) => [row.id, row]))
    let rewound = false
    for (const named of names) {
      const [known, row] = [named.row, byId.get(named.id)]
      if (known === undefined || (known.number === row?.number && known.requests <= row.requests)) continue
      rewound = true
      if (known.number === row?.number) continue
      named.row = undefined
      this.stop(this.rows([named]), (held) => held.abandon())
      this.entries.again()
    }
    return rewound
  }

  private compareRows(lease: string, which: "all" | "news", commands: ReadonlyArray<NameRow>): Query<unknown> {
    const { tables } = this.link
    const mend = Effect.flatMap(tables.owned(lease, which), (owned) => {
      if (lease !== this.lease.id) return Effect.void
      // A key's commands and its name's come together, so that a task is not resumed on half of what was said.
      this.command(commands)
      const memberAt = this.finder()
      const held = which === "all" ? this.rows() : owned.flatMap((row) => memberAt(row)?.held ?? [])
      const { kept, lost, stray } = compare(
        held.filter(({ gone }) => !gone),
        owned
      )
      for (const [held, row] of kept) held.hear(row)
      const asked = kept.flatMap(([held, row]) =>
        givesUp(row, this.claims.shards.has(held.member.shard)) ? [held] : []
      )
      this.stop(asked, (held) => held.leave())
      this.stop(lost, (held) => held.abandon())
      if (lost.length > 0) this.entries.again()
      const unwanted = stray.filter((row) => !this.takeUp(memberAt(row)))
      return Effect.forEach(batchesOf(unwanted), (some) =>
        tables.release(some.map((row) => ({ ...row, owner: lease })))
      )
    })
    return this.writer.between(mend)
  }

  private command(rows: ReadonlyArray<NameRow>): void {
    for (const row of rows) {
      const named = this.names.get(row.id)
      if (named === undefined || sameCommands(row, named.row)) continue
      const onlyPauses = row.paused === 1 && row.requests === named.row?.requests
      if (named.row === undefined) [this.claims.unsettled, this.seenUpTo] = [true, NONE_SEEN]
      named.row = row
      const obeyed = Effect.gen({ self: this }, function* () {
        let told = 0
        for (const held of this.rows([named])) {
          held.obey()
          if (!onlyPauses && ++told % STARTED_AT_ONCE === 0) yield* Effect.yieldNow
        }
      })
      this.link.fork(obeyed)
    }
  }

  private adopt(from: Viewpoint): Query<void> {
    return Effect.map(this.link.tables.adoptable(from), (rows) => {
      const memberAt = this.finder()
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

  openLayer(name: Name, layer: Layer): Named {
    const named: Named = this.names.get(name.id) ?? { ...name, holder: this, members: new Map(), row: undefined, layer }
    named.layer = layer
    this.names.set(name.id, named)
    return named
  }

  /** Gives the wait until the keys have their rows. */
  list(named: Named, keys: ReadonlyArray<Pick<Member, "key" | "id" | "shard" | "task">>): Effect.Effect<void> {
    const members = keys.map(({ id, key, shard, task }) => {
      // The row of a key that has come back may still be held for its last run.
      const member = named.members.get(id) ?? { named, key, id, shard, task, entered: false, held: undefined }
      member.task = task
      named.members.set(id, member)
      return member
    })
    // The task of an edited row is stopped, and the next one starts from the row as after any move.
    this.stop(
      members.flatMap((member) => member.held ?? []),
      (held) => held.leave()
    )
    return this.entries.add(named, members)
  }

  unlist(members: ReadonlyArray<Member>): void {
    for (const member of members) {
      member.task = undefined
      if (member.held === undefined) member.named.members.delete(member.id)
    }
    this.stop(
      members.flatMap((member) => member.held ?? []),
      (held) => held.leave()
    )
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
      mayClose && this.unfinished === 0 && (this.writer.onlyToFree ?? 0) > BATCH && this.openNames().length === 0
    const giveUp = Effect.suspend(() => {
      if (!allAtOnce()) return Effect.void
      const closed = this.link.fork(Effect.ignore(this.lease.close))
      for (const held of this.rows()) held.abandon()
      this.writer.progressed()
      return Fiber.join(closed)
    })
    return Effect.andThen(
      this.writer.until(() => this.releasing === 0 || allAtOnce()),
      giveUp
    )
  }

  openNames(): Array<Named> {
    return Array.from(this.names.values()).filter(({ layer }) => layer.open)
  }

  /** Stops the tasks for which `mark` says so, those of one layer under one deadline. */
  private stop(rows: Iterable<HeldRow>, mark: (held: HeldRow) => boolean): void {
    const byLayer = new Map<Layer, Array<HeldRow>>()
    for (const held of rows) {
      if (mark(held)) (byLayer.get(held.layer) ?? byLayer.set(held.layer, []).get(held.layer))?.push(held)
    }
    for (const [layer, each] of byLayer) layer.stop(each)
  }

  private rows(names: Iterable<Named> = this.names.values()): Array<HeldRow> {
    const found: Array<HeldRow> = []
    for (const { members } of names) for (const { held } of members.values()) if (held !== undefined) found.push(held)
    return found
  }

  private finder(): (address: Address) => Member | undefined {
    const byNumber = new Map(Array.from(this.names.values(), (named) => [named.row?.number, named]))
    return ({ id, name }) => byNumber.get(name)?.members.get(id)
  }
}
