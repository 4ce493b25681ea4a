// Builds a polling layer on whichever set-up it is given: `layerSql`, or the user's own `Sharding` and store.
import { Sharding } from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { KeyValueStore } from "effect/persistence/KeyValueStore"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { DuplicateTask, InvalidOption } from "../../PollingError.ts"
import { Rows } from "../group/rows.ts"
import { requireOptions } from "../options/require.ts"
import { unknownOptions } from "../options/unknown.ts"
import { annotateLogs } from "../runtime/context.ts"
import { despiteFakeTimers } from "../runtime/fakeImmediate.ts"
import { inherit } from "../runtime/inheritance.ts"
import { requireSchedule } from "../task/start.ts"
import { NAME } from "../telemetry/metrics.ts"
import { Job, type Options } from "./job.ts"
import { type Entry, follow, type Follower, type KeyList } from "./keys.ts"
import { openOnKeyValueStore, type SetUp } from "./keyValue/host.ts"
import { readName, readShardGroup, readWaitingPolicy } from "./options.ts"
import { makeCheck, Plan } from "./plan.ts"
import { sqlHosts } from "./sql/layer.ts"

const LAYER_OPTIONS = ["concurrency", "shardGroup"]

/** What a layer has for following its keys. */
export interface Parts {
  readonly keyList: KeyList
  readonly rows: Rows
  /** Dies on a bad option. */
  planFor(options: Options): Effect.Effect<Plan>
}

export interface Keys {
  /** One task, keys that share the layer's options, or rows that each give their own. */
  readonly kind: "single" | "keyed" | "rows"
  /** One list, or a Stream of them. */
  readonly lists: unknown
  /** Gives the function that makes the layer follow a list. */
  follower(parts: Parts): Follower
}

export const fixedKeys = (kind: Keys["kind"], entries: ReadonlyArray<Entry>): Keys => ({
  kind,
  lists: undefined,
  follower:
    ({ keyList }) =>
    () =>
      Effect.as(keyList.add(entries), entries.length)
})

export const host = Effect.fnUntraced(function* (name: string, keys: Keys, options: Options) {
  const byRow = keys.kind === "rows"
  if (byRow) requireOptions("options", options, "{ concurrency: 16 }")
  else requireSchedule(options)
  const sharding = yield* Sharding
  const onSql = sqlHosts.get(sharding)
  if (onSql !== undefined && (options.shardGroup ?? "default") !== "default") {
    const expected = "no shardGroup under layerSql: a task runs on the replicas that have its layer"
    throw new InvalidOption({ option: "shardGroup", value: options.shardGroup, expected })
  }
  const config = Option.getOrUndefined(yield* Effect.serviceOption(ShardingConfig.ShardingConfig))
  const shardGroup = readShardGroup(options.shardGroup, onSql === undefined ? config : undefined)
  const setUp: SetUp = { sharding, values: yield* KeyValueStore, shardGroup, config }
  const env = onSql?.env
  const policyOf = (shutdown: Options["shutdown"]) =>
    readWaitingPolicy(shutdown, () => env?.timings ?? setUp.config ?? ShardingConfig.defaults)
  const policy = policyOf(options.shutdown)
  const check = yield* makeCheck(byRow ? ["task"] : LAYER_OPTIONS)
  const unknown = byRow ? unknownOptions("layerKeyedBy", options, ["shutdown"], LAYER_OPTIONS) : undefined
  if (!byRow) yield* check(options)
  else if (unknown !== undefined) yield* Effect.logWarning(unknown)

  const inherited = yield* Effect.withFiber((fiber) => Effect.succeed(inherit(fiber)))
  const context = annotateLogs(inherited, { [NAME]: readName(name) })
  const [scope, rows] = [yield* Effect.scope, new Rows()]
  const job = new Job({
    name,
    keyed: keys.kind !== "single",
    options: byRow ? { concurrency: options.concurrency } : options,
    plan: byRow ? undefined : new Plan(options, policy, context, true),
    rows: byRow ? rows : undefined,
    stored: onSql !== undefined,
    context,
    scope,
    clock: env?.time.clock
  })
  const planFor = (own: Options): Effect.Effect<Plan> =>
    Effect.map(
      check(own),
      () => new Plan(own, own.shutdown === undefined ? policy : policyOf(own.shutdown), context, false)
    )
  yield* claim(sharding, name)

  // The keys' Stream is interrupted first and awaited last, so that one which is slow to end holds up no stop.
  const last = yield* Scope.fork(scope)
  const keyList = yield* onSql?.open(job) ?? openOnKeyValueStore(job, job.plan ?? refuseRows(), setUp)
  const follower = keys.follower({ keyList, rows, planFor })
  const apply: Follower = (list) => Effect.tap(follower(list), job.markListed(keyList))
  if (!Stream.isStream(keys.lists)) {
    job.keyLists.size = yield* Effect.annotateLogs(apply(keys.lists), NAME, name)
    return
  }
  const following = yield* Effect.forkIn(
    Effect.setContext(Effect.andThen(follow(keys.lists, apply, job.keyLists), job.markListed(keyList)), job.context),
    last,
    {
      startImmediately: true
    }
  )
  yield* Effect.addFinalizer(() => Effect.sync(() => following.interruptUnsafe()))
}, despiteFakeTimers)

const refuseRows = (): never => {
  const expected = "ClusterPolling.layerSql: on your own Sharding, a record does not say which schedule made it"
  throw new InvalidOption({ option: "set-up of layerKeyedBy", value: "your own Sharding", expected })
}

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
