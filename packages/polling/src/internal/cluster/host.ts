// Puts a layer's tasks on the cluster.
//
// There is one singleton for each shard that has tasks, not one for each task. Sharding goes through all its
// singletons whenever one has stopped, which is quadratic in their number. It is the shard's lock that keeps replicas
// apart, and a task's shard follows from its own key, so replicas with different lists of keys still agree.
import * as EntityId from "effect/cluster/EntityId"
import { Sharding } from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { KeyValueStore } from "effect/persistence/KeyValueStore"
import * as Scope from "effect/Scope"
import { DuplicateTask } from "../../PollingError.ts"
import { annotateLogs, inherit } from "../runtime/context.ts"
import { Group } from "../group/group.ts"
import { telemetryFor } from "../telemetry/telemetry.ts"
import { NAME } from "../telemetry/metrics.ts"
import { describe } from "../time/schedules.ts"
import { readInitialDelay } from "../task/nextRun.ts"
import type { Policy } from "../options/policy.ts"
import { requireEffect } from "../options/require.ts"
import { ownerOf, type ScopeOwner } from "../task/scope.ts"
import { type Options as TaskOptions, start, startScoped } from "../task/start.ts"
import type { Task } from "../task/state.ts"
import { readConcurrency } from "../group/concurrency.ts"
import { readWakeOn } from "../task/wakeOnStream.ts"
import { type Key, readName, readShardGroup, readWaitingPolicy } from "./options.ts"
import { storageKey } from "./record.ts"
import { type UserTiming, StoredSchedule } from "./storedSchedule.ts"
import { TaskRecord, type Ownership } from "./taskRecord.ts"
import { fixedInterval } from "./fixedInterval.ts"
import { Store } from "./store.ts"
import { holdShard, type Started } from "./ownership.ts"

export interface Options extends TaskOptions {
  readonly shardGroup?: string | undefined
  readonly concurrency?: number | "unbounded" | undefined
}

/** The one task of `layer` has no key. */
export interface Entry {
  readonly key: Key | undefined
  readonly effect: Task["effect"]
}

interface Member extends Entry {
  readonly taskRecord: TaskRecord
}

export const host = Effect.fnUntraced(function* (name: string, entries: ReadonlyArray<Entry>, options: Options) {
  const sharding = yield* Sharding
  const scope = yield* Effect.scope
  const store = new Store(yield* KeyValueStore)
  const services = yield* Effect.context<never>()
  const context = annotateLogs(yield* Effect.withFiber((fiber) => Effect.succeed(inherit(fiber))), { [NAME]: name })

  let config = Option.getOrUndefined(yield* Effect.serviceOption(ShardingConfig.ShardingConfig))
  const policy = readWaitingPolicy(options.shutdown, () => config ?? ShardingConfig.defaults)
  const shardGroup = readShardGroup(options.shardGroup, config)
  const limit = readConcurrency(options.concurrency)
  yield* check(entries, options)
  yield* claim(sharding, readName(name))

  const schedule = describe("schedule", options.schedule)
  const initialDelay = readInitialDelay(options.initialDelay)
  const user: UserTiming = { schedule, initialDelay, fixedInterval: fixedInterval(schedule, context) }

  // The scope closes from the bottom up: every task stops, under one deadline, and then all shards store and let go.
  const singletons = yield* Scope.fork(scope, "parallel")
  let closer: Fiber.Fiber<unknown, unknown> | undefined
  yield* Effect.addFinalizer(() => Effect.map(Effect.fiber, (fiber) => (closer = fiber)))
  const owner = ownerOf(scope)
  const group = new Group({ scope: owner, policy, telemetry: telemetryFor(name), limit, context })
  yield* Effect.uninterruptible(Effect.suspend(() => owner.attach(group)))
  const startAlone = alone(name, owner, policy)

  const startMember = ({ effect, key, taskRecord }: Member, ownership: Ownership): Effect.Effect<Started> => {
    const stored = new StoredSchedule(user, taskRecord, ownership)
    const timed = { ...options, schedule: stored.schedule(), initialDelay: stored.initialDelay() }
    const started = key === undefined ? startAlone(effect, timed) : group.add(key, effect, timed)
    return Effect.map(started, (task) => {
      task.fiber.addObserver(() => stored.taskEnded(task))
      return { task, loaded: stored.loaded }
    })
  }

  const shards = new Map<number, { readonly singleton: string; readonly members: Array<Member> }>()
  for (const entry of entries) {
    const id = yield* storageKey(entry.key === undefined ? [name] : [name, entry.key])
    const shard = sharding.getShardId(EntityId.make(id), shardGroup).id
    // A singleton is on the shard that its name hashes to, so the key of any member will do as its name.
    if (!shards.has(shard)) shards.set(shard, { singleton: id, members: [] })
    shards.get(shard)?.members.push({ ...entry, taskRecord: new TaskRecord(store, id) })
  }

  for (const { members, singleton } of shards.values()) {
    const run = Effect.flatMap(Effect.serviceOption(ShardingConfig.ShardingConfig), (own) => {
      // The platforms' cluster layers keep their configuration to themselves, but a singleton inherits it.
      config ??= Option.getOrUndefined(own)
      return holdShard(members, startMember, () => closer)
    })
    const annotated = Effect.provideContext(Effect.annotateLogs(run, NAME, name), services)
    yield* Scope.provide(sharding.registerSingleton(singleton, annotated, { shardGroup }), singletons)
  }
})

/**
 * Starts the task of `layer`. A run may outlive its deadline, and the shard may come back before it has ended, so each
 * task waits for those before it. A group does the same for its keys.
 */
const alone = (name: string, owner: ScopeOwner, policy: Policy) => {
  const unfinished = new Set<Task["fiber"]>()
  const attach = (task: Task): Effect.Effect<void> => {
    unfinished.add(task.fiber)
    task.fiber.addObserver(() => unfinished.delete(task.fiber))
    return owner.attach(task)
  }
  return (
    effect: Task["effect"],
    options: Options & { readonly initialDelay: Task["effect"] }
  ): Effect.Effect<Task> => {
    const initialDelay = Effect.andThen(Fiber.awaitAll([...unfinished]), options.initialDelay)
    return start(effect, { ...options, name, initialDelay }, { owner, policy, attach, readWakeOn })
  }
}

/** Only the owner starts a task, perhaps days later. Starting one in a closed scope checks it now, and runs nothing. */
const check = Effect.fnUntraced(function* (entries: ReadonlyArray<Entry>, options: Options) {
  for (const { effect } of entries) requireEffect("task", effect)
  const closed = yield* Scope.make()
  yield* Scope.close(closed, Exit.void)
  yield* Scope.provide(startScoped(Effect.void, { ...options, name: undefined }, { readWakeOn }), closed)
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
