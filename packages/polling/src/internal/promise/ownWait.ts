// A run that awaits its own handle waits for itself. Where that cannot be refused, a line says why nothing happens.
import * as Effect from "effect/Effect"
import type { Task } from "../task/state.ts"
import { enclosingTasks } from "../task/userCode.ts"
import { log } from "../telemetry/logs.ts"
import { isFollowed } from "./caller.ts"

/** A run that ends within this many milliseconds of the call was not waiting for it. */
const PATIENCE = 1000

const ADVICE = {
  runAndWait: "call runNow() there",
  runOrJoin: "await it outside the run",
  cancel: "call it there without await",
  await: "await it outside the run",
  join: "await it outside the run"
}

const warned = new WeakSet<Task>()

/**
 * The calls that may be a run's wait for itself. `runAndWait` and `runOrJoin` refuse a run that they know and `cancel` does
 * not wait for one, so they are in doubt only where runs are not followed. A run may call the other two without awaiting them.
 */
const mayWaitForItself = (task: Task, method: keyof typeof ADVICE, own: boolean): boolean => {
  const { cancelWaits, deadline } = task.policy
  if (method === "await" || method === "join") return own
  if (own || isFollowed(cancelWaits)) return false
  if (method === "cancel") return cancelWaits && deadline === undefined
  return method === "runOrJoin" || task.mayRunAgain
}

/** `wait`, with one warning for the poller if the run in flight may be its caller, and does not end. */
export const watchingForOwnRun = <A, E>(
  task: Task,
  method: keyof typeof ADVICE,
  wait: Effect.Effect<A, E>
): Effect.Effect<A, E> =>
  Effect.withFiber((fiber) => {
    const { context, run } = task
    if (run === undefined || warned.has(task) || !mayWaitForItself(task, method, enclosingTasks(fiber).includes(task)))
      return wait
    const warn = Effect.sync(() => {
      if (run.ended || warned.has(task)) return
      warned.add(task)
      const line = `Polling ${method}() is waiting for the run in flight. If that run awaits it, neither will ever end`
      log(context, Effect.logWarning(`${line}: ${ADVICE[method]}`))
    })
    const watcher = Effect.runForkWith(context)(Effect.delay(warn, PATIENCE))
    return Effect.onExit(wait, () => Effect.sync(() => watcher.interruptUnsafe()))
  })
