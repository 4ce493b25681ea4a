// The system's Clock, read through the globals that a test's fake timers replace.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { overrideClock, systemClock } from "../runtime/clock.ts"
import { markUnreferenced, sleepUnreferenced } from "../runtime/process.ts"
import { advancedBySleeps, timersAreFake } from "./fakeTimers.ts"

// Effect's own Clock keeps the `process.hrtime` that it found as it loaded, which fake timers then cannot move.
const monotonic = (): bigint => BigInt(Math.round(performance.now() * 1e6))

const makeClock = (keepAlive: boolean): Clock.Clock =>
  overrideClock(systemClock(), {
    monotonicTimeNanosUnsafe: monotonic,
    monotonicTimeNanos: Effect.sync(monotonic),
    sleep: (duration) => {
      // Under fake timers a zero interval takes a millisecond, or advancing them would never end.
      const millis = Math.max(Duration.toMillis(duration), timersAreFake() ? 1 : 0)
      return keepAlive ? systemClock().sleep(Duration.millis(millis)) : sleepUnreferenced(millis)
    }
  })

/** By `keepAlive`. */
const sharedServices = new Map<boolean, Context.Context<never>>()

/**
 * A context that holds a poller's Clock. Tasks on one Clock share timers, so under fake timers each poller gets its
 * own: a timer of an earlier test's would never fire.
 */
export const withClock = (keepAlive: boolean): Context.Context<never> => {
  const fake = timersAreFake()
  if (fake) sharedServices.clear()
  const known = sharedServices.get(keepAlive)
  if (known !== undefined) return known
  const clock = fake ? advancedBySleeps(makeClock(keepAlive)) : makeClock(keepAlive)
  const services = Context.make(Clock.Clock, keepAlive ? clock : markUnreferenced(clock))
  if (!fake) sharedServices.set(keepAlive, services)
  return services
}
