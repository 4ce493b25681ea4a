// What keeps the process alive, and what does not.
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"

const MAX_TIMER = 2 ** 31 - 1

// Taken now, so that fake timers installed by a test neither count this timer nor try to run it to its end.
const { clearInterval, setInterval } = globalThis

let holders = 0
let timer: ReturnType<typeof setInterval> | undefined

/** Keeps the process alive until `releaseProcess`. A task's sleep would not: a paused task may have none. */
export const holdProcess = (): void => {
  if (holders++ === 0) timer = setInterval(constVoid, MAX_TIMER)
}

export const releaseProcess = (): void => {
  if (--holders === 0) clearInterval(timer)
}

const sleepUnreferenced = (millis: number): Effect.Effect<void> =>
  Effect.callback((resume) => {
    const rest = millis > MAX_TIMER ? Effect.suspend(() => sleepUnreferenced(millis - MAX_TIMER)) : Effect.void
    const handle = setTimeout(() => resume(rest), Math.min(millis, MAX_TIMER))
    // A browser's handle is a number.
    if (typeof handle === "object") handle.unref()
    return Effect.sync(() => clearTimeout(handle))
  })

let background: Clock.Clock | undefined

/** The system clock with sleeps that let the process exit. Any other Clock, a TestClock for one, stays as it is. */
export const inBackground = (clock: Clock.Clock): Clock.Clock =>
  clock === Context.get(Context.empty(), Clock.Clock)
    ? (background ??= Object.assign(Object.create(clock), {
        sleep: (duration: Duration.Duration) => sleepUnreferenced(Math.max(0, Duration.toMillis(duration)))
      }))
    : clock
