// What the parts of a replica share: their way to the database.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { inherit } from "../../../runtime/context.ts"
import { DatabaseClock } from "../connection/clock.ts"
import type { Database } from "../tables/database.ts"
import { type OwnConnection, makeOwnConnection } from "../connection/connections.ts"
import { Outage } from "../connection/outage.ts"
import type { Timings } from "../settings.ts"

export interface Link {
  readonly db: Database
  readonly onConnection: OwnConnection
  readonly timings: Timings
  readonly outage: Outage
  readonly localClock: Clock.Clock
  readonly time: DatabaseClock
  /** How `status` names this replica. */
  readonly replica: string
  /** Runs `effect` in the background, until the layer closes. */
  fork<A>(effect: Effect.Effect<A>): Fiber.Fiber<A>
}

/** The host and the process, for people, and a random part, since containers share both. */
const replicaName = (): string => {
  const host = globalThis.process?.getBuiltinModule?.("node:os").hostname() ?? "replica"
  return `${host}/${globalThis.process?.pid ?? 0}/${crypto.randomUUID().slice(0, 8)}`
}

export const makeLink = (db: Database, timings: Timings): Effect.Effect<Link, never, Scope.Scope> =>
  Effect.gen(function* () {
    const localClock = yield* Clock.Clock
    const onConnection = yield* makeOwnConnection(db)
    const context = yield* Effect.withFiber((fiber) => Effect.succeed(inherit(fiber)))
    const fork = yield* Effect.setContext(FiberSet.runtime(yield* FiberSet.make())(), context)
    const time = new DatabaseClock(localClock, db.isPostgres)
    return { db, onConnection, timings, outage: new Outage(localClock), localClock, time, replica: replicaName(), fork }
  })
