import { assert, describe, expect } from "@effect/vitest"
import { Clock, type Duration, Effect, Metric, Option } from "effect"
import { Cadence, PollingRegistry, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { defectOf, during, shape } from "../support/index.ts"
import { bundledWorker, until } from "../support/workers.ts"
import { livesOf, test as onTestClock } from "./lives.ts"
import { HOUR, inspect, restingAfter, seen, spawner, test } from "./support.ts"

const spawn = spawner(bundledWorker("operated"))
const WORKER = bundledWorker("lives")
const spawnLives = livesOf(WORKER)
const hoursToGo = ({ nextRunAt }: PollingRegistry.Details) => Math.round((nextRunAt! - Date.now()) / HOUR)

describe("options", () => {
  onTestClock("each side refuses the other's, and says where it goes", function* () {
    for (const option of ["schedule", "timeout", "initialDelay", "wakeOn", "onFailure", "layer"]) {
      const defect = yield* defectOf(PollingThread.make(WORKER, { [option]: 5 }))
      assert.match(defect.message, new RegExp(`Invalid ${option}: 5. Give it to PollingThreadRunner.run`))
    }
    const error = yield* Effect.flip(spawnLives({ options: { restart: 5 } }))
    assert.match(error.message, /Invalid restart: 5. Give it to PollingThread.make/)
  })

  onTestClock("a bad restart, maxAge or wakeOn is refused by name", function* () {
    const bad = (options: object) => Effect.map(defectOf(spawnLives({}, options)), ({ message }) => message)
    assert.match(yield* bad({ restart: true }), /Invalid restart/)
    assert.match(yield* bad({ restart: Cadence.backoff(5, { initial: 10, max: 5 }) }), /Invalid.*max/)
    assert.match(yield* bad({ maxAge: NaN }), /Invalid maxAge/)
    assert.match((yield* Effect.flip(spawnLives({ options: { wakeOn: [] } }))).message, /Invalid wakeOn.*a Stream/)
  })

  onTestClock("the parent's Clock may be a class with private fields", function* () {
    const inner = yield* Clock.Clock
    class Private implements Clock.Clock {
      readonly #inner = inner
      readonly currentTimeMillis = inner.currentTimeMillis
      readonly currentTimeNanos = inner.currentTimeNanos
      readonly monotonicTimeNanos = inner.monotonicTimeNanos
      currentTimeMillisUnsafe() {
        return this.#inner.currentTimeMillisUnsafe()
      }
      currentTimeNanosUnsafe() {
        return this.#inner.currentTimeNanosUnsafe()
      }
      monotonicTimeNanosUnsafe() {
        return this.#inner.monotonicTimeNanosUnsafe()
      }
      sleep(duration: Duration.Duration) {
        return this.#inner.sleep(duration)
      }
    }
    const spawning = spawnLives({ lives: [["block"]] }, { shutdown: Shutdown.waitWithin(50) })
    const { thread } = yield* Effect.provideService(spawning, Clock.Clock, new Private())
    assert.strictEqual(shape((yield* during(50, PollingThread.cancel(thread))).exit), "Fail:CancelTimeout")
  })

  onTestClock("wakeOn wakes the worker, and its Stream ends with the stop", function* () {
    const { asleepAfter, cells, close } = yield* spawnLives({ variant: "wakeOn" }, { shutdown: Shutdown.wait })
    yield* asleepAfter(1)
    cells.add("spins")
    yield* asleepAfter(2)
    yield* close
    assert.deepStrictEqual([cells.get("begun"), cells.get("released")], [2, 1])
  })

  onTestClock("status says since when a run has been blocking", function* () {
    const before = Date.now()
    const { asleepAfter, cells, status } = yield* spawnLives({ lives: [["block"]] })
    expect(Option.getOrThrow((yield* status).runningSince)).toSatisfy((at: number) => at >= before && at <= Date.now())
    cells.add("gate")
    yield* asleepAfter(1)
    assert.deepStrictEqual((yield* status).runningSince, Option.none())
  })
})

describe("when runs fail", () => {
  test("times ends the retries", function* () {
    yield* spawn({ variant: "times", steps: ["fail"] })
    const details = yield* restingAfter(3)
    expect(details.recent.map(({ trigger }) => trigger)).toStrictEqual(["retry", "retry", "schedule"])
    assert.strictEqual(hoursToGo(details), 1)
  })

  test("retryAfter gets the error itself, with its class", function* () {
    yield* spawn({ variant: "retryAfter", steps: ["fail"] })
    assert.strictEqual(hoursToGo(yield* seen(({ nextRunAt, runs }) => runs === 1 && nextRunAt !== undefined)), 2)
  })

  test("giveUpOn counts across a restart, logs once, and is stuck until it is cancelled", function* (logs) {
    const data = { variant: "giveUpOn", steps: ["fail", "fail", "exit", "fail"], line: "^Error Polling ended" }
    const { cells, linesInWorker, thread } = yield* spawn(data, { restart: 0 })
    yield* PollingThread.await(thread)
    expect(yield* inspect).toMatchObject({ state: "stopped", healthy: false, stuck: true, failures: 3 })
    assert.deepStrictEqual([linesInWorker(), cells.get("acquired")], [1, 2])
    expect(logs.map(({ text }) => text)).toStrictEqual([expect.stringContaining("crashed; starting it again")])
    yield* PollingThread.cancel(thread)
    assert.isEmpty((yield* PollingRegistry.report).tasks)
  })

  test("giveUpOn in restart counts the crashes", function* () {
    const restart = Cadence.giveUpOn(0, (_, crashes) => crashes === 2)
    const { cells, thread } = yield* spawn({ steps: ["exit"] }, { restart })
    yield* PollingThread.await(thread)
    assert.strictEqual(cells.get("acquired"), 2)
  })

  test("a retry's wait ends at a cron's next match, and a line names the one given up", function* () {
    const { linesInWorker } = yield* spawn({ variant: "cron", steps: ["fail"], line: "^Error .*given up the match" })
    const [second, first] = (yield* restingAfter(2)).recent
    assert(second!.scheduledAt > first!.scheduledAt && second!.scheduledAt % 1000 === 0)
    assert.isAtLeast(linesInWorker(), 1)
  })

  test("the timeout aborts the checker's signal, and cuts onFailure off", function* () {
    const data = { variant: "hungCallback", steps: ["watchSignal", "count"], line: "cut off" }
    const { cells, linesInWorker } = yield* spawn(data)
    yield* seen(({ runs }) => runs > 1)
    assert.deepStrictEqual([cells.get("aborted"), linesInWorker()], [1, 1])
  })

  test("an onFailure that blocks past the timeout is stuck, and the parent says so", function* (logs) {
    const { cells } = yield* spawn({ variant: "blockedCallback", steps: ["fail"] })
    yield* until(() => logs.length > 0)
    expect(yield* inspect).toMatchObject({ healthy: false, stuck: true, failures: 1 })
    cells.add("gate")
    yield* seen(({ healthy }) => healthy)
  })
})

describe("flushWithin under drain", () => {
  test("makes last runs until nothing is left", function* () {
    const data = { variant: "drain", steps: ["count", "slow"] }
    const { cells, thread } = yield* spawn(data, { shutdown: Shutdown.flushWithin("1 minute") })
    yield* restingAfter(1)
    cells.add("spins", 8)
    yield* PollingThread.cancel(thread)
    assert.deepStrictEqual([cells.get("begun"), cells.get("spins")], [9, 0])
  })

  test("counts half of the deadline from the parent's signal, though the worker hears of it late", function* () {
    const data = { variant: "drain", steps: ["deaf", "count"], line: "more left to flush" }
    const { cells, linesInWorker, thread } = yield* spawn(data, { shutdown: Shutdown.flushWithin("4 seconds") })
    yield* until(() => cells.get("begun") === 1)
    cells.add("spins", 100)
    yield* Effect.all([PollingThread.cancel(thread), Effect.sync(() => cells.add("gate"))], { concurrency: 2 })
    assert.deepStrictEqual([cells.get("begun"), linesInWorker()], [2, 1])
  })
})

describe("lastRunAt", () => {
  test("times the first run, and maxAge and the gauge count from it", function* () {
    const lastRunAt = Date.now() - 2 * HOUR
    const made = spawn({ options: { schedule: 5 * HOUR, lastRunAt: new Date(lastRunAt) } }, { maxAge: HOUR })
    const { value } = yield* Effect.provideService(
      Effect.map(
        Effect.andThen(made, Metric.snapshot),
        (all) => all.find(({ id }) => id === "polling_last_success_timestamp_seconds")!.state as { value: number }
      ),
      Metric.MetricRegistry,
      new Map()
    )
    const details = yield* inspect
    expect(details).toMatchObject({ runs: 0, lastSuccessAt: lastRunAt, healthy: false })
    assert.deepStrictEqual([hoursToGo(details), value], [3, lastRunAt / 1000])
  })

  test("gives way to the thread's own last success after a restart", function* () {
    const { cells } = yield* spawn({ steps: ["count", "exit"], options: { lastRunAt: 0 } }, { restart: 0 })
    const { lastSuccessAt } = yield* restingAfter(1)
    yield* PollingRegistry.runNow("feed")
    const details = yield* seen(({ healthy }) => healthy && cells.get("acquired") === 2)
    assert.deepStrictEqual([cells.get("begun"), details.lastSuccessAt, hoursToGo(details)], [2, lastSuccessAt, 1])
  })

  test("is refused by the parent", function* () {
    assert.include((yield* defectOf(spawn({}, { lastRunAt: 0 } as never))).message, "PollingThreadRunner.run")
  })
})

test("dynamic takes a plain function", function* () {
  yield* spawn({ variant: "dynamic" })
  assert.strictEqual(hoursToGo(yield* seen(({ nextRunAt, runs }) => runs === 1 && nextRunAt !== undefined)), 2)
})

test("each side warns of an option that neither has, and of none of its own", function* (logs) {
  const options = { restarts: 1, restart: 1, maxAge: HOUR, execArgv: [], resourceLimits: {}, shutdown: Shutdown.wait }
  const line = 'not have: "timeOut" \\(the nearest is timeout\\)$'
  const { linesInWorker } = yield* spawn({ options: { timeOut: 5 }, line }, options)
  expect(logs.map(({ text }) => text)).toStrictEqual([
    expect.stringMatching(/: "restarts" \(the nearest is restart\)$/)
  ])
  assert.strictEqual(linesInWorker(), 1)
})
