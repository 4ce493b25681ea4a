// The `signal` option: an `AbortSignal` as the container of the pollers that were given it.
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import { InvalidOption } from "../../PollingError.ts"
import type { Container, Task } from "../task/state.ts"
import { tellToStop } from "../task/stop.ts"
import { withCaller } from "./caller.ts"
import { withClock } from "./clock.ts"
import { stopPoller } from "./stop.ts"

/** By its shape, since a signal may come from another realm. */
export const requireSignal = (signal: unknown): void => {
  if (signal === undefined || (hasProperty(signal, "aborted") && hasProperty(signal, "addEventListener"))) return
  throw new InvalidOption({ option: "signal", value: signal, expected: "an AbortSignal, such as controller.signal" })
}

/** It has one listener for all its pollers, which then stop together, and none once they have all ended. */
class SignalContainer implements Container {
  private readonly signal: AbortSignal
  private readonly tasks: Set<Task> = new Set()

  constructor(signal: AbortSignal) {
    this.signal = signal
  }

  get open(): boolean {
    return !this.signal.aborted
  }

  attach(task: Task): void {
    if (this.signal.aborted) return tellToStop([task], false)
    if (this.tasks.add(task).size === 1) this.signal.addEventListener("abort", this.stopAll)
  }

  ended(task: Task): void {
    if (this.tasks.delete(task) && this.tasks.size === 0) this.signal.removeEventListener("abort", this.stopAll)
  }

  private readonly stopAll = (): void => {
    const tasks = Array.from(this.tasks)
    const run = Effect.runForkWith(withCaller(withClock(true)))
    tellToStop(tasks)
    // Nobody waits here, so a missed deadline goes to whoever cancels or disposes meanwhile, or else to the log.
    for (const task of tasks) run(stopPoller(task, "abandon"))
  }
}

const bySignal = new WeakMap<AbortSignal, SignalContainer>()

export const containerOf = (signal: AbortSignal): SignalContainer => {
  let container = bySignal.get(signal)
  if (container === undefined) bySignal.set(signal, (container = new SignalContainer(signal)))
  return container
}
