// Starts replicas as processes on loopback, and collects what they report.
import { Effect, Redacted } from "effect"
import { spawn } from "node:child_process"
import { randomBytes } from "node:crypto"
import { createInterface } from "node:readline"
import { fileURLToPath } from "node:url"
import { freePort } from "./ports.ts"
import type { Report, Settings, Work } from "./replica.ts"
import { tables, type Timings } from "./runner.ts"

export interface Event extends Report {
  readonly replica: string
}

export interface FleetOptions {
  readonly url: Redacted.Redacted
  readonly timings: Timings
  readonly work: Work
  readonly onEvent?: (event: Event) => void
}

const REPLICA = fileURLToPath(new URL("replica.ts", import.meta.url))

/** A cluster with tables of its own. Closing the scope kills the replicas that are left and drops the tables. */
export const makeFleet = Effect.fnUntraced(function* ({ onEvent, timings, url, work }: FleetOptions) {
  const prefix = `polling_demo_${randomBytes(4).toString("hex")}`
  yield* tables({ url, prefix })

  const events: Array<Event> = []
  const stoppers = new Map<string, (signal: NodeJS.Signals) => Effect.Effect<void>>()
  let crash: Error | undefined
  yield* Effect.addFinalizer(() => Effect.forEach(stoppers.values(), (stop) => stop("SIGKILL")))

  /** Gives what `look` finds in the events, once it finds something. Dies after a minute, or if a replica crashes. */
  const waitFor = Effect.fnUntraced(function* <A>(what: string, look: () => A | undefined | false) {
    const limit = performance.now() + 60_000
    for (let found = look(); ; found = look()) {
      if (found !== undefined && found !== false) return found
      if (crash !== undefined) return yield* Effect.die(crash)
      if (performance.now() > limit) {
        const last = events.filter((event) => event.what !== "key").slice(-20)
        return yield* Effect.die(new Error(`Gave up waiting for ${what}, after ${JSON.stringify(last)}`))
      }
      yield* Effect.sleep(10)
    }
  })

  /** The first event of a kind after a time. */
  const next = (what: Event["what"], after: number = Date.now()) =>
    waitFor(`a replica to report "${what}"`, () => events.find((event) => event.what === what && event.at > after))

  /** Starts a replica under a name that is new, and gives its report that it is ready. */
  const start = Effect.fnUntraced(function* (replica: string, port?: number) {
    const settings: Settings = { prefix, port: port ?? (yield* Effect.promise(freePort)), timings, work }
    const env = { ...process.env, REPLICA_DATABASE_URL: Redacted.value(url) }
    const child = spawn(process.execPath, [REPLICA, JSON.stringify(settings)], { env })
    let other = ""
    child.stderr.on("data", (chunk) => (other += chunk))
    createInterface(child.stdout).on("line", (line) => {
      if (!line.startsWith('{"what"')) return void (other += `${line}\n`)
      const event: Event = { ...JSON.parse(line), replica }
      events.push(event)
      onEvent?.(event)
    })
    const closed = new Promise<void>((resolve) =>
      child.on("close", (code) => {
        if (!child.killed) crash ??= new Error(`Replica ${replica} ended by itself, with code ${code}:\n${other}`)
        resolve()
      })
    )
    stoppers.set(replica, (signal) => Effect.promise(() => (child.kill(signal), closed)))
    return yield* waitFor(`${replica} to start`, () => events.find((e) => e.replica === replica && e.what === "ready"))
  })

  /** Signals a replica, and waits until it has gone. */
  const stop = (replica: string, signal: NodeJS.Signals): Effect.Effect<void> =>
    stoppers.get(replica)?.(signal) ?? Effect.die(new Error(`There is no replica ${replica}`))

  return { events, next, start, stop, waitFor }
})
