// Under `flushWithin` and `drain`, one last run follows another while there is more.
//
// stop            half of the deadline            deadline
//  │████ ████ ████ ████│██                           │      none begins in the second half, so the last has time to end
import * as Effect from "effect/Effect"
import { log } from "../telemetry/logs.ts"
import { hasMore } from "./nextRun.ts"
import type { Task } from "./state.ts"

/** On a Clock that stands still, half of the deadline never comes. */
const MAX_RUNS_ON_STILL_CLOCK = 20_000

const MORE_LEFT = "Polling stops with more left to flush: no further run begins after half of the shutdown deadline"

interface Flush {
  /** On the monotonic clock. It is `undefined` if the Clock threw, and then no extra run begins. */
  readonly signalledAt: number | undefined
  /** How many last runs have been asked for after the first. */
  extraRuns: number
}

const flushes = new WeakMap<Task, Flush>()

/** Call it at the stop signal. */
export const beginFlush = (task: Task, signalledAt: number | undefined): void =>
  void flushes.set(task, { signalledAt, extraRuns: 0 })

/** Call it when a last run has ended. */
export const flushAgainIfMore = (task: Task): void => {
  const flush = flushes.get(task)
  if (flush === undefined || task.deadline?.missed || !hasMore(task, "to flush")) return
  flush.extraRuns++
  task.timers.slice.countRequest()
  task.oweFlushRun(true)
}

const hasTimeLeft = (task: Task, { extraRuns, signalledAt }: Flush): boolean => {
  if (signalledAt === undefined) return false
  const elapsed = task.timers.monotonic() - signalledAt
  return elapsed === 0 ? extraRuns < MAX_RUNS_ON_STILL_CLOCK : elapsed <= (task.policy.deadline ?? 0) / 2
}

/**
 * Cancels an extra last run that has not begun, if half of the deadline has passed. The first last run is always made.
 */
export const endFlushIfLate = (task: Task, atDeadline: boolean = false): void => {
  const flush = task.owesFlushRun ? flushes.get(task) : undefined
  if (flush === undefined || flush.extraRuns === 0) return
  if (!atDeadline && hasTimeLeft(task, flush)) return
  task.oweFlushRun(false)
  log(task.logContext(), Effect.logWarning(MORE_LEFT))
  task.wake()
}
