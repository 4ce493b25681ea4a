// Effect's Sharding on the service's tables, with no socket. It is a runner only while it has a polling layer.
import { PersistenceError } from "effect/cluster/ClusterError"
import * as MachineId from "effect/cluster/MachineId"
import * as MessageStorage from "effect/cluster/MessageStorage"
import * as Runner from "effect/cluster/Runner"
import * as RunnerAddress from "effect/cluster/RunnerAddress"
import * as RunnerHealth from "effect/cluster/RunnerHealth"
import * as Runners from "effect/cluster/Runners"
import { RunnerStorage } from "effect/cluster/RunnerStorage"
import * as Sharding from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as SqlRunnerStorage from "effect/cluster/SqlRunnerStorage"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Option from "effect/Option"
import { SqlClient } from "effect/sql/SqlClient"
import { withNumbers } from "../tables/database.ts"
import type { Link } from "../replica/link.ts"

/** A prime, because Sharding's hash has poor low bits. Rows, not shards, keep replicas apart, so it is free to change. */
const SHARDS = 127

/** Inside the five seconds that Sharding gives a look at the runners. */
const ABSENT_FOR = 4000

export interface Membership {
  readonly sharding: Sharding.Sharding["Service"]
  /** For a singleton that nothing has to wait for. */
  readonly registerSingleton: Sharding.Sharding["Service"]["registerSingleton"]
  join(): void
  /** The others take this replica's shards at their next look at the runners, whatever it is still doing. Gives the wait. */
  leave(): Effect.Effect<void>
}

/** Stands among the runners while this one is absent, and is in no shard group. Sharding warns of an empty list. */
const nobody = Runner.make({ address: RunnerAddress.make("nobody", 0), groups: [], weight: 1 })

/** What Sharding says again and again while the database is away, which the replica has already said once. */
const ECHO = /^(Shard lock storage|Forced shard release is|No healthy runners|Could not acquire\/release shards)/

const withoutEchoes = (loggers: ReadonlySet<Logger.Logger<unknown, unknown>>): typeof loggers =>
  new Set(
    Array.from(loggers, (logger) =>
      Logger.make((line) => {
        const [text] = [line.message].flat()
        if (typeof text !== "string" || !ECHO.test(text)) logger.log(line)
      })
    )
  )

/** `heartbeat` runs before each of Sharding's own. */
export const makeMembership = Effect.fnUntraced(function* (link: Link, heartbeat: Effect.Effect<unknown>) {
  const address = RunnerAddress.make(crypto.randomUUID(), 0)
  const config = ShardingConfig.layer({
    ...link.timings,
    runnerAddress: Option.some(address),
    shardsPerGroup: SHARDS,
    // Locks in a table belong to no session, so they pass through a pooler and outlast a restart of the database.
    shardLockDisableAdvisory: true,
    // This is also when Sharding asks again for locks that it failed to take.
    entityMessagePollInterval: Math.min(1000, link.timings.shardLockRefreshInterval)
  })
  // The replica's connection is a single session, as PGlite is. Under that driver's name the storage reserves no other.
  const { sql } = link.db
  const client = Object.assign(sql.bind(undefined), sql, { driver: "pglite", withoutTransforms: () => client })
  const stored = yield* SqlRunnerStorage.layerStorage({ prefix: link.db.prefix }).pipe(
    Layer.provide([config, Layer.succeed(SqlClient)(client)]),
    Layer.build,
    Effect.map(Context.get(RunnerStorage))
  )
  const send = <A>(statements: Effect.Effect<A, PersistenceError>): Effect.Effect<A, PersistenceError> =>
    Effect.catchTag(
      link.outage.watch("keep this replica's shards", link.onConnection(withNumbers(statements))),
      "SqlError",
      (cause) => new PersistenceError({ cause })
    )

  const present = Latch.makeUnsafe()
  let registered: Runner.Runner | undefined
  let everRegistered = false
  /** The program has singletons or entities of its own here, whose shards Sharding must let go one by one. */
  let hasOwnWork = false
  /** Every lock has gone in one statement. */
  let releasedAll = false
  const ifPresent = <A>(absent: A, effect: Effect.Effect<A, PersistenceError>): Effect.Effect<A, PersistenceError> =>
    Effect.suspend(() => (present.isOpen() ? effect : Effect.succeed(absent)))
  // A row or a lock that is left behind expires, and Sharding would try again, and warn, for each shard.
  const tidy = (statements: Effect.Effect<void, PersistenceError>): Effect.Effect<void> =>
    Effect.suspend(() => (everRegistered ? link.outage.tidyUp(send(statements)) : Effect.void))

  const storage = RunnerStorage.of({
    register: (runner, healthy) =>
      ifPresent(
        MachineId.make(0),
        Effect.suspend(() => ((registered = runner), (everRegistered = true), send(stored.register(runner, healthy))))
      ),
    getRunners: Effect.suspend(() => {
      if (present.isOpen()) return send(stored.getRunners)
      // A runner that finds itself unhealthy lets its shards go. One that does not find itself registers again at once.
      const runner = registered
      registered = undefined
      if (runner === undefined) return Effect.as(Effect.timeoutOption(present.await, ABSENT_FOR), [])
      return Effect.succeed<Array<readonly [Runner.Runner, boolean]>>([
        [runner, false],
        [nobody, true]
      ])
    }),
    unregister: (address) => tidy(stored.unregister(address)),
    setRunnerHealth: (address, healthy) => ifPresent(undefined, send(stored.setRunnerHealth(address, healthy))),
    acquire: (address, shards) =>
      ifPresent(
        [],
        Effect.suspend(() => ((releasedAll = false), send(stored.acquire(address, shards))))
      ),
    refresh: (address, shards) =>
      Effect.suspend(() => {
        const held = Array.from(shards)
        if (!present.isOpen() && (held.length === 0 || releasedAll)) return Effect.succeed([])
        return Effect.andThen(heartbeat, send(stored.refresh(address, held)))
      }),
    release: (address, shard) =>
      Effect.suspend(() => (releasedAll ? Effect.void : tidy(stored.release(address, shard)))),
    releaseAll: (address) => tidy(stored.releaseAll(address))
  })

  const services = yield* Sharding.layer.pipe(
    Layer.provide(Runners.layerNoop),
    Layer.provide([MessageStorage.layerNoop, RunnerHealth.layerNoop, Layer.succeed(RunnerStorage)(storage)]),
    Layer.provide([config, Layer.succeed(Logger.CurrentLoggers)(withoutEchoes(yield* Logger.CurrentLoggers))]),
    // The program may have a Sharding of its own, or another service's.
    Layer.fresh,
    Layer.build
  )
  const sharding = Context.get(services, Sharding.Sharding)
  const noted = <A, E, R>(register: Effect.Effect<A, E, R>) => Effect.suspend(() => ((hasOwnWork = true), register))
  return {
    sharding: {
      ...sharding,
      registerSingleton: (name, run, options) => noted(sharding.registerSingleton(name, run, options)),
      registerEntity: (entity, handlers, options) => noted(sharding.registerEntity(entity, handlers, options))
    },
    registerSingleton: sharding.registerSingleton,
    join: () => void present.openUnsafe(),
    leave: () => {
      present.closeUnsafe()
      releasedAll = !hasOwnWork
      // The locks go first, or a replica that looks in between would find them held, and ask again only a second later.
      const locks = releasedAll ? stored.releaseAll(address) : Effect.void
      return Fiber.join(link.fork(tidy(Effect.andThen(locks, stored.unregister(address)))))
    }
  } satisfies Membership
})
