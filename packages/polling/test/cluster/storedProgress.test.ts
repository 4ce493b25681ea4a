// What is due, as version 1 of it is stored in a row and in a record. Every later release must go on from these samples.
import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect } from "effect"
import { TestClock } from "effect/testing"
import { readFileSync } from "node:fs"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Cadence, PollingRegistry, TaskChecker } from "../../src/index.ts"
import { withLogs } from "../support/index.ts"
import { makeCluster } from "./memory.ts"
import { HOUR, makeDatabase, MINUTE, until } from "./sqlite.ts"

const SAMPLES = JSON.parse(readFileSync(new URL("../samples/cluster-progress-v1.json", import.meta.url), "utf8"))
const FAILING = JSON.parse(readFileSync(new URL("../samples/cluster-failing-v1.json", import.meta.url), "utf8"))
const START = Date.UTC(2026, 0, 1)
const hourly = Cadence.cron("@hourly", { timeZone: "UTC" })

/** Each sample was left by a replica that stopped at `at`. The runs are `[start, scheduledAt]`, and times are minutes. */
const cases = {
  "a cron's retries": {
    schedule: Cadence.backoff(hourly, { initial: 10 * MINUTE, max: 10 * MINUTE, times: 3 }),
    at: 75,
    fails: true,
    runs: [
      [80, 60],
      [90, 60],
      [120, 120]
    ]
  },
  "a fixed rate's ticks, while a retry waits": {
    schedule: Cadence.backoff(Cadence.fixedRate(HOUR), { initial: 7 * MINUTE, max: 7 * MINUTE }),
    at: 63,
    runs: [
      [67, 67],
      [120, 120]
    ]
  },
  "a run that the stop has cut short, after a missed match": {
    schedule: hourly,
    at: 200,
    missed: { count: 1, lastAt: START + 2 * HOUR },
    runs: [
      [200, 180],
      [240, 240]
    ]
  }
}

const hosts = {
  row: Effect.fnUntraced(function* (app, columns) {
    const db = yield* makeDatabase({})
    const idle = ClusterPolling.layer("job", Effect.void, { schedule: Infinity, initialDelay: Infinity })
    yield* (yield* db.join(idle)).stop
    yield* db.sql`UPDATE ${yield* db.table("tasks")} SET ${db.sql.update(columns)}`
    return (yield* db.join(app)).use(PollingRegistry.inspect("job"))
  }),
  record: Effect.fnUntraced(function* (app, record) {
    const cluster = yield* makeCluster({ shardsPerGroup: 1, refreshAssignmentsInterval: HOUR })
    cluster.records.set('effect-polling:["job"]', JSON.stringify(record))
    yield* cluster.join(app)
    return PollingRegistry.inspect("job")
  })
}

const play = Effect.fnUntraced(function* (host, { at, fails, runs: expected, schedule }, stored) {
  const runs = []
  const task = Effect.all([Clock.currentTimeMillis, TaskChecker.scheduledAt]).pipe(
    Effect.map((times) => runs.push(times.map((time) => Math.floor((time - START) / MINUTE)))),
    Effect.andThen(fails ? Effect.fail("down") : Effect.void)
  )
  yield* TestClock.setTime(START + at * MINUTE)
  const inspect = yield* hosts[host](ClusterPolling.layer("job", task, { schedule }), stored)
  yield* until(START + (expected.at(-1)[0] + 1) * MINUTE)
  return { runs, details: yield* inspect }
})

for (const host of Object.keys(hosts)) {
  describe(`a ${host} of version 1`, () => {
    for (const [name, each] of Object.entries(cases)) {
      it.effect(`keeps ${name}`, () =>
        withLogs(function* () {
          const { details, runs } = yield* play(host, each, SAMPLES[name][host])
          assert.deepStrictEqual(runs, each.runs)
          if (each.missed) assert.deepStrictEqual(details.missed, each.missed)
        }).pipe(Effect.provide(PollingRegistry.layer))
      )
    }

    it.effect("keeps since when the task fails, and in a row the run that was lost", () =>
      withLogs(function* () {
        const retries = "a cron's retries"
        const stored = { ...SAMPLES[retries][host], ...FAILING[host], ...(host === "row" && FAILING.lostRun) }
        const { details } = yield* play(host, { ...cases[retries], at: 81 }, stored)
        assert.strictEqual(details.failingSince, START + 10 * MINUTE)
        if (host !== "row") return
        assert.deepInclude(details.recent.at(-1), { replica: "pod-7", scheduledAt: START + HOUR, outcome: "failure" })
      }).pipe(Effect.provide(PollingRegistry.layer))
    )

    const name = "a fixed rate's ticks, while a retry waits"
    const sample = SAMPLES[name][host]
    const progress = host === "row" ? JSON.parse(sample.progress) : sample.progress
    const withProgress = (json) => ({ ...sample, progress: host === "row" ? JSON.stringify(json) : json })

    it.effect("goes by the times that an earlier release has written since", () =>
      withLogs(function* () {
        const [endedAt, nextRunAt] = [START + 67 * MINUTE, START + 127 * MINUTE]
        const times =
          host === "row"
            ? { ended_at: endedAt, next_run_at: nextRunAt, succeeded: 1 }
            : { nextRunAt, lastRun: { endedAt, succeeded: true } }
        const expected = { ...cases[name], at: 70, runs: [[127, 127]] }
        assert.deepStrictEqual((yield* play(host, expected, { ...sample, ...times })).runs, expected.runs)
      }).pipe(Effect.provide(PollingRegistry.layer))
    )

    for (const [what, json] of Object.entries({ damaged: { ...progress, at: "soon" }, later: { version: 2 } })) {
      it.effect(`goes by its times where the rest is ${what}`, () =>
        withLogs(function* () {
          const expected = { ...cases[name], runs: [[67, 67]] }
          assert.deepStrictEqual((yield* play(host, expected, withProgress(json))).runs, expected.runs)
        }).pipe(Effect.provide(PollingRegistry.layer))
      )
    }
  })
}

describe("the short form of a row", () => {
  const { row } = SAMPLES["a plain interval"]
  // The run lasted from minute 0 to minute 10, and a fixed rate counts from its start.
  const changed = { schedule: Cadence.fixedRate(30 * MINUTE), at: 15, runs: [[30, 30]] }

  it.effect("tells a new schedule when the last run began", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual((yield* play("row", changed, row)).runs, changed.runs)
    }).pipe(Effect.provide(PollingRegistry.layer))
  )

  it.effect("is not believed once an earlier release has aimed the task at a match", () =>
    Effect.gen(function* () {
      const aimed = { ...row, next_run_at: START + HOUR, next_match: START + HOUR }
      const late = { schedule: hourly, at: 70, runs: [[70, 60]] }
      assert.deepStrictEqual((yield* play("row", late, aimed)).runs, late.runs)
    }).pipe(Effect.provide(PollingRegistry.layer))
  )
})
