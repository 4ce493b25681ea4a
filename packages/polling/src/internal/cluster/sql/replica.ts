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
import * as Latch from "effect/Latch"
import type { Task } from "../../task/state.ts"
import type { Job } from "../job.ts"
import type { Plan } from "../plan.ts"
import { storageKey } from "../record.ts"
import { BATCH } from "./database.ts"
import { HeldRow, type Keeper, type Named, type Slot } from "./heldRow.ts"
import { importedRecords } from "./imported.ts"
import { Lease } from "./lease.ts"
import { reap } from "./leases.ts"
import type { Link } from "./link.ts"
import { look, sweep } from "./names.ts"
import * as Rows from "./rows.ts"
import { isDigest, keyText } from "./text.ts"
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

const addressOf = (slot: Slot): Rows.Address => [slot.named.number, slot.id]

const isWaiting = (slot: Slot): boolean =>
  slot.row === undefined && slot.effect !== undefined && slot.named.layer.job.open

/** In the order of their rows, so that replicas which insert together wait for each other in one direction only. */
export const inBatches = (slots: ReadonlyArray<Slot>): Array<ReadonlyArray<Slot>> =>
  Arr.chunksOf(
    slots.toSorted((a, b) => a.named.number - b.named.number || (a.id < b.id ? -1 : 1)),
    BATCH
  )

export class Replica implements Keeper {
  readonly link: Link
  readonly lease: Lease
  readonly writer: Writer
  readonly names: Map<number, Named> = new Map()
  releasing: number = 0
  private readonly hasImported: boolean
  private readonly shards: Set<number> = new Set()
  private readonly alert: Latch.Latch = Latch.makeUnsafe()
  /** There may be keys in this replica's shards whose rows it does not hold. */
  private unsettled: boolean = false
  private newKeys: boolean = false
  private toClaim: Array<ReadonlyArray<Slot>> = []
  /** Rows that became free up to this time of the database have been seen. */
  private seenUpTo: number = 0
  private reviewedAt: number = 0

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
      else if (this.toClaim.length === 0) yield* Effect.timeoutOption(this.alert.await, LOOK_EVERY)
    }
  })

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
    const gain = Effect.sync(() => (this.shards.add(shard), this.changed()))
    return Effect.ensuring(
      Effect.andThen(gain, Effect.never),
      Effect.sync(() => this.shards.delete(shard))
    )
  }

  vacated(slot: Slot): void {
    slot.row = undefined
    if (slot.effect === undefined) slot.named.slots.delete(slot.id)
    else if (this.shards.has(slot.shard)) this.changed()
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
  offer(batch: ReadonlyArray<Slot>): Effect.Effect<void, unknown> {
    const longKey = ({ id, key }: Slot): string | null => (isDigest(id) ? keyText(key) : null)
    return Rows.offer(
      this.link.db,
      batch.map((slot) => [slot.named.number, slot.id, longKey(slot)])
    )
  }

  private openNames(): Array<number> {
    return Array.from(this.names.values()).flatMap(({ layer, number }) => (layer.job.open ? [number] : []))
  }

  private slots(test: (slot: Slot) => boolean): Array<Slot> {
    const found: Array<Slot> = []
    for (const { slots } of this.names.values()) for (const slot of slots.values()) if (test(slot)) found.push(slot)
    return found
  }

  private rows(): Array<HeldRow> {
    return this.slots((slot) => slot.row !== undefined).flatMap((slot) => slot.row ?? [])
  }

  private slotAt([name, id]: readonly [...Rows.Address, ...Array<unknown>]): Slot | undefined {
    return this.names.get(name)?.slots.get(id)
  }

  private readonly sweep: Effect.Effect<void> = Effect.suspend(() => {
    const names = this.openNames()
    return names.length === 0 || !this.lease.fresh
      ? Effect.void
      : Effect.ignore(sweep(this.link.db, names), { log: "Warn" })
  })

  private readonly pass: Effect.Effect<void, unknown> = Effect.gen({ self: this }, function* () {
    const { db, line, time, timings } = this.link
    if (!this.lease.fresh) yield* this.lease.renew
    const lease = this.lease.id
    if (lease === undefined) return

    const grace = timings.refreshAssignmentsInterval + LOCK_WITHIN
    if (this.newKeys) [this.seenUpTo, this.newKeys] = [Math.max(0, this.seenUpTo - REVIEW_EVERY), false]
    const looked = look(db, lease, this.openNames(), this.seenUpTo, grace)
    const sights = yield* line(time.setBy(looked, (rows) => rows[0]?.[0]))
    if (sights[0] === undefined) return
    const [now, expired, hasNews, freed] = sights[0]
    // A key's commands come before its name's, so that a task is not resumed on half of what was said.
    if (hasNews) this.hear(yield* line(Rows.news(db, lease)))
    for (const [, , , , number, ...orders] of sights) {
      const named = this.names.get(number)
      if (named === undefined || orders.every((value, at) => value === named.orders?.[at])) continue
      named.orders = orders
      for (const slot of Array.from(named.slots.values())) slot.row?.obey()
    }
    if (expired && this.lease.mayRevokeOthers) while (yield* line(reap(db, lease)));

    if (this.toClaim.length === 0) {
      const free = freed ? yield* line(Rows.freedBetween(db, this.seenUpTo, now - grace)) : []
      const own = this.unsettled ? this.slots((slot) => isWaiting(slot) && this.shards.has(slot.shard)) : []
      const orphans = free.flatMap((row) => this.slotAt(row) ?? [])
      const adopted = orphans.filter((slot) => isWaiting(slot) && !this.shards.has(slot.shard))
      this.toClaim = Arr.chunksOf(own.concat(adopted), BATCH)
      this.unsettled = own.length > 0
      this.seenUpTo = now - grace
      if (Math.abs(now - this.reviewedAt) >= REVIEW_EVERY) {
        // A row may also have been deleted.
        if (this.reviewedAt > 0)
          this.link.fork(Effect.ignore(Effect.forEach(inBatches(own), (some) => this.offer(some))))
        ;[this.seenUpTo, this.reviewedAt] = [0, now]
      }
    }
    yield* this.claimNext(lease)
  })

  private hear(news: ReadonlyArray<readonly [...Rows.Address, ...Rows.News]>): void {
    const asked: Array<HeldRow> = []
    for (const [name, id, ...told] of news) {
      const slot = this.slotAt([name, id])
      if (slot?.row === undefined) continue
      slot.row.hear(told)
      if (told[1] === 1 && !this.shards.has(slot.shard)) asked.push(slot.row)
    }
    this.stop(asked, (row) => row.leave())
  }

  /** One batch at a time, so that commands are heard in between. A batch stays in line until its answer has come. */
  private claimNext(lease: string): Effect.Effect<void, unknown> {
    const { db, line } = this.link
    return Effect.gen({ self: this }, function* () {
      const slots = this.toClaim[0]?.filter((slot) => slot.row === undefined && slot.named.orders !== undefined) ?? []
      const claimed = slots.length === 0 ? [] : yield* line(Rows.claim(db, lease, slots.map(addressOf)))
      const byAddress = new Map(slots.map((slot) => [`${slot.named.number} ${slot.id}`, slot]))
      const rows = claimed.flatMap((row) => {
        const asked = byAddress.get(`${row[0]} ${row[1]}`)
        if (asked === undefined) return []
        // The key may have left its list meanwhile, and even have come back.
        const slot = this.slotAt(row) ?? asked
        return [new HeldRow(slot, slot.named.layer, lease, row)]
      })
      const imported = yield* this.importedFor(rows)
      if (lease !== this.lease.id) return
      this.toClaim.shift()
      for (const row of rows) {
        row.slot.row = row
        row.slot.named.slots.set(row.slot.id, row.slot)
        yield* row.begin(imported.get(row))
      }
      const heldElsewhere = slots.filter((slot) => isWaiting(slot) && this.shards.has(slot.shard))
      if (heldElsewhere.length > 0) yield* line(Rows.askFor(db, heldElsewhere.map(addressOf)))
    })
  }

  private importedFor(rows: ReadonlyArray<HeldRow>): Effect.Effect<Map<HeldRow, Plan | undefined>, unknown> {
    return Effect.gen({ self: this }, function* () {
      const fresh = this.hasImported ? rows.filter((row) => row.isNew) : []
      if (fresh.length === 0) return new Map()
      const keys = yield* Effect.forEach(fresh, ({ job, slot }) => storageKey(job.name, slot.key))
      return new Map(Arr.zip(fresh, yield* this.link.line(importedRecords(this.link.db, keys))))
    })
  }
}
