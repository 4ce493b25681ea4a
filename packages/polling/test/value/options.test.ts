import { SqliteClient } from "@effect/sql-sqlite-node"
import { assert, describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Option } from "effect"
import { SqlClient } from "effect/sql"
import { TestClock } from "effect/testing"
import { Cadence, PolledValue, PollingRegistry, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { counted, during, type Log, owned, withLogs } from "../support/index.ts"

const HOUR = 3_600_000
const quiet = { onFailure: () => Effect.void }
const goodOnce = () => counted((run) => (run === 1 ? Effect.succeed(run) : Effect.fail("down")))

const test = (
  name: string,
  body: (logs: Array<Log>) => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>
) => it.effect(name, () => Effect.provide(withLogs(body), PollingRegistry.layer))

describe("when loads fail", () => {
  test("times ends the retries, and retryAfter sets a wait", function* () {
    const { starts, task } = goodOnce()
    const waits = [500]
    const schedule = Cadence.backoff(1000, { initial: 10, max: 10, times: 2, retryAfter: () => waits.pop() })
    yield* PolledValue.make(task, { schedule })
    yield* TestClock.adjust(2515)
    assert.deepStrictEqual(starts, [0, 1000, 1500, 1510, 2510])
  })

  test("one that gives up logs once, is stuck, and still answers its readers", function* (logs) {
    const schedule = Cadence.giveUpOn(10, (error) => error === "down")
    const value = yield* PolledValue.make(goodOnce().task, { name: "flags", schedule, ...quiet })
    yield* TestClock.adjust(HOUR)
    assert.deepStrictEqual(yield* Effect.exit(PollingTask.join(value.task)), Exit.fail("down"))
    expect(logs).toMatchObject([{ level: "Error", text: expect.stringContaining("Polling ended") }])
    expect(yield* PollingRegistry.report).toMatchObject({ healthy: false, tasks: [{ stuck: true }] })
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, 0), 1)
  })

  test("a first load that fails is its caller's alone, also under giveUpOn", function* (logs) {
    const making = PolledValue.make(Effect.fail("down"), { name: "flags", schedule: Cadence.giveUpOn(10, () => true) })
    assert.strictEqual(yield* Effect.flip(making), "down")
    assert.deepStrictEqual([logs, (yield* PollingRegistry.report).tasks], [[], []])
  })

  test("every match of a cron has its load, however long the backoff", function* (logs) {
    const { starts, task } = goodOnce()
    const schedule = Cadence.backoff(Cadence.cron("0 * * * *", { timeZone: "UTC" }), {
      initial: 5 * HOUR,
      max: 5 * HOUR
    })
    yield* PolledValue.make(task, { schedule, ...quiet })
    yield* TestClock.adjust(2 * HOUR)
    assert.deepStrictEqual(starts, [0, HOUR, 2 * HOUR])
    expect(logs).toMatchObject([{ text: expect.stringContaining("given up the match") }])
  })

  test("the timeout aborts a load's signal, and cuts onFailure off", function* () {
    const signals: Array<AbortSignal> = []
    const load = TaskChecker.TaskChecker.use(({ signal }) => (signals.push(signal), Effect.never))
    yield* PolledValue.make(load, { schedule: 100, initial: null, timeout: 50, onFailure: () => Effect.never })
    yield* TestClock.adjust(210)
    expect(signals.map(({ aborted }) => aborted)).toStrictEqual([true, false])
  })
})

test("flushWithin under drain loads until nothing is left", function* () {
  let left = 0
  const load = Effect.sync(() => (left = Math.max(0, left - 100)))
  const options = { schedule: Cadence.drain(HOUR, (rest: number) => rest > 0), shutdown: Shutdown.flushWithin(1000) }
  const { close, task: value } = yield* owned(PolledValue.make(load, options))
  left = 350
  yield* during(10, close)
  assert.deepStrictEqual([left, yield* PolledValue.get(value)], [0, 0])
})

describe("the first load", () => {
  test("comes at the start in spite of lastRunAt, unless there is an initial, which is then that old", function* () {
    const [without, withInitial] = [counted(Effect.succeed), counted(Effect.succeed)]
    yield* TestClock.adjust(1000)
    const options = { schedule: Cadence.dynamic({ initial: 5, next: () => 300 }), lastRunAt: 900, maxAge: 150 }
    yield* PolledValue.make(without.task, options)
    const stored = yield* PolledValue.make(withInitial.task, { ...options, initial: 0 })
    yield* TestClock.adjust(50)
    assert.strictEqual((yield* Effect.flip(PolledValue.get(stored)))._tag, "Stale")
    yield* TestClock.adjust(250)
    assert.deepStrictEqual([without.starts, withInitial.starts], [[1000, 1300], [1200]])
  })

  test("under a cron waits for an initialDelay, and no longer", function* () {
    const schedule = Cadence.cron("0 3 * * *", { timeZone: "UTC" })
    assert.strictEqual((yield* during(HOUR, PolledValue.make(Effect.void, { schedule, initialDelay: 70 }))).at, 70)
  })

  it.effect("is a part of its caller's transaction, and no later one is", () =>
    Effect.gen(function* () {
      const sql = yield* SqlClient.SqlClient
      const load = Effect.andThen(
        sql`SELECT 1`,
        Effect.map(Effect.serviceOption(sql.transactionService), Option.isSome)
      )
      const value = yield* sql.withTransaction(PolledValue.make(load, { schedule: HOUR }))
      assert.deepStrictEqual([yield* PolledValue.get(value), yield* PolledValue.refresh(value)], [true, false])
    }).pipe(Effect.provide(SqliteClient.layer({ filename: ":memory:" })))
  )
})

test("an option that nothing reads gets a warning, and a value's own get none", function* (logs) {
  const options = { schedule: 5, initial: 1, equivalence: Object.is, maxAge: () => 5, inital: 2 }
  yield* PolledValue.make(Effect.succeed(1), options)
  expect(logs).toMatchObject([{ text: expect.stringMatching(/not have: "inital" \(the nearest is initial\)$/) }])
})

test("a named value has its address in the registry, which shows nothing of the value", function* () {
  const { task } = counted((run) => Effect.succeed(`secret ${run}`))
  const value = yield* PolledValue.make(task, { name: "token", schedule: "30 seconds" })
  yield* PollingRegistry.pause("token")
  yield* PollingRegistry.runFor("token", 7)
  yield* TestClock.adjust(HOUR)
  const details = yield* PollingRegistry.inspect("token")
  expect(details).toMatchObject({ schedule: "every 30s", paused: true, recent: [{ scheduledAt: 7 }, {}] })
  assert.notInclude(JSON.stringify(details), "secret")
  assert.strictEqual(yield* PolledValue.get(value), "secret 2")
})
