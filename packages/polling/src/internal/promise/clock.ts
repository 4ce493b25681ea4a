import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"

const realSetTimeout = globalThis.setTimeout

// Effect's own Clock keeps the `process.hrtime` that it found as it loaded, which fake timers then cannot move.
const monotonic = (): bigint => BigInt(Math.round(performance.now() * 1e6))

/**
 * The system clock, read through the globals that a test's fake timers replace.
 *
 * Each poller gets its own. Tasks on one Clock share timers, and a timer of an earlier test's would never fire.
 */
export const makeClock = (): Clock.Clock => {
  const system = Context.get(Context.empty(), Clock.Clock)
  return Object.assign(Object.create(system), {
    monotonicTimeNanosUnsafe: monotonic,
    monotonicTimeNanos: Effect.sync(monotonic),
    // Under fake timers a zero interval takes a millisecond, or advancing them would never end.
    sleep: (duration: Duration.Duration) =>
      system.sleep(globalThis.setTimeout === realSetTimeout ? duration : Duration.max(duration, Duration.millis(1)))
  })
}
