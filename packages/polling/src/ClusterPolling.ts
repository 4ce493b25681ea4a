/**
 * One poller across many replicas, on Effect's cluster.
 *
 * - One replica at a time runs a task. When the task moves, its run in flight ends, by its policy, before the next
 *   owner starts.
 * - The time of the next run is kept in the `KeyValueStore`, so a task keeps its rhythm across moves and restarts.
 * - The promise is at least once: a crash or an outage may repeat a run, and a replica that is frozen or cut off for
 *   longer than its shard lock lives may overlap with its successor.
 */
import type { Sharding } from "effect/cluster/Sharding"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { KeyValueStore } from "effect/persistence/KeyValueStore"
import type * as Scope from "effect/Scope"
import { type Entry, host } from "./internal/cluster/host.ts"
import { readKeys } from "./internal/cluster/options.ts"
import { InvalidOption } from "./PollingError.ts"
import type { RunOptions } from "./PollingTask.ts"
import type { Shutdown } from "./Shutdown.ts"

/**
 * The options of a cluster task: those of `PollingTask`, less `name`, which is an argument here. `initialDelay` holds
 * back the first run ever, not the first on each replica.
 */
export interface Options<
  A = unknown,
  E = unknown,
  Timeout extends Duration.Input | undefined = Duration.Input | undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never
> extends Omit<RunOptions<A, E, Timeout, RS, RF, RD, RW>, "name"> {
  /**
   * What a move or a stop does to a run in flight: `Shutdown.waitWithin`, `wait` or `interrupt`. The others are an
   * `InvalidOption` defect. The default is `waitWithin`, with a deadline inside the shard lock's life: 10 seconds under
   * the default `ShardingConfig`.
   */
  readonly shutdown?: Shutdown | undefined
  /** Keeps the task to the runners of this shard group. It must be the same on every replica. */
  readonly shardGroup?: string | undefined
}

/**
 * The options of {@link layerKeyed}. Each key has its own copy of the schedule.
 */
export interface KeyedOptions<
  A = unknown,
  E = unknown,
  Timeout extends Duration.Input | undefined = Duration.Input | undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never
> extends Options<A, E, Timeout, RS, RF, RD, RW> {
  /** The most runs in flight at once on each replica, first come, first served. The default is `"unbounded"`. */
  readonly concurrency?: number | "unbounded" | undefined
}

/**
 * A task that one replica of the cluster runs. Build the layer on every replica.
 *
 * `name` identifies the task across replicas and deploys, and goes into its logs, metrics and spans. The
 * `KeyValueStore` must be one that all replicas share. A bad option is a defect when the layer is built, and so is a
 * name that is taken (`DuplicateTask`).
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import * as ClusterPolling from "effect-polling/ClusterPolling"
 *
 * const SyncPrices = ClusterPolling.layer("sync-prices", Effect.log("syncing"), { schedule: "5 minutes" })
 * ```
 */
export const layer = <
  A,
  E,
  R,
  Timeout extends Duration.Input | undefined = undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never
>(
  name: string,
  task: Effect.Effect<A, E, R>,
  options: Options<A, E, Timeout, RS, RF, RD, RW>
): Layer.Layer<never, never, Sharding | KeyValueStore | Exclude<R | RS | RF | RD | RW, Scope.Scope>> =>
  Layer.effectDiscard(host(name, [{ key: undefined, effect: task }], options))

/**
 * A task for each key, spread over the replicas, and spread again when one joins or leaves. Each has the promises of
 * {@link layer}. Metrics carry `name` alone; logs and spans carry the key too.
 *
 * Give every replica the same keys: a key is polled only if the replica that owns its shard knows it. To load them
 * first, use `Layer.unwrap`. If a cadence reads the result, write the key's type (`(key: string) => …`), or TypeScript
 * takes the result for `unknown`.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Cadence } from "effect-polling"
 * import * as ClusterPolling from "effect-polling/ClusterPolling"
 *
 * const SyncTenants = ClusterPolling.layerKeyed("sync", ["acme", "globex"], (tenant) => Effect.log("syncing", tenant), {
 *   schedule: "1 minute",
 *   initialDelay: Cadence.spread("1 minute"),
 *   concurrency: 16
 * })
 * ```
 */
export const layerKeyed = <
  K extends string | number,
  A,
  E,
  R,
  Timeout extends Duration.Input | undefined = undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never
>(
  name: string,
  keys: Iterable<K>,
  task: (key: K) => Effect.Effect<A, E, R>,
  options: KeyedOptions<A, E, Timeout, RS, RF, RD, RW>
): Layer.Layer<never, never, Sharding | KeyValueStore | Exclude<R | RS | RF | RD | RW, Scope.Scope>> => {
  // An iterator gives its keys once, and a layer may be built many times.
  let seen: ReadonlyArray<K> | undefined
  const entries = (): Array<Entry> => {
    if (typeof task !== "function") {
      throw new InvalidOption({ option: "task", value: task, expected: "a function from a key to an Effect" })
    }
    return (seen ??= readKeys(keys)).map((key) => ({ key, effect: task(key) }))
  }
  return Layer.effectDiscard(Effect.suspend(() => host(name, entries(), options)))
}
