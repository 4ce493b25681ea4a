/**
 * Everything named that polls in this process, and whether it is well.
 *
 * A task, value, group, promise, thread or cluster layer with a `name` is listed from its start until it is stopped or
 * its schedule ends. One that a fault has ended stays until its scope closes. As with Effect's metrics there is a
 * default registry, so nothing is added to `R`.
 */
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as registry from "./internal/telemetry/registry.ts"
import type { PollingTask } from "./PollingTask.ts"

/**
 * One task, or all the tasks of a group or cluster layer. Times are milliseconds since the epoch, and a field that is
 * not known is left out.
 */
export interface Entry {
  readonly name: string
  /** A group is `"running"` while any of its tasks is. */
  readonly state: "running" | "sleeping" | "paused" | "stopping" | "stopped"
  /** False if no run has succeeded for `maxAge`, a run is still going after its `timeout`, or a fault has ended it. */
  readonly healthy: boolean
  /** Which of those it is, in words. It holds no error's text and no result. */
  readonly problem?: string
  /** Set for a run past its `timeout`, or a fault that has ended it for good: what a liveness probe looks for. */
  readonly stuck?: true
  readonly runs: number
  readonly failures: number
  readonly consecutiveFailures?: number
  readonly lastSuccessAt?: number
  readonly nextRunAt?: number
  readonly runningSince?: number
  /** In a group, the number of its tasks. */
  readonly size?: number
  /** In a group, how many of its tasks are unhealthy. */
  readonly unhealthy?: number
  /** The keys of the first five of those, as text. */
  readonly unhealthyKeys?: ReadonlyArray<string>
}

/**
 * Plain JSON, which is safe to serve.
 */
export interface Report {
  /** True if every entry is healthy. */
  readonly healthy: boolean
  /** Oldest first. */
  readonly tasks: Array<Entry>
}

/**
 * How everything that is listed is now.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingRegistry } from "effect-polling"
 * import { HttpServerResponse } from "effect/http"
 *
 * const health = Effect.map(PollingRegistry.report, (report) =>
 *   HttpServerResponse.jsonUnsafe(report, { status: report.healthy ? 200 : 503 })
 * )
 * ```
 */
export const report: Effect.Effect<Report> = registry.CurrentRegistry.useSync(registry.report)

/**
 * The newest task of that name on this thread, to watch or steer. It finds the task of a `layer`, of a value and of a
 * promise too, but no group, thread or cluster layer.
 */
export const get = (name: string): Effect.Effect<Option.Option<PollingTask>> =>
  registry.CurrentRegistry.useSync((listings) => {
    const newest = Array.from(listings).findLast((listing) => listing.name === name && listing.task !== undefined)
    // The cast is safe: a listing's task is its handle.
    return Option.fromUndefinedOr(newest?.task as PollingTask | undefined)
  })

/**
 * A registry of its own, so that tests that run side by side do not see each other's tasks. Provide it to the tasks
 * and to whatever reads the report.
 */
export const layer: Layer.Layer<never> = Layer.sync(registry.CurrentRegistry, () => new Set())
