import * as Effect from "effect/Effect"
import type { TimeSlice } from "../runtime/timeSlice.ts"
import { type Alarm, failAll } from "./alarm.ts"

/**
 * The alarms of one Clock whose time has come. Their sleepers are woken in slices, so that a server goes on answering
 * while 100,000 tasks fall due, and in order, so that none is passed over while there is more work than time.
 */
export class DueAlarms {
  private readonly alarms: Set<Alarm> = new Set()
  private readonly slice: TimeSlice
  private yields: number = 0

  constructor(slice: TimeSlice) {
    this.slice = slice
  }

  /** Wakes the sleepers of all earlier alarms, and then those of `alarm`. */
  readonly ring = (alarm: Alarm): Effect.Effect<void> => {
    this.alarms.add(alarm)
    return this.work()
  }

  private work(): Effect.Effect<void> {
    const { alarms, slice } = this
    for (const alarm of alarms) {
      for (let sleeper = alarm.first; sleeper !== undefined; sleeper = alarm.first) {
        if (slice.over) return this.afterYield()
        alarm.leave(sleeper)
        slice.ringing = true
        sleeper.alarmRang()
        slice.ringing = false
      }
      alarms.delete(alarm)
    }
    return Effect.void
  }

  /** Each alarm rings on a fiber of its own. Of those that yield, the latest goes on for them all. */
  private afterYield(): Effect.Effect<void> {
    const ownYield = ++this.yields
    return Effect.matchCauseEffect(Effect.yieldNow, {
      onFailure: (cause) => Effect.sync(() => this.alarms.forEach((alarm) => failAll(alarm, cause))),
      onSuccess: () => {
        if (ownYield !== this.yields) return Effect.void
        this.slice.renew()
        return this.work()
      }
    })
  }
}
