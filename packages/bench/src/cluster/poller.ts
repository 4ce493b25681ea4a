// One replica with many keys, whose runs do nothing, at the default settings. It reports as lines of JSON.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as Cadence from "effect-polling/Cadence"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { layerSql, ownSharding } from "effect-polling-harness/cluster/runner"

export interface Settings {
  readonly service: string
  readonly keys: number
  /** Spreads the keys over this interval. Without it they run at once, and then hourly. */
  readonly every?: number
  /** With a port the replica has a Sharding of its own, and without one `layerSql`. */
  readonly port?: number
}

/** "ready" comes before any layer is built, and "round" when every key has run once more. SIGUSR2 asks for "heap", and SIGHUP for "runs". */
export interface Report {
  readonly what: "ready" | "round" | "heap" | "runs"
  readonly at: number
  /** The time of a round's first run, the bytes of heap, or the runs so far. */
  readonly value: number
  /** Of this process so far, in milliseconds. */
  readonly cpu: number
  /** The key that ran last. */
  readonly key: string
}

const { every, keys, port, service }: Settings = JSON.parse(process.argv[2] ?? "")
const database = { service, url: Redacted.make(process.env["REPLICA_DATABASE_URL"] ?? "") }

const print = (what: Report["what"], value: number): void => {
  const { system, user } = process.cpuUsage()
  console.log(JSON.stringify({ what, at: Date.now(), value, key: `tenant-${latest}`, cpu: (system + user) / 1000 }))
}

const runsOfKey = new Uint32Array(keys)
const rounds: Array<{ readonly beganAt: number; keys: number }> = []
let [runs, latest] = [0, 0]

const poll = (key: string) =>
  Effect.sync(() => {
    const index = Number(key.slice("tenant-".length))
    const earlier = runsOfKey[index] ?? 0
    runsOfKey[index] = earlier + 1
    runs++
    latest = index
    const round = (rounds[earlier] ??= { beganAt: Date.now(), keys: 0 })
    if (++round.keys === keys) print("round", round.beganAt)
  })

setFlagsFromString("--expose-gc")
const collect: () => void = runInNewContext("gc")
process.on("SIGUSR2", () => (collect(), collect(), print("heap", process.memoryUsage().heapUsed)))
process.on("SIGHUP", () => print("runs", runs))
process.stdin.on("end", () => process.exit(1)).resume()

print("ready", 0)
const Tenants = ClusterPolling.layerKeyed(
  "tenants",
  Array.from({ length: keys }, (_, index) => `tenant-${index}`),
  poll,
  every === undefined ? { schedule: "1 hour" } : { schedule: every, initialDelay: Cadence.spread(every) }
)
const Cluster: Layer.Layer<Layer.Services<typeof Tenants>, unknown> = port === undefined
  ? layerSql(database)
  : ownSharding(database, port, {})

NodeRuntime.runMain(Layer.launch(Layer.provide(Tenants, Cluster)))
