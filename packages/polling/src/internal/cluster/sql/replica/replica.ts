// Keeps what this replica runs in line with what the rows say. `pass` is the whole of it, whatever has happened.
//
// Its memory is a cache of the rows, and the database can go back in time. So it never relies on having seen every change:
// after any break, and with each heartbeat besides, it checks some totals of the rows against what it expects.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import { BATCH, batchesOf, type LeaseNotes, type NameRow, type Query, type Viewpoint } from "../tables/tables.ts"
import { Adoption } from "./adoption.ts"
import { Claims, type FillIn, isWaiting } from "./claims.ts"
import { CLOCK_STEP, compare, givesUp, graceOf, type Repairs, repairsFor, stalledAfter, totalsEvery } from "./decide.ts"
import { Entries } from "./entries.ts"
import type { HeldRow, Holder, Member, Named } from "./heldRow.ts"
import { Lease } from "./lease.ts"
import type { Link } from "./link.ts"
import { type Listed, Names, stop } from "./names.ts"
import { CAUSES, problemOf, type Stall, stalledAddresses } from "./stalls.ts"
import { Takeover } from "./takeover.ts"
import { Writer } from "./writer.ts"

/** How often a replica looks for commands, and for rows to take. */
const LOOK_EVERY = 500

const WARN_EVERY = 60_000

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
  readonly heldUp: Map<HeldRow, number> = new Map()
  unfinished: number = 0
  releasing: number = 0
  /** At the last look, no other replica had a lease. */
  alone: boolean = true
  private readonly around: Surroundings
  private readonly entries: Entries
  private readonly claims: Claims
  private readonly adoption: Adoption
  private readonly takeover: Takeover
  private readonly alert: Latch.Latch = Latch.makeUnsafe()
  private needsResync: boolean = false
  /** On the monotonic clock: when to take the totals, when it may next warn, and since when it has been trying to make a pass. */
  private totalsAt: number = Infinity
  private warnsOfStallsAt: number = -Infinity
  private tryingSince: number | undefined = undefined
  /** The names with a command that stays unfolded, and since when this replica has seen it. */
  private unfolded: ReadonlyMap<string, { readonly givenAt: number; readonly seenAt: number }> = new Map()

  constructor(link: Link, around: Surroundings) {
    this.link = link
    this.around = around
    this.writer = new Writer(link)
    this.names = new Names(this, link)
    this.lease = new Lease(link, {
      notes: () => this.leaseNotes(),
      revived: () => (this.doubt(), this.names.rows().forEach((held) => held.work?.wake())),
      endangered: () => stop(this.names.rows(), (held) => held.leave()),
      lost: () => (this.doubt(), stop(this.names.rows(), (held) => held.abandon()))
    })
    this.claims = new Claims(link, this.lease, this.writer, around.fillIn)
    this.adoption = new Adoption(link, this.names, this.claims)
    this.takeover = new Takeover(link)
    this.entries = new Entries(
      link,
      () => this.names.open,
      (known) => {
        this.adoption.askAbout(known)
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
        this.tryingSince = undefined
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
    const { adoption, claims, entries } = this
    const from: Viewpoint = {
      lease,
      names: names.map(({ id }) => id),
      grace: graceOf(timings),
      seenUpTo: adoption.seenUpTo
    }
    const askedAt = time.monotonic()
    this.tryingSince ??= askedAt
    const sight = yield* tables.look(from)
    const step = time.set(sight.now, askedAt)
    this.alone = !sight.company
    if (step < -CLOCK_STEP) stop(this.names.rows(), (held) => held.work?.setBack(-step) === false && held.leave())
    if (!sight.leased) yield* this.lease.renew
    if (lease !== this.lease.id) return

    const resync = this.needsResync || !sight.leased || Math.abs(step) > CLOCK_STEP
    this.needsResync = false
    if (resync) this.takeover.recovered()
    if (this.totalsAt === Infinity) this.totalsAt = askedAt + totalsEvery(0, timings)
    const repairs = resync || askedAt >= this.totalsAt ? yield* this.checkTotals(from, names) : undefined
    const wentBack = this.names.wentBack(names, sight.names)
    if (resync || wentBack || repairs?.enter) entries.again()

    const which = wentBack || repairs?.compare ? "all" : sight.news ? "news" : undefined
    if (which === undefined) this.command(sight.names)
    else yield* this.compareRows(lease, which, sight.names)
    this.noteUnfolded(sight.names)
    if (sight.foldable && (yield* tables.fold(false)).changed) this.lookNow()
    if (yield* this.takeover.follow(sight, lease)) this.lookNow()
    if (resync || repairs?.adopt) for (const { members } of names) adoption.askAbout(members.values())
    yield* adoption.follow(from, sight)
    yield* claims.next(lease, names)
    this.tryingSince = undefined

    if (!entries.idle || !adoption.idle || claims.busy) return
    for (const named of names) if (named.firstList === "given") named.firstList = "taken up"
    if (`${this.listedNames}` !== `${this.lease.listedNames}`) yield* this.lease.storeNotes
  })

  private checkTotals(from: Viewpoint, names: ReadonlyArray<Named>): Query<Repairs> {
    const { tables, time, timings } = this.link
    const check = Effect.gen({ self: this }, function* () {
      const { countedUpTo, expected } = this.adoption
      let [owned, keys] = [0, 0]
      for (const held of this.names.rows()) if (!held.gone) owned += held.overserved ? NaN : held.stored
      for (const { members } of names) for (const { entered } of members.values()) keys += Number(entered)
      const askedAt = time.monotonic()
      const found = yield* tables.totals(from, countedUpTo)
      this.totalsAt = askedAt + totalsEvery(time.monotonic() - askedAt, timings)
      this.adoption.counted(from, found)
      if (!this.claims.busy) this.entries.counted()
      this.claims.unsettled = true
      return repairsFor(found, { owned, adoptable: expected.adoptable, rows: Math.max(keys, expected.rows) })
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
      const unwanted = stray.filter((row) => !this.claims.adopt(memberAt(row)))
      return Effect.forEach(batchesOf(unwanted), (some) =>
        tables.release(some.map((row) => ({ ...row, owner: lease })))
      )
    })
    return this.writer.between(mend)
  }

  private command(rows: ReadonlyArray<NameRow>): void {
    if (this.names.command(rows)) this.claims.unsettled = true
  }

  /** A command counts from its commit, which may be long after it was given. */
  private noteUnfolded(rows: ReadonlyArray<NameRow>): void {
    const seenAt = this.link.time.monotonic()
    const waiting = rows.flatMap(({ id, unfoldedSince: givenAt }) => {
      const known = this.unfolded.get(id)
      return givenAt === null ? [] : [[id, known?.givenAt === givenAt ? known : { givenAt, seenAt }] as const]
    })
    this.unfolded = new Map(waiting)
  }

  // ── What it says of itself ──

  /** Why it may not be running tasks of the name that it should. */
  hindranceOf(named: Named): string | undefined {
    if (this.lease.lacking) return NO_LEASE
    if (this.takeover.blocked) return BLOCKED
    return problemOf(
      this.stalls.filter((stall) => stall.named === named),
      stalledAfter(this.link.timings)
    )
  }

  private get stalls(): Array<Stall> {
    const since = this.link.time.monotonic() - stalledAfter(this.link.timings)
    const stalls: Array<Stall> = []
    const add = (member: Member, cause: string) => stalls.push({ named: member.named, member, cause })
    for (const [held, at] of this.heldUp) if (at <= since) add(held.member, CAUSES.unstored)
    for (const [member, at] of this.claims.refused) if (at <= since && isWaiting(member)) add(member, CAUSES.unclaimed)
    for (const member of this.entries.waitingSince(since)) add(member, CAUSES.missing)
    for (const named of this.names.open) {
      const whole = (cause: string) => stalls.push({ named, member: undefined, cause })
      if ((this.tryingSince ?? Infinity) <= since) whole(CAUSES.unheard)
      else if ((this.unfolded.get(named.id)?.seenAt ?? Infinity) <= since) whole(CAUSES.unfolded)
    }
    return stalls
  }

  private get listedNames(): Array<number> {
    return this.names.open.flatMap(({ firstList, row }) => (firstList === "taken up" && row ? row.number : []))
  }

  private leaseNotes(): LeaseNotes {
    const { fork, time, timings } = this.link
    const { stalls } = this
    if (stalls[0] !== undefined && time.monotonic() >= this.warnsOfStallsAt) {
      this.warnsOfStallsAt = time.monotonic() + WARN_EVERY
      const { named } = stalls[0]
      const problem = problemOf(
        stalls.filter((stall) => stall.named === named),
        stalledAfter(timings)
      )
      fork(
        Effect.logWarning(
          `Polling task ${named.text} is held up. ${problem} Has a transaction locked the polling tables?`
        )
      )
    }
    return { listedNames: this.listedNames, stalled: stalledAddresses(stalls) }
  }

  // ── What happens to it ──

  /** Nothing is left to do until something happens. */
  get settled(): boolean {
    const { adoption, claims, entries, link, needsResync } = this
    return !claims.unsettled && !claims.busy && entries.idle && adoption.idle && !needsResync && !link.outage.ongoing
  }

  get shards(): ReadonlySet<number> {
    return this.claims.shards
  }

  lookNow(): void {
    this.around.stir()
    this.alert.openUnsafe()
  }

  doubt(): void {
    this.needsResync = true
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
    if (edited) this.claims.adopt(member)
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
