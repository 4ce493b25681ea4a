// The log of what goes wrong again and again: failed runs that no `onFailure` has taken, and what a schedule has to say.
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { Timers } from "../clock/timers.ts"
import { kindOf } from "../telemetry/errorText.ts"
import { errorLine, FailureLog, NameLog } from "../telemetry/failureLog.ts"
import { log, reportDefects } from "../telemetry/logs.ts"
import type { Task } from "./state.ts"

type Kind = "failed" | "given up" | "warning"

/** The repeated lines of each task, by their kind. A task has an entry from its first such line until it recovers. */
const troubled = new WeakMap<Task, Partial<Record<Kind, FailureLog>>>()

const seriesOf = (task: Task, kind: Kind): FailureLog => {
  const all = troubled.get(task) ?? {}
  troubled.set(task, all)
  return (all[kind] ??= new FailureLog())
}

/** For each Clock: by the metrics of a name, which its tasks share, or else by the context of a group. */
const nameLogs = new WeakMap<Timers, WeakMap<object, NameLog>>()

/** `text`, unless too many other tasks of the name have a line in this minute. */
const throttledByName = (task: Task, kind: string, text: string | undefined): string | undefined => {
  const name = task.telemetry?.metrics ?? task.container?.groupContext
  if (text === undefined || name === undefined) return text
  const byName = nameLogs.get(task.timers) ?? new WeakMap<object, NameLog>()
  const nameLog = byName.get(name) ?? new NameLog()
  nameLogs.set(task.timers, byName.set(name, nameLog))
  return nameLog.thinned(text, task, kind, task.timers.monotonic())
}

/** A failure during the stop is always logged: no later line would count it. */
export const logFailure = (
  task: Task,
  message: string,
  cause: Cause.Cause<unknown>,
  context: Context.Context<never>
): void => {
  const [series, kind] = [seriesOf(task, "failed"), kindOf(Cause.squash(cause))]
  const own = series.thinned(message, task.timers.monotonic(), series.isNew(kind) || task.stopping)
  const text = task.stopping ? own : throttledByName(task, kind, own)
  if (text !== undefined) log(task.logContext(context), errorLine(text, cause))
  reportDefects(context, cause)
}

export const logRecovery = (task: Task, context: Context.Context<never>): void => {
  const text = throttledByName(task, "recovered", troubled.get(task)?.failed?.recovered())
  troubled.delete(task)
  if (text !== undefined) log(task.logContext(context), Effect.logInfo(text))
}

/** The text to log, or `undefined` if this task or its name has logged too many lines of this kind of late. */
export const throttled = (task: Task, kind: Exclude<Kind, "failed">, message: string): string | undefined =>
  throttledByName(task, kind, seriesOf(task, kind).thinned(message, task.timers.monotonic()))
