// Operations on one replica. SQLite in memory works in this process, so the database's CPU counts too.
import { Effect, Latch, Layer, Queue, Stream } from "effect"
import { PollingRegistry } from "effect-polling"
import { listKeys, viewKeys } from "./groups.ts"
import { each, HOURLY, type Job, keysOf, makeCounter, operation, range } from "./operation.ts"

/** Starts a keyed layer that is named "job". Gives what sets its keys, and what provides its services to a job. */
const startReplica = Effect.fnUntraced(function* (task: Job) {
  // Only these operations pay for loading them.
  const ClusterPolling = yield* Effect.promise(() => import("effect-polling/ClusterPolling"))
  const { SqliteClient } = yield* Effect.promise(() => import("@effect/sql-sqlite-node"))
  const lists = yield* Queue.unbounded<ReadonlyArray<string>>()
  const services = yield* ClusterPolling.layerKeyed("job", Stream.fromQueue(lists), () => task, HOURLY).pipe(
    Layer.provideMerge(ClusterPolling.layerSql({ service: "bench", refreshAssignmentsInterval: 250 })),
    Layer.provide(SqliteClient.layer({ filename: ":memory:" })),
    Layer.build
  )
  const statuses = Effect.provide(Stream.runDrain(ClusterPolling.list({ name: "job" })), services)
  return { setKeys: (keys: ReadonlyArray<string>): Job => Queue.offer(lists, keys), statuses }
})

/** The database hears of a change a little later, and that is no part of the job. */
const stored = Effect.fnUntraced(function* (isStored: (details: PollingRegistry.Details) => boolean) {
  do yield* Effect.sleep(20)
  while (!isStored(yield* PollingRegistry.inspect("job")))
})

/** A replica whose `n` keys have each run once. */
const replicaWith = Effect.fnUntraced(function* (n: number, work: Job = Effect.void) {
  const counter = makeCounter()
  const replica = yield* startReplica(Effect.andThen(work, counter.run))
  yield* Effect.all([replica.setKeys(keysOf(n)), counter.reaches(n)])
  yield* stored(({ runs }) => runs === n)
  return { ...replica, counter }
})

/** A replica with one key, which has had `n` others. */
const replicaAfter = Effect.fnUntraced(function* (n: number) {
  const replica = yield* replicaWith(n)
  yield* Effect.all([replica.setKeys(["last"]), replica.counter.reaches(n + 1)])
  yield* stored(({ size }) => size === 1)
  return replica
})

export const cluster = {
  "keys in a cluster": {
    "start and run": operation(300, function* (n) {
      const { counter, setKeys } = yield* replicaWith(1)
      return Effect.all([setKeys(keysOf(1 + n)), counter.reaches(1 + n)])
    }),

    "run all now": operation(300, function* (n) {
      const { counter } = yield* replicaWith(n)
      return Effect.all([PollingRegistry.runNow("job"), counter.reaches(2 * n)])
    }),

    "inspect and steer one in 20": operation(400, function* (n) {
      const { counter } = yield* replicaWith(n)
      const steer = (key: string): Job =>
        Effect.all([PollingRegistry.inspect("job", key), PollingRegistry.runNow("job", key)])
      return Effect.all([each(keysOf(n / 20), steer), counter.reaches(n + n / 20)])
    }),

    "list and the page": operation(1000, function* (n) {
      const { statuses } = yield* replicaWith(n)
      return Effect.all([statuses, listKeys(n), yield* viewKeys])
    })
  },

  "reruns in a cluster": {
    // They pile up behind a run, as they would behind slow reruns.
    "ask for and run": operation(100, function* (n) {
      const gate = Latch.makeUnsafe(true)
      const { counter } = yield* replicaWith(1, gate.await)
      const ask = each(range(n), (time) => PollingRegistry.runFor("job", time))
      return Effect.all([gate.close, ask, gate.open, counter.reaches(1 + n)])
    })
  },

  "gone keys": {
    "a new key for every 200": operation(1000, function* (n) {
      const { counter, setKeys } = yield* replicaAfter(n)
      // Until then a free row is left to the owner of its shard, and no replica looks at it.
      yield* Effect.sleep(2500)
      return each(range(n / 200), (index) => Effect.all([setKeys([`new-${index}`]), counter.reaches(n + index + 2)]))
    }),

    "run all now, and the page": operation(1000, function* (n) {
      const { counter } = yield* replicaAfter(n)
      return Effect.all([PollingRegistry.runNow("job"), counter.reaches(n + 2), yield* viewKeys])
    }),

    "forget one in 20": operation(400, function* (n) {
      yield* replicaAfter(n)
      return each(keysOf(n / 20), (key) => PollingRegistry.forget("job", key))
    })
  }
}
