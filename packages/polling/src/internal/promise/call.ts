// A plain function as a step of a task.
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { hasProperty } from "effect/Predicate"
import { RunTimeout } from "../../PollingError.ts"
import type { Task } from "../task/state.ts"
import { type Checker, CurrentChecker, isUserCode } from "../task/userCode.ts"
import { caller, within } from "./caller.ts"

/** How far `cause` is followed from a rejection. It also ends a cycle. */
const MAX_DEPTH = 8

/** APIs reject with the signal's reason, with an error that wraps it, or with an `AbortError` of their own. */
const isAbortOf = (signal: AbortSignal, error: unknown, depth: number = 0): boolean => {
  if (!signal.aborted || depth === MAX_DEPTH) return false
  if (error === signal.reason || (hasProperty(error, "name") && error.name === "AbortError")) return true
  return hasProperty(error, "cause") && isAbortOf(signal, error.cause, depth + 1)
}

/**
 * Calls `body` with a signal that aborts at the stop and at the timeout. A promise cannot be interrupted, so an
 * interruption aborts the signal and then waits for the promise to settle, as it would for a finalizer.
 */
export const call = <A>(body: (checker: Checker) => A | PromiseLike<A>): Effect.Effect<A, unknown> =>
  CurrentChecker.use((code) => {
    if (!isUserCode(code)) return Effect.die("A poller's function was called outside its task.")
    // The cast is safe: only a task makes user code.
    const task = code.task as Task
    const controller = new AbortController()
    const { signal } = controller
    const unwatch = task.watch(() => task.stopping && controller.abort())
    if (task.stopping) controller.abort()

    const invoke = (): A | PromiseLike<A> => body({ signal, isRunning: code.isRunning })
    // Following a call across `await` slows every promise on older Node, so it is done only where a stop could wait.
    const followed = task.policy.cancelWaits || caller() !== undefined

    return Effect.callback<A, unknown>((resume) => {
      const settled = new Promise<A>((resolve) => resolve(followed ? within(code, invoke) : invoke())).then(
        Exit.succeed,
        (error: unknown) => (isAbortOf(signal, error) ? Exit.interrupt() : Exit.fail(error))
      )
      void settled.then((exit) => {
        unwatch()
        resume(exit)
      })
      return Effect.suspend(() => {
        // After a stop the signal has aborted already, so this reason is only ever seen at a timeout.
        controller.abort(new RunTimeout({ timeout: Duration.millis(task.extras?.timeout ?? 0), task: task.name }))
        return Effect.flatMap(
          Effect.promise(() => settled),
          (exit) => Effect.asVoid(Effect.orDie(exit))
        )
      })
    })
  })
