import { SqliteClient } from "@effect/sql-sqlite-node"
import { assert, describe } from "@effect/vitest"
import { Context, Effect, Exit, Ref, Schedule, Scope } from "effect"
import { SqlClient } from "effect/sql"
import { TestClock } from "effect/testing"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { Cadence, PolledValue, PollingGroup, PollingTask } from "../../src/index.ts"
import { shape } from "../support/index.ts"
import { type down, test } from "../support/nights.ts"

const database = Effect.provide(SqliteClient.layer({ filename: ":memory:" }))

describe("a task that is made inside a transaction", () => {
  const options = { schedule: 100, initialDelay: 100 }
  const hosts = {
    "a task": (run) => PollingTask.make(run, options),
    "a value": (run) => PolledValue.make(run, { ...options, initial: 0 }),
    "a key": (run) => Effect.flatMap(PollingGroup.make(), PollingGroup.add("key", run, options)),
    "a row": (run) =>
      Effect.flatMap(
        PollingGroup.make(),
        PollingGroup.reconcileBy([1], String, () => ({ task: run, ...options }))
      ),
    "a new schedule": (run) =>
      Effect.flatMap(PollingTask.make(Effect.void, options), (task) =>
        PollingTask.reschedule(task, Cadence.dynamic({ initial: 100, next: Effect.as(run, 100) }))
      )
  }
  for (const [name, make] of Object.entries(hosts)) {
    test(`uses the pool after the commit: ${name}`, function* (logs) {
      yield* Effect.gen(function* () {
        const sql = yield* SqlClient.SqlClient
        yield* sql`create table runs (n)`
        yield* sql.withTransaction(make(sql.withTransaction(sql`insert into runs values (1)`)))
        yield* TestClock.adjust(300)
        assert.deepStrictEqual([(yield* sql`select * from runs`).length, logs], [3, []])
      }).pipe(Effect.scoped, database)
    })
  }

  test("unless it is waitFor, whose check is its caller's and sees what that has not committed", function* () {
    yield* Effect.gen(function* () {
      const sql = yield* SqlClient.SqlClient
      const check = PollingTask.waitFor(sql`select * from jobs`, { schedule: 1, until: () => true })
      assert.lengthOf(yield* sql.withTransaction(Effect.andThen(sql`create table jobs as select 1 n`, check)), 1)
    }).pipe(database)
  })
})

describe("a member that a supervisor has added", () => {
  const supervised = Effect.fnUntraced(function* (task: Effect.Effect<unknown, unknown>, result = () => ({})) {
    const group = yield* PollingGroup.make<string>()
    const follow = PollingGroup.reconcile(group, ["a"], () => ({ task, schedule: Schedule.spaced(1000) }))
    const run = Effect.map(Effect.andThen(follow, Effect.sleep(100)), result)
    return yield* PollingTask.make(run, { name: "supervisor", schedule: 500, initialDelay: 1 })
  })

  test("logs as itself, and keeps its maker's services and other annotations", function* (logs) {
    const Region = Context.Service<string>("Region")
    const task = Effect.flatMap(Region, Effect.fail) as typeof down
    yield* supervised(task).pipe(Effect.provideService(Region, "north"), Effect.annotateLogs({ app: "shop" }))
    yield* TestClock.adjust(1)
    assert.deepStrictEqual(
      logs.map(({ annotations, text }) => [text, annotations]),
      [["Polling run failed north", { app: "shop", "polling.key": "a" }]]
    )
  })

  test("may wait for a run of the supervisor, also while the one that added it goes on", function* () {
    const outcome = yield* Ref.make("none")
    const task = Effect.suspend(() => Effect.exit(PollingTask.runAndWait(supervisor))).pipe(
      Effect.flatMap((exit) => Ref.set(outcome, shape(exit)))
    )
    const supervisor: PollingTask.PollingTask = yield* supervised(task)
    yield* TestClock.adjust(300)
    assert.strictEqual(yield* Ref.get(outcome), "Success")
  })

  test("holds nothing of the run that added it", function* () {
    const results: Array<WeakRef<object>> = []
    yield* supervised(Effect.void, () => {
      const result = {}
      results.push(new WeakRef(result))
      return result
    })
    yield* TestClock.adjust(2000)
    yield* TestClock.withLive(Effect.sleep(5))
    setFlagsFromString("--expose-gc")
    runInNewContext("gc")()
    assert.deepStrictEqual([results.length, results[0]!.deref()], [4, undefined])
  })
})

test("a member's schedule acquires in the group's scope, and not in that of whoever added it", function* () {
  const events: Array<string> = []
  const scope = yield* Scope.make()
  const group = yield* Scope.provide(PollingGroup.make(), scope)
  const release = Effect.addFinalizer(() => Effect.sync(() => events.push("released")))
  const schedule = Schedule.tap(Schedule.spaced(9999), () => release)
  yield* Effect.scoped(PollingGroup.add(group, "a", Effect.void, { schedule }))
  events.push("added")
  yield* Scope.close(scope, Exit.void)
  assert.deepStrictEqual(events, ["added", "released"])
})
