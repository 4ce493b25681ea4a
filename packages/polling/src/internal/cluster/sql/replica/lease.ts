// This replica's lease: whether it may begin a run, and what happens when it no longer can be sure.
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import * as Leases from "../tables/leases.ts"
import type { Link } from "./link.ts"

export interface LeaseEvents {
  /** It had run out, and is good again. */
  revived(): void
  /** It cannot be renewed, and there is just time for runs to end before it expires. */
  endangered(): void
  /** Another replica has revoked it, and may have its rows. */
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

export class Lease {
  /** Nothing before the first renewal, and between a loss and the next. */
  id: string | undefined = undefined
  private readonly link: Link
  private readonly events: LeaseEvents
  /** When the last renewal that succeeded was sent. The database counts from a later time. */
  private renewedAt: Instant = { monotonic: -Infinity, wall: -Infinity }
  private recoveredAt: number = -Infinity
  private refused: boolean = false
  private renewal: Fiber.Fiber<boolean> | undefined = undefined

  constructor(link: Link, events: LeaseEvents) {
    this.link = link
    this.events = events
  }

  /** The monotonic clock stands still in a suspend, and the wall clock can be set back. Neither does both. */
  private get age(): number {
    const now = instantOf(this.link.localClock)
    return Math.max(now.monotonic - this.renewedAt.monotonic, now.wall - this.renewedAt.wall)
  }

  /** Has it been renewed on time? */
  get fresh(): boolean {
    return this.id !== undefined && this.age < 2 * this.link.timings.shardLockRefreshInterval
  }

  /** After an outage every lease has expired. The first replica to come back leaves the others time to renew theirs. */
  get mayRevokeOthers(): boolean {
    const since = instantOf(this.link.localClock).monotonic - this.recoveredAt
    return since >= Math.min(3000, this.link.timings.shardLockExpiration)
  }

  /** May a run begin under the lease `id`? After a no comes `revived` or `lost`. */
  admits(id: string): boolean {
    if (id === this.id && this.age < this.link.timings.shardLockExpiration) return true
    this.refused = true
    return false
  }

  /** True if it succeeded. Callers share a renewal, and one that gives up does not interrupt it. */
  readonly renew: Effect.Effect<boolean> = Effect.suspend(() => {
    if (this.renewal === undefined || this.renewal.pollUnsafe() !== undefined) {
      this.renewal = this.link.fork(this.link.outage.attempt("renew this replica's lease", this.send()))
    }
    return Fiber.join(this.renewal)
  })

  /** Renews the lease where Sharding's heartbeat has not. */
  readonly watch: Effect.Effect<never> = Effect.gen({ self: this }, function* () {
    const interval = this.link.timings.shardLockRefreshInterval
    while (true) {
      yield* Effect.sleep(Math.max(1.25 * interval - this.age, Math.min(1000, interval / 8)))
      if (this.id === undefined || this.age < 1.25 * interval) continue
      const renewed = yield* Effect.timeoutOption(this.renew, Math.max(2 * interval - this.age, interval / 4))
      // Nothing can cut a replica off from SQLite. What keeps it waiting, a long transaction, keeps the others waiting.
      if (!Option.contains(renewed, true) && !this.fresh && this.link.db.isPostgres) this.events.endangered()
    }
  })

  readonly close: Effect.Effect<void, unknown> = Effect.suspend(() => {
    const { id, link } = this
    this.id = undefined
    return id === undefined ? Effect.void : Effect.asVoid(link.onConnection(Leases.close(link.db, id)))
  })

  private send(): Effect.Effect<void, unknown> {
    const { db, onConnection, localClock, outage, replica, timings } = this.link
    return Effect.gen({ self: this }, function* () {
      const sentAt = instantOf(localClock)
      const held = this.id
      if (held !== undefined) {
        const afterOutage = outage.ongoing && !this.fresh
        const renewed = yield* onConnection(Leases.renew(db, held, timings.shardLockExpiration))
        // It has been given up meanwhile.
        if (this.id !== held) return
        if (!renewed) yield* this.lose()
        else if (afterOutage) this.recoveredAt = instantOf(localClock).monotonic
      }
      if (this.id === undefined) {
        const id = crypto.randomUUID().replaceAll("-", "").slice(-16)
        yield* onConnection(Leases.open(db, id, replica, timings.shardLockExpiration))
        this.id = id
      }
      this.renewedAt = sentAt
      if (!this.refused) return
      this.refused = false
      this.events.revived()
    })
  }

  private lose(): Effect.Effect<void> {
    this.id = undefined
    this.events.lost()
    return Effect.logWarning(
      "This replica was frozen or cut off for longer than shardLockExpiration, and has lost its polling tasks to the " +
        "others. The writes of its runs in flight are refused."
    )
  }
}
