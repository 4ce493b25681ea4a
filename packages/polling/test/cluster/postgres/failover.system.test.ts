// A database that goes back in time, or cannot be written: a real standby that lags, behind one address.
// @module-tag postgres
import { assert, describe, it } from "@effect/vitest"
import { Effect, Latch, Option, Redacted, Stream } from "effect"
import { Shutdown } from "effect-polling"
import { embeddedPostgres } from "effect-polling-harness/postgres"
import { standbyOf } from "effect-polling-harness/postgres/standby"
import { makeProxy } from "effect-polling-harness/proxy"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { advance, connect, eventually, join, noted, range, STEADY } from "./support.ts"

const replicated = Effect.gen(function* () {
  const primary = yield* embeddedPostgres
  const standby = yield* standbyOf(primary)
  const address = yield* makeProxy(primary.url)
  // The switch is so quick that no lease runs out, which would make a replica start afresh.
  const switchTo = (server) => Effect.all([address.cut, address.leadTo(server.url), address.mend])
  const failOver = Effect.andThen(standby.promote, switchTo(standby))
  return { address, failOver, primary, standby, switchTo, url: address.url }
})

const cluster = { ...STEADY, shardLockExpiration: 15_000, shardLockRefreshInterval: 1000 }

/** Gives a command, again if it meets a connection that the failover has closed. */
const give = (replica, command) =>
  Effect.retry(replica.use(command), { while: (error) => error._tag === "SqlError", times: 10 })

/** Waits for a span in which every key runs several times, each on one replica, and the rows count those runs. */
const settles = Effect.fnUntraced(function* (job, watcher) {
  const alone = (runs) =>
    [...Map.groupBy(runs, ({ key }) => key).values()].every(
      (each) => new Set(each.map(({ replica }) => replica)).size === 1
    )
  // By then a replica that only went on from its memory has found out.
  yield* Effect.sleep(3000)
  yield* Effect.repeat(job.allRun(5, 30_000), { until: alone })
  const rows = give(watcher, Stream.runCollect(ClusterPolling.list()))
  const before = yield* rows
  const counted = (now) => now.every(({ owner, runs }, at) => Option.isSome(owner) && runs > before[at].runs)
  yield* eventually("the rows to count runs", Effect.map(rows, counted))
  assert.lengthOf(before, 20)
})

/** Waits until "b" has its share, and the hand-over has ended. */
const shared = (job) =>
  Effect.repeat(job.allRun(5), {
    until: (runs) => {
      const seats = new Set(runs.map(({ key, replica }) => `${key} ${replica}`))
      return seats.size === 20 && new Set(runs.map(({ replica }) => replica)).size === 2
    }
  })

describe.concurrent("after a failover to a standby that lagged", { timeout: 120_000 }, () => {
  it.live("every key runs, though the standby missed a hand-over between two replicas", () =>
    Effect.gen(function* () {
      const { failOver, standby, url } = yield* replicated
      const gate = Latch.makeUnsafe(true)
      const job = noted(range(20), { schedule: 200, shutdown: Shutdown.wait }, () => gate.await)
      const a = yield* join(url, job.app("a"), { cluster })
      // Runs in flight hold the hand-over back until the standby knows both replicas.
      yield* Effect.all([job.allRun(), gate.close, Effect.sleep(500)])
      yield* join(url, job.app("b"), { cluster })
      yield* Effect.all([Effect.sleep(3000), standby.lag, gate.open, shared(job), failOver])
      yield* settles(job, a)
    })
  )

  it.live("every key runs, though the standby missed that a replica has joined", () =>
    Effect.gen(function* () {
      const { failOver, standby, url } = yield* replicated
      const job = noted(range(20))
      const a = yield* join(url, job.app("a"), { cluster })
      yield* Effect.all([job.allRun(), standby.lag, join(url, job.app("b"), { cluster }), shared(job), failOver])
      yield* settles(job, a)
    })
  )

  it.live("every key runs, though the standby missed that a replica has left", () =>
    Effect.gen(function* () {
      const { failOver, standby, url } = yield* replicated
      const job = noted(range(20))
      const [a, b] = [yield* join(url, job.app("a"), { cluster }), yield* join(url, job.app("b"), { cluster })]
      yield* shared(job)
      yield* standby.lag
      yield* b.stop
      yield* job.allRun(2)
      yield* failOver
      yield* settles(job, a)
    })
  )

  it.live("every key runs, though the standby has none of their rows", () =>
    Effect.gen(function* () {
      const { failOver, standby, url } = yield* replicated
      const job = noted(range(20))
      const watcher = yield* join(url)
      yield* (yield* join(
        url,
        ClusterPolling.layerKeyed("job", [0], () => Effect.void, { schedule: 200 })
      )).stop
      yield* standby.lag
      yield* join(url, job.app(), { cluster })
      yield* job.allRun(2)
      yield* failOver
      yield* eventually(
        "the rows",
        Effect.map(give(watcher, Stream.runCollect(ClusterPolling.list())), (rows) => rows.length === 20)
      )
      yield* settles(job, watcher)
    })
  )

  for (const key of [0, undefined]) {
    it.live(
      `a pause and a runNow for ${key === 0 ? "a key" : "a name"} are obeyed, though earlier ones were lost`,
      () =>
        Effect.gen(function* () {
          const { failOver, standby, url } = yield* replicated
          const job = noted([0])
          const a = yield* join(url, job.app(), { cluster })
          yield* job.allRun()
          const rests = eventually("the pause", () => job.since(Date.now() - 1500).length === 0, 20_000)
          const runNow = Effect.all([job.allRun(1, 20_000), give(a, ClusterPolling.runNow("job", key))], {
            concurrency: 2
          })
          yield* standby.lag
          for (const _ of range(2)) {
            yield* Effect.all([
              give(a, ClusterPolling.pause("job", key)),
              rests,
              runNow,
              give(a, ClusterPolling.resume("job", key)),
              job.allRun(2)
            ])
          }
          yield* failOver
          yield* job.allRun(2)
          yield* Effect.all([give(a, ClusterPolling.pause("job", key)), rests, runNow, rests])
        })
    )
  }

  it.live("a pause that was lost holds no longer, as the status says", () =>
    Effect.gen(function* () {
      const { failOver, standby, url } = yield* replicated
      const job = noted([0])
      const a = yield* join(url, job.app(), { cluster })
      yield* Effect.all([job.allRun(), standby.lag, give(a, ClusterPolling.pause("job", 0))])
      yield* eventually("the pause", () => job.since(Date.now() - 1500).length === 0)
      yield* failOver
      assert.isFalse((yield* give(a, ClusterPolling.status("job", 0))).paused)
      yield* job.allRun(2, 30_000)
    })
  )
})

describe.concurrent("a replica that has reconnected to a read-only standby", { timeout: 120_000 }, () => {
  for (const [what, work] of [
    ["runs its keys", undefined],
    ["moves its cursors", advance]
  ]) {
    it.live(`${what} once the address leads to the primary again`, () =>
      Effect.gen(function* () {
        const { address, primary, standby, switchTo, url } = yield* replicated
        const job = noted(range(20), { schedule: 200 }, work)
        yield* join(url, job.app())
        yield* Effect.all([job.allRun(), standby.catchUp, switchTo(standby)])
        yield* eventually("the runs to stop", () => job.since(Date.now() - 4000).length === 0)
        const sessions = (yield* connect(standby.url))`
          SELECT 1 FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()`
        yield* eventually(
          "a connection to the standby",
          Effect.map(sessions, (rows) => rows.length > 0)
        )
        yield* address.leadTo(primary.url)
        yield* job.allRun(5, 30_000)
      })
    )
  }
})

describe.concurrent("after a restore", { timeout: 120_000 }, () => {
  for (const [what, hasTables] of [
    ["from before the task's first start", true],
    ["with no tables", false]
  ]) {
    it.live(`of a dump ${what}, every key runs under the replica that stayed up`, () =>
      Effect.gen(function* () {
        const { bin, folder, url } = yield* embeddedPostgres
        const run = (program: string, ...args: Array<string>) =>
          Effect.promise(() => promisify(execFile)(`${bin}/${program}`, [...args, `--dbname=${Redacted.value(url)}`]))
        if (hasTables) yield* (yield* join(url)).stop
        yield* run("pg_dump", `--file=${folder}/dump`)
        const job = noted(range(20), { schedule: 200 }, advance)
        const a = yield* join(url, job.app(), { cluster })
        yield* job.allRun(2)
        const wipe = "--command=DROP SCHEMA public CASCADE; CREATE SCHEMA public"
        // The wipe can meet the replica's statements in a deadlock.
        const restore = run("psql", "--single-transaction", "--set=ON_ERROR_STOP=1", wipe, `--file=${folder}/dump`)
        yield* Effect.retry(Effect.sandbox(restore), { times: 5 })
        yield* settles(job, a)
      })
    )
  }
})
