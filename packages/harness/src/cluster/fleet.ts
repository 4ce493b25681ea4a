// A cluster of processes that run replica.ts, on tables of its own.
import { Effect, type Redacted } from "effect"
import { randomBytes } from "node:crypto"
import { fileURLToPath } from "node:url"
import { freePort } from "../ports.ts"
import { type From, makeProcesses } from "../processes.ts"
import type { Report, Settings, Work } from "./replica.ts"
import { createTables, dropTables, prefixOf, type Timings } from "./runner.ts"

export type Event = From<Report>

export interface FleetOptions {
  readonly url: Redacted.Redacted
  readonly timings: Timings
  readonly work: Work
  /** Without it, each replica has a Sharding and a KeyValueStore of its own making. */
  readonly layerSql?: boolean
  readonly onEvent?: (event: Event) => void
}

export interface StartOptions {
  readonly port?: number | undefined
  /** The path of another release's replica.ts. */
  readonly program?: string | undefined
}

const REPLICA = fileURLToPath(new URL("replica.ts", import.meta.url))

/** Closing the scope kills the replicas that are left and drops the tables. */
export const makeFleet = Effect.fnUntraced(function* ({ layerSql, onEvent, timings, url, work }: FleetOptions) {
  const database = { url, service: `demo_${randomBytes(4).toString("hex")}` }
  yield* Effect.addFinalizer(() => dropTables(database))
  if (!layerSql) yield* createTables(database)
  const processes = yield* makeProcesses<Report>({
    url,
    onEvent,
    isRoutine: ({ what }) => what === "key" || what === "look"
  })

  /** Starts a replica under a name that is new, and gives its report that it is ready. */
  const start = Effect.fnUntraced(function* (replica: string, { port, program = REPLICA }: StartOptions = {}) {
    const { service } = database
    const settings: Settings = {
      host: replica,
      service,
      port: layerSql ? undefined : (port ?? (yield* Effect.promise(freePort))),
      timings,
      work
    }
    // The replica of version 0.1.0 takes the prefix of its tables.
    return yield* processes.start(replica, program, { ...settings, prefix: prefixOf(service) })
  })

  return { ...processes, database, start }
})
