// A SQLite database in memory changes only through its one client. A replica that is alone on it has nothing to look
// for, and nobody to tell that it lives. So it hibernates, with no timer, and a test can move its clock by weeks.
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import { overrideClock } from "../../../runtime/clock.ts"
import { shared } from "../../../runtime/shared.ts"
import { filenameOf } from "./sqlite.ts"

/** How long nothing must have happened. */
const QUIET_FOR = 3000

export class Hibernation {
  /** For timers that have nothing to do during a hibernation: a sleep on it begins when that is over. */
  readonly clock: Clock.Clock
  private readonly local: Clock.Clock
  /** All that use this database for this service. Nothing, if the database is not one in memory. */
  private readonly users: Set<Hibernation> | undefined
  private readonly awake: Latch.Latch = Latch.makeUnsafe()
  private activeAt: number = -Infinity
  private forbidden: boolean = false

  private constructor(local: Clock.Clock, users: Set<Hibernation> | undefined) {
    this.local = local
    this.users = users
    this.clock =
      users === undefined
        ? local
        : overrideClock(local, { sleep: (duration) => Effect.andThen(this.awake.await, local.sleep(duration)) })
  }

  static make(sql: SqlClient, prefix: string, clock: Clock.Clock): Effect.Effect<Hibernation, never, Scope.Scope> {
    if (filenameOf(sql) !== ":memory:") return Effect.succeed(new Hibernation(clock, undefined))
    const all = shared("databases in memory 2", () => new WeakMap<object, Map<string, Set<Hibernation>>>())
    const services = all.get(sql.transactionService) ?? new Map<string, Set<Hibernation>>()
    const users = services.get(prefix) ?? new Set()
    all.set(sql.transactionService, services.set(prefix, users))
    return Effect.acquireRelease(
      Effect.sync(() => {
        const hibernation = new Hibernation(clock, users)
        for (const other of users) other.noteActivity()
        users.add(hibernation)
        return hibernation
      }),
      (hibernation) => Effect.sync(() => users.delete(hibernation))
    )
  }

  get due(): boolean {
    return (
      this.users?.size === 1 && !this.forbidden && this.local.currentTimeMillisUnsafe() - this.activeAt >= QUIET_FOR
    )
  }

  /** Lasts until the next `noteActivity`. */
  readonly take: Effect.Effect<void> = Effect.suspend(() => {
    this.awake.closeUnsafe()
    return this.awake.await
  })

  noteActivity(): void {
    if (this.users === undefined) return
    this.activeAt = this.local.currentTimeMillisUnsafe()
    this.awake.openUnsafe()
  }

  forbid(): void {
    this.forbidden = true
    this.noteActivity()
  }
}
