// The program that wrote the samples of the cluster's tables, and what every release must make of them.
import { Effect, Layer, Option, Schema, Stream } from "effect"
import { SqlClient } from "effect/sql"
import assert from "node:assert/strict"
import { readFileSync } from "node:fs"
import * as Cadence from "../../src/Cadence.ts"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import * as Cursor from "../../src/Cursor.ts"

const CENTURY = 36_500 * 86_400_000

/** A release that took this schedule for another would fall back on `initial`, and run every key at once. */
export const sampleTasks = (ran: (key: string | number, cursor: number) => void) =>
  Layer.merge(
    ClusterPolling.layerKeyed(
      "tenants",
      ["paused", 7, "é", "é".repeat(90)],
      (key: string | number) =>
        Cursor.make({ key: String(key).slice(0, 6), schema: Schema.Number, initial: 41 }, (cursor) =>
          Effect.sync(() => (ran(key, cursor), { cursor: cursor + 1 }))
        ),
      { schedule: Cadence.selfUpdating({ initial: 1, next: () => CENTURY }) }
    ),
    ClusterPolling.layer("nightly", Effect.void, { schedule: Cadence.cron("0 3 * * *", { timeZone: "UTC" }) })
  )

/** It runs on the real clock. */
export const openSample = Effect.fnUntraced(function* (dialect: "postgres" | "sqlite") {
  const sql = yield* SqlClient.SqlClient
  const text = readFileSync(new URL(`../samples/cluster-tables-v1.${dialect}.sql`, import.meta.url), "utf8")
  for (const statement of text.split(";\n")) if (statement.trim() !== "") yield* sql.unsafe(statement)

  const ran: Array<unknown> = []
  const served = Effect.repeat(Effect.andThen(Effect.sleep(50), ClusterPolling.status("tenants", 7)), {
    until: ({ runs }) => runs === 2
  })
  const all = yield* Effect.andThen(served, Stream.runCollect(ClusterPolling.list())).pipe(
    Effect.provide(
      Layer.provideMerge(
        sampleTasks((...run) => ran.push(run)),
        ClusterPolling.layerSql({ service: "sample" })
      )
    )
  )
  // Only the key with a request has run, and from its cursor.
  assert.deepEqual(ran, [[7, 42]])
  const since = ({ lastSuccessAt, nextRunAt }: ClusterPolling.Status) =>
    Option.getOrNull(Option.zipWith(nextRunAt, lastSuccessAt, (next, last) => Math.round((next - last) / 1000) * 1000))
  assert.deepEqual(
    all.map((status) => [status.name, status.key, status.paused, status.runs, since(status)]),
    [
      ["nightly", undefined, true, 0, null],
      ["tenants", "é", false, 1, CENTURY],
      ["tenants", "paused", true, 1, null],
      ["tenants", 7, false, 2, CENTURY],
      ["tenants", "é".repeat(90), false, 1, CENTURY]
    ]
  )
})
