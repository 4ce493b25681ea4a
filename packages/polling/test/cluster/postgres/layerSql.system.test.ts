// `layerSql` on a real PostgreSQL, with replicas in this process. No test sets an upper limit on a time, short of giving up.
// @module-tag postgres
import { PgClient } from "@effect/sql-pg"
import { afterAll, assert, beforeAll, describe, it } from "@effect/vitest"
import { Cause, Clock, Context, Effect, Exit, Latch, Layer, Logger, Option, Schema, Scope, Stream } from "effect"
import { TestRunner } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { SqlClient, Statement } from "effect/sql"
import { Cadence, Shutdown, TaskChecker } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import * as Cursor from "effect-polling/Cursor"
import { Database } from "../../../src/internal/cluster/sql/tables/database.ts"
import { sweep } from "../../../src/internal/cluster/sql/tables/names.ts"
import { tablePrefix } from "../../../src/internal/cluster/sql/text.ts"
import { openSample } from "../sample.ts"
import { embeddedPostgres } from "effect-polling-harness/postgres"
import { eventually, range, SHORT } from "./support.ts"

const scope = Scope.makeUnsafe()
let postgres: Effect.Success<typeof embeddedPostgres>

beforeAll(async () => {
  postgres = await Effect.runPromise(Scope.provide(embeddedPostgres, scope))
}, 180_000)
afterAll(() => Effect.runPromise(Scope.close(scope, Exit.void)))

/** A process of its own as far as the library can tell: its own pool and log, and a clock that can be off or frozen. */
const join = Effect.fnUntraced(function* (
  service: string,
  app: Layer.Layer<
    never,
    never,
    Layer.Success<ReturnType<typeof ClusterPolling.layerSql>> | SqlClient.SqlClient
  > = Layer.empty,
  { skew = 0, maxConnections = 4 } = {}
) {
  const real = yield* Clock.Clock
  const awake = Latch.makeUnsafe(true)
  const millis = () => real.currentTimeMillisUnsafe() + skew
  const clock: Clock.Clock = Object.assign(Object.create(real), {
    sleep: (duration: Parameters<Clock.Clock["sleep"]>[0]) => Effect.andThen(real.sleep(duration), awake.await),
    currentTimeMillisUnsafe: millis
  })
  const logs: Array<string> = []
  const logger = Logger.make(({ cause, logLevel, message }) =>
    logs.push(`${logLevel}: ${message} ${Cause.pretty(cause)}`)
  )
  const own = yield* Scope.fork(yield* Effect.scope)
  const services = yield* app.pipe(
    Layer.provideMerge(ClusterPolling.layerSql({ service, ...SHORT })),
    Layer.provide([
      Layer.succeed(Clock.Clock)(clock),
      Layer.succeed(Statement.CurrentTransformer)((statement) => Effect.as(awake.await, statement)),
      Logger.layer([logger])
    ]),
    Layer.provideMerge(PgClient.layer({ url: postgres.url, maxConnections })),
    Layer.buildWithScope(own)
  )
  yield* Scope.addFinalizer(own, awake.open)
  const use = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.provideContext(effect, services)
  const sql = Context.get(services, SqlClient.SqlClient)
  return { use, sql, logs, stop: Scope.close(own, Exit.void), freeze: awake.close, thaw: awake.open }
})

describe.concurrent("layerSql on PostgreSQL", () => {
  it.live("the sample of version 1 opens, whole", () =>
    Effect.provide(
      openSample("postgres"),
      Layer.suspend(() => PgClient.layer({ url: postgres.url }))
    )
  )

  it.live("rows that no replica has had for 30 days are removed, unless they are paused", () =>
    Effect.gen(function* () {
      const app = ClusterPolling.layerKeyed("job", ["gone", "paused", "recent"], () => Effect.void, {
        schedule: "1 hour"
      })
      yield* (yield* join("sweep", app)).stop
      const { sql, use } = yield* join("sweep")
      yield* use(ClusterPolling.pause("job", "paused"))
      const db = new Database(sql, yield* tablePrefix("sweep"), yield* Clock.Clock)
      yield* sql`UPDATE ${db.tasks} SET free_since = free_since - 31 * 86400000.0 WHERE id <> '"recent"'`
      yield* sweep(db, [1])
      const left = yield* use(Stream.runCollect(ClusterPolling.list()))
      assert.sameMembers(
        left.map(({ key }) => key),
        ["paused", "recent"]
      )
    })
  )

  it.live("importFrom keeps the next run that the released set-up stored", () =>
    Effect.gen(function* () {
      let runs = 0
      const app = ClusterPolling.layer(
        "job",
        Effect.sync(() => runs++),
        { schedule: "1 hour" }
      )
      const importFrom = KeyValueStore.layerSql({ table: "released" })
      yield* Effect.provide(
        eventually("a run", () => runs === 1),
        Layer.provide(app, [TestRunner.layer, importFrom])
      )
      const stored = yield* Effect.provide(
        KeyValueStore.KeyValueStore.use((store) => store.get('effect-polling:["job"]')),
        importFrom
      )
      const status = yield* Effect.provide(
        Effect.repeat(Effect.delay(ClusterPolling.status("job"), 50), {
          until: ({ nextRunAt }) => Option.isSome(nextRunAt)
        }),
        Layer.provideMerge(app, ClusterPolling.layerSql({ service: "moved", importFrom }))
      )
      assert.deepStrictEqual([runs, status.nextRunAt], [1, Option.some(JSON.parse(stored!).nextRunAt)])
    }).pipe(Effect.provide(Layer.suspend(() => PgClient.layer({ url: postgres.url }))))
  )

  it.live("four replicas that start together on an empty database all start", () =>
    Effect.forEach(range(5), (round) =>
      Effect.gen(function* () {
        const ran = new Set<number>()
        const app = () =>
          ClusterPolling.layerKeyed("job", range(50), (key) => Effect.sync(() => ran.add(key)), { schedule: "1 hour" })
        const all = yield* Effect.forEach(range(4), () => join(`race ${round}`, app()), { concurrency: 4 })
        yield* eventually("every key", () => ran.size === 50)
        assert.deepStrictEqual(
          all.flatMap(({ logs }) => logs),
          []
        )
      }).pipe(Effect.scoped)
    )
  )

  for (const skew of [30_000, -30_000]) {
    it.live(`a next owner whose clock is off by ${skew / 1000} s moves no run`, () =>
      Effect.gen(function* () {
        const runs = { every: [] as Array<[number, number]>, cron: [] as Array<[number, number]> }
        const note = (name: keyof typeof runs) =>
          Effect.map(TaskChecker.scheduledAt, (at) => runs[name].push([at, Date.now()]))
        const app = () =>
          Layer.merge(
            ClusterPolling.layer("every", note("every"), { schedule: "4 seconds" }),
            ClusterPolling.layer("cron", note("cron"), { schedule: Cadence.cron("*/3 * * * * *") })
          )
        const first = yield* join(`skew ${skew}`, app())
        yield* eventually("a run", () => runs.every.length > 0)
        yield* first.stop
        const before = runs.cron.length
        yield* join(`skew ${skew}`, app(), { skew })
        yield* eventually("more runs", () => runs.every.length > 1 && runs.cron.length > before + 1)
        assert.isAtLeast(runs.every[1]![1] - runs.every[0]![1], 3950)
        assert.closeTo(runs.every[1]![0] - runs.every[0]![1], 4000, 1000)
        for (const [match, at] of runs.cron) assert(match % 3000 === 0 && at >= match && at < match + 15_000)
        assert.strictEqual(new Set(runs.cron.map(([match]) => match)).size, runs.cron.length)
      })
    )
  }

  it.live("a frozen owner begins no run and sets no counter back", () =>
    Effect.gen(function* () {
      const began: Array<[replica: string, count: number]> = []
      let freeze: Effect.Effect<unknown> = Effect.void
      const app = (replica: string) =>
        ClusterPolling.layer(
          "count",
          Cursor.make({ key: "count", schema: Schema.Number, initial: 0 }, (count) => {
            began.push([replica, count])
            return Effect.as(Effect.andThen(replica === "a" ? freeze : Effect.void, Effect.sleep(50)), {
              cursor: count + 1
            })
          }),
          { schedule: 50 }
        )
      const frozen = yield* join("frozen", app("a"))
      yield* eventually("a run", () => began.length > 0)
      yield* Effect.callback((resume) => {
        freeze = Effect.map(frozen.freeze, () => ((freeze = Effect.void), resume(Effect.void)))
      })
      const next = yield* join("frozen", app("b"))
      yield* eventually("the takeover", () => began.filter(([replica]) => replica === "b").length > 5)
      yield* frozen.thaw
      yield* eventually("the warning", () => frozen.logs.some((line) => /^Warn.*frozen or cut off/.test(line)))
      yield* eventually("the refusal", () => frozen.logs.some((line) => line.includes("no longer owns")))
      const length = began.length
      yield* eventually("more runs", () => began.length > length + 10)
      const counts = began.slice(began.findIndex(([replica]) => replica === "b")).map(([, count]) => count)
      assert.deepStrictEqual(
        counts,
        range(counts.length).map((index) => counts[0]! + index)
      )
      assert.isAtLeast((yield* next.use(ClusterPolling.status("count"))).failures, 1)
    })
  )

  it.live("names, keys, values and the service stay text, and commands reach each key", () =>
    Effect.gen(function* () {
      const long = Array.from({ length: 3000 }, (_, index) => String.fromCodePoint(0x4e00 + index * 7)).join("")
      const texts = ["", "\0", "\ud800", "'; DROP TABLE odd; --", '"\\', "%", "$1", "🦀", long.slice(0, 80), long]
      const runs = new Map<string, number>()
      const name = `o'\0${long}`
      const count = (key: string) => Effect.sync(() => runs.set(key, (runs.get(key) ?? 0) + 1))
      yield* join(name, ClusterPolling.layerKeyed(name, texts, count, { schedule: "1 hour" }))
      const { use } = yield* join(name)
      const all = (times: number) => eventually(`${times} runs`, () => texts.every((key) => runs.get(key) === times))
      yield* all(1)
      for (const key of texts)
        yield* use(Effect.andThen(ClusterPolling.pause(name, key), ClusterPolling.runNow(name, key)))
      yield* all(2)
      yield* use(ClusterPolling.runNow(name))
      yield* all(3)
      yield* eventually(
        "the records",
        Effect.map(use(ClusterPolling.status(name)), (status) => status.runs === 30)
      )
      const listed = yield* use(Stream.runCollect(ClusterPolling.list()))
      assert.sameMembers(
        listed.map(({ key }) => key),
        texts
      )
      for (const status of listed) assert.deepInclude(status, { name, paused: true, runs: 3, failures: 0 })
      const store = yield* use(KeyValueStore.KeyValueStore)
      yield* Effect.forEach(texts, (text) => store.set(text, text), { concurrency: "unbounded" })
      assert.deepStrictEqual(yield* Effect.forEach(texts, store.get, { concurrency: "unbounded" }), texts)
      yield* store.remove(long)
      assert.sameMembers([...(yield* store.keys)], texts.slice(0, -1))
      assert.strictEqual(yield* store.size, texts.length - 1)
    })
  )

  it.live("a command in a long transaction holds up the record of its key alone, also among many", () =>
    Effect.gen(function* () {
      const app = ClusterPolling.layerKeyed("job", range(1000), () => Effect.void, { schedule: 1000 })
      const worker = yield* join("locked", app)
      const [web, watcher] = [yield* join("locked"), yield* join("locked")]
      const runs = (key?: number) => Effect.map(watcher.use(ClusterPolling.status("job", key)), (status) => status.runs)
      const grows = (by: number, key?: number) =>
        Effect.flatMap(runs(key), (before) =>
          eventually(
            "records",
            Effect.map(runs(key), (now) => now >= before + by)
          )
        )
      yield* grows(1000)
      yield* web.use(web.sql.withTransaction(Effect.andThen(ClusterPolling.runNow("job", 500), grows(3000))))
      yield* grows(2, 500)
      assert.deepStrictEqual(worker.logs, [])
    })
  )

  it.live("a pool of one connection is shared, and one that is used up is named in a warning", () =>
    Effect.gen(function* () {
      let runs = 0
      const task = SqlClient.SqlClient.use((sql) => Effect.map(sql`SELECT 1`, () => runs++))
      const app = () => ClusterPolling.layer("job", task, { schedule: 50 })
      yield* join("one connection", app(), { maxConnections: 1 })
      yield* eventually("runs", () => runs > 3)

      const { logs, sql, use } = yield* join("no connection", Layer.empty, { maxConnections: 2 })
      yield* Effect.all([sql.reserve, sql.reserve])
      yield* Effect.forkScoped(
        use(Effect.provide(Layer.launch(app()), Logger.layer([Logger.make(({ message }) => logs.push(`${message}`))])))
      )
      yield* eventually("the warning", () => logs.some((line) => line.includes("pool a connection to spare")))
    })
  )

  it.live("runs that fill the pool, and a command in a long transaction, cost the replica nothing", () =>
    Effect.gen(function* () {
      let ticks = 0
      const hog = SqlClient.SqlClient.use((sql) => sql`SELECT 1 FROM pg_sleep(50)`)
      const app = Layer.merge(
        ClusterPolling.layerKeyed("tick", ["free", "locked"], (key) => Effect.sync(() => key === "free" && ticks++), {
          schedule: 50
        }),
        ClusterPolling.layerKeyed("hog", range(2), () => hog, {
          schedule: "1 hour",
          initialDelay: 1000,
          shutdown: Shutdown.interrupt
        })
      )
      const worker = yield* join("pool", app, { maxConnections: 2 })
      const web = yield* join("pool")
      const held = Effect.gen(function* () {
        yield* ClusterPolling.runNow("tick", "locked")
        yield* Effect.sleep(4500)
        const before = ticks
        yield* eventually("runs of the other key", () => ticks > before + 3)
      })
      yield* web.use(web.sql.withTransaction(held))
      assert.deepStrictEqual(worker.logs, [])
      assert.strictEqual((yield* web.use(ClusterPolling.status("hog"))).runs, 0, "a run was cut")
      assert.isTrue(Option.isSome((yield* web.use(ClusterPolling.status("tick"))).owner))
    })
  )
})

it.live("a restart of the database gives a few lines, and every key goes on", () =>
  Effect.gen(function* () {
    const last = new Map<number, number>()
    const app = () =>
      ClusterPolling.layerKeyed("job", range(300), (key) => Effect.sync(() => last.set(key, Date.now())), {
        schedule: 500
      })
    const replicas = [yield* join("restart", app()), yield* join("restart", app())]
    let state = "new"
    const long = Effect.sync(() => (state = "running")).pipe(
      Effect.andThen(TaskChecker.awaitStop),
      Effect.map(() => (state = "told to stop"))
    )
    yield* join("cut off", ClusterPolling.layer("long", long, { schedule: "1 hour" }))
    yield* eventually("every key", () => last.size === 300 && state === "running")
    yield* Effect.ensuring(
      Effect.all([postgres.stop, Effect.sleep(5000), eventually("the stop signal", () => state === "told to stop")]),
      postgres.start
    )
    const from = Date.now()
    // Past the lease's life, no run begins.
    assert.isBelow(Math.max(...last.values()), from - 1500)
    yield* eventually("every key again", () => [...last.values()].every((at) => at > from))
    for (const { logs } of replicas) {
      assert.match(logs[0]!, /^Warn: Could not .* in the cluster's database/)
      assert.isAtMost(logs.length, 3, logs.join("\n"))
    }
  })
)
