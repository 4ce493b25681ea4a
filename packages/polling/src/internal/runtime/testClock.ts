// A stop that waits for a TestClock which nobody moves any more would hang its test without a word.
import * as Clock from "effect/Clock"
import * as Console from "effect/Console"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import type { TestClock } from "effect/testing/TestClock"

/** In real milliseconds, and well within a test's usual limit. */
const PATIENCE = 1500

const HANGS =
  "Polling waits for a run to end, and the TestClock stands still. If the test has ended while a run sleeps, " +
  "call TestClock.adjust until that run is over, or give the task Shutdown.interrupt"

// Taken now, so that fake timers neither count this timer nor run it.
const { clearTimeout, setTimeout } = globalThis

const isTestClock = (clock: Clock.Clock): clock is TestClock => hasProperty(clock, "stateUnsafe")

/** `ownSleeps` is how many of the Clock's sleeps are the wait's own. With no other, the run is waiting for real I/O. */
export const warnIfClockStands = (
  wait: Effect.Effect<void>,
  context: Context.Context<never>,
  ownSleeps: number
): Effect.Effect<void> => {
  const clock = Context.get(context, Clock.Clock)
  if (!isTestClock(clock)) return wait
  return Effect.suspend(() => {
    let since = clock.currentTimeMillisUnsafe()
    const look = (): void => {
      const { sleeps, timestamp } = clock.stateUnsafe()
      const stands = timestamp === since && sleeps.length > ownSleeps
      since = timestamp
      // A test's own Console shows nothing.
      if (stands) Effect.runForkWith(Context.omit(Console.Console)(context))(Effect.logWarning(HANGS))
      else timer = later()
    }
    const later = (): ReturnType<typeof setTimeout> => {
      const handle = setTimeout(look, PATIENCE)
      // A browser's handle is a number.
      return typeof handle === "object" ? handle.unref() : handle
    }
    let timer = later()
    return Effect.ensuring(
      wait,
      Effect.sync(() => clearTimeout(timer))
    )
  })
}
