// What a host can add to the loop.
import type * as Effect from "effect/Effect"
import type { Run } from "../telemetry/history.ts"
import type { AnyExit } from "../schedule/spec.ts"

export type AnyEffect = Effect.Effect<unknown, unknown, unknown>

/** How a value, or another host, takes part in the loop. The loop calls these within its own step. */
export interface Hooks {
  /** Comes after the task has counted a run, and before any watcher hears of it. */
  runCounted?(exit: AnyExit, run: Run): void
  /** A rerun is done, with all of its backlog. One that a stop has cut short is not. */
  rerunEnded?(scheduledAt: number): void
  /** True if the host hands this failure to a caller, so that neither the log nor `onFailure` need hear of it. */
  takesFailure?(): boolean
  /**
   * The milliseconds that are left of a wait which a server has asked for. Only a request may begin a run before then.
   */
  serverDelay?(): number
  /** True for a polled value. Its result goes stale even while the task is paused, or the machine is suspended. */
  readonly holdsValue?: boolean
  /**
   * Set for the task that supervises a worker thread. Its one run lasts as long as the worker, so that run has no
   * metrics and no entry in the registry: the worker's own runs have them. With `flushes`, the worker makes the last
   * run of `flushWithin`.
   */
  readonly worker?: { readonly flushes: boolean }
  /** True if the task is to give up when a backoff's `times` are used up, and not to go back to its usual schedule. */
  readonly endsWithRetries?: boolean
  /** True if another thread logs a run that outlasts its timeout. */
  readonly watchedFromOutside?: boolean
  /** True if the host hands a fault to a caller, so that it is not logged. */
  readonly takesFault?: boolean
}
