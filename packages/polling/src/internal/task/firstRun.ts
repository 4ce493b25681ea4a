// When a task's first run comes: by its options, or by what is known of the runs that were made before it.
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { InvalidOption } from "../../PollingError.ts"
import { readInterval, requireInterval } from "../options/interval.ts"
import { isTime, requireEffect } from "../options/require.ts"
import * as Progress from "../schedule/progress.ts"
import { log } from "../telemetry/logs.ts"
import { compute } from "./computation.ts"
import { scheduleNextRun } from "./nextRun.ts"
import type { AnyEffect } from "./hooks.ts"
import type { Task } from "./state.ts"

/** Milliseconds, or the Effect that computes them. */
export type InitialDelay = number | AnyEffect

/** Throws on a bad written delay. */
export const readInitialDelay = (delay: unknown): InitialDelay => {
  if (delay === undefined) return 0
  if (!Effect.isEffect(delay)) return requireInterval("initialDelay", delay)
  requireEffect("initialDelay", delay)
  return delay
}

/** The `lastRunAt` option in epoch milliseconds. Throws on what is no time, and beside an `initialDelay`. */
export const readLastRunAt = (value: unknown, initialDelay: unknown): number | undefined => {
  if (value === undefined) return undefined
  const time = value instanceof Date ? value.getTime() : value
  const invalid = (expected: string): InvalidOption => new InvalidOption({ option: "lastRunAt", value, expected })
  if (!isTime(time)) {
    throw invalid("a Date or milliseconds since the epoch, or undefined for a task that has never run")
  }
  if (initialDelay !== undefined) throw invalid("either it or an initialDelay, since both time the first run")
  return time
}

/** Calls `use` with the milliseconds of `delay`, at once or when they have been computed. */
export const withInitialDelay = (task: Task, delay: InitialDelay, use: (millis: number) => void): void => {
  if (typeof delay === "number") return use(delay)
  const computed = Effect.flatMap(Effect.scoped(delay), (value) => {
    const millis = readInterval("initialDelay", value)
    return typeof millis === "number" ? Effect.succeed(millis) : Effect.fail(millis)
  })
  const startNow = (cause: Cause.Cause<unknown>): void => {
    log(task.userContext(), Effect.logWarning("Polling initialDelay not usable; starting now", cause))
    use(0)
  }
  compute(task, computed, task.context, { onSuccess: use, onFailure: startNow, onTimeout: startNow })
}

/** With `runsAtStart`, the first run does not wait for a cron's match. */
export const scheduleFirstRun = (task: Task, delay: InitialDelay, runsAtStart: boolean = false): void =>
  withInitialDelay(task, delay, (millis) => {
    const now = task.now()
    Progress.initial(task.schedule, task.progress, millis, now, runsAtStart)
    scheduleNextRun(task, now)
  })

/** Times a new task from a good run that ended at `lastRunAt`, by the wall clock. */
export const countFrom = (task: Task, lastRunAt: number): void => {
  const now = task.now()
  const endedAt = Math.min(lastRunAt, now.wall)
  Progress.countFrom(task.schedule, task.progress, endedAt, now)
  continueFromPast(task, { consecutiveFailures: 0, lastSuccessAt: endedAt })
  scheduleNextRun(task, now)
}

/** How the runs went that were made elsewhere. Times are by the wall clock. */
export interface Past {
  readonly consecutiveFailures: number
  /** Without it, failures in a row count from now. */
  readonly failingSince?: number | undefined
  readonly lastSuccessAt: number | undefined
  /** When polling began, from which `maxAge` counts while no run has succeeded. */
  readonly since?: number | undefined
}

/** Has the status, `maxAge` and the gauge of the last success go on from `past`. Call it before the first run. */
export const continueFromPast = (task: Task, past: Past): void => {
  const { consecutiveFailures, lastSuccessAt, since } = past
  const failingSince = past.failingSince ?? (consecutiveFailures > 0 ? task.timers.wall() : undefined)
  task.takeCounts({ runs: 0, failures: 0, consecutiveFailures, failingSince, lastSuccessAt: lastSuccessAt ?? NaN })
  const freshAt = lastSuccessAt ?? since
  if (freshAt === undefined) return
  task.age?.reset(Math.max(0, task.timers.wall() - freshAt))
  task.telemetry?.freshSince(task.context, freshAt)
}
