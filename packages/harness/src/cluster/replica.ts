// One replica, as a process. It prints what it does as lines of JSON, and ends with the process that started it.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Redacted from "effect/Redacted"
import * as Singleton from "effect/cluster/Singleton"
import * as Statement from "effect/sql/Statement"
import * as Shutdown from "effect-polling/Shutdown"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import os from "node:os"
import { layerSql, ownSharding, type Timings } from "./runner.ts"

/** What every replica polls. Times are in milliseconds. */
export interface Work {
  readonly every: number
  readonly takes: number
  /** Also polls this many keys, with runs that take no time. */
  readonly keys?: { readonly count: number; readonly every: number }
  /** Also holds this many keys, which are not due for an hour. */
  readonly idleKeys?: number
  /** Runs the job in a plain loop in a `Singleton`, to compare with. */
  readonly bare?: boolean
  /** Reports a "look" each time that Sharding asks the database for the runners. */
  readonly looks?: boolean
}

export interface Settings {
  /** Stands for the name of its machine, with which `layerSql` begins the name of a replica. */
  readonly host?: string
  readonly service: string
  /** With a port the replica has a Sharding of its own, and without one `layerSql`. */
  readonly port: number | undefined
  readonly timings: Timings
  readonly work: Work
}

export interface Report {
  readonly what: "ready" | "start" | "end" | "cut" | "key" | "look" | "log"
  readonly at: number
  readonly text?: string | undefined
}

const { host, port, service, timings, work }: Settings = JSON.parse(process.argv[2] ?? "")
if (host !== undefined) os.hostname = () => host
const database = { service, url: Redacted.make(process.env["REPLICA_DATABASE_URL"] ?? "") }

const print = (what: Report["what"], text?: string): void => console.log(JSON.stringify({ what, at: Date.now(), text }))
const report = (what: Report["what"], text?: string) => Effect.sync(() => print(what, text))

const job = report("start").pipe(
  Effect.andThen(work.takes > 0 ? Effect.sleep(work.takes) : Effect.void),
  Effect.andThen(report("end")),
  Effect.onInterrupt(() => report("cut"))
)

const Job = work.bare
  ? // Under the task's storage key it lands on the same shard.
    Singleton.make('effect-polling:["job"]', Effect.forever(Effect.andThen(job, Effect.sleep(work.every))))
  : ClusterPolling.layer("job", job, { schedule: work.every, shutdown: Shutdown.waitWithin("30 seconds") })

const tenants = Array.from({ length: work.keys?.count ?? 0 }, (_, index) => `tenant-${index}`)
const Tenants = ClusterPolling.layerKeyed("tenants", tenants, (key) => report("key", key), {
  schedule: work.keys?.every ?? 0
})

const idleKeys = Array.from({ length: work.idleKeys ?? 0 }, (_, index) => index)
const Idle = ClusterPolling.layerKeyed("idle", idleKeys, () => Effect.void, {
  schedule: "1 hour",
  initialDelay: "1 hour"
})

const Cluster: Layer.Layer<Layer.Services<typeof Tenants>, unknown> = port === undefined
  ? layerSql(database, timings)
  : ownSharding(database, port, timings)

const logger = Logger.make(({ logLevel, message }) => {
  if (logLevel !== "Info") print("log", `${logLevel}: ${[message].flat().join(" ")}`)
})

const reportLooks: Statement.Transformer = (statement) =>
  Effect.sync(() => {
    if (/^\s*SELECT [^;]*\brunner\b[^;]* FROM \S*_runners\b/.test(statement.compile()[0])) print("look")
    return statement
  })

process.stdin.on("end", () => process.exit(1)).resume()

Layer.effectDiscard(report("ready")).pipe(
  Layer.provide([Job, Tenants, Idle]),
  Layer.provide(Cluster),
  Layer.provide(Logger.layer([logger])),
  Layer.provide(work.looks ? Layer.succeed(Statement.CurrentTransformer)(reportLooks) : Layer.empty),
  Layer.launch,
  NodeRuntime.runMain
)
