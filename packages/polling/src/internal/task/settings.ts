// What is fixed when a task is made.
import type * as Effect from "effect/Effect"
import type { Run } from "../telemetry/history.ts"
import type { AnyExit } from "../schedule/description.ts"

export type AnyEffect = Effect.Effect<unknown, unknown, unknown>

/** How a value, or another host, takes part in the loop. The loop calls these within its own step. */
export interface Host {
  /** Comes after the task has counted a run, and before any watcher hears of it. */
  runCounted?(exit: AnyExit): void
  /** For a host that keeps the history itself. It comes just before `runCounted`. */
  runRecorded?(run: Run): void
  /** True if the host hands this failure to a caller, so that neither the log nor `onFailure` need hear of it. */
  takesFailure?(): boolean
  /** The milliseconds from now before which only a request may begin a run. */
  serverDelay?(): number
  /** True if the result ages whatever the task does: a pause is no excuse, and time spent suspended counts. */
  readonly holdsValue?: boolean
  /** True if the first run is not to wait for a cron's match, or for what `lastRunAt` says. */
  readonly runsAtStart?: boolean
  /** For how many milliseconds at most a cron leaves out matches after the wall clock has gone back. */
  readonly longestHold?: number
  /** True if the host makes the last run of `flushWithin` itself. */
  readonly flushes?: boolean
  /** True if the host measures its own runs. The task's telemetry then covers only logs and the stop. */
  readonly measuresRuns?: boolean
  /** True if the host has an entry of its own in the registry. */
  readonly listsItself?: boolean
  /** True if another thread logs a run that outlasts its timeout. */
  readonly watchedFromOutside?: boolean
  /** True if the host hands a fault to a caller, so that it is not logged. */
  readonly takesFault?: boolean
}
