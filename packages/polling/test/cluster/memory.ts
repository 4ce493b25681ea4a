// Several runners in one process, on the real Sharding and the TestClock.
import { Effect, Exit, Fiber, Layer, Option, Scope } from "effect"
import {
  ClusterError,
  MessageStorage,
  RunnerAddress,
  RunnerHealth,
  Runners,
  RunnerStorage,
  Sharding,
  ShardingConfig
} from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { TestClock } from "effect/testing"

export type App = Layer.Layer<never, never, Sharding.Sharding | KeyValueStore.KeyValueStore>

export const makeCluster = Effect.fnUntraced(function* (
  config: Partial<ShardingConfig.ShardingConfig["Service"]> = {}
) {
  const testScope = yield* Effect.scope
  const records = new Map<string, string>()
  const health = { store: "up" as "up" | "down" | "hung", locks: "up" as "up" | "down", latency: 0 }
  const load = { now: 0, most: 0, reads: 0, writes: 0 }

  const query = <A>(method: string, answer: () => A) =>
    Effect.gen(function* () {
      load.most = Math.max(load.most, ++load.now)
      if (health.latency > 0) yield* Effect.sleep(health.latency)
      if (health.store === "hung") return yield* Effect.never
      if (health.store === "down") return yield* new KeyValueStore.KeyValueStoreError({ method, message: "away" })
      return answer()
    }).pipe(Effect.ensuring(Effect.sync(() => load.now--)))
  const unused = Effect.die("not used")
  const store = KeyValueStore.makeStringOnly({
    get: (key) => query("get", () => (load.reads++, records.get(key))),
    set: (key, value) => query("set", () => void (load.writes++, records.set(key, value))),
    remove: () => unused,
    clear: unused,
    size: unused,
    keys: unused
  })

  // Effect's memory storage grants every lock to whoever asks, which does for one runner only.
  const locks = new Map<string, number>()
  const locking = <A>(answer: () => A) =>
    Effect.suspend(() =>
      health.locks === "up" ? Effect.sync(answer) : Effect.fail(new ClusterError.PersistenceError({ cause: "away" }))
    )
  const storage = RunnerStorage.RunnerStorage.of({
    ...(yield* RunnerStorage.makeMemory),
    acquire: ({ port }, shards) =>
      locking(() => [...shards].filter((id) => (locks.get(`${id}`) ?? port) === port && locks.set(`${id}`, port))),
    refresh: ({ port }, shards) => locking(() => [...shards].filter((id) => locks.get(`${id}`) === port)),
    release: ({ port }, id) => locking(() => void (locks.get(`${id}`) === port && locks.delete(`${id}`))),
    releaseAll: ({ port }) => locking(() => locks.forEach((owner, id) => owner === port && locks.delete(id)))
  })

  let ports = 0
  /** Like the platforms' layers, it does not expose its ShardingConfig. Nothing listens on the address. */
  const runner = (overrides: typeof config) =>
    Sharding.layer.pipe(
      Layer.provide(Runners.layerNoop),
      Layer.provide([
        MessageStorage.layerNoop,
        RunnerHealth.layerNoop,
        Layer.succeed(RunnerStorage.RunnerStorage)(storage)
      ]),
      Layer.provide(
        ShardingConfig.layer({
          runnerAddress: Option.some(RunnerAddress.make("127.0.0.1", ++ports)),
          shardsPerGroup: 30,
          ...config,
          ...overrides
        })
      ),
      Layer.merge(Layer.succeed(KeyValueStore.KeyValueStore)(store)),
      Layer.fresh
    )

  /** Starts a replica. `leave` shuts it down, and gives a fiber, since that may take time. */
  const join = Effect.fnUntraced(function* (app: App, overrides: typeof config = {}) {
    const scope = yield* Scope.make()
    const leave = Effect.forkDetach(Effect.exit(Scope.close(scope, Exit.void)), { startImmediately: true })
    yield* Scope.addFinalizer(testScope, Effect.flatMap(leave, finish))
    yield* Layer.buildWithScope(Layer.provide(app, runner(overrides)), scope)
    yield* TestClock.adjust(0)
    return { leave }
  })

  return { join, records, health, load, locks }
})

/** Moves the clock on, in small steps, until the fiber has ended. */
export const finish = Effect.fnUntraced(function* <A, E>(fiber: Fiber.Fiber<A, E>) {
  for (let turns = 0; fiber.pollUnsafe() === undefined; turns++) {
    if (turns > 1000) return yield* Effect.die("the replica did not stop")
    yield* TestClock.adjust(turns < 20 ? 0 : 100)
  }
  return yield* Fiber.join(fiber)
})
