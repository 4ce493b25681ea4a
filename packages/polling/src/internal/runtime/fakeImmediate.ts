// A fiber yields through `setImmediate`, which the fake timers of Vitest and Jest replace. Work that only yields, and
// waits for no time, would then hang until the test advances them.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { MixedScheduler, Scheduler } from "effect/Scheduler"

const firstSetImmediate: unknown = globalThis.setImmediate

/** A fake that was installed before this module loaded is known by the mark that those tools put on it. */
const isFake = (): boolean =>
  typeof setImmediate === "function" && (setImmediate !== firstSetImmediate || "clock" in setImmediate)

/** Goes on when the test advances its timers or when the real event loop turns, whichever is first. No tool fakes a port. */
const onEitherTurn = (resume: () => void): (() => void) => {
  const { port1, port2 } = new MessageChannel()
  const clear = clearImmediate
  let pending = true
  const cancel = (): void => {
    pending = false
    port1.close()
    clear(immediate)
  }
  const go = (): void => void (pending && (cancel(), resume()))
  const immediate = setImmediate(go)
  port1.addEventListener("message", go)
  port1.start()
  port2.postMessage(undefined)
  return cancel
}

/** Under fake timers, lets `effect` and the fibers that it starts yield. Otherwise it changes nothing. */
export const despiteFakeTimers = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.withFiber((fiber) =>
    isFake() && fiber.getRef(Scheduler) === Context.get(Context.empty(), Scheduler)
      ? Effect.provideService(effect, Scheduler, new MixedScheduler("async", onEitherTurn))
      : effect
  )
