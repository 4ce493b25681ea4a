import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { letsProcessExit } from "../runtime/process.ts"
import type { TimeSlice } from "../runtime/timeSlice.ts"
import { WaitList } from "../runtime/waitList.ts"
import { failAll, type Sleeper } from "./alarm.ts"

/** On a Clock that does not pause for zero, this many rounds go by between two turns of the event loop. */
const MAX_ROUNDS = 10_000

/**
 * The tasks of one Clock that have more to do, and run again at once: each in turn, round after round.
 *
 * Between two rounds stands a sleep of zero. For the system's Clock that is a turn of the event loop, which lets timers
 * and I/O in. A TestClock does not pause for it, so the backlog is worked off before `adjust` moves the time.
 */
export class Backlog extends WaitList<Sleeper> {
  readonly awaited: "event loop" = "event loop" as const
  /** Set while `work` is going. It ends by itself when the list is empty. */
  working: boolean = false
  private size: number = 0

  override join(sleeper: Sleeper): void {
    super.join(sleeper)
    this.size++
  }

  override leave(sleeper: Sleeper): void {
    super.leave(sleeper)
    this.size--
  }

  work(clock: Clock.Clock, slice: TimeSlice): Effect.Effect<void> {
    this.working = true
    let rounds = 0
    const round = (left: number): Effect.Effect<void> => {
      for (; left > 0 && this.first !== undefined; left--) {
        // After the yield it begins a new slice, since overdue tasks could use up every slice that it shared with them.
        if (slice.over) return Effect.flatMap(Effect.yieldNow, () => (slice.renew(), round(left)))
        const sleeper = this.first
        this.leave(sleeper)
        sleeper.alarmRang()
      }
      this.working = this.first !== undefined
      if (!this.working) return Effect.void
      return Effect.flatMap(++rounds % MAX_ROUNDS === 0 ? Effect.yieldNow : clock.sleep(Duration.zero), nextRound)
    }
    const nextRound = (): Effect.Effect<void> => {
      slice.renew()
      return round(this.size)
    }
    // A yield would keep the process alive, and a backlog of asynchronous runs comes through here once for each run.
    const first = letsProcessExit(clock) ? clock.sleep(Duration.zero) : Effect.yieldNow
    return Effect.catchCause(Effect.flatMap(first, nextRound), (cause) => {
      this.working = false
      return Effect.sync(() => failAll(this, cause))
    })
  }
}
