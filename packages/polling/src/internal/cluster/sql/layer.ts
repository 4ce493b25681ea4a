// Builds what `layerSql` provides.
import * as Clock from "effect/Clock"
import type { Sharding } from "effect/cluster/Sharding"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Latch from "effect/Latch"
import { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import { inherit } from "../../runtime/inheritance.ts"
import { addDirectory } from "../../telemetry/addresses.ts"
import { DatabaseClock } from "./connection/clock.ts"
import { embeddedConnections, serverConnections } from "./connection/connections.ts"
import { Outage } from "./connection/outage.ts"
import { Hibernation } from "./connection/hibernation.ts"
import { Control } from "./control.ts"
import { makeDirectory } from "./directory.ts"
import { makeFolding } from "./folding.ts"
import { SqlHost } from "./host.ts"
import { makeAwaitIdle } from "./idle.ts"
import { fillFromImport, importOnce } from "./imported.ts"
import { goneAfter, stalledAfter } from "./replica/decide.ts"
import type { Environment } from "./replica/environment.ts"
import { Replica } from "./replica/replica.ts"
import { claimOf } from "./replica/rowTask.ts"
import { type Options, readSettings } from "./settings.ts"
import { makeMembership, SHARDS } from "./sharding/membership.ts"
import { Database } from "./tables/database.ts"
import { causeOf, whatIsLost } from "./tables/migrations.ts"
import { sessionsOf } from "./tables/sessions.ts"
import { makeTables } from "./tables/statements.ts"
import type { SteeringTables, Tables } from "./tables/tables.ts"
import { tablePrefix } from "./text.ts"
import { makeValues } from "./values.ts"

/** The first sweep comes late enough for every replica that starts with this one to have claimed its rows. */
const SWEEP_AFTER = 600_000
const SWEEP_EVERY = 86_400_000

const PREPARE_EVERY = 60_000

const ONE_BEHIND_POOLER =
  "Stopping this replica's polling runs, because it cannot renew its lease. Behind a pooler, a long transaction on the " +
  "client's only connection has that effect. Give the client two connections or more."

/** A polling layer asks for no more than `Sharding`, and finds out here whether that is one of `layerSql`. */
export const sqlHosts: WeakMap<Sharding["Service"], SqlHost> = new WeakMap()

/** The host and the process, for people, and a random part, since containers share both. */
const replicaName = (): string => {
  const host = globalThis.process?.getBuiltinModule?.("node:os").hostname() ?? "replica"
  return `${host.slice(0, 200)}/${globalThis.process?.pid ?? 0}/${crypto.randomUUID().slice(0, 8)}`
}

export const makeServices = Effect.fnUntraced(function* (options: Options) {
  const timings = readSettings(options)
  const { importFrom, schema, service } = options
  const localClock = yield* Clock.Clock
  const limits = { goneAfter: goneAfter(timings), stalledAfter: stalledAfter(timings) }
  const db = new Database(yield* SqlClient, yield* tablePrefix(service), localClock, limits, schema)
  const embedded = !db.isPostgres || db.sql.driver === "pglite"
  const connections = embedded ? embeddedConnections(db.sql) : yield* serverConnections(db.sql, sessionsOf(db))
  const tables = makeTables(db, connections, service)
  const refusal = yield* tables.prepare
  const hasImported = yield* importOnce(tables, importFrom)

  const context = yield* Effect.withFiber((fiber) => Effect.succeed(inherit(fiber)))
  const env: Environment<Tables> = {
    tables,
    timings,
    localClock,
    outage: new Outage(localClock),
    time: new DatabaseClock(localClock, db.isPostgres),
    replicaName: replicaName(),
    fork: yield* Effect.setContext(FiberSet.runtime(yield* FiberSet.make())(), context)
  }
  const hibernation = yield* Hibernation.make(db.sql, db.prefix, localClock)
  const replica: Replica = new Replica(env, {
    fillIn: hasImported ? fillFromImport(tables) : () => Effect.void,
    noteActivity: () => hibernation.noteActivity(),
    afterPass: Effect.suspend(() =>
      hibernation.due && replica.settled && replica.shards.size === SHARDS
        ? replica.lease.extendThrough(Effect.suspend(() => (hibernation.due ? hibernation.take : Effect.void)))
        : connections.adjust(!replica.alone)
    )
  })
  const mayWait = Effect.suspend(() => connections.mayWait(replica.alone))
  const behindPooler = connections.shared && !embedded && !connections.ownsSession
  env.fork(replica.run)
  env.fork(replica.lease.heartbeat(hibernation.clock, mayWait, behindPooler ? ONE_BEHIND_POOLER : undefined))
  env.fork(sweep(env, replica))
  env.fork(keepTables(db, env, replica, refusal))
  const afterCommit = yield* makeFolding(env, () => replica.pollNow())
  const steering: SteeringTables = {
    ...tables,
    command: (target, command) =>
      Effect.tap(tables.command(target, command), (found) => {
        const follow = db.requestRights === "fold" ? afterCommit(command) : Effect.sync(() => replica.pollNow())
        return found ? db.sql.afterCommit(follow) : Effect.void
      })
  }
  // A lease that is left behind expires.
  yield* Effect.addFinalizer(() =>
    replica.lease.id === undefined
      ? Effect.void
      : env.outage.tidyUp(Effect.andThen(replica.lease.close, tables.fold(true)))
  )

  const membership = yield* makeMembership(env, replica, hibernation)
  const blocksTheClient = Effect.map(connections.inTransaction, (inside) => inside && connections.shared)
  const directory = makeDirectory(steering, timings, makeAwaitIdle(steering, replica, connections.inTransaction))
  sqlHosts.set(membership.sharding, new SqlHost(replica, membership, directory, blocksTheClient))
  yield* addDirectory(directory)
  return {
    sharding: membership.sharding,
    values: makeValues(env, connections.inTransaction, (fiber) => claimOf(replica, fiber)),
    control: new Control(steering, service)
  }
})

const sweep = ({ tables }: Environment, replica: Replica): Effect.Effect<never> =>
  Effect.suspend(() => {
    const numbers = replica.names.open.flatMap(({ row }) => row?.number ?? [])
    return numbers.length > 0 && replica.lease.renewedOnTime
      ? Effect.ignore(tables.sweep(numbers), { log: "Warn" })
      : Effect.void
  }).pipe(Effect.andThen(Effect.sleep(SWEEP_EVERY)), Effect.forever, Effect.delay(SWEEP_AFTER))

/** Makes the tables again after a break, which may be a restore, and tries again for columns that could not be added. */
const keepTables = Effect.fnUntraced(function* (
  db: Database,
  env: Environment<Tables>,
  replica: Replica,
  refusal: SqlError | undefined
) {
  const broke = Latch.makeUnsafe()
  env.outage.onBreak.push(() => broke.openUnsafe())
  for (let tried = false; ; yield* Effect.sleep(1000)) {
    yield* refusal === undefined ? broke.await : Effect.timeoutOption(broke.await, tried ? PREPARE_EVERY : 5000)
    broke.closeUnsafe()
    refusal = yield* Effect.catchCause(Effect.timeout(env.tables.prepare, PREPARE_EVERY), () => Effect.succeed(refusal))
    if (refusal === undefined || tried) continue
    tried = true
    if (replica.names.open.length === 0) continue
    yield* Effect.logWarning(
      `Could not add this release's columns to the polling tables: ${causeOf(refusal)}. ${whatIsLost(db)} ` +
        "Adding them takes the tables' owner, and a moment with no transaction open on them."
    )
  }
})
