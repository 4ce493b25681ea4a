// Time under a test's fake timers. Not every tool fakes the clocks too, and a poller needs all three to agree.
import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { overrideClock } from "../runtime/clock.ts"

/** A real timer, which a tracer may have wrapped, is never this many milliseconds early. */
const EARLY = 5

const firstSetTimeout = globalThis.setTimeout

/** `node:test` fakes `Date`, and never `performance`. */
const onlyDateIsFake = (): boolean => "isMock" in Date

/** Fakes that were installed before this module loaded are known by the marks that their tools put on them. */
export const timersAreFake = (): boolean =>
  globalThis.setTimeout !== firstSetTimeout || "clock" in firstSetTimeout || onlyDateIsFake()

/** Goes forward as `Date` does, and never back. */
const followDate = (): (() => number) => {
  let [last, passed] = [Date.now(), 0]
  return () => {
    const now = Date.now()
    passed += Math.max(0, now - last)
    last = now
    return passed
  }
}

/** `clock`, on which the time of a sleep has passed when its timer fires, whichever clocks the test has left real. */
export const advancedBySleeps = (clock: Clock.Clock): Clock.Clock => {
  const source = onlyDateIsFake() ? followDate() : () => performance.now()
  const ahead = { monotonic: 0, wall: 0 }
  const monotonic = (): number => source() + ahead.monotonic
  const wall = (): number => Date.now() + ahead.wall
  const nanos = (): bigint => BigInt(Math.round(monotonic() * 1e6))
  return overrideClock(clock, {
    currentTimeMillisUnsafe: wall,
    currentTimeMillis: Effect.sync(wall),
    monotonicTimeNanosUnsafe: nanos,
    monotonicTimeNanos: Effect.sync(nanos),
    sleep: (duration) => {
      const millis = Duration.toMillis(duration)
      const ends = { monotonic: monotonic() + millis, wall: wall() + millis }
      return Effect.map(clock.sleep(duration), () => {
        const missing = ends.monotonic - monotonic()
        if (missing <= EARLY) return
        ahead.monotonic += missing
        ahead.wall += Math.max(0, Math.ceil(ends.wall - wall()))
      })
    }
  })
}
