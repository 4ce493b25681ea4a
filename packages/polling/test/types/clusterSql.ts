// Compiled, never run.
import { Context, Effect, Layer, type Option, Stream } from "effect"
import type { Sharding } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import type { SqlClient, SqlError } from "effect/sql"
import { expectTypeOf } from "vitest"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import type { PollingError } from "../../src/index.ts"

class Directory extends Context.Service<Directory, ReadonlyArray<"eu" | "us">>()("Directory") {}

type Needs<R> = Layer.Layer<never, never, Sharding.Sharding | KeyValueStore.KeyValueStore | R>

// A Stream of keys gives the key's type and its services, and its errors stay inside.
const regions = Stream.concat(Stream.fromEffect(Directory), Stream.fail("offline"))
const Regions = ClusterPolling.layerKeyed(
  "a",
  regions,
  (key) => Effect.sync(() => expectTypeOf(key).toEqualTypeOf<"eu" | "us">()),
  { schedule: 5 }
)
expectTypeOf(Regions).toEqualTypeOf<Needs<Directory>>()
// @ts-expect-error: the elements are lists of keys
ClusterPolling.layerKeyed("a", Stream.make(1, 2), () => Effect.void, { schedule: 5 })

// layerSql is all that a task needs, and needs only a client.
const Cluster = ClusterPolling.layerSql({
  service: "a",
  shardLockExpiration: "10 seconds",
  importFrom: KeyValueStore.layerSql()
})
expectTypeOf(Layer.provide(Regions, Cluster)).toEqualTypeOf<
  Layer.Layer<never, SqlError.SqlError, SqlClient.SqlClient | Directory>
>()
// @ts-expect-error: the service has no default
ClusterPolling.layerSql({})

type Failure = PollingError.UnknownTask | SqlError.SqlError
expectTypeOf(ClusterPolling.pause("a", 1)).toEqualTypeOf<Effect.Effect<void, Failure, ClusterPolling.Control>>()
expectTypeOf(
  Effect.provide(
    Effect.map(ClusterPolling.status("a"), ({ owner }) => owner),
    Cluster
  )
).toEqualTypeOf<Effect.Effect<Option.Option<string>, Failure, SqlClient.SqlClient>>()
expectTypeOf(ClusterPolling.list()).toEqualTypeOf<
  Stream.Stream<ClusterPolling.Status, Failure, ClusterPolling.Control>
>()

// A layer of rows needs what its entries do.
const Feeds = ClusterPolling.layerKeyedBy(
  "a",
  Stream.make([{ id: 1, every: 5 }]),
  (row) => row.id,
  (row) => ({
    task: Effect.as(Directory, row.every),
    schedule: row.every,
    onFailure: () => Effect.void
  }),
  { concurrency: 4 }
)
expectTypeOf(Feeds).toEqualTypeOf<Needs<Directory>>()
const anyEntry = () => ({ task: Effect.void, schedule: 5 })
// @ts-expect-error: a key is a string or a number
ClusterPolling.layerKeyedBy("a", [{ id: 1 }], (row) => row, anyEntry)
