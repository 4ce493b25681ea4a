// Deploys between the released build and this one, with real processes. No test sets an upper limit on a time, short of
// giving up.
// @module-tag postgres
import { PgClient } from "@effect/sql-pg"
import { assert, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { KeyValueStore } from "effect/persistence"
import { createRequire } from "node:module"
import { makeFleet } from "effect-polling-harness/cluster/fleet"
import { freePort } from "effect-polling-harness/ports"
import { emptyDatabase } from "effect-polling-harness/postgres/database"
import { records } from "effect-polling-harness/cluster/runner"
import { releasedReplica } from "effect-polling-harness/released"

const KEYS = 300
// A hand-over is shorter than an interval, so an owner that could not use a record would run its task early.
const work = { takes: 300, every: 3000, keys: { count: KEYS, every: 4000 } }
const timings = {
  shardLockExpiration: 9000,
  shardLockRefreshInterval: 3000,
  refreshAssignmentsInterval: 300,
  entityMessagePollInterval: 1000
}
/** Timers and the wall clock differ by this much. */
const ROUNDING = 20

const storedKeys = [["job"], ...Array.from({ length: KEYS }, (_, index) => ["tenants", `tenant-${index}`])]
  .map((parts) => `effect-polling:${JSON.stringify(parts)}`)
  .toSorted()

const VERSION_1 =
  /^\{"version":1,"nextRunAt":[\d.]+,"lastRun":\{"endedAt":[\d.]+,"succeeded":true\}(,"progress":.+)?\}$/

it.live(
  "a rolling deploy from the released build, and back, keeps every key's shard, record and rhythm",
  () =>
    Effect.gen(function* () {
      const programs = { released: releasedReplica("0.1.0"), present: undefined }
      assert.strictEqual(createRequire(programs.released)("effect-polling/package.json").version, "0.1.0")
      const { url } = yield* emptyDatabase
      const fleet = yield* makeFleet({ url, timings, work })
      const store = yield* Layer.build(Layer.provide(records(fleet.database.service), PgClient.layer({ url })))

      // A replica takes over its predecessor's address, and with it the same shards.
      const ports = yield* Effect.promise(() => Promise.all([freePort(), freePort()]))
      const running = new Map<number, string>()
      let started = 0
      const deploy = Effect.fnUntraced(function* (seat: number, build: keyof typeof programs) {
        if (running.has(seat)) yield* fleet.stop(running.get(seat), "SIGTERM")
        running.set(seat, `${seat} ${build} ${++started}`)
        yield* fleet.start(running.get(seat), { port: ports[seat], program: programs[build] })
      })

      const runsByTask = () =>
        Map.groupBy(
          fleet.events.filter(({ what }) => what === "key" || what === "end"),
          ({ text }) => text ?? "job"
        )

      /** The seat of each task's last run, if all have run on the present replicas. */
      const seats = () => {
        const owners = new Map(Array.from(runsByTask(), ([task, runs]) => [task, runs.at(-1).replica]))
        if (owners.size <= KEYS || new Set([...owners.values(), ...running.values()]).size > running.size) return
        return new Map(Array.from(owners, ([task, replica]) => [task, parseInt(replica)]))
      }

      const assertRecords = Effect.gen(function* () {
        const kept = yield* KeyValueStore.KeyValueStore
        const keys = yield* Effect.repeat(kept.keys, { until: (found) => Array.from(found).length > KEYS })
        assert.deepStrictEqual(Array.from(keys).toSorted(), storedKeys)
        for (const key of storedKeys) assert.match(yield* kept.get(key), VERSION_1, key)
      }).pipe(Effect.provide(store))

      yield* Effect.all([deploy(0, "released"), deploy(1, "released")], { concurrency: 2 })
      // The first to start may have had every shard for a while. Two whole rounds in the same seats show that it is over.
      const home = yield* fleet.waitFor("the released replicas to share the keys", () => {
        const steady = [...runsByTask().values()].every((runs) => runs.at(-1).replica === runs.at(-2)?.replica)
        const found = seats()
        return steady && new Set(found?.values()).size === 2 && found
      })

      const steps = [
        [0, "present"],
        [1, "present"],
        [0, "released"],
        [1, "released"]
      ] as const
      for (const [seat, build] of steps) {
        yield* deploy(seat, build)
        yield* fleet.waitFor(`every task to run in its old seat, on ${[...running.values()].join(" and ")}`, () => {
          const found = seats()
          return found !== undefined && [...home].every(([task, at]) => found.get(task) === at)
        })
        yield* assertRecords
      }

      const events = fleet.events.toSorted((a, b) => a.at - b.at)
      const job = events.filter(({ what }) => what === "start" || what === "end" || what === "cut")
      assert.match(job.map(({ what }) => what).join(" "), /^start end( start end)+( start)?$/)
      job.forEach(({ at, what }, index) => {
        if (what === "start" && index > 0) assert.isAtLeast(at - job[index - 1].at, work.every - ROUNDING)
      })
      const keyRuns = events.filter(({ what }) => what === "key")
      for (const [key, runs] of Map.groupBy(keyRuns, ({ text }) => text)) {
        runs.slice(1).forEach(({ at }, index) => assert.isAtLeast(at - runs[index].at, work.keys.every - ROUNDING, key))
      }
      const complaints = events.filter(({ text, what }) => what === "log" && /record/.test(text))
      assert.deepStrictEqual(complaints, [])
    }),
  300_000
)
