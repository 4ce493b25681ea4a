// What the parts of a replica share: the tables, the clocks, the settings, and a way to fork.
import type * as Clock from "effect/Clock"
import type * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { DatabaseClock } from "../connection/clock.ts"
import type { Outage } from "../connection/outage.ts"
import type { ReplicaTables } from "../tables/tables.ts"

/** In milliseconds, under the names of `ShardingConfig`. */
export interface Timings {
  readonly shardLockExpiration: number
  readonly shardLockRefreshInterval: number
  readonly refreshAssignmentsInterval: number
}

export interface Environment<Tables = ReplicaTables> {
  readonly tables: Tables
  readonly timings: Timings
  readonly outage: Outage
  readonly localClock: Clock.Clock
  readonly time: DatabaseClock
  /** How `status` names this replica. */
  readonly replicaName: string
  /** Runs `effect` in the background, until the layer closes. */
  fork<A>(effect: Effect.Effect<A>): Fiber.Fiber<A>
}
