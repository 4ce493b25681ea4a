/**
 * A value that a polling task keeps fresh: configuration, flags, keys, a cache's contents.
 *
 * - Reading never waits. While the source is down, readers get the last good value, until `maxAge`.
 * - The source is any Effect. `FileSource` and `HttpSource` make sources of files and URLs.
 */
import type { ConfigProvider } from "effect/ConfigProvider"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Equivalence } from "effect/Equivalence"
import { dual } from "effect/Function"
import type { Inspectable } from "effect/Inspectable"
import type { Pipeable } from "effect/Pipeable"
import { hasProperty } from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { Covariant } from "effect/Types"
import type { FromOptions } from "./internal/options/types.ts"
import { requireInterval } from "./internal/options/interval.ts"
import * as internalChanges from "./internal/value/changes.ts"
import { liveProvider } from "./internal/value/configProvider.ts"
import { startValue } from "./internal/value/start.ts"
import { TypeId, type Value } from "./internal/value/value.ts"
import type { Stale } from "./PollingError.ts"
import type * as PollingTask from "./PollingTask.ts"

/**
 * A handle on a value of type `A`, whose loads can fail with `E`.
 */
export interface PolledValue<out A = unknown, out E = unknown> extends Pipeable, Inspectable {
  readonly [TypeId]: { readonly _A: Covariant<A>; readonly _E: Covariant<E> }
  /** The task that loads the value, for `PollingTask.status`, `pause`, `reschedule`, `cancel` and the rest. */
  readonly task: PollingTask.PollingTask<A, E>
}

/**
 * The options of a task, and three more. The type parameters are inferred.
 */
export interface Options<
  A = unknown,
  E = unknown,
  Initial extends A | null | undefined = A | undefined,
  Timeout extends Duration.Input | undefined = Duration.Input | undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never,
  MaxAge = Duration.Input
> extends Omit<PollingTask.Options<A, E, Timeout, RS, RF, RD, RW>, "maxAge"> {
  /**
   * How long after the last good load {@link get} begins to fail. Allow for a few intervals. The default is never.
   *
   * {@link make} also takes a function of the value, for one that knows its own life, such as a token. If that throws
   * or gives no duration, the load has failed.
   */
  readonly maxAge?: MaxAge | undefined
  /**
   * The value until a load succeeds. With it, {@link make} neither waits nor fails. `null`, for "nothing loaded yet",
   * gives a value of `A | null`. `undefined` counts as none.
   */
  readonly initial?: Initial
  /**
   * When {@link changes} takes two values for the same. The default, `Equal.equals`, cannot see private state, so it
   * takes any two `KeyObject`s for the same.
   */
  readonly equivalence?: Equivalence<NoInfer<A>> | undefined
}

/** `null` if `Initial` may be that. An `initial` of type `any` is taken for a value of the source. */
type NullOf<Initial> = 0 extends 1 & Initial ? never : Extract<Initial, null>

// The cast is safe: a handle is the `Value` itself, under a type that hides its state.
const fromHandle = <A, E>(self: PolledValue<A, E>): Value => self as unknown as Value

/**
 * Tells whether a value is the handle of a polled value.
 */
export const isPolledValue = (value: unknown): value is PolledValue => hasProperty(value, TypeId)

/**
 * Loads a value, and goes on loading it until the scope closes.
 *
 * Without `initial` it waits for the first load, which only an `initialDelay` holds back: under a cron too, it loads at
 * the start. If that load fails, so does this, with no log line and no task left. Interrupting the wait interrupts the
 * load. Later failures go to the log or to `onFailure`.
 *
 * @example
 * ```ts
 * import { Effect, Random } from "effect"
 * import { PolledValue } from "effect-polling"
 *
 * const program = Effect.gen(function* () {
 *   const price = yield* PolledValue.make(Random.next, { schedule: "30 seconds", maxAge: "5 minutes" })
 *   yield* Effect.log(yield* PolledValue.get(price))
 * }).pipe(Effect.scoped)
 * ```
 */
export const make = <
  A,
  E,
  R,
  Initial extends A | null | undefined = undefined,
  Timeout extends Duration.Input | undefined = undefined,
  RS = never,
  RF = never,
  RD = never,
  RW = never
>(
  source: Effect.Effect<A, E, R>,
  options: Options<A, E, Initial, Timeout, RS, RF, RD, RW, Duration.Input | ((value: NoInfer<A>) => Duration.Input)>
): Effect.Effect<
  PolledValue<A | NullOf<Initial>, PollingTask.RunError<E, Timeout>>,
  undefined extends Initial ? PollingTask.RunError<E, Timeout> : never,
  Scope.Scope | Exclude<R | FromOptions<RS | RF | RD | RW>, Scope.Scope>
> =>
  // The cast is safe: the value holds this source's results, and only a first load with no `initial` fails here.
  startValue(source, options) as Effect.Effect<never, never, Scope.Scope>

/**
 * The last good value, at once. It fails with `Stale` when no load has succeeded for `maxAge`.
 *
 * It still works after the task has stopped, and the value goes on ageing.
 */
export const get = <A, E>(self: PolledValue<A, E>): Effect.Effect<A, Stale> =>
  // The cast is safe: the value is the `initial` one or a result of the source.
  Effect.suspend(() => fromHandle(self).get()) as Effect.Effect<A, Stale>

/**
 * The current value, stale or not, and then each one that differs from the one before. The stream ends with the task.
 *
 * Values are compared by `equivalence`, so a source must give a new object for new content, not change the old one.
 * A reader never holds the task up: one that falls more than 64 values behind loses the oldest.
 */
export const changes = <A, E>(self: PolledValue<A, E>): Stream.Stream<A> =>
  // The cast is safe: each value is the `initial` one or a result of the source.
  internalChanges.changes(fromHandle(self)) as Stream.Stream<A>

/**
 * Loads now, and gives the outcome of a load that began after this call. Callers that wait together share one load.
 *
 * It works while the task is paused, and does not wait for a server's `Retry-After`. If the task has stopped, or stops
 * before that load begins, it is interrupted. In the value's own source or callbacks it is a defect, since it would
 * wait for itself: use `PollingTask.runNow` there.
 */
export const refresh = <A, E>(self: PolledValue<A, E>): Effect.Effect<A, E> =>
  // The cast is safe: this is the Exit of one of the task's runs.
  fromHandle(self).refresh() as Effect.Effect<A, E>

/**
 * Loads now, unless a load began within `duration`. It is for a 401 or an unknown key id, where every request would
 * otherwise cause a load.
 *
 * A load that is in flight is shared. If a load, good or failed, began within `duration`, a server's delay is in force,
 * or the task stops, this is {@link get}. Otherwise it is {@link refresh}.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { PolledValue } from "effect-polling"
 *
 * const findKey = Effect.fn(function* (keys: PolledValue.PolledValue<ReadonlyMap<string, string>>, id: string) {
 *   return (yield* PolledValue.get(keys)).get(id) ?? (yield* PolledValue.refreshIfOlder(keys, "30 seconds")).get(id)
 * })
 * ```
 */
export const refreshIfOlder: {
  (duration: Duration.Input): <A, E>(self: PolledValue<A, E>) => Effect.Effect<A, E | Stale>
  <A, E>(self: PolledValue<A, E>, duration: Duration.Input): Effect.Effect<A, E | Stale>
} = dual(2, (self: PolledValue, duration: Duration.Input) =>
  Effect.suspend(() => fromHandle(self).refreshIfOlder(requireInterval("duration of refreshIfOlder", duration)))
)

/**
 * A `ConfigProvider` that looks each setting up in the value as it is at that moment. The value is plain data, or a
 * provider itself. While it is stale, reading a `Config` fails, even one with a default.
 *
 * @example
 * ```ts
 * import { Config, Effect } from "effect"
 * import { PolledValue } from "effect-polling"
 *
 * const program = Effect.gen(function* () {
 *   const settings = yield* PolledValue.make(Effect.succeed({ port: 8080 }), { schedule: "5 seconds" })
 *   yield* Effect.log(yield* Config.Int("port").parse(PolledValue.configProvider(settings)))
 * }).pipe(Effect.scoped)
 * ```
 */
export const configProvider = <A, E>(self: PolledValue<A, E>): ConfigProvider => liveProvider(get(self))
