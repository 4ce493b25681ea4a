// What a run can ask of its checker. `TaskChecker` describes each of these.
import * as Effect from "effect/Effect"
import { CurrentChecker, isUserCode } from "./userCode.ts"

export const isRunning: Effect.Effect<boolean> = CurrentChecker.useSync((checker) => checker.isRunning())

export const awaitStop: Effect.Effect<void> = CurrentChecker.use((checker) => {
  if (isUserCode(checker)) return checker.task.waitUntil(() => checker.stopped && !checker.isRunning())
  // A checker that a host or a test has provided.
  return Effect.callback<void>((resume) => {
    const { signal } = checker
    const stopped = (): void => resume(Effect.void)
    if (signal.aborted || !checker.isRunning()) return stopped()
    signal.addEventListener("abort", stopped, { once: true })
    return Effect.sync(() => signal.removeEventListener("abort", stopped))
  })
})

/**
 * The run is marked as having seen the stop only if that interrupts `effect`. One that ends by itself has done its
 * work.
 */
export const interruptOnStop = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  CurrentChecker.use((checker) => {
    if (!checker.isRunning()) return Effect.interrupt
    const stop = isUserCode(checker) ? checker.task.waitUntil(() => checker.stopped) : awaitStop
    return Effect.onInterrupt(Effect.raceFirst(effect, Effect.andThen(stop, Effect.interrupt)), () =>
      Effect.asVoid(isRunning)
    )
  })
