// Under `flushWithin` and `drain`, one last run follows another while there is more.
//
// stop            half of the deadline            deadline
//  │████ ████ ████ ████│██                           │      none begins in the second half, so the last has time to end
import * as Effect from "effect/Effect"
import { log } from "../telemetry/logs.ts"
import { hasMore } from "./nextRun.ts"
import type { Task } from "./state.ts"

/** On a Clock that stands still, half of the deadline never comes. */
const MOST_IN_NO_TIME = 20_000

const MORE_LEFT = "Polling stops with more left to flush: no further run begins after half of the shutdown deadline"

interface Flush {
  /** On the monotonic clock. */
  readonly signalledAt: number
  further: number
}

const flushes = new WeakMap<Task, Flush>()

/** Call it at the stop signal. */
export const beginFlush = (task: Task, signalledAt: number): void => void flushes.set(task, { signalledAt, further: 0 })

/** Call it when a last run has ended. */
export const flushOn = (task: Task): void => {
  const flush = flushes.get(task)
  if (flush === undefined || task.deadline?.missed || !hasMore(task, "to flush")) return
  flush.further++
  task.timers.slice.countRequest()
  task.oweFlushRun(true)
}

/** Takes back a further last run whose time is up, or at the `deadline` any that has not begun. */
export const endFlushIfLate = (task: Task, deadline: boolean = false): void => {
  const flush = task.owesFlushRun ? flushes.get(task) : undefined
  if (flush === undefined || flush.further === 0) return
  const elapsed = deadline ? Infinity : task.timers.monotonic() - flush.signalledAt
  if (elapsed === 0 ? flush.further < MOST_IN_NO_TIME : elapsed <= (task.policy.deadline ?? 0) / 2 && !deadline) return
  task.oweFlushRun(false)
  log(task.withKey(), Effect.logWarning(MORE_LEFT))
  task.wake()
}
