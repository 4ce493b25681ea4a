// Builds the layers of `ClusterPolling`. There are two set-ups: `layerSql` (in `sql/`), and a `Sharding` and
// `KeyValueStore` that the user provides (in `keyValue/`).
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
import { type KeyEntry, followLists, type ApplyList, type KeyList } from "./keys.ts"
import { openOnKeyValueStore, type KeyValueSetUp } from "./keyValue/host.ts"
import { readName, readShardGroup, readWaitingPolicy } from "./options.ts"
import { makeCheck, TaskSpec } from "./taskSpec.ts"
import { sqlHosts } from "./sql/layer.ts"

const LAYER_OPTIONS = ["concurrency", "shardGroup"]

/** What a new list of keys is applied to. */
export interface ListTarget {
  readonly keyList: KeyList
  readonly rows: Rows
  /** Dies on a bad option. */
  specFor(options: Options): Effect.Effect<TaskSpec>
}

/** Where a layer gets its keys from. */
export interface KeySource {
  /** One task, keys that share the layer's options, or rows that each give their own. */
  readonly kind: "single" | "keyed" | "rows"
  /** One list, or a Stream of them. */
  readonly lists: unknown
  /** Makes the function that starts and stops tasks to match a list. */
  makeApplyList(parts: ListTarget): ApplyList
}

export const fixedKeys = (kind: KeySource["kind"], entries: ReadonlyArray<KeyEntry>): KeySource => ({
  kind,
  lists: undefined,
  makeApplyList:
    ({ keyList }) =>
    () =>
      Effect.as(keyList.add(entries), entries.length)
})

export const buildLayer = Effect.fnUntraced(function* (name: string, keys: KeySource, options: Options) {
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
  const setUp: KeyValueSetUp = { sharding, store: yield* KeyValueStore, shardGroup, config }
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
    spec: byRow ? undefined : new TaskSpec(options, policy, context, true),
    rows: byRow ? rows : undefined,
    historyIsStored: onSql !== undefined,
    context,
    scope,
    clock: env?.time.clock
  })
  const specFor = (own: Options): Effect.Effect<TaskSpec> =>
    Effect.map(
      check(own),
      () => new TaskSpec(own, own.shutdown === undefined ? policy : policyOf(own.shutdown), context, false)
    )
  yield* reserveName(sharding, name)

  // The keys' Stream is interrupted first and awaited last, so that one which is slow to end holds up no stop.
  const streamScope = yield* Scope.fork(scope)
  const keyList = yield* onSql?.open(job) ?? openOnKeyValueStore(job, job.spec ?? refuseRows(), setUp)
  const applyList = keys.makeApplyList({ keyList, rows, specFor })
  const apply: ApplyList = (list) => Effect.tap(applyList(list), job.markKeysKnown(keyList))
  if (!Stream.isStream(keys.lists)) {
    job.keyListHealth.size = yield* Effect.annotateLogs(apply(keys.lists), NAME, name)
    return
  }
  const following = yield* Effect.forkIn(
    Effect.setContext(
      Effect.andThen(followLists(keys.lists, apply, job.keyListHealth), job.markKeysKnown(keyList)),
      job.context
    ),
    streamScope,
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

/** Dies if another open layer on this `Sharding` has the name. */
const reserveName = (sharding: Sharding["Service"], name: string): Effect.Effect<void, never, Scope.Scope> => {
  const names = namesOn.get(sharding) ?? new Set()
  namesOn.set(sharding, names)
  return Effect.acquireRelease(
    Effect.suspend(() =>
      names.has(name) ? Effect.die(new DuplicateTask({ task: name })) : Effect.sync(() => void names.add(name))
    ),
    () => Effect.sync(() => names.delete(name))
  )
}
