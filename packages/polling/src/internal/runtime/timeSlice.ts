import * as Effect from "effect/Effect"

const MAX_MILLIS = 4
const MAX_REQUESTS = 1024

/** A gap of this many milliseconds between two runs is a rest, and no work of theirs. */
const REST = 1

/**
 * How much may still run before the event loop must have a turn.
 *
 * Runs that fall due are finite, so only their time counts, which on a TestClock is none. Runs that are asked for can
 * ask for one another without end, so their number counts too.
 *
 * Nothing tells a library that the event loop has turned. So a new slice begins only when a fiber comes back from a
 * yield or a timer rings after a rest, and now and then there is a yield too many.
 */
export class TimeSlice {
  /** Set while an alarm wakes one task after another, so that all the time between two runs is theirs. */
  ringing: boolean = false
  private left: number = MAX_MILLIS
  /** Counts the slices. */
  private generation: number = 0
  /**
   * When a run last began or ended. It is `NaN` in a new slice, and not `undefined`, since it is written twice for each
   * run.
   */
  private lastBusyAt: number = -Infinity

  get over(): boolean {
    return this.left <= 0
  }

  countRequest(): void {
    this.left -= MAX_MILLIS / MAX_REQUESTS
  }

  /** A run begins or ends at the monotonic time `now`. With `heldThread`, it has had the thread ever since it began. */
  countTime(now: number, heldThread: boolean = false): void {
    const gap = now - this.lastBusyAt
    if (gap > 0 && (gap < REST || heldThread || this.ringing)) this.left -= gap
    this.lastBusyAt = now
  }

  renew(): void {
    this.left = MAX_MILLIS
    this.generation++
    this.lastBusyAt = NaN
  }

  /** For a timer that rings. Many can ring in one turn of the event loop, with no time between them. */
  renewIfRested(now: number): void {
    if (now - this.lastBusyAt >= REST || now < this.lastBusyAt) this.renew()
  }

  /** Lets the event loop turn. Of all who do so together, the first to come back begins the next slice. */
  awaitNext(): Effect.Effect<void> {
    const { generation } = this
    return Effect.map(Effect.yieldNow, () => (this.generation === generation ? this.renew() : undefined))
  }
}
