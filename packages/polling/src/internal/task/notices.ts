// Logs and counts what a task's schedule and its record have to say: warnings, and the matches that are lost.
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { Timers } from "../clock/timers.ts"
import type { Loss } from "../schedule/missed.ts"
import { takeNotices } from "../schedule/progress.ts"
import { log, timeText } from "../telemetry/logs.ts"
import { throttled } from "./failures.ts"
import type { Task } from "./state.ts"

/** A name warns of its first missed match at once, and then at most this often. */
const WARN_EVERY = 3_600_000

/** The warnings of one name. */
interface MissLog {
  /** On the monotonic clock. */
  warnedAt: number
  /** All that has been lost since then. */
  unlogged: Loss | undefined
}

/** Kept for each name, or for each group or task that has no name. It is made at the first missed match. */
const missLogs = new WeakMap<Timers, { named: Map<string, MissLog>; unnamed: WeakMap<object, MissLog> }>()

const missLogOf = (task: Task): MissLog => {
  const logs = missLogs.get(task.timers) ?? { named: new Map(), unnamed: new WeakMap() }
  missLogs.set(task.timers, logs)
  const { name, container } = task
  const loggedFor = container?.groupContext ?? task
  const found = (name === undefined ? logs.unnamed.get(loggedFor) : logs.named.get(name)) ?? {
    warnedAt: -Infinity,
    unlogged: undefined
  }
  if (name === undefined) logs.unnamed.set(loggedFor, found)
  else logs.named.set(name, found)
  return found
}

const lossText = ({ count, first, how, last, why }: Loss): string =>
  count === 1
    ? `Polling has ${how} the match of ${timeText(first)}: ${why}`
    : `Polling has ${how} ${count} matches, from ${timeText(first)} to ${timeText(last)}: ${why}`

const mergeLosses = (earlier: Loss | undefined, loss: Loss): Loss =>
  earlier === undefined
    ? loss
    : {
        count: earlier.count + loss.count,
        first: Math.min(earlier.first, loss.first),
        last: Math.max(earlier.last, loss.last),
        how: earlier.how === loss.how ? loss.how : "missed",
        why: earlier.why.includes(loss.why) ? earlier.why : `${earlier.why}; ${loss.why}`
      }

/** `context` is for a task that has ended, and has let go of its own. */
export const logNotices = (task: Task, context: Context.Context<never> = task.context): void => {
  const { progress, schedule } = task
  const warnings = schedule.takeWarnings()
  const notices = takeNotices(progress)
  if (warnings === undefined && notices === undefined && progress.missed === undefined) return
  let missed: Loss | undefined
  for (const notice of [...(warnings ?? []), ...(notices ?? [])]) {
    if (typeof notice !== "string") task.telemetry?.metrics.missedMatches.updateUnsafe(notice.count, context)
    if (typeof notice !== "string" && notice.how !== "given up") {
      missed = mergeLosses(missed, notice)
      continue
    }
    warnOfMissed(task, missed, context)
    missed = undefined
    const text =
      typeof notice === "string" ? throttled(task, "warning", notice) : throttled(task, "given up", lossText(notice))
    if (text === undefined) continue
    log(task.logContext(context), typeof notice === "string" ? Effect.logWarning(text) : Effect.logError(text))
  }
  warnOfMissed(task, missed, context)
}

/** Logs `loss` together with those that were held back, unless the last such warning was less than an hour ago. */
const warnOfMissed = (task: Task, loss: Loss | undefined, context: Context.Context<never>): void => {
  if (task.progress.missed === undefined) return
  const missLog = missLogOf(task)
  const alone = missLog.unlogged === undefined
  const all = loss === undefined ? missLog.unlogged : mergeLosses(missLog.unlogged, loss)
  if (all === undefined) return
  const now = task.timers.monotonic()
  missLog.unlogged = now - missLog.warnedAt < WARN_EVERY ? all : undefined
  if (missLog.unlogged !== undefined) return
  missLog.warnedAt = now
  // A line that may be about several keys names none.
  log(alone ? task.logContext(context) : context, Effect.logWarning(lossText(all)))
}
