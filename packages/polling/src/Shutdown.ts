/**
 * What a stop does to a run in flight.
 *
 * Under every policy, a task that is sleeping stops at once, and a run can notice the stop through `TaskChecker`. Most
 * services want {@link waitWithin}.
 */
import type * as Duration from "effect/Duration"

/**
 * A policy for the `shutdown` option. Make one with the constants and functions of this module.
 */
export type Shutdown =
  | { readonly _tag: "Signal" }
  | { readonly _tag: "Wait" }
  | { readonly _tag: "WaitWithin"; readonly deadline: Duration.Input; readonly flush?: boolean }
  | { readonly _tag: "TrackWithin"; readonly deadline: Duration.Input }
  | { readonly _tag: "Interrupt" }

/**
 * The stop does not wait, and the run goes on until it ends. This is the default.
 *
 * The run's services may be released while it still uses them, and the process may exit before it ends.
 */
export const signal: Shutdown = { _tag: "Signal" }

/**
 * Waits for the run, however long it takes.
 */
export const wait: Shutdown = { _tag: "Wait" }

/**
 * Waits for the run, for at most `deadline`. After that it interrupts the run, and does not wait any longer. Closing
 * the scope then dies with `CancelTimeout`, and `cancel` fails with it as a typed error.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingTask, Shutdown } from "effect-polling"
 *
 * const Sync = PollingTask.layer(Effect.log("sync"), {
 *   schedule: "10 seconds",
 *   shutdown: Shutdown.waitWithin("5 seconds")
 * })
 * ```
 */
export const waitWithin = (deadline: Duration.Input): Shutdown => ({ _tag: "WaitWithin", deadline })

/**
 * For a task that empties a buffer. It is like {@link waitWithin}, but the task makes one last run at the stop, even if
 * it was sleeping or paused. A run in flight finishes first, and both runs share the `deadline`.
 *
 * Under `Cadence.drain` the task keeps running while there is more, but begins no run after half of the deadline.
 *
 * In the last run, `isRunning` stays true and the checker's signal does not abort until the deadline. A task makes no
 * last run if its schedule has ended, or if it was started in a closed scope. The cluster refuses this policy.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingTask, Shutdown } from "effect-polling"
 *
 * const buffer: Array<string> = []
 * const Flush = PollingTask.layer(Effect.suspend(() => Effect.log(buffer.splice(0))), {
 *   schedule: "10 seconds",
 *   shutdown: Shutdown.flushWithin("5 seconds")
 * })
 * ```
 */
export const flushWithin = (deadline: Duration.Input): Shutdown => ({ _tag: "WaitWithin", deadline, flush: true })

/**
 * Closing the scope does not wait. If the run is still in flight at `deadline`, it is interrupted, and `CancelTimeout`
 * goes to the log and to `ErrorReporter`. `cancel` does wait, as it does under {@link waitWithin}.
 *
 * The run's services may be released while it still uses them.
 */
export const trackWithin = (deadline: Duration.Input): Shutdown => ({ _tag: "TrackWithin", deadline })

/**
 * Interrupts the run and waits for its finalizers. Use it for work that is safe to abandon, such as a read.
 */
export const interrupt: Shutdown = { _tag: "Interrupt" }
