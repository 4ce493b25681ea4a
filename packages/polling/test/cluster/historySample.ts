// The program that added its rows to the sample of the tables, and what every release must make of their history.
import { Effect, Layer, Stream } from "effect"
import { SqlClient } from "effect/sql"
import assert from "node:assert/strict"
import { readFileSync } from "node:fs"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Cadence, PollingRegistry, TaskChecker } from "../../src/index.ts"

const CENTURY = 36_500 * 86_400_000

/** The key "é" fails three times, and gives up. */
export const historyTasks = (reported: (scheduledAt: number) => void) =>
  Layer.merge(
    ClusterPolling.layer("report", Effect.map(TaskChecker.scheduledAt, reported), { schedule: CENTURY }),
    ClusterPolling.layerKeyed(
      "feeds",
      [7, "é"],
      (key) => (key === 7 ? Effect.void : Effect.fail(new Error("é is down"))),
      {
        schedule: Cadence.giveUpOn(Cadence.backoff(CENTURY, { initial: 10, max: 10 }), (_, inARow) => inARow === 3)
      }
    )
  )

/** It runs on the real clock. The history's sample is the same for both dialects. */
export const openHistorySample = Effect.fnUntraced(function* (dialect: "postgres" | "sqlite") {
  const sql = yield* SqlClient.SqlClient
  for (const sample of [`tables-v1.${dialect}`, "history-v1"]) {
    const text = readFileSync(new URL(`../samples/cluster-${sample}.sql`, import.meta.url), "utf8")
    for (const statement of text.split(";\n")) if (statement.trim() !== "") yield* sql.unsafe(statement)
  }
  const check = Effect.gen(function* () {
    const all = yield* Stream.runCollect(PollingRegistry.list())
    const told = (run) => [run.key, run.outcome, run.trigger, run.error, run.replica.split("/")[0]]
    const failure = (trigger: string) => ["é", "failure", trigger, "Error: é is down", "web-1"]
    assert.deepEqual(
      all.map(({ name, recent, runs, schedule }) => [name, runs, schedule.slice(0, 5), recent.map(told)]),
      [
        ["feeds", 4, "every", ["retry", "retry", "schedule"].map(failure)],
        // Release 0.2.0 wrote these two.
        ["nightly", 0, "unkno", []],
        ["report", 1, "every", [[undefined, "success", "schedule", undefined, "web-1"]]],
        ["tenants", 4, "unkno", []]
      ]
    )
    const { consecutiveFailures, lastFailure, lastRun, problem, stuck } = yield* PollingRegistry.inspect("feeds", "é")
    assert.deepEqual(
      [consecutiveFailures, stuck, problem],
      [3, undefined, "Polling ended because it gave up on a failure."]
    )
    assert.deepEqual([lastRun, lastFailure], [all[0].recent[0], all[0].recent[0]])

    // A `runFor` was waiting for an owner.
    const reported: Array<number> = []
    const served = Effect.repeat(Effect.delay(PollingRegistry.inspect("report"), 50), {
      until: ({ runs }) => runs === 2
    })
    const { recent } = yield* Effect.provide(
      served,
      historyTasks((at) => reported.push(at))
    )
    assert.deepEqual([reported, recent[0].scheduledAt, recent.length], [[1_797_900_000_000], 1_797_900_000_000, 2])
  })
  yield* Effect.provide(
    check,
    Layer.provideMerge(ClusterPolling.layerSql({ service: "sample" }), PollingRegistry.layer)
  )
})
