/**
 * One task for each key, such as a tenant, a device or a feed, all in one scope.
 *
 * - Keys are compared with `Equal`. Two runs for one key never overlap, even if you replace its task or add it again.
 * - When the scope closes, all the tasks are told to stop at once, and they share one deadline.
 * - A task leaves the group when it is stopped or its schedule ends.
 * - A key that joins while the whole group is paused starts out paused.
 */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import type { Inspectable } from "effect/Inspectable"
import * as Option from "effect/Option"
import type { Pipeable } from "effect/Pipeable"
import type * as Scope from "effect/Scope"
import type { Invariant } from "effect/Types"
import type { FromOptions } from "./internal/options/types.ts"
import { inherit } from "./internal/runtime/inheritance.ts"
import { type Entry as AnyEntry, Group, type TypeId } from "./internal/group/group.ts"
import * as follow from "./internal/group/reconcile.ts"
import { unknownOptions } from "./internal/options/unknown.ts"
import { log } from "./internal/telemetry/logs.ts"
import type { Task } from "./internal/task/state.ts"
import { telemetryFor } from "./internal/telemetry/telemetry.ts"
import { readPolicy } from "./internal/options/policy.ts"
import { containerOf } from "./internal/task/scope.ts"
import { readConcurrency } from "./internal/group/concurrency.ts"
import type { CancelTimeout } from "./PollingError.ts"
import type { PollingTask, RunError, RunOptions } from "./PollingTask.ts"
import type { Shutdown } from "./Shutdown.ts"

/**
 * A handle on a group of tasks with keys of type `K`.
 */
export interface PollingGroup<in out K> extends Pipeable, Inspectable {
  readonly [TypeId]: { readonly _K: Invariant<K> }
  /** The `name` option. */
  readonly name: string | undefined
}

/**
 * The options of a group.
 */
export interface Options {
  /** The policy of every task in the group. The default is `Shutdown.signal`. */
  readonly shutdown?: Shutdown | undefined
  /**
   * The most runs in flight at once. Other tasks wait in line, first come, first served. The default is `"unbounded"`.
   */
  readonly concurrency?: number | "unbounded" | undefined
  /** Names every task in the group. Metrics carry the name alone; logs and spans carry the key too. */
  readonly name?: string | undefined
}

// The casts are safe: a handle is the `Group` itself, under a type that hides its state and remembers `K`.
const toGroup = <K>(self: PollingGroup<K>): Group => self as unknown as Group
const fromGroup = <K>(group: Group): PollingGroup<K> => group as unknown as PollingGroup<K>
const toHandle = (task: Task): PollingTask => task as unknown as PollingTask

/**
 * Makes an empty group that lives until its scope closes.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingGroup, Shutdown } from "effect-polling"
 *
 * const program = Effect.gen(function* () {
 *   const tenants = yield* PollingGroup.make<string>({ concurrency: 8, shutdown: Shutdown.waitWithin("5 seconds") })
 *   yield* PollingGroup.add(tenants, "acme", Effect.log("sync"), { schedule: "1 minute" })
 * }).pipe(Effect.scoped)
 * ```
 */
export const make = <K = unknown>(options: Options = {}): Effect.Effect<PollingGroup<K>, never, Scope.Scope> =>
  Effect.flatMap(Effect.scope, (ownerScope) =>
    Effect.withFiber((fiber) => {
      const scope = containerOf(ownerScope)
      const telemetry = telemetryFor(options.name)
      const group = new Group({
        scope,
        telemetry,
        policy: readPolicy(options.shutdown),
        limit: readConcurrency(options.concurrency),
        context: telemetry?.annotate(inherit(fiber)) ?? inherit(fiber)
      })
      const warning = unknownOptions("a group", options, ["shutdown", "concurrency", "name"])
      if (warning !== undefined) log(group.groupContext, Effect.logWarning(warning))
      const attached = Effect.map(
        Effect.suspend(() => scope.attach(group)),
        () => group.register()
      )
      return Effect.as(Effect.uninterruptible(attached), fromGroup<K>(group))
    })
  )

/**
 * Starts a task for `key`, with the caller's services. On a closed group it runs nothing, and returns a stopped task.
 *
 * If the key already has a task, that one is stopped by the group's policy, and the new one's first run waits until the
 * old run has ended. `add` itself does not wait, so a deadline that the old task misses is logged.
 */
export const add: {
  <K, A, E, R, Timeout extends Duration.Input | undefined = undefined, RS = never, RF = never, RD = never, RW = never>(
    key: K,
    task: Effect.Effect<A, E, R>,
    options: RunOptions<A, E, Timeout, RS, RF, RD, RW>
  ): (
    self: PollingGroup<K>
  ) => Effect.Effect<
    PollingTask<A, RunError<E, Timeout>>,
    never,
    Exclude<R | FromOptions<RF | RD | RW>, Scope.Scope> | FromOptions<RS>
  >
  <K, A, E, R, Timeout extends Duration.Input | undefined = undefined, RS = never, RF = never, RD = never, RW = never>(
    self: PollingGroup<K>,
    key: NoInfer<K>,
    task: Effect.Effect<A, E, R>,
    options: RunOptions<A, E, Timeout, RS, RF, RD, RW>
  ): Effect.Effect<
    PollingTask<A, RunError<E, Timeout>>,
    never,
    Exclude<R | FromOptions<RF | RD | RW>, Scope.Scope> | FromOptions<RS>
  >
} = dual(
  4,
  <K>(self: PollingGroup<K>, key: K, task: AnyEntry["task"], options: RunOptions): Effect.Effect<PollingTask> =>
    Effect.map(toGroup(self).add(key, task, options), toHandle)
)

/**
 * Stops the key's task as `PollingTask.cancel` does. A key that is not there is no error.
 */
export const remove: {
  <K>(key: K): (self: PollingGroup<K>) => Effect.Effect<void, CancelTimeout>
  <K>(self: PollingGroup<K>, key: NoInfer<K>): Effect.Effect<void, CancelTimeout>
} = dual(2, <K>(self: PollingGroup<K>, key: K): Effect.Effect<void, CancelTimeout> => toGroup(self).remove(key))

/**
 * The key's task, to watch or steer.
 */
export const get: {
  <K>(key: K): (self: PollingGroup<K>) => Effect.Effect<Option.Option<PollingTask>>
  <K>(self: PollingGroup<K>, key: NoInfer<K>): Effect.Effect<Option.Option<PollingTask>>
} = dual(2, <K>(self: PollingGroup<K>, key: K): Effect.Effect<Option.Option<PollingTask>> =>
  Effect.sync(() => Option.map(Option.fromUndefinedOr(toGroup(self).get(key)), toHandle))
)

/**
 * The keys that have a task, oldest first.
 */
export const keys = <K>(self: PollingGroup<K>): Effect.Effect<Array<K>> =>
  // The cast is safe: only `add` and `reconcile` put keys in, and they take a `K`.
  Effect.sync(() =>
    toGroup(self)
      .members()
      .map((task) => task.key as K)
  )

/**
 * Starts a task for each of `keys` that is new, stops the tasks whose keys are not listed, and leaves the rest alone.
 *
 * `entry` is called only for the new keys. They start first, and then the old ones are stopped together, under one
 * deadline. If an entry is bad, the other keys are still started and stopped, and then this dies with the first such
 * defect.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PollingGroup } from "effect-polling"
 *
 * const follow = (group: PollingGroup.PollingGroup<string>, tenants: Array<string>) =>
 *   PollingGroup.reconcile(group, tenants, (tenant) => ({ task: Effect.log("sync", tenant), schedule: "1 minute" }))
 * ```
 */
export const reconcile: {
  <K, A, E, R, Timeout extends Duration.Input | undefined = undefined, RS = never, RF = never, RD = never, RW = never>(
    keys: Iterable<K>,
    entry: (key: K) => { readonly task: Effect.Effect<A, E, R> } & RunOptions<A, E, Timeout, RS, RF, RD, RW>
  ): (
    self: PollingGroup<K>
  ) => Effect.Effect<void, CancelTimeout, Exclude<R | FromOptions<RF | RD | RW>, Scope.Scope> | FromOptions<RS>>
  <K, A, E, R, Timeout extends Duration.Input | undefined = undefined, RS = never, RF = never, RD = never, RW = never>(
    self: PollingGroup<K>,
    keys: Iterable<NoInfer<K>>,
    entry: (key: K) => { readonly task: Effect.Effect<A, E, R> } & RunOptions<A, E, Timeout, RS, RF, RD, RW>
  ): Effect.Effect<void, CancelTimeout, Exclude<R | FromOptions<RF | RD | RW>, Scope.Scope> | FromOptions<RS>>
} = dual(
  3,
  (
    self: PollingGroup<unknown>,
    wanted: Iterable<unknown>,
    make: (key: unknown) => AnyEntry
  ): Effect.Effect<void, CancelTimeout> => follow.reconcile(toGroup(self), wanted, make)
)

/**
 * Makes the group follow rows that people edit, such as those of a table. `entry` is called for each new or changed
 * row.
 *
 * - If a row is `Equal` to the last one for its key, its task is left alone, even if that has ended.
 * - If a row has changed, a new task replaces the old one. It counts its interval from the last run, and keeps the
 *   counts, the pause, the retries and the history. If the edit leaves a run unfinished, the new task makes that run
 *   again.
 * - If `entry` throws or gives a bad option, or two rows have one key, the group logs that once and marks the key as
 *   unhealthy. A task that the key already has keeps running, and so do those of the other rows.
 * - Logs, spans and reports show the key, and never the row.
 *
 * @example
 * ```ts
 * import { Effect, Result } from "effect"
 * import { Cadence, PollingGroup } from "effect-polling"
 *
 * type Feed = { readonly id: number; readonly url: string; readonly when: string }
 *
 * const follow = (group: PollingGroup.PollingGroup<number>, feeds: Array<Feed>) =>
 *   PollingGroup.reconcileBy(
 *     group,
 *     feeds,
 *     (feed) => feed.id,
 *     (feed) => ({ task: Effect.log("fetch", feed.url), schedule: Result.getOrThrow(Cadence.parse(feed.when)) })
 *   )
 * ```
 */
export const reconcileBy: {
  <
    K,
    Row,
    A,
    E,
    R,
    Timeout extends Duration.Input | undefined = undefined,
    RS = never,
    RF = never,
    RD = never,
    RW = never
  >(
    rows: Iterable<Row>,
    key: (row: Row) => K,
    entry: (row: Row) => { readonly task: Effect.Effect<A, E, R> } & RunOptions<A, E, Timeout, RS, RF, RD, RW>
  ): (
    self: PollingGroup<K>
  ) => Effect.Effect<void, CancelTimeout, Exclude<R | FromOptions<RS | RF | RD | RW>, Scope.Scope>>
  <
    K,
    Row,
    A,
    E,
    R,
    Timeout extends Duration.Input | undefined = undefined,
    RS = never,
    RF = never,
    RD = never,
    RW = never
  >(
    self: PollingGroup<K>,
    rows: Iterable<Row>,
    key: (row: Row) => NoInfer<K>,
    entry: (row: Row) => { readonly task: Effect.Effect<A, E, R> } & RunOptions<A, E, Timeout, RS, RF, RD, RW>
  ): Effect.Effect<void, CancelTimeout, Exclude<R | FromOptions<RS | RF | RD | RW>, Scope.Scope>>
} = dual(
  4,
  (
    self: PollingGroup<unknown>,
    rows: Iterable<unknown>,
    key: (row: unknown) => unknown,
    make: (row: unknown) => AnyEntry
  ): Effect.Effect<void, CancelTimeout> => follow.reconcileBy(toGroup(self), rows, key, make)
)

/**
 * A task with its options, whose services are `R`.
 */
export interface Entry<R = never> extends RunOptions<unknown, unknown, Duration.Input | undefined, R, R, R, R> {
  readonly task: Effect.Effect<unknown, unknown, R>
}

/**
 * Builds an entry for {@link reconcile} or {@link reconcileBy}. A plain object works too, but with this function
 * TypeScript infers the parameters of the callbacks among the options.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Cadence, PollingGroup } from "effect-polling"
 *
 * const entry = PollingGroup.entry(Effect.succeed({ rows: 17 }), {
 *   schedule: Cadence.drain("5 seconds", (batch) => batch.rows === 100)
 * })
 * ```
 */
export const entry = <
  A,
  E,
  R,
  Timeout extends Duration.Input | undefined = undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never
>(
  task: Effect.Effect<A, E, R>,
  options: RunOptions<A, E, Timeout, RS, RF, RD, RW>
): Entry<Exclude<R | FromOptions<RS | RF | RD | RW>, Scope.Scope>> =>
  // The cast is safe: the options are only ever used with this task, and the group gives each part of it a Scope.
  ({ ...options, task }) as Entry<Exclude<R | FromOptions<RS | RF | RD | RW>, Scope.Scope>>
