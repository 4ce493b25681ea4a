// One replica of the storm. Every run moves its task's cursor on by one, and signs it. An application shares its pool.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as PgClient from "@effect/sql-pg/PgClient"
import * as Cadence from "effect-polling/Cadence"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import * as Cursor from "effect-polling/Cursor"
import * as TaskChecker from "effect-polling/TaskChecker"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import { SqlClient } from "effect/sql/SqlClient"
import type { Outcome, Report } from "./history.ts"
import { KEYS, SECONDS, SERVICE, taskOf, TIMINGS } from "./tasks.ts"

const { alone, replica }: { readonly alone: boolean; readonly replica: string } = JSON.parse(process.argv[2] ?? "")
const url = Redacted.make(process.env["REPLICA_DATABASE_URL"] ?? "")

const print = (report: Report): void => console.log(JSON.stringify(report))

const Position = Schema.Struct({ count: Schema.Int, by: Schema.String })

const outcomeOf = (exit: Exit.Exit<unknown, unknown>): Outcome => {
  if (Exit.isSuccess(exit)) return "stored"
  if (Cause.hasInterrupts(exit.cause)) return "cut"
  return Cause.pretty(exit.cause).includes("no longer owns") ? "refused" : "failed"
}

let runs = 0

const step = (task: string) =>
  Effect.flatMap(TaskChecker.scheduledAt, (scheduledAt) => {
    const run = `${replica}/${++runs}`
    print({ what: "begin", at: Date.now(), run, task, scheduledAt })
    const moved = Cursor.make({ key: task, schema: Position, initial: { count: 0, by: "" } }, (position) => {
      print({ what: "read", at: Date.now(), run, position })
      return Effect.as(Effect.sleep(100 + 50 * (runs % 5)), { cursor: { count: position.count + 1, by: run } })
    })
    return Effect.onExit(moved, (exit) =>
      Effect.sync(() => print({ what: "end", at: Date.now(), run, outcome: outcomeOf(exit) }))
    )
  })

const keyed = (name: keyof typeof KEYS, schedule: number) =>
  ClusterPolling.layerKeyed(name, KEYS[name], (key) => step(taskOf(name, key)), { schedule })

const crons = SECONDS.map((second) => {
  const name = taskOf("cron", second)
  return ClusterPolling.layer(name, step(name), { schedule: Cadence.cron(`${second} * * * * *`, { timeZone: "UTC" }) })
})

const logger = Logger.make(({ cause, logLevel, message }) => {
  const text = `${logLevel}: ${[message].flat().join(" ")} ${Cause.pretty(cause).split("\n")[0]}`
  if (logLevel !== "Info") print({ what: "log", at: Date.now(), text })
})

const POOL = 5

/** It leaves its settings on every connection that it gets, and at SIGUSR2 it takes them all for a while. */
const application = Effect.gen(function* () {
  const sql = yield* SqlClient
  const settings = sql`
    SELECT set_config('search_path', 'acme', FALSE), set_config('timezone', 'Asia/Tokyo', FALSE),
      set_config('default_transaction_isolation', 'repeatable read', FALSE)`
  yield* Effect.forkScoped(Effect.repeat(Effect.ignore(Effect.timeout(settings, 2000)), Schedule.spaced(500)))
  const long = Effect.ignore(sql.withTransaction(Effect.sleep(TIMINGS.shardLockExpiration + 1000)))
  process.on("SIGUSR2", () => Effect.runFork(Effect.replicateEffect(long, POOL, { concurrency: "unbounded" })))
})

process.stdin.on("end", () => process.exit(1)).resume()

Layer.effectDiscard(Effect.map(alone ? Effect.void : application, () => print({ what: "ready", at: Date.now() }))).pipe(
  Layer.provide([keyed("feeds", 1000), keyed("paused", 300), keyed("ticks", 300), keyed("asked", 3_600_000), ...crons]),
  Layer.provide(ClusterPolling.layerSql({ service: SERVICE, ...TIMINGS })),
  Layer.provide(PgClient.layer({ url, maxConnections: POOL, prepare: false })),
  Layer.launch,
  // A start fails while the database is away, and a supervisor would try again.
  Effect.retry(Schedule.spaced(300)),
  Effect.provide(Logger.layer([logger])),
  NodeRuntime.runMain
)
