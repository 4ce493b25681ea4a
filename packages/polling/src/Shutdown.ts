/**
 * What a stop does to a run in flight.
 *
 * Every policy signals first and ends a sleep at once. Most services want {@link waitWithin}.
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
 * Returns at once, and the run finishes by itself. This is the default.
 *
 * The run may outlive the services that it uses, and the process may exit under it.
 */
export const signal: Shutdown = { _tag: "Signal" }

/**
 * Waits for the run, however long it takes.
 */
export const wait: Shutdown = { _tag: "Wait" }

/**
 * Waits for the run up to `deadline`. Then it interrupts the run, does not wait for it, and raises `CancelTimeout`:
 * as a defect when the scope closes, as a typed failure from `cancel`.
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
 * For buffers: waits for the run in flight and then makes one last run, also if the task was asleep or paused. Both
 * fall under `deadline`, and in all else this is {@link waitWithin}.
 *
 * Under `Cadence.drain` further last runs follow while there is more, but none begins after half of the deadline.
 *
 * A last run's checker says running, and its signal aborts only at the deadline. A task whose schedule has ended, or
 * that was made in a closed scope, makes no last run. The cluster refuses this policy.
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
 * Lets the scope close at once. If the run is still in flight at `deadline`, a watchdog interrupts it and reports
 * `CancelTimeout` to the log and to `ErrorReporter`. `cancel` waits as it does under {@link waitWithin}.
 *
 * The run may outlive the services that it uses.
 */
export const trackWithin = (deadline: Duration.Input): Shutdown => ({ _tag: "TrackWithin", deadline })

/**
 * Interrupts the run and waits for its finalizers. Use it for work that is safe to abandon, such as a read.
 */
export const interrupt: Shutdown = { _tag: "Interrupt" }
