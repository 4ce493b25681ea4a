// A cluster of processes that run replica.ts, on tables of its own.
import { Effect, type Redacted } from "effect"
import { randomBytes } from "node:crypto"
import { fileURLToPath } from "node:url"
import { freePort } from "./ports.ts"
import { type From, makeProcesses } from "./processes.ts"
import type { Report, Settings, Work } from "./replica.ts"
import { tables, type Timings } from "./runner.ts"

export type Event = From<Report>

export interface FleetOptions {
  readonly url: Redacted.Redacted
  readonly timings: Timings
  readonly work: Work
  readonly onEvent?: (event: Event) => void
}

export interface StartOptions {
  readonly port?: number | undefined
  /** The path of another release's replica.ts. */
  readonly program?: string | undefined
}

const REPLICA = fileURLToPath(new URL("replica.ts", import.meta.url))

/** Closing the scope kills the replicas that are left and drops the tables. */
export const makeFleet = Effect.fnUntraced(function* ({ onEvent, timings, url, work }: FleetOptions) {
  const prefix = `polling_demo_${randomBytes(4).toString("hex")}`
  yield* tables({ url, prefix })
  const processes = yield* makeProcesses<Report>({ url, onEvent, isRoutine: (event) => event.what === "key" })

  /** Starts a replica under a name that is new, and gives its report that it is ready. */
  const start = Effect.fnUntraced(function* (replica: string, { port, program = REPLICA }: StartOptions = {}) {
    const settings: Settings = { prefix, port: port ?? (yield* Effect.promise(freePort)), timings, work }
    return yield* processes.start(replica, program, settings)
  })

  return { ...processes, prefix, start }
})
