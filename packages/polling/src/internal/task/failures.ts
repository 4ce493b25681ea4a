// The log of what goes wrong again and again: failed runs that no `onFailure` has taken, and what a schedule has to say.
import type * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import { FailureLog } from "../telemetry/failureLog.ts"
import { log, reportDefects } from "../telemetry/logs.ts"
import type { Task } from "./state.ts"

type Kind = "failed" | "given up" | "warning"

/** Only a task that is in trouble has any. A success ends them all. */
const troubled = new WeakMap<Task, Partial<Record<Kind, FailureLog>>>()

const seriesOf = (task: Task, kind: Kind): FailureLog => {
  const all = troubled.get(task) ?? {}
  troubled.set(task, all)
  return (all[kind] ??= new FailureLog())
}

/** A failure during the stop is always logged: no later line would count it. */
export const logFailure = (
  task: Task,
  message: string,
  cause: Cause.Cause<unknown>,
  context: Context.Context<never>
): void => {
  const line = seriesOf(task, "failed").failed(message, cause, task.timers.monotonic(), task.stopping)
  if (line !== undefined) log(task.withKey(context), line)
  reportDefects(context, cause)
}

export const logRecovery = (task: Task, context: Context.Context<never>): void => {
  const line = troubled.get(task)?.failed?.recovered()
  troubled.delete(task)
  if (line !== undefined) log(task.withKey(context), line)
}

/** The text for one more line of its kind, unless that is to be left out. */
export const thinned = (task: Task, kind: Exclude<Kind, "failed">, message: string): string | undefined =>
  seriesOf(task, kind).thinned(message, task.timers.monotonic())
