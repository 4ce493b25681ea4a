// Finds settings of Sharding under which tasks would silently run twice, or never. Each is an error log that names the
// setting, and a problem in the registry.
import * as EntityId from "effect/cluster/EntityId"
import * as ShardId from "effect/cluster/ShardId"
import type { Sharding } from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import type { KeyValueStore } from "effect/persistence/KeyValueStore"
import * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import type { Job } from "../job.ts"
import { readShardGroup } from "../options.ts"
import { storageKey } from "../record.ts"

/** Enough for each replica of a small cluster to own one. */
const PROBES = 16

const report = (job: Job, problem: string, ...cause: Array<Cause.Cause<unknown>>): Effect.Effect<void> => {
  job.problem = problem
  return Effect.setContext(Effect.logError(problem, ...cause), job.context)
}

/**
 * For a layer that cannot see `ShardingConfig`. A singleton sees it if Sharding's own fiber starts it, which it does when
 * it takes a shard, and for a singleton that is registered again while it is still stopping.
 */
export const checkShardGroup = Effect.fnUntraced(function* (job: Job, sharding: Sharding["Service"], group: string) {
  let checked = false
  const check = Effect.flatMap(Effect.serviceOption(ShardingConfig.ShardingConfig), (config) => {
    if (checked || Option.isNone(config)) return Effect.void
    checked = true
    return Effect.catchDefect(
      Effect.sync(() => void readShardGroup(group, config.value)),
      (defect) => report(job, "Polling will never run, because no runner can have its shardGroup.", Cause.die(defect))
    )
  })
  const scope = yield* Effect.scope
  for (let probe = 0; probe < PROBES; probe++) {
    const name = `effect-polling-probe:${probe}:${job.name}`
    const [stopping, registered] = [Latch.makeUnsafe(), Latch.makeUnsafe()]
    const first = yield* Scope.make()
    const lingering = Effect.ensuring(Effect.never, Effect.andThen(stopping.open, registered.await))
    yield* Scope.provide(sharding.registerSingleton(name, lingering), first)
    yield* Effect.forkDetach(Effect.ensuring(Scope.close(first, Exit.void), stopping.open))
    yield* stopping.await
    yield* Effect.ensuring(Scope.provide(sharding.registerSingleton(name, check), scope), registered.open)
  }
}, Effect.uninterruptible)

/**
 * The entry in which a replica publishes its setting. `stamp` is new at each write, so an entry that changes comes from
 * a replica that is alive.
 */
const ShardCount = Schema.fromJsonString(
  Schema.Struct({ version: Schema.Literal(1), shardsPerGroup: Schema.Int, stamp: Schema.String })
)

/** Sharding does not say, but its shards are numbered from 1, and ids fall into all of them. */
const countShards = (sharding: Sharding["Service"], group: string): number => {
  let count = 1
  for (let probe = 0; probe < 40 * count + 1000; probe++) {
    const id = EntityId.make((Math.imul(probe, 0x9e3779b1) >>> 0).toString(36))
    count = Math.max(count, sharding.getShardId(id, group).id)
  }
  return count
}

/** The time between looks at this replica's shards. Counts are compared at once after a change, and then ever less often. */
const LOOK_EVERY = 1000
const MOST_LOOKS_APART = 64

/**
 * Replicas that share the cluster compare `shardsPerGroup` through one entry of the store. One that has the default
 * only answers, so a cluster that leaves the setting alone writes nothing.
 */
export const compareShardCounts = Effect.fnUntraced(function* (
  job: Job,
  sharding: Sharding["Service"],
  group: string,
  store: KeyValueStore
) {
  yield* Effect.sleep(LOOK_EVERY)
  const own = countShards(sharding, group)
  const shards = Array.from({ length: own }, (_, index) => ShardId.make(group, index + 1))
  const key = `effect-polling-shards:${yield* storageKey(job.name, undefined)}`
  let last: string | undefined | null = null
  let quiet = 0

  const compare = Effect.gen(function* () {
    const text = yield* store.get(key)
    const other =
      last === null || text === last ? undefined : Option.getOrUndefined(Schema.decodeUnknownOption(ShardCount)(text))
    last = text
    const differs = other !== undefined && other.shardsPerGroup !== own
    quiet = differs ? 0 : quiet + 1
    if (differs && job.problem === undefined) {
      const fix = "Give every replica the same, with a full stop: until then tasks run twice or never."
      yield* report(job, `shardsPerGroup is ${own} here and ${other.shardsPerGroup} on another replica. ${fix}`)
    }
    if (!differs && own === ShardingConfig.defaults.shardsPerGroup) return
    last = Schema.encodeSync(ShardCount)({ version: 1, shardsPerGroup: own, stamp: crypto.randomUUID() })
    yield* store.set(key, last)
  }).pipe(Effect.timeout(5000), Effect.ignoreCause, Effect.withTracerEnabled(false))

  for (let [held, looks] = [0, 0]; ; looks++) {
    const now = shards.reduce((count, shard) => count + Number(sharding.hasShardId(shard)), 0)
    if (now !== held) [held, looks] = [now, 0]
    const due = looks < MOST_LOOKS_APART ? (looks & (looks - 1)) === 0 : looks % MOST_LOOKS_APART === 0
    if (due && held > 0 && held < own) yield* compare
    if ((held === own || quiet > 8) && job.problem?.startsWith("shardsPerGroup")) job.problem = undefined
    yield* Effect.sleep(LOOK_EVERY)
  }
})
