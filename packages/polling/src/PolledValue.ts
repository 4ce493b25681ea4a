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
 * The options of a task, with `initial`, `equivalence` and a `maxAge` that also affects reading.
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
   * If no load has succeeded for this long, {@link get} fails with `Stale`. Make it a few intervals long. By default a
   * value never becomes stale.
   *
   * {@link make} also accepts a function of the value, for one that says when it expires, such as a token. If that
   * function throws or gives no duration, the load fails.
   */
  readonly maxAge?: MaxAge | undefined
  /**
   * The value to serve until a load succeeds. With it, {@link make} neither waits nor fails. Use `null` to mean that
   * nothing is loaded yet, which gives a value of type `A | null`. `undefined` is the same as leaving it out.
   */
  readonly initial?: Initial
  /**
   * How {@link changes} decides that two values are the same. The default, `Equal.equals`, cannot see private fields,
   * so it takes any two `KeyObject`s for the same.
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
 * Loads a value, and keeps reloading it until the scope closes.
 *
 * Without `initial`, it waits for the first load. That load happens at once even under a cron, and only an
 * `initialDelay` postpones it. If it fails, this fails with the same error, logs nothing and leaves no task.
 * Interrupting this interrupts the load. Later failures go to the log, or to `onFailure`.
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
 * Like {@link refresh}, but starts at most one load in `duration`. Use it after a 401 or an unknown key id, where every
 * request could otherwise cause a load.
 *
 * If a load is in flight, it waits for that one. It gives the current value, as {@link get} does, if a load began
 * within `duration`, if a server has asked for a delay, or if the task stops.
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
