import { SqliteClient } from "@effect/sql-sqlite-node"
import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Layer, Option, Schema } from "effect"
import { KeyValueStore } from "effect/persistence"
import { SqlClient } from "effect/sql"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import * as Cursor from "../../../src/Cursor.ts"
import { counted, defectOf, withLogs } from "../../support/index.ts"
import { finish, makeCluster } from "../memory.ts"
import { openSample } from "../sample.ts"
import { DAY, HOUR, makeDatabase, MINUTE, range, until } from "../sqlite.ts"
import { statuses, tracker } from "./support.ts"

describe("the tables", () => {
  it.live("the sample of version 1 opens, whole", () =>
    Effect.provide(openSample("sqlite"), SqliteClient.layer({ filename: ":memory:" }))
  )

  it.effect("names, keys, values and the service stay text, whatever they hold", () =>
    Effect.gen(function* () {
      const long = "é".repeat(3000)
      const texts = [
        "",
        "\0",
        "\ud800",
        "\udc00",
        "'; DROP TABLE x; --",
        '"',
        "%",
        "$1",
        "?",
        "1",
        "🦀",
        long,
        `${long}y`
      ]
      const { app, runs } = tracker()
      const db = yield* makeDatabase()
      const layers = texts.map((name) => app(name, [...texts, 1], {}, name))
      const { use } = yield* db.join(Layer.mergeAll(...layers), { service: `"'; DROP TABLE x; --\0${long}` })
      yield* until(1000)
      for (const key of [...texts, 1])
        assert.sameMembers(
          runs.get(key).map(({ replica }) => replica),
          texts
        )
      for (const name of texts) {
        yield* use(ClusterPolling.pause(name, name))
        const paused = (yield* use(statuses({ name }))).filter((status) => status.paused)
        assert.deepStrictEqual(
          paused.map((status) => [status.name, status.key]),
          [[name, name]]
        )
      }
      const store = yield* use(KeyValueStore.KeyValueStore)
      yield* Effect.forEach(texts, (text) => store.set(text, text), { concurrency: "unbounded" })
      assert.deepStrictEqual(yield* Effect.forEach(texts, store.get, { concurrency: "unbounded" }), texts)
      assert.sameMembers([...(yield* store.keys)], texts)
      yield* store.remove(long)
      assert.deepStrictEqual([yield* store.size, yield* store.get(long)], [texts.length - 1, undefined])
    })
  )

  it.effect("a program that reads its own integers as bigints gets numbers", () =>
    Effect.gen(function* () {
      const { use } = yield* (yield* makeDatabase()).join(tracker().app("a", ["a"]))
      assert.deepInclude(yield* use(ClusterPolling.status("job")), { runs: 1, paused: false })
      yield* use(ClusterPolling.pause("job"))
      assert.isTrue((yield* use(ClusterPolling.status("job", "a"))).paused)
    }).pipe(Effect.provideService(SqlClient.SafeIntegers, true))
  )

  it.effect("writes to one key land in the order that they were made", () =>
    Effect.gen(function* () {
      const store = yield* (yield* (yield* makeDatabase()).join()).use(KeyValueStore.KeyValueStore)
      yield* Effect.forEach(range(5), (value) => store.set("k", `${value}`), { concurrency: "unbounded" })
      assert.strictEqual(yield* store.get("k"), "4")
    })
  )

  it.effect("rows that no replica has had for 30 days are removed, but no paused one and no cursor", () =>
    Effect.gen(function* () {
      const { app } = tracker()
      const db = yield* makeDatabase({})
      const hourly = { schedule: HOUR }
      const old = yield* db.join(
        Layer.merge(app("a", ["kept", "gone", "paused"], hourly), app("a", ["x"], hourly, "retired"))
      )
      yield* old.use(ClusterPolling.pause("job", "paused"))
      yield* old.use(KeyValueStore.KeyValueStore.use((store) => store.set("cursor", "7")))
      yield* old.stop
      const keysAt = Effect.fnUntraced(function* (time: number) {
        yield* TestClock.setTime(time)
        const replica = yield* db.join(app("a", ["kept"], hourly))
        yield* TestClock.adjust(11 * MINUTE)
        const keys = (yield* replica.use(statuses())).map(({ key }) => key)
        yield* replica.stop
        return keys
      })
      assert.sameMembers(yield* keysAt(29 * DAY), ["kept", "gone", "paused", "x"])
      assert.sameMembers(yield* keysAt(70 * DAY), ["kept", "paused"])
      const { use } = yield* db.join()
      assert.strictEqual((yield* use(ClusterPolling.status("job", "kept"))).runs, 3)
      assert.strictEqual((yield* use(Effect.flip(ClusterPolling.status("retired"))))._tag, "UnknownTask")
      assert.strictEqual(yield* use(KeyValueStore.KeyValueStore.use((store) => store.get("cursor"))), "7")
    })
  )

  it.effect("tables of a newer version are refused, and left as they are", () =>
    Effect.gen(function* () {
      const db = yield* makeDatabase()
      const { app } = tracker()
      yield* (yield* db.join(app("a", ["a"]))).stop
      yield* db.sql`INSERT INTO ${yield* db.table("migrations")} (migration_id, name) VALUES (2, 'later')`
      const rows = db.sql`SELECT * FROM ${yield* db.table("tasks")}`
      const before = yield* rows
      assert.match((yield* defectOf(db.join(app("a", ["a", "b"])))).message, /"test" are of version 2.*up to 1/)
      assert.deepStrictEqual(yield* rows, before)
    })
  )

  it.effect("importFrom keeps each task's next run and each cursor, and is read once", () =>
    withLogs(function* () {
      const seen = []
      const long = "k".repeat(600)
      const task = (key: string) =>
        Cursor.make({ key, schema: Schema.Number, initial: 0 }, (at) =>
          Effect.map(Clock.currentTimeMillis, (now) => (seen.push([key, at, now]), { cursor: at + 1 }))
        )
      const app = ClusterPolling.layerKeyed("job", ["a", "b"], task, { schedule: MINUTE })
      const { starts, task: other } = counted()
      const both = Layer.merge(app, ClusterPolling.layer(long, other, { schedule: MINUTE, initialDelay: 30_000 }))
      const cluster = yield* makeCluster()
      const old = yield* cluster.join(both)
      yield* until(10_000)
      yield* finish(yield* old.leave)

      const filled = KeyValueStore.KeyValueStore.use((store) =>
        Effect.forEach(cluster.records, ([key, text]) => store.set(key, text))
      )
      const importFrom = Layer.provideMerge(Layer.effectDiscard(filled), KeyValueStore.layerSql())
      const db = yield* makeDatabase()
      yield* (yield* db.join(Layer.empty, { importFrom })).stop
      const replica = yield* db.join(both, { importFrom: Layer.effectContext(Effect.die("read again")) })
      // The digest of the long name is a promise.
      while (Option.isNone((yield* replica.use(ClusterPolling.status(long))).nextRunAt))
        yield* TestClock.withLive(Effect.sleep(1))
      yield* until(MINUTE)
      assert.sameDeepMembers(seen, [
        ["a", 0, 0],
        ["b", 0, 0],
        ["a", 1, MINUTE],
        ["b", 1, MINUTE]
      ])
      assert.deepStrictEqual(starts, [30_000])
    })
  )
})
