// This replica's lease: whether it may begin a run, and what happens when it no longer can be sure.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { isUnanswered } from "../connection/pool.ts"
import type { LeaseNotes, Query } from "../tables/tables.ts"
import type { Link } from "./link.ts"

export interface LeaseHolder {
  /** What the lease is to say of its replica. */
  notes(): LeaseNotes
  /** It had run out, and is good again. */
  revived(): void
  /** It cannot be renewed, and there is just time for runs to end before it expires. */
  endangered(): void
  /** It has been revoked, or is gone, and another replica may have its rows. */
  lost(): void
}

interface Instant {
  readonly monotonic: number
  readonly wall: number
}

const instantOf = (clock: Clock.Clock): Instant => ({
  monotonic: Number(clock.monotonicTimeNanosUnsafe() / 1_000_000n),
  wall: clock.currentTimeMillisUnsafe()
})

/** How far ahead a lease is renewed for a rest. A replica that comes later finds it `ahead`, and has it count from then. */
const CENTURY = 36_500 * 86_400_000

const WHAT = "renew this replica's lease"

export class Lease {
  /** Nothing before the first renewal, and between a loss and the next. */
  id: string | undefined = undefined
  /** Whatever else lasts by the heartbeat. It follows each renewal. */
  alsoKeep: Effect.Effect<unknown, unknown> = Effect.void
  /** The names that its notes have, as they are stored. */
  listedNames: ReadonlyArray<number> = []
  private readonly link: Link
  private readonly holder: LeaseHolder
  /** When the last renewal that succeeded was sent. The database counts from a later time. */
  private renewedAt: Instant
  private state: "unwanted" | "wanted" | "good" | "endangered" | "resting" = "unwanted"
  private renewal: Fiber.Fiber<boolean> | undefined = undefined
  /** The last renewal has failed, and not merely for want of an answer. */
  private refused: boolean = false

  constructor(link: Link, holder: LeaseHolder) {
    this.link = link
    this.holder = holder
    this.renewedAt = instantOf(link.localClock)
  }

  /** The monotonic clock stands still in a suspend, and the wall clock can be set back. Neither does both. */
  private get age(): number {
    if (this.state === "resting") return 0
    const now = instantOf(this.link.localClock)
    return Math.max(now.monotonic - this.renewedAt.monotonic, now.wall - this.renewedAt.wall)
  }

  /** Has it been renewed on time? */
  get fresh(): boolean {
    return this.id !== undefined && this.age < 2 * this.link.timings.shardLockRefreshInterval
  }

  /** May work that is under way go on? */
  get safe(): boolean {
    return this.id !== undefined && this.state !== "endangered"
  }

  /** The replica needs a lease, and has none under which a run could begin. */
  get lacking(): boolean {
    if (this.state === "unwanted") return false
    return this.state === "endangered" || this.age >= this.link.timings.shardLockExpiration
  }

  /** May a run begin under the lease `id`? After a no comes `revived` or `lost`. */
  admits(id: string): boolean {
    return id === this.id && this.age < this.link.timings.shardLockExpiration
  }

  /** True if it succeeded. Callers share a renewal, and one that gives up does not interrupt it. */
  readonly renew: Effect.Effect<boolean> = Effect.suspend(() => {
    if (this.renewal === undefined || this.renewal.pollUnsafe() !== undefined) {
      const noted = Effect.tapError(this.send(), (error) => Effect.sync(() => (this.refused = !isUnanswered(error))))
      this.renewal = this.link.fork(this.link.outage.attempt(WHAT, noted))
    }
    return Fiber.join(this.renewal)
  })

  /**
   * `mayWait` holds while nobody could take the tasks over, so that a late renewal need not stop their runs. If one does
   * stop them, `advice` is logged.
   */
  heartbeat(clock: Clock.Clock, mayWait: Effect.Effect<boolean>, advice?: string): Effect.Effect<never> {
    const interval = this.link.timings.shardLockRefreshInterval
    const sleep = (millis: number) => Effect.provideService(Effect.sleep(millis), Clock.Clock, clock)
    return Effect.gen({ self: this }, function* () {
      for (let warned = false; ;) {
        yield* sleep(this.id === undefined ? interval : Math.max(interval - this.age, Math.min(500, interval / 4)))
        if (this.id === undefined || this.age < interval - 1) continue
        const renewed = yield* Effect.timeoutOption(this.renew, Math.max(2 * interval - this.age, interval / 4))
        if (Option.contains(renewed, true) || this.fresh) {
          warned = false
        } else if (this.state === "good") {
          if (!this.refused && (yield* mayWait)) continue
          this.state = "endangered"
          this.holder.endangered()
          if (advice !== undefined && !this.refused) yield* Effect.logWarning(advice)
        } else if (!warned && Option.isNone(renewed) && this.age >= this.link.timings.shardLockExpiration) {
          // A renewal that fails has its own line, and one that is merely late needs none.
          warned = true
          yield* Effect.logWarning(`Could not ${WHAT} before it ran out; its polling tasks have stopped`)
        }
      }
    })
  }

  /** Stores the notes, between two renewals. */
  readonly storeNotes: Query<unknown> = Effect.suspend(() =>
    this.id === undefined ? Effect.void : this.extend(this.id)
  )

  /** Has the lease last through `rest` with no renewal. */
  through(rest: Effect.Effect<void>): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      if (!(yield* this.renew) || this.state !== "good") return
      this.state = "resting"
      if (yield* this.renew) yield* rest
      this.renewedAt = instantOf(this.link.localClock)
      if (this.state === "resting") this.state = "good"
    })
  }

  readonly close: Effect.Effect<unknown, unknown> = Effect.suspend(() => {
    const { id } = this
    this.id = undefined
    this.state = "unwanted"
    return id === undefined ? Effect.void : this.link.tables.closeLease(id)
  })

  private send(): Effect.Effect<void, unknown> {
    const { localClock, replica, timings } = this.link
    const life = timings.shardLockExpiration
    return Effect.gen({ self: this }, function* () {
      const sentAt = instantOf(localClock)
      const held = this.id
      if (held !== undefined) {
        const renewed = yield* this.extend(held)
        // It has been given up meanwhile.
        if (this.id !== held) return
        if (!renewed) yield* this.lose()
      }
      const ranOut = this.id !== undefined && this.age >= life
      if (this.id === undefined) yield* this.open(replica, life, sentAt)
      this.renewedAt = sentAt
      this.refused = false
      if (this.state !== "resting") this.state = "good"
      if (ranOut) this.holder.revived()
      yield* this.alsoKeep
    })
  }

  private extend(id: string): Query<boolean> {
    const { tables, timings } = this.link
    const notes = this.holder.notes()
    const renewed = tables.renewLease(id, timings.shardLockExpiration, this.state === "resting" ? CENTURY : 0, notes)
    return Effect.tap(
      renewed,
      Effect.sync(() => (this.listedNames = notes.listedNames))
    )
  }

  private open(replica: string, life: number, sentAt: Instant): Effect.Effect<unknown, unknown> {
    const id = crypto.randomUUID().replaceAll("-", "").slice(-16)
    if (this.state === "unwanted") [this.state, this.renewedAt] = ["wanted", sentAt]
    return this.link.tables.openLease(id, replica, life).pipe(
      Effect.tapError(() => Effect.sync(() => (this.state = "endangered"))),
      Effect.map(() => ([this.id, this.listedNames] = [id, []]))
    )
  }

  private lose(): Effect.Effect<void> {
    this.id = undefined
    this.state = "endangered"
    this.holder.lost()
    return Effect.logWarning(
      "This replica was frozen or cut off for longer than shardLockExpiration, or the database has gone back in time. " +
        "It has lost its polling tasks to the others, and the writes of its runs in flight are refused."
    )
  }
}
