// Effect's Sharding for one service, with no socket. It knows the replicas, and spreads the shards over them.
import * as Clock from "effect/Clock"
import * as EntityId from "effect/cluster/EntityId"
import * as MessageStorage from "effect/cluster/MessageStorage"
import * as RunnerAddress from "effect/cluster/RunnerAddress"
import * as RunnerHealth from "effect/cluster/RunnerHealth"
import * as Runners from "effect/cluster/Runners"
import { RunnerStorage } from "effect/cluster/RunnerStorage"
import * as ShardId from "effect/cluster/ShardId"
import * as Sharding from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type { Hibernation } from "../connection/hibernation.ts"
import type { Environment } from "../replica/environment.ts"
import type { Replica } from "../replica/replica.ts"
import { PORT } from "../tables/shards.ts"
import type { Name, ShardTables } from "../tables/tables.ts"
import { ShardStorage } from "./storage.ts"

/** A prime, because Sharding's hash has poor low bits. Rows, not shards, keep replicas apart, so it is free to change. */
export const SHARDS = 127

export interface Membership {
  readonly sharding: Sharding.Sharding["Service"]
  readonly storage: ShardStorage
  shardOf(name: Name, id: string): number
}

export const makeMembership = Effect.fnUntraced(function* (
  env: Environment<ShardTables>,
  replica: Replica,
  hibernation: Hibernation
) {
  const storage = new ShardStorage(env, replica.lease, `${env.replicaName}:${PORT}`, (shards) =>
    replica.setShards(new Set(Array.from(shards, (shard) => ShardId.fromString(shard).id)))
  )
  const config = ShardingConfig.layer({
    ...env.timings,
    runnerAddress: Option.some(RunnerAddress.make(env.replicaName, PORT)),
    shardsPerGroup: SHARDS,
    // This is also when Sharding asks again for locks that it failed to take.
    entityMessagePollInterval: Math.min(1000, env.timings.shardLockRefreshInterval)
  })
  const services = yield* Sharding.layer.pipe(
    Layer.provide(Runners.layerNoop),
    Layer.provide([MessageStorage.layerNoop, RunnerHealth.layerNoop, Layer.succeed(RunnerStorage)(storage.service)]),
    Layer.provide([config, Layer.succeed(Clock.Clock)(hibernation.clock)]),
    // The program may have a Sharding of its own, or another service's.
    Layer.fresh,
    Layer.build
  )
  // Sharding needs its timers to stop.
  yield* Effect.addFinalizer(() => Effect.sync(() => hibernation.forbid()))
  const sharding = Context.get(services, Sharding.Sharding)
  const noted = <A, E, R>(register: Effect.Effect<A, E, R>) =>
    Effect.suspend(() => ((storage.hasOwnWork = true), hibernation.forbid(), register))
  return {
    sharding: {
      ...sharding,
      registerSingleton: (name, run, options) => noted(sharding.registerSingleton(name, run, options)),
      registerEntity: (entity, handlers, options) => noted(sharding.registerEntity(entity, handlers, options))
    },
    storage,
    shardOf: (name, id) => sharding.getShardId(EntityId.make(`effect-polling:${name.text}:${id}`), "default").id
  } satisfies Membership
})
