// What a user's test of a nightly job does: `layerSql` on SQLite in memory, and a week of TestClock. It reports once.
import { SqliteClient } from "@effect/sql-sqlite-node"
import { Effect, Layer } from "effect"
import { Cadence, TaskChecker } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { TestClock } from "effect/testing"

export interface Report {
  readonly what: "ready"
  readonly at: number
  /** Milliseconds of CPU, without the loading of modules. */
  readonly setUp: number
  readonly week: number
  /** How many of the seven nights had exactly one run. */
  readonly nights: number
}

const HOUR = 3_600_000

const cpu = Effect.sync(() => {
  const { system, user } = process.cpuUsage()
  return (system + user) / 1000
})

const matches: Array<number> = []
const Nightly = ClusterPolling.layer(
  "nightly",
  Effect.map(TaskChecker.scheduledAt, (at) => matches.push(at)),
  { schedule: Cadence.cron("0 3 * * *", { timeZone: "UTC" }) }
).pipe(
  Layer.provide(ClusterPolling.layerSql({ service: "bench" })),
  Layer.provide(SqliteClient.layer({ filename: ":memory:" }))
)

await Effect.gen(function* () {
  const [before, , built, , after] = yield* Effect.all([
    cpu,
    Layer.build(Nightly),
    cpu,
    TestClock.adjust("7 days"),
    cpu
  ])
  const due = Array.from({ length: 7 }, (_, day) => (24 * day + 3) * HOUR)
  const nights = due.filter((match) => matches.filter((at) => at === match).length === 1).length
  const report: Report = { what: "ready", at: Date.now(), setUp: built - before, week: after - built, nights }
  console.log(JSON.stringify(report))
}).pipe(Effect.scoped, Effect.provide(TestClock.layer()), Effect.runPromise)

process.stdin.on("end", () => process.exit(1)).resume()
