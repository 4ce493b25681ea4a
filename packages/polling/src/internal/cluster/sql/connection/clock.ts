// The database's time, as a Clock for the timers of tasks.
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { overrideClock } from "../../../runtime/clock.ts"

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
      : overrideClock(local, {
          currentTimeMillisUnsafe: millis,
          currentTimeMillis: Effect.sync(millis),
          currentTimeNanosUnsafe: nanos,
          currentTimeNanos: Effect.sync(nanos)
        })
  }

  /**
   * Sets the clock by an answer that has just come, and gives the milliseconds by which that moved it. The database read
   * `time` between the question and the answer, and the clock is moved only as far as it takes to agree: it is never
   * ahead, and a slow answer does not disturb it.
   */
  set(time: number, askedAt: number): number {
    const before = this.offset
    // The database rounds its time down to a millisecond.
    this.offset = Math.min(Math.max(before, time - this.monotonic()), time + 1 - askedAt)
    return Number.isFinite(before) ? this.offset - before : 0
  }

  monotonic(): number {
    return Number(this.local.monotonicTimeNanosUnsafe() / 1000n) / 1000
  }
}
