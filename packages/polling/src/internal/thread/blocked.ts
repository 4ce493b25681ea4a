// On the parent thread: a worker that blocks outside a run, in a timer or a listener, misses its runs and cannot say so.
import * as Effect from "effect/Effect"
import { log } from "../telemetry/logs.ts"
import { processTime, RUNNING, STOP } from "./sharedState.ts"
import type { Supervisor } from "./supervisor.ts"

/** No load on the machine makes a worker this many milliseconds late. */
const BLOCKED_AFTER = 10_000

/** Since when a run is due, by the schedule or because it has been asked for. */
const dueSince = ({ askedAt, crash, resumedAt, shared }: Supervisor): number => {
  const { timeoutFrom, wakesBy } = shared.read()
  const scheduled = shared.get("paused") === 0 ? Math.max(wakesBy, resumedAt) : NaN
  // A run that blocks also keeps the worker from receiving the request, so that time does not count.
  const asked =
    shared.get("requestInFlight") === 1 && crash === undefined ? Math.max(askedAt, timeoutFrom || askedAt) : NaN
  return Math.min(scheduled || Infinity, asked || Infinity)
}

export const isBlocked = (supervisor: Supervisor): boolean =>
  !supervisor.shared.has(RUNNING | STOP) && processTime() - dueSince(supervisor) > BLOCKED_AFTER

/** Logs a blocked worker at the second check in a row. At the first, the whole process may just have been held up. */
export const logBlocking = (supervisor: Supervisor): void => {
  const { task } = supervisor
  let looks = 0
  const timer = setInterval(() => {
    looks = isBlocked(supervisor) ? looks + 1 : 0
    if (looks === 2) log(task.context, Effect.logError("Polling thread is blocked outside a run, so none can begin"))
  }, BLOCKED_AFTER / 2).unref()
  task.fiber.addObserver(() => clearInterval(timer))
}
