// What goes on from a task's row after a move or a deploy. A lone replica rests, so these can last for days.
import { assert, describe, it } from "@effect/vitest"
import { Clock, Context, Effect, Exit, Layer, Schedule, Scope, Stream } from "effect"
import { KeyValueStore } from "effect/persistence"
import { SqlClient } from "effect/sql"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { Cadence, PollingRegistry, PollingTask, TaskChecker } from "../../src/index.ts"
import { counted, withLogs } from "../support/index.ts"
import { finish, makeCluster } from "./memory.ts"
import { DAY, HOUR, makeDatabase, MINUTE, until } from "./sqlite.ts"

const daily = (hour: number, options = {}) => Cadence.cron(`0 ${hour} * * *`, { timeZone: "UTC", ...options })

/** Plays `[from, to, options]` for one process after another, and gives each run as `[start, scheduledAt]` in `unit`. */
const deploys = Effect.fnUntraced(function* (unit: number, steps, outcome = Effect.void) {
  const db = yield* makeDatabase({})
  const runs = []
  const task = Effect.all([Clock.currentTimeMillis, TaskChecker.scheduledAt]).pipe(
    Effect.flatMap((times) => (runs.push(times.map((time) => time / unit)), outcome))
  )
  for (const [from, to, options, meanwhile = Effect.void] of steps) {
    yield* until(from * unit)
    const process = yield* db.join(ClusterPolling.layer("job", task, options))
    yield* Effect.all([process.use(meanwhile), until(to * unit), process.stop])
  }
  return runs
})

describe("a changed cron", () => {
  for (const [what, steps, runs] of [
    [
      "waits for its first match after the deploy, and after a restart too",
      [
        [0, 15, daily(3)],
        [15, 16, daily(4)],
        [17, 29, daily(4)]
      ],
      [
        [3, 3],
        [28, 28]
      ]
    ],
    [
      "gives the old cron's match that fell into the downtime its run",
      [
        [0, 26, daily(3)],
        [29, 53, daily(4)]
      ],
      [
        [3, 3],
        [29, 27],
        [52, 52]
      ]
    ],
    [
      "leaves that match out if skipIfLate forbids it",
      [
        [0, 26, daily(3)],
        [29, 53, daily(4, { skipIfLate: HOUR })]
      ],
      [
        [3, 3],
        [52, 52]
      ]
    ],
    [
      "gives the old match its run if no run has been made yet",
      [
        [0, 2, daily(3)],
        [5, 29, daily(4)]
      ],
      [
        [5, 3],
        [28, 28]
      ]
    ],
    [
      "gives the old match its run if an interval takes its place",
      [
        [0, 26, daily(3)],
        [29, 60, 30 * HOUR]
      ],
      [
        [3, 3],
        [29, 27],
        [59, 59]
      ]
    ],
    [
      "makes up no match of its own from before the deploy",
      [
        [0, 13, daily(12)],
        [30, 53, daily(4)]
      ],
      [
        [12, 12],
        [52, 52]
      ]
    ]
  ]) {
    it.effect(what, () =>
      withLogs(function* () {
        const played = steps.map(([from, to, schedule]) => [from, to, { schedule }])
        assert.deepStrictEqual(yield* deploys(HOUR, played), runs)
      })
    )
  }

  it.effect("waits for its match on a Sharding of the program's own too", () =>
    Effect.gen(function* () {
      const cluster = yield* makeCluster()
      const { starts, task } = counted()
      const app = (second) => ClusterPolling.layer("job", task, { schedule: Cadence.cron(`${second} * * * * *`) })
      const old = yield* cluster.join(app(3))
      yield* until(15_000)
      yield* finish(yield* old.leave)
      yield* cluster.join(app(4))
      yield* until(65_000)
      assert.deepStrictEqual(starts, [3000, 64_000])
    })
  )
})

describe("across restarts", () => {
  const failing = Effect.fail("no")
  const restarted = (options, ...times) => times.slice(1).map((to, at) => [times[at], to, options])

  it.effect("a cron's retries keep their match, end at the next, and a log names the one that is given up", () =>
    withLogs(function* (logs) {
      const schedule = Cadence.backoff(daily(3), { initial: 10 * HOUR, max: 10 * HOUR })
      const runs = yield* deploys(HOUR, restarted({ schedule }, 0, 5, 14, 24, 38), failing)
      assert.deepStrictEqual(runs, [
        [3, 3],
        [13, 3],
        [23, 3],
        [27, 27],
        [37, 27]
      ])
      assert.lengthOf(
        logs.filter(({ text }) => text.includes("given up the match of 1970-01-01T03:00")),
        1
      )
    })
  )

  for (const initial of [10 * HOUR, 2 * DAY]) {
    it.effect(`a runNow is the retry of the match that awaits one, with a wait of ${initial / HOUR} hours`, () =>
      withLogs(function* () {
        const options = { schedule: Cadence.backoff(daily(3), { initial, max: initial }) }
        const steps = [
          [0, 4, options],
          [9, 10, options, ClusterPolling.runNow("job")]
        ]
        assert.deepStrictEqual(yield* deploys(HOUR, steps, failing), [
          [3, 3],
          [9, 3]
        ])
      })
    )
  }

  it.effect("a runNow is that retry also inside one of Effect's combinators", () =>
    withLogs(function* () {
      const retried = Cadence.backoff(daily(3), { initial: 10 * HOUR, max: 10 * HOUR })
      const options = { schedule: Schedule.tap(retried, () => Effect.void) }
      const steps = [
        [0, 4, options],
        [9, 10, options, ClusterPolling.runNow("job")]
      ]
      assert.deepStrictEqual(yield* deploys(HOUR, steps, failing), [
        [3, 3],
        [9, 3]
      ])
    })
  )

  it.effect("a push that may have been missed is made up for, also after a failed run", () =>
    withLogs(function* () {
      const runs = yield* deploys(MINUTE, restarted({ schedule: HOUR, wakeOn: Stream.never }, 0, 5, 10), failing)
      assert.deepStrictEqual(runs, [
        [0, 0],
        [5, 5]
      ])
    })
  )

  it.effect("a cron beside another Schedule runs each match once", () =>
    Effect.gen(function* () {
      const options = { schedule: Schedule.min([daily(3), Schedule.spaced(2 * DAY)]) }
      assert.deepStrictEqual(yield* deploys(HOUR, restarted(options, 0, 1, 28)), [
        [0, 0],
        [3, 3],
        [27, 27]
      ])
    })
  )

  it.effect("a task that gives up as it stops says so, and starts over even if its interval has no end", () =>
    withLogs(function* (logs) {
      const options = { schedule: Cadence.giveUpOn(Infinity, () => true) }
      const runs = yield* deploys(
        1000,
        [
          [0, 1, options],
          [10, 20, options]
        ],
        Effect.delay(failing, 2000)
      )
      assert.deepStrictEqual(runs, [
        [0, 0],
        [10, 10]
      ])
      assert.lengthOf(
        logs.filter(({ text }) => text.includes("Polling ended because it gave up")),
        2
      )
    })
  )

  it.effect("maxAge counts on, also for a job that has never succeeded", () =>
    withLogs(function* () {
      for (const task of [Effect.void, failing]) {
        const db = yield* makeDatabase({})
        const app = ClusterPolling.layer("job", task, { schedule: DAY, maxAge: HOUR })
        for (const healthy of [true, false]) {
          const process = yield* db.join(app)
          yield* TestClock.adjust(40 * MINUTE)
          assert.strictEqual((yield* PollingRegistry.report).healthy, healthy)
          yield* process.stop
        }
      }
    }).pipe(Effect.provide(PollingRegistry.layer))
  )
})

describe("a replica that is alone on SQLite in memory", () => {
  it.effect("asks nothing between runs, makes each of a week's, and still obeys commands and shares its keys", () =>
    withLogs(function* (logs) {
      const db = yield* makeDatabase({})
      const { starts, task } = counted()
      const app = ClusterPolling.layerKeyed("job", [1, 2, 3, 4, 5, 6, 7, 8], () => task, { schedule: daily(3) })
      const { use } = yield* db.join(app)
      yield* until(7 * DAY)
      assert.lengthOf(starts, 7 * 8)
      assert.isBelow(db.load.queries, 120)
      assert.strictEqual((yield* use(ClusterPolling.status("job"))).owner._tag, "Some")
      yield* Effect.all([use(ClusterPolling.runNow("job", 1)), db.settle])
      assert.lengthOf(starts, 7 * 8 + 1)
      yield* Effect.all([TestClock.adjust(HOUR), db.join(app), TestClock.adjust(MINUTE)])
      const all = yield* use(Stream.runCollect(ClusterPolling.list()))
      assert.isTrue(all.every(({ owner }) => owner._tag === "Some"))
      assert.strictEqual((yield* db.sql`SELECT DISTINCT address FROM ${yield* db.table("locks")}`).length, 2)
      assert.deepStrictEqual(logs, [])
    })
  )

  it.effect("is taken over if it freezes in its rest", () =>
    withLogs(function* () {
      const db = yield* makeDatabase()
      const { starts, task } = counted()
      const app = ClusterPolling.layer("job", task, { schedule: HOUR })
      const first = yield* db.join(app)
      yield* Effect.all([until(HOUR - 10_000), first.freeze, db.join(app), until(HOUR)])
      assert.deepStrictEqual(starts, [0, HOUR])
    })
  )
})

describe("what a task is made inside", () => {
  for (const commits of [true, false]) {
    it.effect(`layers that are built in a transaction that ${commits ? "commits" : "rolls back"} run after it`, () =>
      withLogs(function* () {
        const { settle, sql } = yield* makeDatabase()
        const { starts, task } = counted(() => sql`SELECT 1`)
        const app = ClusterPolling.layer("job", task, { schedule: 10_000 }).pipe(
          Layer.provideMerge(ClusterPolling.layerSql({ service: "test" })),
          Layer.provide(Layer.succeed(SqlClient.SqlClient)(sql))
        )
        const scope = yield* Scope.make()
        let services = Context.empty()
        const build = Effect.map(Layer.buildWithScope(app, scope), (built) => (services = built))
        yield* Effect.ignore(sql.withTransaction(Effect.andThen(build, commits ? Effect.void : Effect.fail("no"))))
        yield* Effect.all([settle, until(29_000)])
        assert.lengthOf(starts, 3)
        assert.deepInclude(yield* Effect.provideContext(ClusterPolling.status("job"), services), {
          runs: 3,
          failures: 0
        })
        yield* finish(yield* Effect.forkDetach(Scope.close(scope, Exit.void)))
      })
    )
  }

  it.effect("a task that a run has started stays behind that run's fence", () =>
    withLogs(function* () {
      const host = yield* (yield* makeDatabase()).join()
      const outcomes = []
      const write = KeyValueStore.KeyValueStore.use((store) => Effect.isSuccess(store.set("k", "v")))
      const inner = PollingTask.make(
        Effect.map(write, (landed) => outcomes.push(landed)),
        { schedule: 2000 }
      )
      const app = ClusterPolling.layer("job", Scope.provide(inner, yield* Effect.scope), { schedule: HOUR })
      yield* host.use(Effect.provide(until(1000), app))
      yield* until(3000)
      assert.deepStrictEqual(outcomes, [true, false])
    })
  )
})
