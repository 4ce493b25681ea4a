// Compiled, never run.
import { type Cause, Context, type Duration, Effect, type Layer, type Scope } from "effect"
import type { Sharding } from "effect/cluster"
import type { KeyValueStore } from "effect/persistence"
import { expectTypeOf } from "vitest"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Cadence, type PollingError } from "../../src/index.ts"

class Feed extends Context.Service<Feed, "feed">()("Feed") {}
class Pace extends Context.Service<Pace, number>()("Pace") {}
class Pager extends Context.Service<Pager, "pager">()("Pager") {}
class WarmUp extends Context.Service<WarmUp, Duration.Duration>()("WarmUp") {}

type Needs<R> = Layer.Layer<never, never, Sharding.Sharding | KeyValueStore.KeyValueStore | R>
declare const fetchPage: Effect.Effect<{ readonly retryIn: number }, "offline", Feed | Scope.Scope>

// The task's services are needed, and a run's Scope is not.
expectTypeOf(ClusterPolling.layer("a", Effect.void, { schedule: 5 })).toEqualTypeOf<Needs<never>>()
expectTypeOf(ClusterPolling.layer("a", fetchPage, { schedule: "1 second" })).toEqualTypeOf<Needs<Feed>>()
expectTypeOf(ClusterPolling.layerKeyed("a", [1, 2], () => fetchPage, { schedule: 5 })).toEqualTypeOf<Needs<Feed>>()

// So are those of the schedule and the callbacks.
const options = { schedule: Cadence.dynamic({ initial: 5, next: Pace }), onFailure: () => Pager, initialDelay: WarmUp }
type Everything = Needs<Feed | Pace | Pager | WarmUp>
expectTypeOf(ClusterPolling.layer("a", fetchPage, options)).toEqualTypeOf<Everything>()
expectTypeOf(ClusterPolling.layerKeyed("a", ["b"], () => fetchPage, options)).toEqualTypeOf<Everything>()

// The key, the result and the error reach the callbacks.
declare const regions: ReadonlySet<"eu" | "us">
ClusterPolling.layerKeyed("a", regions, (key) => (expectTypeOf(key).toEqualTypeOf<"eu" | "us">(), fetchPage), {
  schedule: 5,
  onFailure: (cause) => Effect.sync(() => expectTypeOf(cause).toEqualTypeOf<Cause.Cause<"offline">>())
})
ClusterPolling.layer("a", fetchPage, { schedule: Cadence.until(5, (page) => page.retryIn === 0) })
ClusterPolling.layer("a", fetchPage, {
  schedule: Cadence.selfUpdating({ initial: 5, next: (page) => page.retryIn }),
  timeout: 5,
  onFailure: (cause) =>
    Effect.sync(() => expectTypeOf(cause).toEqualTypeOf<Cause.Cause<"offline" | PollingError.RunTimeout>>())
})

// TypeScript checks a cadence before a function whose parameter has no type, so here the key needs one.
ClusterPolling.layerKeyed("a", regions, (_key: string) => fetchPage, {
  schedule: Cadence.selfUpdating({ initial: 5, next: (page) => page.retryIn })
})

// @ts-expect-error: the name is an argument
ClusterPolling.layer("a", fetchPage, { schedule: 5, name: "b" })
// @ts-expect-error: a single task has nothing to bound
ClusterPolling.layer("a", fetchPage, { schedule: 5, concurrency: 2 })
// @ts-expect-error: an object has no spelling that every replica shares
ClusterPolling.layerKeyed("a", [{ id: 1 }], () => fetchPage, { schedule: 5 })
// @ts-expect-error: the result is no duration
ClusterPolling.layer("a", Effect.succeed(true), { schedule: Cadence.selfUpdating({ initial: 5 }) })
