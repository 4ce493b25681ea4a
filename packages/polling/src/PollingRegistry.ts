/**
 * Everything named that polls: whether it is well, what it has done, and the commands to steer it.
 *
 * A task, value, group, promise, thread or cluster layer with a `name` is listed from its start until it is stopped or
 * its schedule ends. One that a fault has ended stays until it is removed or its scope closes. As with
 * Effect's metrics there is a default registry, so nothing is added to `R`.
 *
 * A task's address is its name, and a key where it has keys. A process that has `ClusterPolling.layerSql` reaches all
 * the tasks of that service too, and only there can a `SqlError` arise.
 */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type { SqlError } from "effect/sql/SqlError"
import * as Stream from "effect/Stream"
import * as addresses from "./internal/telemetry/addresses.ts"
import * as idle from "./internal/telemetry/idle.ts"
import * as registry from "./internal/telemetry/registry.ts"
import { filterNames } from "./internal/telemetry/displayState.ts"
import { InvalidOption, type UnknownTask } from "./PollingError.ts"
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
  /**
   * Set when only a restart helps: a run is past its `timeout`, its thread is blocked, or a fault has ended a task that
   * is neither a group's key nor in the cluster.
   */
  readonly stuck?: true
  readonly runs: number
  readonly failures: number
  readonly consecutiveFailures?: number
  readonly lastSuccessAt?: number
  readonly nextRunAt?: number
  readonly runningSince?: number
  /** In a group, the number of its tasks. In {@link Details}, also that of several tasks which share the name. */
  readonly size?: number
  /** In a group, how many keys are unhealthy. It can exceed `size`, since a key that has given up has no task. */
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
 * One run, as plain JSON. Times are milliseconds, and no result is kept.
 */
export interface Run {
  /** Its `TaskChecker.scheduledAt`, which {@link runFor} takes to do it again. */
  readonly scheduledAt: number
  readonly startedAt: number
  readonly duration: number
  readonly key?: string | number
  /** In the cluster, the replica that made it. */
  readonly replica?: string
  /**
   * The failure's tag and message, and those of its causes, in 1,000 characters at most. An error without a message gives
   * those of its fields that are unlikely to be secret. A `Redacted` stays hidden.
   */
  readonly error?: string
  /** Set on a failure once a retry or a rerun with the same `scheduledAt` has succeeded. */
  readonly madeUp?: true
  /** `"stopped"` is for an unfinished run: a stop interrupted it, or it returned after `isRunning` gave false. */
  readonly outcome: "success" | "failure" | "stopped"
  /** `"push"` is for `wakeOn`, and `"stop"` for a last run of `Shutdown.flushWithin`. */
  readonly trigger: "schedule" | "retry" | "request" | "push" | "stop"
}

/**
 * What an operator wants to know of a name, or of one of its keys. Unlike an {@link Entry} it holds errors' texts.
 */
export interface Details extends Entry {
  /** A key that is neither a string nor a number is given as text. */
  readonly key?: string | number
  /** In words, such as `every 30s, with backoff`. */
  readonly schedule: string
  /** For a name with keys, whether all of them are. */
  readonly paused: boolean
  /** In the cluster, the replica that has it. */
  readonly owner?: string
  readonly lastRun?: Run
  readonly lastFailure?: Run
  /** Newest first: a task's last 20 runs, or the last 20 failures among a name's keys. For one key it is empty. */
  readonly recent: Array<Run>
  /** While it fails, when its failures in a row began. For a name with keys, the earliest of the keys that are not paused. */
  readonly failingSince?: number
  /** For a name with keys, how many of them failed in their last run. */
  readonly failing?: number
  /** For a name with keys, how many of them are paused. */
  readonly pausedKeys?: number
  /** For a cluster layer whose Stream of keys has failed since its last list, the error. The name is then failing. */
  readonly keysError?: string
  /** Set for a key of the cluster that no replica lists any more. */
  readonly gone?: true
  /** How many matches of its cron have had no finished run, and the latest of them. It is absent with none. */
  readonly missed?: { readonly count: number; readonly lastAt: number }
  /** How many reruns of {@link runFor} wait or run, and the first 20 of their times. It is absent with none. */
  readonly reruns?: { readonly count: number; readonly next: Array<number> }
}

/**
 * How everything that is listed in this process is now.
 *
 * Let a probe look only at the names that requests need, and not at `report.healthy`. Otherwise one unhealthy job would
 * take every replica out of service.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingRegistry } from "effect-polling"
 * import { HttpServerResponse } from "effect/http"
 *
 * const NEEDED_TO_SERVE = ["config"]
 *
 * const health = Effect.map(PollingRegistry.report, (report) => {
 *   const ready = NEEDED_TO_SERVE.every((name) => report.tasks.some((task) => task.name === name && task.healthy))
 *   return HttpServerResponse.jsonUnsafe(report, { status: ready ? 200 : 503 })
 * })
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
 * Each name, in order. With `name`, each of its keys instead, and nothing if there is no such name. Tasks that share a
 * name are one element, with their `size`, their sums and their worst state.
 *
 * The filters can be combined. A name with keys passes one if any of its keys does.
 *
 * @example
 * ```ts
 * import { Stream } from "effect"
 * import { PollingRegistry } from "effect-polling"
 *
 * const tenantsInTrouble = Stream.runCollect(PollingRegistry.list({ name: "tenants", unhealthy: true }))
 * ```
 */
export const list = (
  options: {
    readonly name?: string | undefined
    /** Keeps those that are not healthy. */
    readonly unhealthy?: boolean | undefined
    /** Keeps those whose last run failed. */
    readonly failing?: boolean | undefined
    /** Keeps those that are paused. */
    readonly paused?: boolean | undefined
    /** Keeps those whose name or, with `name`, whose key contains this text, in any letter case. */
    readonly search?: string | undefined
  } = {}
): Stream.Stream<Details, SqlError> => {
  const { failing, name, paused, search, unhealthy } = options
  if (search !== undefined && typeof search !== "string") {
    return Stream.die(
      new InvalidOption({ option: "search", value: search, expected: "a part of a name or key, as a string" })
    )
  }
  const filter = { unhealthy, failing, paused, search }
  if (name === undefined) {
    const all = Effect.flatMap(addresses.names, ({ failed, tasks }) =>
      failed ? Effect.fail(failed) : Effect.succeed(filterNames(tasks, filter))
    )
    return Stream.fromIterableEffect(all)
  }
  const pages = (limit: number): Stream.Stream<Details, SqlError> =>
    Stream.paginate<Details["key"], Details, SqlError>(undefined, (after) =>
      addresses.keys(name, { ...filter, after, limit }).pipe(
        Effect.catchTag("UnknownTask", () => Effect.succeed([])),
        Effect.map((page) => [page, page.length < limit ? Option.none() : Option.some(page.at(-1)?.key)])
      )
    )
  return Stream.unwrap(Effect.map(addresses.pageSizeOf(name), pages))
}

/**
 * The details of a name, or of one of its keys. The key may be given as the text that {@link list} shows for it.
 */
export const inspect = (name: string, key?: unknown): Effect.Effect<Details, UnknownTask | SqlError> =>
  addresses.inspect(name, key)

/**
 * Asks for a run, as `PollingTask.runNow` does. Like the other commands it is logged, does not wait for the run, and
 * without a key is for all keys.
 */
export const runNow = (name: string, key?: unknown): Effect.Effect<void, UnknownTask | SqlError> =>
  addresses.obey(name, { _tag: "runNow" }, key)

/**
 * Holds back the scheduled runs, and the reruns that are waiting, until {@link resume}. A run in flight finishes. If
 * you pause a whole name, a key that is added later starts out paused.
 */
export const pause = (name: string, key?: unknown): Effect.Effect<void, UnknownTask | SqlError> =>
  addresses.obey(name, { _tag: "pause" }, key)

/**
 * Ends a {@link pause}. An overdue task runs once.
 */
export const resume = (name: string, key?: unknown): Effect.Effect<void, UnknownTask | SqlError> =>
  addresses.obey(name, { _tag: "resume" }, key)

/**
 * Asks for a rerun: an extra run with this `scheduledAt`, such as that of a night that failed. It is never merged with
 * another run, and does not change the times of the scheduled runs. If both are waiting, they alternate.
 *
 * A rerun follows `drain` until the backlog is empty, and is not retried. If it succeeds for a match that is waiting
 * for a retry, that retry is dropped. A pause holds back the reruns that are already waiting, but not one that you ask
 * for during it.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingRegistry } from "effect-polling"
 *
 * const doLastFailureAgain = Effect.gen(function* () {
 *   const { lastRun } = yield* PollingRegistry.inspect("nightly-report")
 *   if (lastRun?.outcome === "failure") yield* PollingRegistry.runFor("nightly-report", lastRun.scheduledAt)
 * })
 * ```
 */
export const runFor = (name: string, scheduledAt: number, key?: unknown): Effect.Effect<void, UnknownTask | SqlError> =>
  addresses.obey(name, { _tag: "runFor", scheduledAt }, key)

/**
 * Waits until the tasks with that name and key have done what was due, asked for or in flight at the call, wherever they run.
 * That includes the backlog of a `drain`. Without a name it waits for every named task and layer of this process, once each
 * has its first list of keys.
 *
 * A run that fails is done. It does not wait for a retry that is not yet due, for what a pause holds back, or for the
 * caller's own task. It waits without limit for an endless backlog, or for a task that no replica has, so give it a timeout.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingRegistry } from "effect-polling"
 *
 * const syncNow = Effect.gen(function* () {
 *   yield* PollingRegistry.runNow("tenants", "acme")
 *   yield* Effect.timeout(PollingRegistry.awaitIdle("tenants", "acme"), "1 minute")
 *   return (yield* PollingRegistry.inspect("tenants", "acme")).lastRun?.outcome
 * })
 * ```
 */
export const awaitIdle = (name?: string, key?: unknown): Effect.Effect<void, UnknownTask | SqlError> =>
  idle.awaitIdle(name, key)

/**
 * Removes what `ClusterPolling.layerSql` has stored of a name or a key: its next run, pause, counts and history. Cursors stay.
 *
 * It fails with `InvalidOption` while a live replica has the name or lists the key, and for a task in memory.
 */
export const forget = (name: string, key?: unknown): Effect.Effect<void, UnknownTask | InvalidOption | SqlError> =>
  addresses.forget(name, key)

/**
 * A registry of its own, so that tests that run side by side do not see each other's tasks. Provide it to the tasks
 * and to whatever reads the report.
 */
export const layer: Layer.Layer<never> = Layer.sync(registry.CurrentRegistry, () => new Set())
