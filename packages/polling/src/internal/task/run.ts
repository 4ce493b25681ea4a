// One run: its scope, its timeout, its record and its report.
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { RunTimeout } from "../../PollingError.ts"
import { UserCode } from "./userCode.ts"
import type { Outcome } from "../telemetry/metrics.ts"
import type { AnyExit, Task } from "./state.ts"
import { logProblem, RUN_FAILED } from "../telemetry/telemetry.ts"

/** Begins a run at once. Returns what is left to wait for, or nothing if the run has already ended. */
export const runOnce = (task: Task): Effect.Effect<void> | undefined => {
  const run = (task.run = new UserCode(task))
  const now = task.timers.monotonic()
  // A timer can fire a fraction of a millisecond early. That must not look like a run before its tick.
  task.startedAt = task.due ? Math.max(now, task.dueAt) : now
  const base = task.extras?.telemetry?.runBegan(task) ?? task.context
  task.due = task.requested = false
  task.waitingIn?.leave(task)

  const scope = Scope.makeUnsafe()
  const context = Context.add(base, Scope.Scope, scope)
  const fiber = run.fork(task.effect, context)
  task.notify()

  const exit = fiber.pollUnsafe()
  if (exit?._tag !== "Success" || scope.state._tag !== "Empty") return finish(run, fiber, scope, context)
  Scope.closeUnsafe(scope, exit)
  record(task, exit, "success")
  end(run)
  return undefined
}

const finish = Effect.fnUntraced(function* (
  run: UserCode,
  fiber: Fiber.Fiber<unknown, unknown>,
  scope: Scope.Closeable,
  context: Context.Context<never>
) {
  const task = run.task
  const timeout = task.extras?.timeout
  let exit = yield* timeout === undefined ? Fiber.await(fiber) : awaitWithin(run, fiber, timeout)

  const finalizers = Scope.closeUnsafe(scope, exit)
  if (finalizers !== undefined) {
    const closed = yield* Fiber.await(run.fork(finalizers, context, { uninterruptible: true }))
    if (closed._tag === "Failure") exit = addCause(exit, closed.cause)
  }

  if (exit._tag === "Success") {
    record(task, exit, "success")
  } else if (task.stopping && Cause.hasInterruptsOnly(exit.cause)) {
    record(task, exit, "stopped")
  } else {
    record(task, exit, "failure")
    yield* report(run, exit.cause, context)
  }
  end(run)
})

/** At the timeout the run is interrupted, and still awaited: the next one must not overlap it. */
const awaitWithin = (run: UserCode, fiber: Fiber.Fiber<unknown, unknown>, timeout: number): Effect.Effect<AnyExit> =>
  Effect.timeoutOrElse(Fiber.await(fiber), {
    duration: Math.max(0, timeout - run.task.timers.since(run.task.startedAt)),
    orElse: () => {
      // A run that a stop has interrupted is already ending, and has not timed out.
      if (run.aborted) return Fiber.await(fiber)
      fiber.interruptUnsafe()
      const timedOut = Exit.fail(new RunTimeout({ timeout: Duration.millis(timeout), task: run.task.name }))
      return Effect.map(Fiber.await(fiber), (exit) => {
        const others = exit._tag === "Failure" ? exit.cause.reasons.filter((r) => r._tag !== "Interrupt") : []
        return addCause(timedOut, Cause.fromReasons(others))
      })
    }
  })

const addCause = (exit: AnyExit, cause: Cause.Cause<unknown>): AnyExit =>
  Exit.failCause(exit._tag === "Failure" ? Cause.combine(exit.cause, cause) : cause)

const report = Effect.fnUntraced(function* (
  run: UserCode,
  cause: Cause.Cause<unknown>,
  context: Context.Context<never>
) {
  const { task } = run
  const onFailure = task.extras?.onFailure
  // After an abort nothing may hold the stop up, so the log line stands in for the callback.
  if (onFailure === undefined || run.aborted) return yield* logProblem(task, RUN_FAILED, cause, context)
  // The call is the fiber's first step, so that a stop cannot come before it and lose the failure.
  const handler = Effect.suspend(() => Effect.scoped(onFailure(cause)))
  const exit = yield* Fiber.await(run.fork(handler, context))
  if (exit._tag === "Success" || (task.stopping && Cause.hasInterruptsOnly(exit.cause))) return
  yield* logProblem(task, `${RUN_FAILED}, and so did onFailure`, Cause.combine(cause, exit.cause), context)
})

/** Comes before `onFailure`, which may read the status. */
const record = (task: Task, exit: AnyExit, outcome: Outcome): void => {
  task.runs++
  // Whatever a sleeping task holds must be copied by the garbage collector, and most runs give nothing.
  task.lastExit = exit._tag === "Success" && exit.value === undefined ? Exit.void : exit
  if (outcome === "success") {
    task.consecutiveFailures = 0
    task.lastSuccessAt = task.timers.clock.currentTimeMillisUnsafe()
  } else if (outcome === "failure") {
    task.failures++
    task.consecutiveFailures++
  }
  task.extras?.telemetry?.runEnded(task, exit, outcome)
  task.notify()
}

const end = (run: UserCode): void => {
  run.ended = true
  run.task.endedAt = Math.max(run.task.timers.monotonic(), run.task.startedAt)
}
