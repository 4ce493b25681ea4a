import * as Effect from "effect/Effect"

const MAX_MILLIS = 5
const MAX_RUNS = 1024

/**
 * How many runs may still begin before the event loop must have a turn.
 *
 * Nothing tells a library that the event loop has turned, so a new slice begins only when a fiber comes back from a
 * yield, or when a timer rings after a rest. At worst that makes one yield too many in a thousand runs.
 */
export class TimeSlice {
  private left: number = MAX_MILLIS
  private number: number = 0
  private busyAt: number = -Infinity

  get over(): boolean {
    return this.left <= 0
  }

  /** A run has begun. */
  countRun(now: number): void {
    this.left -= MAX_MILLIS / MAX_RUNS
    this.busyAt = now
  }

  /** A run has ended, and is known to have held the thread for `millis`. */
  countTime(millis: number, now: number): void {
    this.left -= millis
    this.busyAt = now
  }

  renew(): void {
    this.left = MAX_MILLIS
    this.number++
  }

  /** For a timer that rings. Many can ring in one turn of the event loop, with no time between them. */
  renewIfRested(now: number): void {
    if (now - this.busyAt >= 1 || now < this.busyAt) this.renew()
  }

  /** Lets the event loop turn. Of all who do so together, the first to come back begins the next slice. */
  awaitNext(): Effect.Effect<void> {
    const { number } = this
    return Effect.map(Effect.yieldNow, () => (this.number === number ? this.renew() : undefined))
  }
}
