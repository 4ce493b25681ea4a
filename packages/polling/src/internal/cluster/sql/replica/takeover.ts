// What a replica does about the leases of others: it revokes those that have run out, and frees their rows.
import * as Effect from "effect/Effect"
import type { Query, PollResult } from "../tables/tables.ts"
import { graceOf, mayRevoke } from "./decide.ts"
import type { Environment } from "./environment.ts"

/** Rows that are set free late may be adopted this soon. It is longer than the statement takes to commit. */
const ADOPT_AFTER = 1000

const WARN_EVERY = 60_000

export class Takeover {
  /** An open transaction keeps rows of a revoked lease from being taken. */
  blocked: boolean = false
  private readonly env: Environment
  private recoveredAt: number = -Infinity
  /** When to ask the database which sessions block the takeover of a lease that has ended. */
  private checkBlockersAt: number = Infinity
  private warnedAt: number = -Infinity

  constructor(env: Environment) {
    this.env = env
  }

  /** The database answers again after a break, or its clock has been set. */
  recovered(): void {
    this.recoveredAt = this.env.time.monotonic()
  }

  /** True if there is more to do at once. */
  afterPoll(polled: PollResult, lease: string): Query<boolean> {
    this.blocked &&= polled.abandoned
    if (!polled.ahead && !polled.expired && !polled.abandoned)
      return Effect.sync(() => ((this.checkBlockersAt = Infinity), false))
    const { tables, time, timings } = this.env
    const grace = graceOf(timings)
    return Effect.gen({ self: this }, function* () {
      const now = time.monotonic()
      if (polled.ahead) yield* tables.retimeLeases(lease)
      if (polled.expired && mayRevoke(now - this.recoveredAt, timings)) yield* tables.revokeExpired(lease)
      if (polled.abandoned && (yield* tables.freeAbandoned(grace, grace - ADOPT_AFTER))) return true
      if (this.checkBlockersAt === Infinity) this.checkBlockersAt = now + grace
      if (now < this.checkBlockersAt) return false
      const sessions = yield* tables.holdUps(grace)
      this.blocked = polled.abandoned && sessions.length > 0
      this.checkBlockersAt = now + (this.blocked ? WARN_EVERY : grace)
      if (sessions.length === 0 || now < this.warnedAt + WARN_EVERY) return false
      this.warnedAt = now
      yield* Effect.logWarning(
        "Polling tasks of a replica that no longer renews its lease cannot be taken over until an open transaction " +
          `ends: ${sessions.join("; ")}. If that replica is frozen, end its session with pg_terminate_backend.`
      )
      return false
    })
  }
}
