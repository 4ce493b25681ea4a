import * as Clock from "effect/Clock"
import * as Context from "effect/Context"

/** The Clock of a program that provides none. */
export const systemClock = (): Clock.Clock => Context.get(Context.empty(), Clock.Clock)

/** `clock` with some members replaced. The rest are called on `clock` itself, whose class may have private fields. */
export const overrideClock = (clock: Clock.Clock, members: Partial<Clock.Clock>): Clock.Clock => ({
  currentTimeMillisUnsafe: () => clock.currentTimeMillisUnsafe(),
  currentTimeNanosUnsafe: () => clock.currentTimeNanosUnsafe(),
  monotonicTimeNanosUnsafe: () => clock.monotonicTimeNanosUnsafe(),
  currentTimeMillis: clock.currentTimeMillis,
  currentTimeNanos: clock.currentTimeNanos,
  monotonicTimeNanos: clock.monotonicTimeNanos,
  sleep: (duration) => clock.sleep(duration),
  ...members
})
