// From plain options to a running task, before the call returns.
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { InvalidOption } from "../../PollingError.ts"
import { readPolicy } from "../options/policy.ts"
import { requireFunction, requireOptions } from "../options/require.ts"
import * as core from "../task/start.ts"
import type { Task } from "../task/state.ts"
import { tellToStop } from "../task/stop.ts"
import { type Body, call, requireBody } from "./call.ts"
import { withCaller } from "./caller.ts"
import { withClock } from "./clock.ts"
import { toError } from "./outcome.ts"
import { containerOf, requireSignal } from "./signal.ts"
import { readWakeOn } from "./wakeOn.ts"

/** The public options with their type parameters erased. */
export interface Options extends Omit<core.Options, "onFailure"> {
  readonly onFailure?: ((error: unknown) => unknown) | undefined
  readonly signal?: AbortSignal | undefined
  readonly keepAlive?: boolean | undefined
}

const toCoreOptions = ({ initialDelay, onFailure, ...options }: Options): core.Options => ({
  ...options,
  // Nothing waits for a delay that a stop has made pointless, so this one is not a `call`.
  initialDelay: typeof initialDelay === "function" ? Effect.promise(async () => initialDelay()) : initialDelay,
  onFailure: onFailure && ((cause: Cause.Cause<unknown>) => call(() => onFailure(toError(cause))))
})

/** Throws on a bad option, and then nothing has run. */
export const start = (body: Body, options: Options): Task => {
  requireBody("task", body)
  requireOptions("options", options, '{ schedule: "30 seconds" }')
  const { keepAlive = true, onFailure, signal } = options
  if (onFailure !== undefined) requireFunction("onFailure", onFailure)
  if (typeof keepAlive !== "boolean") {
    throw new InvalidOption({ option: "keepAlive", value: keepAlive, expected: "true or false" })
  }
  requireSignal(signal)

  const container = signal && containerOf(signal)
  let task: Task | undefined
  let refused: InvalidOption | undefined
  let returned = false
  const refuse = (error: InvalidOption): boolean => {
    if (returned || task === undefined) return false
    refused = error
    tellToStop([task], false)
    return true
  }
  const started = core.start(call(body), toCoreOptions(options), {
    container,
    policy: readPolicy(options.shutdown),
    background: !keepAlive,
    ownOptions: ["signal", "keepAlive"],
    readWakeOn: (wakeOn) => readWakeOn(wakeOn, refuse),
    attach: (made) => {
      task = made
      container?.attach(made)
      return Effect.void
    }
  })
  // Not `runSync`, whose scheduler would cost each poller a context of its own.
  const fiber = Effect.runForkWith(withCaller(withClock(keepAlive)))(started)
  if (fiber.pollUnsafe() === undefined) fiber.currentDispatcher.flush()
  returned = true
  if (refused !== undefined) throw refused
  // Deep inside other runs the fiber is still waiting for the first step, which comes as the outermost of them returns.
  if (task !== undefined) return task

  const exit = fiber.pollUnsafe()
  if (exit?._tag === "Failure") throw toError(exit.cause)
  // It would otherwise start the task later, with no handle.
  fiber.interruptUnsafe()
  throw new InvalidOption({
    option: "schedule",
    value: options.schedule,
    expected: "one that is set up without waiting"
  })
}
