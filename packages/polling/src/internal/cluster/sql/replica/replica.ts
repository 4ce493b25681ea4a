// Keeps the rows that this replica holds in line with its keys and its shards.
//
// Sharding says where a key belongs, and the key's row says where it runs:
//
// - A replica claims the free rows of its keys in its shards, and asks for those that another replica holds.
// - It gives a row up when it is asked and the shard is not its own, or when it no longer has the key.
// - It adopts a row that has stayed free for a while, since the owner of that shard evidently lacks the key.
//
// So a task goes on where it is until its next owner is ready for it.
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import type { Task } from "../../../task/state.ts"
import type { Job } from "../../job.ts"
import type { StoredTimes } from "../../storedTimes.ts"
import { storageKey } from "../../record.ts"
import { BATCH, batchesOf } from "../tables/database.ts"
import { FEW_KEYS, HeldRow, type Holder, type Named, type Member } from "./heldRow.ts"
import { importedRecords } from "../imported.ts"
import { Lease } from "./lease.ts"
import { freeAbandoned, revokeExpired } from "../tables/leases.ts"
import type { Link } from "./link.ts"
import { look, type NameCommands, sweep } from "../tables/names.ts"
import * as Rows from "../tables/rows.ts"
import { isDigest, keyText } from "../tables/text.ts"
import { Writer } from "./writer.ts"

/** How often a replica looks for commands, and for rows to take. */
const LOOK_EVERY = 500

/** A look goes by the time of a write, and can miss one that was slow to commit. Now and then it goes over all. */
const REVIEW_EVERY = 60_000

/** The first sweep comes late enough for every replica that starts with this one to have claimed its rows. */
const SWEEP_AFTER = 600_000
const SWEEP_EVERY = 3_600_000

/** Beyond its look at the runners, Sharding may need this long for the lock of a shard. */
const LOCK_WITHIN = 2000

/** After it has gained a shard, a replica asks again for rows this soon, and then ever less often. */
const FIRST_RETRY = 25

/** Rows that are set free late may be adopted this soon. It is longer than the statement takes to commit. */
const ADOPT_AFTER = 1000

/** 100,000 runs that a command began together would keep the heartbeat and their own records waiting. */
const STARTED_AT_ONCE = 250

const addressOf = (member: Member): Rows.Address => [member.named.number, member.id]

const isWaiting = (member: Member): boolean =>
  member.row === undefined && member.effect !== undefined && member.named.layer.job.open

/** In the order of their rows, so that replicas which insert together wait for each other in one direction only. */
export const inBatches = (members: ReadonlyArray<Member>): Array<ReadonlyArray<Member>> =>
  batchesOf(members.toSorted((a, b) => a.named.number - b.named.number || (a.id < b.id ? -1 : 1)))

export class Replica implements Holder {
  readonly link: Link
  readonly lease: Lease
  readonly writer: Writer
  readonly names: Map<number, Named> = new Map()
  unfinished: number = 0
  releasing: number = 0
  private readonly hasImported: boolean
  private readonly shards: Set<number> = new Set()
  private readonly alert: Latch.Latch = Latch.makeUnsafe()
  /** There may be keys in this replica's shards whose rows it does not hold. */
  private unsettled: boolean = false
  private retryAfter: number = LOOK_EVERY
  /** In the first round after gaining a shard it asks nobody for rows: a replica that is leaving gives them up unasked. */
  private asks: boolean = true
  private newKeys: boolean = false
  private toClaim: Array<ReadonlyArray<Member>> = []
  /** Rows that became free up to this time of the database have been seen. */
  private seenUpTo: number = 0
  private reviewedAt: number | undefined = undefined

  constructor(link: Link, hasImported: boolean) {
    this.link = link
    this.hasImported = hasImported
    this.writer = new Writer(link)
    this.lease = new Lease(link, {
      revived: () => this.rows().forEach((row) => row.task?.wake()),
      endangered: () => this.stop(this.rows(), (row) => row.leave()),
      lost: () => this.stop(this.rows(), (row) => row.abandon())
    })
  }

  readonly run: Effect.Effect<never> = Effect.gen({ self: this }, function* () {
    const { fork, outage } = this.link
    fork(this.writer.run)
    fork(this.lease.watch)
    fork(Effect.delay(Effect.forever(Effect.andThen(this.sweep, Effect.sleep(SWEEP_EVERY))), SWEEP_AFTER))
    while (true) {
      // Shards arrive one by one, and are claimed together.
      for (let known = -1; known !== this.shards.size; yield* Effect.yieldNow) known = this.shards.size
      this.alert.closeUnsafe()
      if (this.openNames().length === 0) yield* this.alert.await
      else if (!(yield* outage.attempt("look for polling tasks", this.pass))) yield* Effect.sleep(LOOK_EVERY)
      else if (this.toClaim.length === 0) {
        yield* Effect.timeoutOption(this.alert.await, this.unsettled ? this.retryAfter : LOOK_EVERY)
        this.retryAfter = Math.min(LOOK_EVERY, 2 * this.retryAfter)
      }
    }
  })

  /**
   * Waits until the rows of tasks that have ended are free. When the last layer has closed and many are left, it gives
   * up the lease in their place.
   */
  readonly handOver: Effect.Effect<void> = Effect.suspend(() => {
    const allAtOnce = (): boolean =>
      this.unfinished === 0 && (this.writer.onlyToFree ?? 0) > BATCH && this.openNames().length === 0
    const giveUp = Effect.suspend(() => {
      if (!allAtOnce()) return Effect.void
      const closed = this.link.fork(Effect.ignore(this.lease.close))
      for (const row of this.rows()) row.abandon()
      this.writer.progressed()
      return Fiber.join(closed)
    })
    return Effect.andThen(
      this.writer.until(() => this.releasing === 0 || allAtOnce()),
      giveUp
    )
  })

  /** How long a free row is left to the owner of its shard. */
  get grace(): number {
    return this.link.timings.refreshAssignmentsInterval + LOCK_WITHIN
  }

  lookNow(): void {
    this.alert.openUnsafe()
  }

  /** There may be rows to claim. Those of new keys may have become free before the last look. */
  changed(newKeys: boolean = false): void {
    this.unsettled = true
    this.newKeys ||= newKeys
    this.lookNow()
  }

  /** The body of a shard's singleton. Losing the shard stops nothing: its new owner asks for the rows that it can run. */
  hold(shard: number): Effect.Effect<never> {
    const gain = Effect.sync(() => {
      this.shards.add(shard)
      this.retryAfter = FIRST_RETRY
      this.changed()
    })
    return Effect.ensuring(
      Effect.andThen(gain, Effect.never),
      Effect.sync(() => this.shards.delete(shard))
    )
  }

  vacated(member: Member): void {
    member.row = undefined
    if (member.effect === undefined) member.named.members.delete(member.id)
    else if (this.shards.has(member.shard)) this.changed()
  }

  /** Stops the tasks that `mark` gives, those of one layer under one deadline. */
  stop(rows: Iterable<HeldRow>, mark: (row: HeldRow) => Task | undefined): void {
    const tasks = new Map<Job, Array<Task>>()
    for (const row of rows) {
      const task = mark(row)
      if (task !== undefined) (tasks.get(row.job) ?? tasks.set(row.job, []).get(row.job))?.push(task)
    }
    for (const [job, each] of tasks) this.link.fork(job.stop(each))
  }

  /** On the pool, because an insert waits for whoever has the row in a transaction. */
  offer(batch: ReadonlyArray<Member>): Effect.Effect<void, unknown> {
    const longKey = ({ id, key }: Member): string | null => (isDigest(id) ? keyText(key) : null)
    return Rows.offer(
      this.link.db,
      batch.map((member) => [member.named.number, member.id, longKey(member)])
    )
  }

  private openNames(): Array<number> {
    return Array.from(this.names.values()).flatMap(({ layer, number }) => (layer.job.open ? [number] : []))
  }

  /** The keys in this replica's shards whose rows it lacks. */
  private ownWaiting(test: (named: Named) => boolean): Array<Member> {
    const found: Array<Member> = []
    for (const named of this.names.values()) {
      if (!test(named)) continue
      for (const member of named.members.values())
        if (isWaiting(member) && this.shards.has(member.shard)) found.push(member)
    }
    return found
  }

  private rows(): Array<HeldRow> {
    return Array.from(this.names.values()).flatMap(({ members }) =>
      Array.from(members.values()).flatMap(({ row }) => row ?? [])
    )
  }

  private memberAt([name, id]: Rows.Address): Member | undefined {
    return this.names.get(name)?.members.get(id)
  }

  private readonly sweep: Effect.Effect<void> = Effect.suspend(() => {
    const names = this.openNames()
    return names.length === 0 || !this.lease.fresh
      ? Effect.void
      : Effect.ignore(sweep(this.link.db, names), { log: "Warn" })
  })

  /** One look at the database, and what follows from it. */
  private readonly pass: Effect.Effect<void, unknown> = Effect.gen({ self: this }, function* () {
    const { db, onConnection, time } = this.link
    if (!this.lease.fresh) yield* this.lease.renew
    const lease = this.lease.id
    const names = this.openNames()
    if (lease === undefined || names.length === 0) return

    if (this.newKeys) this.seenUpTo = Math.max(0, this.seenUpTo - REVIEW_EVERY)
    this.newKeys = false
    const { grace } = this
    const sight = yield* onConnection(time.setBy(look(db, lease, names, this.seenUpTo, grace), (seen) => seen?.now))
    if (sight === undefined) return
    // A key's commands come before its name's, so that a task is not resumed on half of what was said.
    if (sight.news) this.hear(yield* onConnection(Rows.news(db, lease)))
    for (const [number, commands] of sight.commands) this.obey(number, commands)
    if (sight.expired && this.lease.mayRevokeOthers) yield* onConnection(revokeExpired(db, lease))
    if (sight.abandoned && (yield* onConnection(freeAbandoned(db, grace, grace - ADOPT_AFTER)))) this.lookNow()
    if (this.toClaim.length === 0) {
      const upTo = sight.now - grace
      this.choose(sight.freed ? yield* onConnection(Rows.freedBetween(db, this.seenUpTo, upTo)) : [], upTo)
    }
    // The tasks of small layers do not wait in line behind the keys of a large one.
    const few = this.unsettled ? this.ownWaiting(({ members }) => members.size <= FEW_KEYS) : []
    yield* Effect.onError(this.claim(lease, few, true), () => Effect.sync(() => this.toClaim.unshift(few)))
    yield* this.claim(lease, this.toClaim[0] ?? [], this.asks)
    this.toClaim.shift()
  })

  private hear(news: ReadonlyArray<readonly [Rows.Address, Rows.News]>): void {
    const asked: Array<HeldRow> = []
    for (const [address, told] of news) {
      const member = this.memberAt(address)
      if (member?.row === undefined) continue
      member.row.hear(told)
      if (told.wanted && !this.shards.has(member.shard)) asked.push(member.row)
    }
    this.stop(asked, (row) => row.leave())
  }

  private obey(number: number, commands: NameCommands): void {
    const named = this.names.get(number)
    if (named === undefined) return
    if (commands.pauseRound === named.commands?.pauseRound && commands.requests === named.commands.requests) return
    const onlyPauses = commands.paused && commands.requests === named.commands?.requests
    named.commands = commands
    const obeyed = Effect.gen(function* () {
      let told = 0
      for (const member of Array.from(named.members.values())) {
        member.row?.obey()
        if (!onlyPauses && ++told % STARTED_AT_ONCE === 0) yield* Effect.yieldNow
      }
    })
    this.link.fork(obeyed)
  }

  /** Lines up the rows to claim: those in this replica's shards, and those that nobody has taken by the time `upTo`. */
  private choose(free: ReadonlyArray<Rows.Address>, upTo: number): void {
    const isOwn = (member: Member): boolean => this.shards.has(member.shard)
    const own = this.unsettled ? this.ownWaiting(() => true) : []
    const adopted = free.flatMap((row) => this.memberAt(row) ?? []).filter((each) => isWaiting(each) && !isOwn(each))
    this.toClaim = batchesOf(own.filter(({ named }) => named.members.size > FEW_KEYS).concat(adopted))
    this.asks = this.retryAfter > FIRST_RETRY
    this.unsettled = own.length > 0
    this.seenUpTo = upTo
    this.reviewedAt ??= upTo
    if (Math.abs(upTo - this.reviewedAt) < REVIEW_EVERY) return
    this.reviewedAt = upTo
    this.seenUpTo = 0
    // A row that cannot be had may have been deleted.
    this.link.fork(Effect.ignore(Effect.forEach(inBatches(own), (some) => this.offer(some))))
  }

  /** A pass claims one batch, so that commands are heard in between. It stays in line until its answer has come. */
  private claim(lease: string, batch: ReadonlyArray<Member>, asks: boolean): Effect.Effect<void, unknown> {
    const { db, onConnection } = this.link
    return Effect.gen({ self: this }, function* () {
      // A key that has gone and come back since it was lined up is another member, and may have its row by now.
      const lacksRow = (member: Member): boolean => member.named.members.get(member.id)?.row === undefined
      const members = batch.filter((member) => lacksRow(member) && member.named.commands !== undefined)
      const claimed = members.length === 0 ? [] : yield* onConnection(Rows.claim(db, lease, members.map(addressOf)))
      const byAddress = new Map(members.map((member) => [Rows.addressText(addressOf(member)), member]))
      const rows = claimed.flatMap((row) => {
        const asked = byAddress.get(Rows.addressText(row.address))
        return asked === undefined ? [] : [{ asked, row }]
      })
      const fresh = this.hasImported ? rows.filter(({ row }) => Rows.isNew(row)).map(({ asked }) => asked) : []
      const imported = yield* this.importedFor(fresh)
      for (const { asked, row } of rows) {
        // Starting a task can take a turn of the event loop. The lease may be lost in it, and a key may go or come back.
        if (lease !== this.lease.id) return
        const member = this.memberAt(row.address) ?? asked
        member.named.members.set(member.id, member)
        member.row = new HeldRow(member, member.named.layer, lease, row)
        yield* member.row.begin(imported.get(asked))
      }
      const heldElsewhere = members.filter((member) => isWaiting(member) && this.shards.has(member.shard))
      if (asks && heldElsewhere.length > 0) yield* onConnection(Rows.askFor(db, heldElsewhere.map(addressOf)))
    })
  }

  private importedFor(members: ReadonlyArray<Member>): Effect.Effect<Map<Member, StoredTimes | undefined>, unknown> {
    const { db, onConnection } = this.link
    return Effect.gen(function* () {
      if (members.length === 0) return new Map()
      const keys = yield* Effect.forEach(members, ({ key, named }) => storageKey(named.layer.job.name, key))
      return new Map(Arr.zip(members, yield* onConnection(importedRecords(db, keys))))
    })
  }
}
