import { Clock, Effect } from "effect"

/**
 * The test's TestClock, with a wall clock that can move apart from it. `TestClock.adjust` moves both. Sleeps and
 * monotonic time follow the TestClock alone, as a machine's timers do.
 */
export const driftingClock = (startsAt: number | string = 0) =>
  Clock.clockWith((inner) => {
    let offset = new Date(startsAt).getTime() - inner.currentTimeMillisUnsafe()
    const now = () => inner.currentTimeMillisUnsafe() + offset
    const nanos = () => BigInt(Math.round(now())) * 1_000_000n
    const clock: Clock.Clock = {
      currentTimeMillisUnsafe: now,
      currentTimeMillis: Effect.sync(now),
      currentTimeNanosUnsafe: nanos,
      currentTimeNanos: Effect.sync(nanos),
      monotonicTimeNanosUnsafe: () => inner.monotonicTimeNanosUnsafe(),
      monotonicTimeNanos: inner.monotonicTimeNanos,
      sleep: (duration) => inner.sleep(duration)
    }
    return Effect.succeed({
      clock,
      now,
      /** Moves the wall clock alone: forward for a suspend, and either way for a step. */
      jump: (millis: number) => void (offset += millis),
      /** Put it on `make`, and not on `TestClock.adjust`. */
      provide: <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.provideService(effect, Clock.Clock, clock)
    })
  })
