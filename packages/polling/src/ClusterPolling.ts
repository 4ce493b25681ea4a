/**
 * Runs each task on only one of your replicas at a time. {@link layerSql} is the whole set-up.
 *
 * - When a task moves, its run in flight ends, as the `shutdown` option says, before the next replica starts. If that
 *   leaves the run unfinished, the next replica makes it again.
 * - What is due is stored, so a task keeps its times, its retries and its backlog across moves and restarts.
 * - Runs happen at least once, so make them safe to repeat. A crash or an outage may repeat a run. If a replica is
 *   frozen for longer than `shardLockExpiration`, its run may overlap with one on another replica.
 */
import { Sharding } from "effect/cluster/Sharding"
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import { KeyValueStore } from "effect/persistence/KeyValueStore"
import type * as Scope from "effect/Scope"
import type { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import * as Stream from "effect/Stream"
import { fixedKeys, buildLayer, type KeySource } from "./internal/cluster/host.ts"
import { applyKeys, applyRows, type RowReader, toKeyEntry } from "./internal/cluster/keys.ts"
import { distinctKeys, type Key, readKey } from "./internal/cluster/options.ts"
import type { Control as ControlImpl } from "./internal/cluster/sql/control.ts"
import { makeServices } from "./internal/cluster/sql/layer.ts"
import { requireList } from "./internal/group/rows.ts"
import { requireFunction } from "./internal/options/require.ts"
import { despiteFakeTimers } from "./internal/runtime/fakeImmediate.ts"
import { InvalidOption, type UnknownTask } from "./PollingError.ts"
import type { RunOptions } from "./PollingTask.ts"
import type { Shutdown } from "./Shutdown.ts"

/**
 * The options of a cluster task. They are those of `PollingTask`, except that `name` is an argument here.
 * `initialDelay` delays the first run ever, and not the first on each replica.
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
  /**
   * On a `Sharding` of your own, keeps the task to the runners of this shard group. It must be the same on every replica.
   * `layerSql` refuses it: there a task runs on the replicas that have its layer.
   */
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
 * A task that one replica of the cluster runs. Provide it with {@link layerSql}, or with a `Sharding` of your own and a
 * `KeyValueStore` that all replicas share.
 *
 * `name` identifies the task across replicas and deploys, and goes into its logs, metrics and spans. A bad option is a
 * defect when the layer is built, and so is a name that is taken (`DuplicateTask`).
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
  Layer.effectDiscard(
    Effect.suspend(() => buildLayer(name, fixedKeys("single", [toKeyEntry(undefined, task)]), options))
  )

/**
 * A task for each key, spread over the replicas, and spread again when one joins or leaves. Each has the promises of
 * {@link layer}. Metrics carry `name` alone; logs and spans carry the key too.
 *
 * Given a Stream, it follows each list: new keys start, those that are gone stop, and the rest are left alone. If the
 * Stream fails, the last list stays and the Stream is started again. If a cadence reads the result, write the key's type
 * (`(key: string) => …`), or TypeScript takes the result for `unknown`.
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
  RW = never,
  RK = never
>(
  name: string,
  keys: Iterable<K> | Stream.Stream<Iterable<K>, unknown, RK>,
  task: (key: K) => Effect.Effect<A, E, R>,
  options: KeyedOptions<A, E, Timeout, RS, RF, RD, RW>
): Layer.Layer<never, never, Sharding | KeyValueStore | Exclude<R | RS | RF | RD | RW | RK, Scope.Scope>> => {
  // An iterator gives its keys once, and a layer may be built many times.
  let seen: ReadonlyArray<Key> | undefined
  const built = Effect.suspend(() => {
    if (typeof task !== "function") {
      throw new InvalidOption({ option: "task", value: task, expected: "a function from a key to an Effect" })
    }
    // The cast is safe: every key comes from `keys`.
    const taskOf = task as (key: Key) => Effect.Effect<A, E, R>
    if (Stream.isStream(keys)) {
      return buildLayer(
        name,
        { kind: "keyed", lists: keys, makeApplyList: ({ keyList }) => applyKeys(taskOf, keyList) },
        options
      )
    }
    seen ??= Array.from(distinctKeys(keys), readKey)
    const entries = seen.map((key) => toKeyEntry(key, taskOf(key)))
    return buildLayer(name, fixedKeys("keyed", entries), options)
  })
  return Layer.effectDiscard(built)
}

/**
 * The options of {@link layerKeyedBy}. All others belong in each row's entry.
 */
export interface KeyedByOptions extends Pick<KeyedOptions, "concurrency" | "shutdown"> {}

/**
 * A task for each row that people edit, such as those of a table. Each key has its own schedule and options, and the
 * guarantees of {@link layer}. It needs {@link layerSql}. Given a Stream, it follows each list as {@link layerKeyed}
 * does.
 *
 * - If a row is `Equal` to the last one for its key, its task is left alone.
 * - If a row has changed, a new task replaces the old one. It counts its interval from the last run, and keeps the
 *   counts, the pause, the retries and the history. If the edit leaves a run unfinished, the new task makes that run
 *   again.
 * - If `entry` throws or gives a bad option, or two rows have one key, that is logged once and the key is unhealthy. A
 *   task that the key already has keeps running, and so do those of the other rows.
 * - Logs, spans and the tables show the key, and never the row.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Cadence } from "effect-polling"
 * import * as ClusterPolling from "effect-polling/ClusterPolling"
 *
 * const Reports = ClusterPolling.layerKeyedBy(
 *   "reports",
 *   [{ id: 1, cron: "0 9 * * MON", zone: "Europe/Paris" }],
 *   (row) => row.id,
 *   (row) => ({ task: Effect.log("report", row.id), schedule: Cadence.cron(row.cron, { timeZone: row.zone }) })
 * )
 * ```
 */
export const layerKeyedBy = <
  Row,
  A,
  E,
  R,
  Timeout extends Duration.Input | undefined = undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never,
  RK = never
>(
  name: string,
  rows: Iterable<Row> | Stream.Stream<Iterable<Row>, unknown, RK>,
  key: (row: Row) => string | number,
  entry: (row: Row) => { readonly task: Effect.Effect<A, E, R> } & RunOptions<A, E, Timeout, RS, RF, RD, RW>,
  options: KeyedByOptions = {}
): Layer.Layer<never, never, Sharding | KeyValueStore | Exclude<R | RS | RF | RD | RW | RK, Scope.Scope>> => {
  // An iterator gives its rows once, and a layer may be built many times.
  let seen: ReadonlyArray<Row> | undefined
  const built = Effect.suspend(() => {
    requireFunction("key", key)
    requireFunction("entry", entry)
    // The cast is safe: every row comes from `rows`.
    const reader = { key, entry } as RowReader
    if (!Stream.isStream(rows)) requireList("rows", rows)
    const keys: KeySource = {
      kind: "rows",
      lists: Stream.isStream(rows) ? rows : (seen ??= Array.from(rows)),
      makeApplyList: ({ keyList, specFor, rows }) => applyRows(reader, keyList, rows, specFor)
    }
    // The cast is safe: a layer of rows reads no schedule of its own.
    return buildLayer(name, keys, options as Options)
  })
  return Layer.effectDiscard(built)
}

/**
 * The options of {@link layerSql}. The three durations are those of Effect's `ShardingConfig`.
 */
export interface SqlOptions {
  /** All replicas of a service give the same name. Services with different names share a database and nothing else. */
  readonly service: string
  /**
   * The PostgreSQL schema for the tables, which is made if it is missing. The default is the session's own.
   * Give one wherever `public` is exposed, as on Supabase.
   */
  readonly schema?: string | undefined
  /** How long a replica that has crashed, frozen or been cut off keeps its tasks. The default is 35 seconds. */
  readonly shardLockExpiration?: Duration.Input | undefined
  /** How often a replica says that it is alive: by default every 10 seconds, and at least thrice in the expiration. */
  readonly shardLockRefreshInterval?: Duration.Input | undefined
  /** How often a replica looks for others that have come or gone. The default is 3 seconds. */
  readonly refreshAssignmentsInterval?: Duration.Input | undefined
  /**
   * The store that the service used before it moved to `layerSql`, such as `KeyValueStore.layerSql()`. Its tasks' records
   * and cursors are copied at the first start that finds any, and it is not built again after that.
   */
  readonly importFrom?: Layer.Layer<KeyValueStore, unknown, SqlClient> | undefined
}

/**
 * The service behind {@link status}, {@link list}, {@link runNow}, {@link pause} and {@link resume}. {@link layerSql}
 * provides it.
 */
export interface Control {
  readonly _: "~effect-polling/ClusterPolling/Control"
}

const Control = Context.Service<Control, ControlImpl>("effect-polling/ClusterPolling/Control")

/**
 * The whole set-up, on PostgreSQL, or on SQLite for one machine. It makes its own tables, and any number of replicas may
 * start at once. Any other database is an `InvalidOption` defect.
 *
 * A task runs as soon as one replica has it, by the database's clock. A process with no polling layer takes no work, so a
 * web server or a script can use this layer to steer. Its `KeyValueStore`, which a `Cursor` uses, refuses a write from a
 * run whose replica has lost the task.
 *
 * Its `Sharding` is there for polling. It sends no messages between replicas, and runs a `Singleton` only in a process
 * that has a polling layer. For entities, use a `Sharding` of your own.
 *
 * @example
 * ```ts no-run
 * import { NodeRuntime } from "@effect/platform-node"
 * import { PgClient } from "@effect/sql-pg"
 * import { Config, Effect, Layer } from "effect"
 * import * as ClusterPolling from "effect-polling/ClusterPolling"
 *
 * ClusterPolling.layer("prices", Effect.log("fetching prices"), { schedule: "1 minute" }).pipe(
 *   Layer.provide(ClusterPolling.layerSql({ service: "billing" })),
 *   Layer.provide(PgClient.layerConfig({ url: Config.Redacted("DATABASE_URL") })),
 *   Layer.launch,
 *   NodeRuntime.runMain
 * )
 * ```
 */
export const layerSql = (options: SqlOptions): Layer.Layer<Sharding | KeyValueStore | Control, SqlError, SqlClient> =>
  Layer.effectContext(
    Effect.map(despiteFakeTimers(makeServices(options)), ({ control, sharding, values }) =>
      Context.make(Sharding, sharding).pipe(Context.add(KeyValueStore, values), Context.add(Control, control))
    )
  )

/**
 * What the database knows of a task. Times are epoch milliseconds by the database's clock.
 */
export interface Status {
  readonly name: string
  /** Nothing for the task of {@link layer}, and for the keys of a name taken together. */
  readonly key: string | number | undefined
  readonly paused: boolean
  /** On all replicas, since the task was new. */
  readonly runs: number
  /** Runs that failed, or during which their process ended. */
  readonly failures: number
  readonly lastSuccessAt: Option.Option<number>
  /** In the past while the task is running or overdue. `None` while it is paused, and when its schedule names no time. */
  readonly nextRunAt: Option.Option<number>
  /** The replica that has the task, as its host's name, its process's id and a random part. */
  readonly owner: Option.Option<string>
}

/**
 * The options of {@link list}.
 */
export interface ListOptions {
  /** Only the keys of this name. */
  readonly name?: string | undefined
}

/**
 * The status of a task, or of one key. For a name with keys and no `key`, it is that of all together: the sums, the latest
 * success and the earliest next run, paused if every key is.
 */
export const status = (name: string, key?: string | number): Effect.Effect<Status, UnknownTask | SqlError, Control> =>
  Control.use((control) => control.status(name, key))

/**
 * The status of every task and key of the service, read page by page.
 */
export const list = (options?: ListOptions): Stream.Stream<Status, UnknownTask | SqlError, Control> =>
  Stream.unwrap(Control.useSync((control) => control.list(options?.name)))

/**
 * Asks for a run of one key, or of the whole name, that begins after the call, also if the task is paused. Once this has
 * succeeded the request is stored, and stays until such a run has ended. It does not wait for the run.
 *
 * Inside your own transaction, the request counts from the commit, and holds up no run meanwhile. A key that has gone is
 * an `UnknownTask`, and a request for its whole name passes it by.
 */
export const runNow = (name: string, key?: string | number): Effect.Effect<void, UnknownTask | SqlError, Control> =>
  Control.use((control) => control.command(name, key, "runNow"))

/**
 * Pauses one key, or the whole name together with any key that is added later. The pause is stored, so it survives
 * moves and restarts. It takes effect within two seconds, and a run in flight finishes. If you give commands both for a
 * key and for its name, the latest one applies.
 */
export const pause = (name: string, key?: string | number): Effect.Effect<void, UnknownTask | SqlError, Control> =>
  Control.use((control) => control.command(name, key, "pause"))

/**
 * Ends the pause of one key, or of every key of the name. A task that fell due meanwhile runs once.
 */
export const resume = (name: string, key?: string | number): Effect.Effect<void, UnknownTask | SqlError, Control> =>
  Control.use((control) => control.command(name, key, "resume"))
