// The log of what goes wrong again and again: failed runs that no `onFailure` has taken, and what a schedule has to say.
import type * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { FailureLog } from "../telemetry/failureLog.ts"
import { log, reportDefects, timeText } from "../telemetry/logs.ts"
import type { Timing } from "../schedule/description.ts"
import type { Task } from "./state.ts"

type Kind = "failed" | "given up" | "skipped" | "warning"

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

/** Logs what the cadences have left in `timing`. */
export const logNotices = (task: Task, timing: Timing, context: Context.Context<never> = task.context): void => {
  const { notices } = timing
  if (notices === undefined) return
  timing.notices = undefined
  for (const notice of notices) {
    const kind = typeof notice === "string" ? "warning" : notice.lost
    const message =
      typeof notice === "string"
        ? notice
        : `Polling has ${notice.lost} the match of ${timeText(notice.match)}: ${notice.why}`
    const text = seriesOf(task, kind).thinned(message, task.timers.monotonic())
    if (text !== undefined)
      log(task.withKey(context), kind === "given up" ? Effect.logError(text) : Effect.logWarning(text))
  }
}
