// Puts a layer's keys on a `Sharding` and a `KeyValueStore` of the user's.
//
// There is one singleton for each shard that has tasks, not one for each task. Sharding goes through all its
// singletons whenever one has stopped, which is quadratic in their number. It is the shard's lock that keeps replicas
// apart, and a task's shard follows from its own key, so replicas with different lists of keys still agree.
import * as EntityId from "effect/cluster/EntityId"
import type { Sharding } from "effect/cluster/Sharding"
import { ShardingConfig } from "effect/cluster/ShardingConfig"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { KeyValueStore } from "effect/persistence/KeyValueStore"
import * as Scope from "effect/Scope"
import type { Job } from "../job.ts"
import type { KeyList } from "../keys.ts"
import { type Config, type Key, keysMeant } from "../options.ts"
import type { TaskSpec } from "../taskSpec.ts"
import { storageKey } from "../record.ts"
import { awaitMembers } from "./idle.ts"
import { leaveEarly } from "./leaveEarly.ts"
import { checkShardGroup, compareShardCounts } from "./settings.ts"
import { Shard } from "./shard.ts"
import { Store } from "./store.ts"
import { TaskRecord } from "./taskRecord.ts"

export interface KeyValueSetUp {
  readonly sharding: Sharding["Service"]
  readonly store: KeyValueStore
  readonly shardGroup: string
  /** The platforms' cluster layers keep their configuration to themselves, but a singleton may inherit it. */
  config: Config | undefined
}

/** The scope closes from the bottom up: every task stops, under one deadline, and then all shards store and let go. */
export const openOnKeyValueStore = Effect.fnUntraced(function* (job: Job, spec: TaskSpec, setUp: KeyValueSetUp) {
  const { shardGroup, sharding } = setUp
  const store = new Store(setUp.store)
  const singletons = yield* Scope.fork(yield* Effect.scope, "parallel")
  yield* job.attach
  yield* leaveEarly(job, sharding)
  if (setUp.config === undefined && shardGroup !== "default") yield* checkShardGroup(job, sharding, shardGroup)
  yield* Effect.forkScoped(compareShardCounts(job, sharding, shardGroup, setUp.store))

  const shards = new Map<number, Shard>()
  const shardOf = (id: string): number => sharding.getShardId(EntityId.make(id), shardGroup).id
  const register = (singleton: string, shard: Shard): Effect.Effect<void> => {
    const run = Effect.flatMap(Effect.serviceOption(ShardingConfig), (own) => {
      setUp.config ??= Option.getOrUndefined(own)
      return Effect.setContext(shard.runWhileOwned, job.context)
    })
    return Effect.uninterruptible(Scope.provide(sharding.registerSingleton(singleton, run, { shardGroup }), singletons))
  }

  const keyList: KeyList = {
    add: Effect.fnUntraced(function* (entries) {
      const fresh = new Map<string, Shard>()
      for (const { effect, key } of entries) {
        const id = yield* storageKey(job.name, key)
        let shard = shards.get(shardOf(id))
        if (shard === undefined) {
          shards.set(shardOf(id), (shard = new Shard(job, spec, store)))
          // A singleton is on the shard that its name hashes to, so the key of any member will do as its name.
          fresh.set(id, shard)
        }
        const member = shard.members.get(key) ?? { key, record: new TaskRecord(store, id), effect, latest: undefined }
        member.effect = effect
        shard.add(member)
      }
      for (const [singleton, shard] of fresh) yield* register(singleton, shard)
    }),
    remove: Effect.fnUntraced(function* (keys) {
      const byShard = new Map<number, Array<Key>>()
      for (const key of keys) {
        const shard = shardOf(yield* storageKey(job.name, key))
        byShard
          .set(shard, byShard.get(shard) ?? [])
          .get(shard)
          ?.push(key)
      }
      for (const [shard, each] of byShard) shards.get(shard)?.remove(each)
    }),
    awaitIdle: Effect.fnUntraced(function* (key) {
      const all = Array.from(shards.values(), ({ members }) => members)
      const meant =
        key === undefined
          ? all.flatMap((members) => Array.from(members.values()))
          : keysMeant(key)
              .flatMap((each) => all.flatMap((members) => members.get(each) ?? []))
              .slice(0, 1)
      yield* awaitMembers(meant, spec)
      return key === undefined || meant.length > 0
    })
  }
  return keyList
})
