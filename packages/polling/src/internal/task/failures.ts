// The report of a failed run that no `onFailure` has taken.
import type * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import { FailureLog } from "../telemetry/failureLog.ts"
import { log, reportDefects } from "../telemetry/logs.ts"
import type { Task } from "./state.ts"

/** Only a task that is failing has one. */
const failing = new WeakMap<Task, FailureLog>()

export const logFailure = (
  task: Task,
  message: string,
  cause: Cause.Cause<unknown>,
  context: Context.Context<never>
): void => {
  const series = failing.get(task) ?? new FailureLog()
  failing.set(task, series)
  const line = series.failed(message, cause, task.timers.monotonic())
  if (line !== undefined) log(task.withKey(context), line)
  reportDefects(context, cause)
}

export const logRecovery = (task: Task, context: Context.Context<never>): void => {
  const line = failing.get(task)?.recovered()
  failing.delete(task)
  if (line !== undefined) log(task.withKey(context), line)
}
