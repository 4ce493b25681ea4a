// This replica's lease: whether it may begin a run, and what happens when it no longer can be sure.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { isUnanswered } from "../connection/pool.ts"
import type { LeaseNotes, Query } from "../tables/tables.ts"
import type { Environment } from "./environment.ts"

export interface LeaseListener {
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

/**
 * How far ahead a lease is renewed for a hibernation. A replica that starts later finds it `ahead`, and shortens it.
 */
const CENTURY = 36_500 * 86_400_000

const WHAT = "renew this replica's lease"

export class Lease {
  /** Nothing before the first renewal, and between a loss and the next. */
  id: string | undefined = undefined
  /** Renews whatever else depends on the heartbeat, such as the locks of shards. */
  afterRenewal: Effect.Effect<unknown, unknown> = Effect.void
  /** The names that its notes have, as they are stored. */
  listedNames: ReadonlyArray<number> = []
  private readonly env: Environment
  private readonly listener: LeaseListener
  /** When the last renewal that succeeded was sent. The database counts from a later time. */
  private renewedAt: Instant
  private state: "unwanted" | "wanted" | "good" | "endangered" | "hibernating" = "unwanted"
  private renewal: Fiber.Fiber<boolean> | undefined = undefined
  /** The last renewal has failed, and not merely for want of an answer. */
  private refused: boolean = false

  constructor(env: Environment, listener: LeaseListener) {
    this.env = env
    this.listener = listener
    this.renewedAt = instantOf(env.localClock)
  }

  /**
   * The time since the last renewal. The monotonic clock stands still in a suspend, and the wall clock can be set back,
   * so it is the greater of the two.
   */
  private get age(): number {
    if (this.state === "hibernating") return 0
    const now = instantOf(this.env.localClock)
    return Math.max(now.monotonic - this.renewedAt.monotonic, now.wall - this.renewedAt.wall)
  }

  /** It is less than two refresh intervals old. */
  get renewedOnTime(): boolean {
    return this.id !== undefined && this.age < 2 * this.env.timings.shardLockRefreshInterval
  }

  /** Runs that are in flight need not be stopped. */
  get mayContinueRuns(): boolean {
    return this.id !== undefined && this.state !== "endangered"
  }

  /** The replica needs a lease, and has none under which a run could begin. */
  get isMissing(): boolean {
    if (this.state === "unwanted") return false
    return this.state === "endangered" || this.age >= this.env.timings.shardLockExpiration
  }

  /** Whether a run may begin under the lease `id`. After a refusal the listener gets `revived` or `lost`. */
  admits(id: string): boolean {
    return id === this.id && this.age < this.env.timings.shardLockExpiration
  }

  /** True if it succeeded. Callers share a renewal, and one that gives up does not interrupt it. */
  readonly renew: Effect.Effect<boolean> = Effect.suspend(() => {
    if (this.renewal === undefined || this.renewal.pollUnsafe() !== undefined) {
      const noted = Effect.tapError(this.send(), (error) => Effect.sync(() => (this.refused = !isUnanswered(error))))
      this.renewal = this.env.fork(this.env.outage.attempt(WHAT, noted))
    }
    return Fiber.join(this.renewal)
  })

  /**
   * `mayWait` holds while nobody could take the tasks over, so that a late renewal need not stop their runs. If one does
   * stop them, `advice` is logged.
   */
  heartbeat(clock: Clock.Clock, mayWait: Effect.Effect<boolean>, advice?: string): Effect.Effect<never> {
    const interval = this.env.timings.shardLockRefreshInterval
    const sleep = (millis: number) => Effect.provideService(Effect.sleep(millis), Clock.Clock, clock)
    return Effect.gen({ self: this }, function* () {
      for (let warned = false; ;) {
        yield* sleep(this.id === undefined ? interval : Math.max(interval - this.age, Math.min(500, interval / 4)))
        if (this.id === undefined || this.age < interval - 1) continue
        const renewed = yield* Effect.timeoutOption(this.renew, Math.max(2 * interval - this.age, interval / 4))
        if (Option.contains(renewed, true) || this.renewedOnTime) {
          warned = false
        } else if (this.state === "good") {
          if (!this.refused && (yield* mayWait)) continue
          this.state = "endangered"
          this.listener.endangered()
          if (advice !== undefined && !this.refused) yield* Effect.logWarning(advice)
        } else if (!warned && Option.isNone(renewed) && this.age >= this.env.timings.shardLockExpiration) {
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

  /** Has the lease last through `hibernation` with no renewal. */
  extendThrough(hibernation: Effect.Effect<void>): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      if (!(yield* this.renew) || this.state !== "good") return
      this.state = "hibernating"
      if (yield* this.renew) yield* hibernation
      this.renewedAt = instantOf(this.env.localClock)
      if (this.state === "hibernating") this.state = "good"
    })
  }

  readonly close: Effect.Effect<unknown, unknown> = Effect.suspend(() => {
    const { id } = this
    this.id = undefined
    this.state = "unwanted"
    return id === undefined ? Effect.void : this.env.tables.closeLease(id)
  })

  private send(): Effect.Effect<void, unknown> {
    const { localClock, replicaName, timings } = this.env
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
      if (this.id === undefined) yield* this.open(replicaName, life, sentAt)
      this.renewedAt = sentAt
      this.refused = false
      if (this.state !== "hibernating") this.state = "good"
      if (ranOut) this.listener.revived()
      yield* this.afterRenewal
    })
  }

  private extend(id: string): Query<boolean> {
    const { tables, timings } = this.env
    const notes = this.listener.notes()
    const ahead = this.state === "hibernating" ? CENTURY : 0
    // A replica hibernates only when it holds the rows of all its keys.
    const claimedUpTo = notes.claimedUpTo === null ? null : notes.claimedUpTo + ahead
    const renewed = tables.renewLease(id, timings.shardLockExpiration, ahead, { ...notes, claimedUpTo })
    return Effect.tap(
      renewed,
      Effect.sync(() => (this.listedNames = notes.listedNames))
    )
  }

  private open(replicaName: string, life: number, sentAt: Instant): Effect.Effect<unknown, unknown> {
    const id = crypto.randomUUID().replaceAll("-", "").slice(-16)
    if (this.state === "unwanted") [this.state, this.renewedAt] = ["wanted", sentAt]
    return this.env.tables.openLease(id, replicaName, life).pipe(
      Effect.tapError(() => Effect.sync(() => (this.state = "endangered"))),
      Effect.map(() => ([this.id, this.listedNames] = [id, []]))
    )
  }

  private lose(): Effect.Effect<void> {
    this.id = undefined
    this.state = "endangered"
    this.listener.lost()
    return Effect.logWarning(
      "This replica was frozen or cut off for longer than shardLockExpiration, or the database has gone back in time. " +
        "It has lost its polling tasks to the others, and the writes of its runs in flight are refused."
    )
  }
}
