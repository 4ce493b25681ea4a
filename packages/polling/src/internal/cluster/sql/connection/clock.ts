// The database's time, as a Clock for the timers of tasks.
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { Query } from "../tables/database.ts"

/** It runs on this machine's monotonic clock, so that neither skew nor a step of the wall clock reaches it. */
export class DatabaseClock {
  readonly clock: Clock.Clock
  private readonly local: Clock.Clock
  private offset: number = -Infinity

  /** Without `remote`, the database's time is the local one. */
  constructor(local: Clock.Clock, remote: boolean) {
    const millis = (): number => Math.floor(this.monotonic() + this.offset)
    const nanos = (): bigint => BigInt(millis()) * 1_000_000n
    this.local = local
    this.clock = !remote
      ? local
      : {
          currentTimeMillisUnsafe: millis,
          currentTimeMillis: Effect.sync(millis),
          currentTimeNanosUnsafe: nanos,
          currentTimeNanos: Effect.sync(nanos),
          monotonicTimeNanosUnsafe: () => local.monotonicTimeNanosUnsafe(),
          monotonicTimeNanos: local.monotonicTimeNanos,
          sleep: (duration) => local.sleep(duration)
        }
  }

  /**
   * Sets the clock by a query that reads the database's time. That time was read between the question and the answer,
   * and the clock is moved only as far as it takes to agree: it is never ahead, and a slow answer does not disturb it.
   */
  setBy<A>(query: Query<A>, timeOf: (answer: A) => number | undefined): Query<A> {
    return Effect.suspend(() => {
      const askedAt = this.monotonic()
      return Effect.map(query, (answer) => {
        const time = timeOf(answer)
        if (time === undefined) return answer
        // The database rounds its time down to a millisecond.
        this.offset = Math.min(Math.max(this.offset, time - this.monotonic()), time + 1 - askedAt)
        return answer
      })
    })
  }

  private monotonic(): number {
    return Number(this.local.monotonicTimeNanosUnsafe() / 1000n) / 1000
  }
}
