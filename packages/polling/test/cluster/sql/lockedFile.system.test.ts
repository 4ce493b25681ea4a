// A SQLite file whose write lock another connection holds.
import { LibsqlClient } from "@effect/sql-libsql"
import { SqliteClient } from "@effect/sql-sqlite-node"
import { assert, describe, it } from "@effect/vitest"
import { Context, Effect, Fiber, Layer, Logger } from "effect"
import { SqlClient } from "effect/sql"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"

/** The lock is held in this process, so a statement that waited in the driver would keep it from being let go. */
const BUSY_TIMEOUT = 20_000

describe("while another process has SQLite's write lock", () => {
  for (const [driver, busyTimeout, client] of [
    ["node:sqlite", BUSY_TIMEOUT, (filename) => SqliteClient.layer({ filename, busyTimeout: BUSY_TIMEOUT })],
    ["libsql", 0, (filename) => LibsqlClient.layer({ url: `file:${filename}` })]
  ]) {
    it.live(`a start, a heartbeat and a command wait off the event loop, and the busyTimeout stays: ${driver}`, () =>
      Effect.gen(function* () {
        const folder = mkdtempSync(join(tmpdir(), "effect-polling-"))
        yield* Effect.addFinalizer(() => Effect.sync(() => rmSync(folder, { recursive: true, force: true })))
        const connect = Layer.build(Layer.fresh(client(join(folder, "polling.db"))))
        const [sql, other] = (yield* Effect.all([connect, connect])).map(Context.get(SqlClient.SqlClient))
        const cluster = (on) =>
          ClusterPolling.layerSql({ service: "test", shardLockRefreshInterval: 100 }).pipe(
            Layer.provide([Layer.succeed(SqlClient.SqlClient)(on), Logger.layer([])])
          )
        yield* sql`PRAGMA journal_mode = WAL`
        const scope = yield* Effect.scope

        /** Begins `work` under the lock, lets the lock go after half a second, and waits for the work. */
        const locked = Effect.fnUntraced(function* <A, E, R>(work: Effect.Effect<A, E, R>) {
          const from = performance.now()
          const begun = Effect.tap(Effect.forkIn(work, scope), Effect.sleep(500))
          const fiber = yield* Effect.retry(other.withTransaction(begun), { times: 3 })
          assert.isBelow(performance.now() - from, BUSY_TIMEOUT, "the event loop stood still")
          return yield* Fiber.join(fiber)
        })

        let runs = 0
        const job = ClusterPolling.layer(
          "job",
          Effect.sync(() => runs++),
          { schedule: "1 hour" }
        )
        const services = yield* locked(Layer.build(Layer.provideMerge(job, cluster(sql))))
        yield* Effect.repeat(Effect.sleep(20), { until: () => runs === 1 })

        const timeouts = Effect.replicateEffect(Effect.delay(sql`PRAGMA busy_timeout`, 10), 20)
        const pause = Effect.provide(ClusterPolling.pause("job"), services)
        const [, seen] = yield* locked(Effect.all([pause, timeouts], { concurrency: 2 }))
        assert.deepStrictEqual([...new Set(seen.map(([{ timeout }]) => timeout))], [busyTimeout])
        assert.isTrue((yield* Effect.provide(ClusterPolling.status("job"), cluster(other))).paused)
      })
    )
  }
})
