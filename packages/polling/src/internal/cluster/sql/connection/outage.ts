// What a replica says of a database that fails: one warning, another each minute, and a line when it is back.
import * as Cause from "effect/Cause"
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { ANSWER_WITHIN } from "./pool.ts"

const WARN_EVERY = 60_000
const FORGET_AFTER = 30_000
const STOP_WITHIN = 5000

export class Outage {
  /** Each is called at each failure. */
  readonly onBreak: Array<() => void> = []
  private readonly clock: Clock.Clock
  /** The kinds of work whose last try failed, and when. Work that is no longer tried drops out. */
  private readonly failing: Map<string, number> = new Map()
  private warnedAt: number = -Infinity
  private warned: boolean = false

  constructor(clock: Clock.Clock) {
    this.clock = clock
  }

  get ongoing(): boolean {
    const now = this.clock.currentTimeMillisUnsafe()
    return Array.from(this.failing.values()).some((at) => Math.abs(now - at) < FORGET_AFTER)
  }

  /** Notes how `work` ends. `what` says what it does, in words that follow "Could not". */
  watch<A, E>(what: string, work: Effect.Effect<A, E>): Effect.Effect<A, E> {
    return Effect.onExit(work, (exit) =>
      exit._tag === "Success" ? this.succeeded(what) : this.failed(what, exit.cause)
    )
  }

  /** One try. True if it succeeded. */
  attempt(what: string, work: Effect.Effect<unknown, unknown>): Effect.Effect<boolean> {
    return Effect.matchCause(this.watch(what, work), { onSuccess: () => true, onFailure: () => false })
  }

  /** Waits for work at a stop. Once some has had no answer, none that could be done without is waited for. */
  tidyUp(work: Effect.Effect<unknown, unknown>): Effect.Effect<void> {
    const gaveUp = Effect.sync(() => this.failing.set("stop", this.clock.currentTimeMillisUnsafe()))
    const bounded = Effect.timeoutOrElse(Effect.interruptible(work), { duration: STOP_WITHIN, orElse: () => gaveUp })
    return Effect.suspend(() => (this.ongoing ? Effect.void : Effect.ignore(bounded)))
  }

  /** Warns while `work` is overdue. Work that waits for the pool may never be answered, and never fail. */
  overdue<A>(what: string, work: Effect.Effect<A>): Effect.Effect<A> {
    const line = `Still waiting to ${what}. Has the database's pool a connection to spare? Each layerSql keeps one.`
    const warnings = Effect.forever(Effect.andThen(Effect.logWarning(line), Effect.sleep(WARN_EVERY)))
    return Effect.raceFirst(work, Effect.delay(warnings, ANSWER_WITHIN))
  }

  private succeeded(what: string): Effect.Effect<void> {
    if (!this.failing.delete(what) || this.ongoing || !this.warned) return Effect.void
    this.warned = false
    return Effect.logInfo("The cluster's database answers again")
  }

  private failed(what: string, cause: Cause.Cause<unknown>): Effect.Effect<void> {
    if (Cause.hasInterruptsOnly(cause)) return Effect.void
    const now = this.clock.currentTimeMillisUnsafe()
    this.failing.set(what, now)
    for (const listener of this.onBreak) listener()
    if (Math.abs(now - this.warnedAt) < WARN_EVERY) return Effect.void
    this.warnedAt = now
    this.warned = true
    return Effect.logWarning(`Could not ${what} in the cluster's database; trying again`, cause)
  }
}
