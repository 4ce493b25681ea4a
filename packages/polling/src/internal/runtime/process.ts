// What keeps the process alive, and what does not.
import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import { overrideClock, systemClock } from "./clock.ts"
import { shared } from "./shared.ts"

const MAX_TIMER = 2 ** 31 - 1

// Taken now, so that fake timers installed by a test neither count this timer nor try to run it to its end.
const { clearInterval, setInterval } = globalThis

interface Holding {
  holders: number
  timer: ReturnType<typeof setInterval> | undefined
  backgroundClock: Clock.Clock | undefined
}

const holding: Holding = shared("process", () => ({ holders: 0, timer: undefined, backgroundClock: undefined }))

/** Keeps the process alive until `releaseProcess`. A task's sleep would not: a paused task may have none. */
export const holdProcess = (): void => {
  if (holding.holders++ === 0) holding.timer = setInterval(constVoid, MAX_TIMER)
}

export const releaseProcess = (): void => {
  if (--holding.holders === 0) clearInterval(holding.timer)
}

/** A sleep that lets the process exit. */
export const sleepUnreferenced = (millis: number): Effect.Effect<void> =>
  Effect.callback((resume) => {
    const rest = millis > MAX_TIMER ? Effect.suspend(() => sleepUnreferenced(millis - MAX_TIMER)) : Effect.void
    const handle = setTimeout(() => resume(rest), Math.min(millis, MAX_TIMER))
    // A browser's handle is a number.
    if (typeof handle === "object") handle.unref()
    return Effect.sync(() => clearTimeout(handle))
  })

/** The system clock with sleeps that let the process exit. Any other Clock, a TestClock for one, stays as it is. */
export const inBackground = (clock: Clock.Clock): Clock.Clock =>
  clock === systemClock()
    ? (holding.backgroundClock ??= overrideClock(clock, {
        sleep: (duration) => sleepUnreferenced(Math.max(0, Duration.toMillis(duration)))
      }))
    : clock

const unreferenced = new WeakSet<Clock.Clock>()

/** Notes that `clock`, which a host has made, sleeps with `sleepUnreferenced`. */
export const markUnreferenced = (clock: Clock.Clock): Clock.Clock => (unreferenced.add(clock), clock)

export const letsProcessExit = (clock: Clock.Clock): boolean => isBackground(clock) || unreferenced.has(clock)

export const isBackground = (clock: Clock.Clock): boolean => clock === holding.backgroundClock
