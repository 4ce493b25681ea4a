// Builds a polling layer on whichever set-up it is given: `layerSql`, or the user's own `Sharding` and store.
import { Sharding } from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { KeyValueStore } from "effect/persistence/KeyValueStore"
import * as Scope from "effect/Scope"
import { DuplicateTask, InvalidOption } from "../../PollingError.ts"
import { inherit } from "../runtime/inheritance.ts"
import { requireSchedule } from "../task/start.ts"
import { checkOptions, Job, type Options } from "./job.ts"
import { type Entry, follow, type KeyStream } from "./keys.ts"
import { openOnKeyValueStore, type SetUp } from "./keyValue/host.ts"
import { readName, readShardGroup, readWaitingPolicy } from "./options.ts"
import { sqlHosts } from "./sql/layer.ts"

export const host = Effect.fnUntraced(function* (
  name: string,
  keyed: boolean,
  keys: ReadonlyArray<Entry> | KeyStream,
  options: Options
) {
  requireSchedule(options)
  const sharding = yield* Sharding
  const onSql = sqlHosts.get(sharding)
  if (onSql !== undefined && (options.shardGroup ?? "default") !== "default") {
    const expected = "no shardGroup under layerSql: a task runs on the replicas that have its layer"
    throw new InvalidOption({ option: "shardGroup", value: options.shardGroup, expected })
  }
  const config = Option.getOrUndefined(yield* Effect.serviceOption(ShardingConfig.ShardingConfig))
  const shardGroup = readShardGroup(options.shardGroup, onSql === undefined ? config : undefined)
  const setUp: SetUp = { sharding, values: yield* KeyValueStore, shardGroup, config }
  const link = onSql?.link
  const policy = readWaitingPolicy(options.shutdown, () => link?.timings ?? setUp.config ?? ShardingConfig.defaults)
  yield* checkOptions(options)
  const context = yield* Effect.withFiber((fiber) => Effect.succeed(inherit(fiber)))
  const scope = yield* Effect.scope
  const job = new Job({ name: readName(name), keyed, options, policy, context, scope, clock: link?.time.clock })
  yield* claim(sharding, name)

  // The keys' Stream is interrupted first and awaited last, so that one which is slow to end holds up no stop.
  const last = yield* Scope.fork(scope)
  const keyList = yield* onSql === undefined ? openOnKeyValueStore(job, setUp) : onSql.open(job)
  if (!("lists" in keys)) return yield* keyList.add(keys)
  const following = yield* Effect.forkIn(Effect.setContext(follow(keys, keyList), job.context), last, {
    startImmediately: true
  })
  yield* Effect.addFinalizer(() => Effect.sync(() => following.interruptUnsafe()))
})

const namesOn = new WeakMap<Sharding["Service"], Set<string>>()

const claim = (sharding: Sharding["Service"], name: string): Effect.Effect<void, never, Scope.Scope> => {
  const names = namesOn.get(sharding) ?? new Set()
  namesOn.set(sharding, names)
  return Effect.acquireRelease(
    Effect.suspend(() =>
      names.has(name) ? Effect.die(new DuplicateTask({ task: name })) : Effect.sync(() => void names.add(name))
    ),
    () => Effect.sync(() => names.delete(name))
  )
}
