// Real workers. The owner's deadlines and restarts follow the TestClock, and everything in the worker the real clock.
import { assert, describe, it } from "@effect/vitest"
import { Clock, type Duration, Effect, Exit, Fiber, Metric, Option, Schedule, Stream } from "effect"
import { TestClock } from "effect/testing"
import { expect, onTestFinished, vi } from "vitest"
import { Cadence, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { exec } from "../support/exec.ts"
import { defectOf, during, type Log, owned, pendingSleeps, shape, timed, withLogs } from "../support/index.ts"
import { bundledWorker, pause, until } from "../support/workers.ts"
import { cellsOver } from "./workers/cells.ts"

const WORKER = bundledWorker("lives")
const OWNER = bundledWorker("owner")

const HELD = { initialDelay: "1 hour" }
const HOUR = 3_600_000

const spawn = Effect.fnUntraced(function* (data: object, options: PollingThread.Options = {}) {
  const cells = cellsOver()
  const making = PollingThread.make(WORKER, { ...options, data: { ...data, buffer: cells.buffer } })
  const { close, task: thread } = yield* owned(making)
  const status = PollingThread.status(thread)
  const asleepAfter = (runs: number) => until(Effect.map(status, (s) => s.state === "sleeping" && s.runs >= runs))
  const values = Stream.map(PollingThread.results(thread), (exit) => (Exit.isSuccess(exit) ? exit.value : shape(exit)))
  const read = Effect.forkChild(Stream.runCollect(values), { startImmediately: true })
  return { asleepAfter, cells, close, read, status, thread }
})

/** A test with its logs captured, and a registry of its own. */
const test = (
  name: string,
  body: (logs: Array<Log>) => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>
) => it.effect(name, () => Effect.provide(withLogs(body), PollingRegistry.layer))

const entries = Effect.map(PollingRegistry.report, ({ tasks }) => tasks)
const healthIs = (wanted: boolean) => until(Effect.map(PollingRegistry.report, ({ healthy }) => healthy === wanted))

/** Waits for each of `count` crashes in turn, lets its wait go by, and gives the waits as the log has them. */
const waitsOf = Effect.fnUntraced(function* (logs: Array<Log>, count: number) {
  for (let crash = 1; crash <= count; crash++) {
    yield* until(() => logs.length >= crash)
    const { sleeps } = yield* TestClock.testClockWith((clock) => Effect.sync(() => clock.stateUnsafe()))
    if (logs.length === crash && sleeps[0] !== undefined) yield* TestClock.setTime(sleeps[0][0])
  }
  return logs.slice(0, count).map((log) => /again in (\w+)/.exec(log.text)?.[1] ?? "ended")
})

describe("options", () => {
  test("each side refuses the other's, and says where it goes", function* () {
    for (const option of ["schedule", "timeout", "initialDelay", "wakeOn", "onFailure", "layer"]) {
      const defect = yield* defectOf(PollingThread.make(WORKER, { [option]: 5 }))
      assert.match(defect.message, new RegExp(`Invalid ${option}: 5. Give it to PollingThreadRunner.run`))
    }
    const error = yield* Effect.flip(spawn({ options: { restart: 5 } }))
    assert.match(error.message, /Invalid restart: 5. Give it to PollingThread.make/)
  })

  test("a bad restart, maxAge or wakeOn is refused by name", function* () {
    const bad = (options: object) => Effect.map(defectOf(spawn({}, options)), ({ message }) => message)
    assert.match(yield* bad({ restart: true }), /Invalid restart/)
    assert.match(yield* bad({ restart: Cadence.backoff(5, { initial: 10, max: 5 }) }), /Invalid.*max/)
    assert.match(yield* bad({ maxAge: NaN }), /Invalid maxAge/)
    assert.match((yield* Effect.flip(spawn({ options: { wakeOn: [] } }))).message, /Invalid wakeOn.*a Stream/)
  })

  test("the owner's Clock may be a class with private fields", function* () {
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
    const spawning = spawn({ lives: [["block"]] }, { shutdown: Shutdown.waitWithin(50) })
    const { thread } = yield* Effect.provideService(spawning, Clock.Clock, new Private())
    assert.strictEqual(shape((yield* during(50, PollingThread.cancel(thread))).exit), "Fail:CancelTimeout")
  })

  test("wakeOn wakes the worker, and its Stream ends with the stop", function* () {
    const { asleepAfter, cells, close } = yield* spawn({ variant: "wakeOn" }, { shutdown: Shutdown.wait })
    yield* asleepAfter(1)
    cells.add("spins")
    yield* asleepAfter(2)
    yield* close
    assert.deepStrictEqual([cells.get("begun"), cells.get("released")], [2, 1])
  })

  test("status says since when a run has been blocking", function* () {
    const before = Date.now()
    const { asleepAfter, cells, status } = yield* spawn({ lives: [["block"]] })
    expect(Option.getOrThrow((yield* status).runningSince)).toSatisfy((at: number) => at >= before && at <= Date.now())
    cells.add("gate")
    yield* asleepAfter(1)
    assert.deepStrictEqual((yield* status).runningSince, Option.none())
  })
})

describe("runAndWait", () => {
  test("it gives the outcome of a run that begins after the call, which callers share", function* () {
    const { cells, close, thread } = yield* spawn({ lives: [["block", "count", "fail"]] })
    const waiting = yield* Effect.forEach([1, 2], () => timed(PollingThread.runAndWait(thread)))
    cells.add("gate")
    for (const fiber of waiting) assert.deepStrictEqual((yield* Fiber.join(fiber)).exit, Exit.succeed(2))
    assert.strictEqual(yield* Effect.flip(PollingThread.runAndWait(thread)), "down")
    yield* close
    assert.strictEqual(shape(yield* Effect.exit(PollingThread.runAndWait(thread))), "Interrupt")
  })

  test("it is interrupted at a stop that comes before its run, though a run still blocks", function* () {
    const { cells, close, thread } = yield* spawn({ lives: [["block"]] })
    const waiting = yield* timed(PollingThread.runAndWait(thread))
    yield* close
    assert.strictEqual(shape((yield* Fiber.join(waiting)).exit), "Interrupt")
    cells.add("gate")
  })

  test("it dies with a crash, and a call during the wait is answered by the next worker", function* () {
    const { thread } = yield* spawn({ lives: [["exit"], ["count"]], options: HELD }, { restart: 1000 })
    assert.strictEqual(shape(yield* Effect.exit(PollingThread.runAndWait(thread))), "Die:ThreadCrash")
    assert.deepStrictEqual((yield* during(1000, PollingThread.runAndWait(thread))).exit, Exit.succeed(2))
  })
})

describe("flushWithin", () => {
  const shutdown = Shutdown.flushWithin(50)

  test("a sleeping worker makes one last run, whose checker says running", function* () {
    const { close, read } = yield* spawn({ lives: [["running"]], options: HELD }, { shutdown })
    const reading = yield* read
    yield* close
    assert.deepStrictEqual(yield* Fiber.join(reading), [true])
  })

  test("the last run waits for a younger task in the scope", function* () {
    const data = { lives: [["running"]], options: HELD, buffer: cellsOver().buffer }
    const younger = PollingTask.make(Effect.sleep(100), { schedule: HOUR, shutdown: Shutdown.wait })
    const { close, task: thread } = yield* owned(Effect.tap(PollingThread.make(WORKER, { data, shutdown }), younger))
    const closing = yield* Effect.forkChild(close, { startImmediately: true })
    assert.strictEqual((yield* PollingThread.status(thread)).state, "sleeping")
    yield* TestClock.adjust(100)
    yield* Fiber.join(closing)
    assert.strictEqual((yield* PollingThread.status(thread)).runs, 1)
  })

  test("the last run follows a blocking run that has seen the stop", function* () {
    const { close, read } = yield* spawn({ lives: [["untilStop", "running"]] }, { shutdown })
    const reading = yield* read
    yield* close
    assert.deepStrictEqual(yield* Fiber.join(reading), [undefined, true])
  })

  test("a last run that has not ended at the deadline is late, even if it has yet to begin", function* () {
    // Without a layer, whose release would count as work in flight too.
    const data = { lives: [["block"]], options: { ...HELD, layer: undefined } }
    const { thread } = yield* spawn(data, { shutdown: Shutdown.flushWithin(0) })
    assert.strictEqual(shape((yield* during(0, PollingThread.cancel(thread))).exit), "Fail:CancelTimeout")
    yield* PollingThread.await(thread)
  })

  test("a worker whose schedule has ended makes none", function* () {
    const { cells, close, thread } = yield* spawn({ variant: "ending" }, { shutdown })
    yield* PollingThread.await(thread)
    yield* close
    assert.deepStrictEqual([cells.get("acquired"), cells.get("begun")], [1, 1])
  })
})

describe("restart", () => {
  test("the handle, its counts, its results and its metrics carry on, and it is unhealthy meanwhile", function* (logs) {
    const metrics = new Map()
    const data = {
      lives: [
        ["count", "fail", "exit"],
        ["fail", "count"]
      ],
      options: HELD
    }
    const spawning = spawn(data, { name: "x", restart: "1 minute", shutdown: Shutdown.wait })
    const { asleepAfter, cells, close, read, status, thread } = yield* Effect.provideService(
      spawning,
      Metric.MetricRegistry,
      metrics
    )
    const reading = yield* read
    for (const runs of [1, 2]) yield* Effect.andThen(PollingThread.runNow(thread), asleepAfter(runs))
    yield* PollingThread.runNow(thread)
    yield* healthIs(false)
    expect(yield* entries).toMatchObject([{ state: "sleeping", runs: 2, problem: expect.stringMatching(/crashed/) }])

    assert.notProperty((yield* entries)[0], "stuck")

    // A request during the wait is kept for the next worker.
    yield* PollingThread.runNow(thread)
    yield* TestClock.adjust(59_999)
    assert.deepStrictEqual([yield* pendingSleeps, cells.get("acquired")], [1, 1])
    yield* TestClock.adjust(1)
    yield* Effect.andThen(asleepAfter(3), healthIs(true))
    assert.include(yield* status, { runs: 3, failures: 2, consecutiveFailures: 2 })
    assert.isTrue(Option.isSome((yield* status).lastSuccessAt))
    yield* Effect.andThen(PollingThread.runNow(thread), asleepAfter(4))
    yield* close

    assert.deepStrictEqual(yield* Fiber.join(reading), [1, "Fail:down", "Fail:down", 5])
    const snapshot = yield* Effect.provideService(Metric.snapshot, Metric.MetricRegistry, metrics)
    const counts = snapshot.flatMap((m) => (m.id === "polling_runs_total" && "count" in m.state ? [m.state.count] : []))
    assert.deepStrictEqual(counts, [2, 2, 0])
    assert.lengthOf(logs, 1)
    assert.match(logs[0]!.text, /crashed; starting it again in 1m.*exited with code 7/)
  })

  for (const shutdown of [Shutdown.signal, Shutdown.wait, Shutdown.flushWithin("1 hour"), Shutdown.interrupt]) {
    test(`a stop during the wait is immediate, and starts no worker, under ${shutdown._tag}`, function* (logs) {
      const { cells, close, status, thread } = yield* spawn(
        { lives: [["exit"]] },
        { name: "x", restart: 1000, shutdown }
      )
      yield* until(() => logs.length > 0)
      yield* close
      yield* PollingThread.await(thread)
      assert.deepStrictEqual([(yield* status).state, yield* entries, yield* pendingSleeps], ["stopped", [], 0])
      assert.deepStrictEqual([cells.get("acquired"), logs.length], [1, 1])
    })
  }

  test("a worker that crashes as it starts does not spin, even with no pause at all", function* (logs) {
    const { cells } = yield* spawn({ lives: [["exit"], "throw"] }, { restart: 0 })
    const waits = yield* waitsOf(logs, 7)
    assert.deepStrictEqual(waits, ["0", "100ms", "200ms", "400ms", "800ms", "1s", "1s"])
    assert.match(logs[1]!.text, /no configuration/)
    assert.isAtMost(cells.get("acquired"), 8)
  })

  test("a Schedule is followed, and at its end the crash ends the task", function* (logs) {
    const restart = Schedule.upTo(Schedule.exponential("2 seconds"), { times: 2 })
    const { thread } = yield* spawn({ lives: [["exit"]] }, { name: "x", restart })
    assert.deepStrictEqual(yield* waitsOf(logs, 3), ["2s", "4s", "ended"])
    yield* PollingThread.await(thread)
    expect(yield* entries).toMatchObject([{ state: "stopped", problem: "Polling ended because its thread crashed." }])
  })

  test("the Schedule starts afresh after a worker that has lived for ten minutes", function* (logs) {
    const data = { lives: [["exit"], ["count", "exit"]] }
    const { asleepAfter, thread } = yield* spawn(data, { restart: Schedule.exponential("2 seconds") })
    yield* Effect.andThen(waitsOf(logs, 1), asleepAfter(1))
    yield* TestClock.adjust("10 minutes")
    yield* PollingThread.runNow(thread)
    assert.deepStrictEqual(yield* waitsOf(logs, 2), ["2s", "2s"])
  })

  test("a Schedule that fails ends the task with one log", function* (logs) {
    const restart = Cadence.until(5, () => true).pipe(Schedule.map(() => Effect.die("bad schedule")))
    const { thread } = yield* spawn({ lives: [["exit"]] }, { restart })
    yield* PollingThread.await(thread)
    assert.lengthOf(logs, 1)
    assert.match(logs[0]!.text, /its restart failed.*code 7.*bad schedule/)
  })

  test("it covers neither the first start nor the end of the worker's schedule", function* (logs) {
    assert.strictEqual((yield* Effect.flip(spawn({ lives: ["throw"] }, { restart: 0 })))._tag, "ThreadStartError")
    const { cells, thread } = yield* spawn({ variant: "ending" }, { restart: 0 })
    yield* PollingThread.await(thread)
    assert.deepStrictEqual([cells.get("acquired"), logs], [1, []])
  })

  test("a cron's match that crashed its worker is not run again, though the clock is set back", function* () {
    const clocks = [HOUR - 200, HOUR - 200]
    const { cells, status } = yield* spawn({ variant: "cron", clocks, lives: [["exit"], ["count"]] }, { restart: 0 })
    yield* until(Effect.map(status, ({ nextRunAt }) => Option.contains(nextRunAt, 2 * HOUR)))
    assert.deepStrictEqual([cells.get("acquired"), cells.get("begun")], [2, 1])
  })

  test("matches that were missed before the restart give one run, for the latest", function* (logs) {
    const data = { variant: "cron", clocks: [HOUR - 200, 3.5 * HOUR], lives: [["exit"], ["scheduledAt"]] }
    const { asleepAfter, close, read } = yield* spawn(data, { restart: 1000 })
    const reading = yield* read
    yield* Effect.andThen(waitsOf(logs, 1), asleepAfter(1))
    yield* close
    assert.deepStrictEqual(yield* Fiber.join(reading), [3 * HOUR])
  })

  it("under fireAndForget neither the wait nor a later worker keeps the process alive", async () => {
    for (const [restart, lives] of [
      [0, 2],
      [HOUR, 1]
    ]) {
      const output = await exec(process.execPath, [
        "--input-type=module",
        "--eval",
        `import { Effect, PollingThread } from ${JSON.stringify(OWNER.href)}
         const buffer = new SharedArrayBuffer(64)
         const data = { buffer, lives: [["exit"], ["count"]] }
         const log = console.log
         let crashed = false
         console.log = () => (crashed = true)
         await Effect.runPromise(PollingThread.fireAndForget(new URL(${JSON.stringify(WORKER.href)}), { data, execArgv: [], restart: ${restart} }))
         const hold = setInterval(() => crashed && new Int32Array(buffer)[0] === ${lives} && (clearInterval(hold), log("done")), 5)`
      ])
      assert.include(output, "done")
    }
  })
})

describe("health", () => {
  test("a named thread is one entry until it is stopped, whichever side has named it", function* () {
    const owners = yield* spawn({ options: { name: "ignored" } }, { name: "owner's" })
    const workers = yield* spawn({ options: { name: "worker's" } })
    yield* spawn({})
    yield* Effect.andThen(owners.asleepAfter(1), workers.asleepAfter(1))
    const times = { lastSuccessAt: expect.any(Number), nextRunAt: expect.any(Number) }
    const entry = { state: "sleeping", healthy: true, runs: 1, failures: 0, consecutiveFailures: 0, ...times }
    expect(yield* entries).toStrictEqual([
      { name: "owner's", ...entry },
      { name: "worker's", ...entry }
    ])
    assert.isTrue(Option.isNone(yield* PollingRegistry.get("owner's")))
    yield* Effect.andThen(owners.close, workers.close)
    assert.deepStrictEqual(yield* entries, [])
  })

  for (const [side, data, options] of [
    ["owner", {}, { maxAge: 500 }],
    ["worker", { maxAge: 500 }, {}]
  ] as const) {
    test(`the ${side}'s maxAge passes while the worker is blocked, and a success mends it`, function* () {
      const before = performance.now()
      const { cells } = yield* spawn(
        { lives: [["block"]], options: { ...data, schedule: 5 } },
        { name: "x", ...options }
      )
      yield* healthIs(false)
      assert.isAtLeast(performance.now() - before, 499)
      expect(yield* entries).toMatchObject([{ state: "running", problem: expect.stringMatching(/maxAge of 500ms/) }])
      cells.add("gate")
      yield* healthIs(true)
    })
  }

  test("a maxAge with no name on either side gets a warning", function* (logs) {
    yield* spawn({ options: { maxAge: 5 } })
    expect(logs).toMatchObject([{ level: "Warn", text: expect.stringMatching(/maxAge has no effect/) }])
  })

  for (const step of ["block", "stuck"]) {
    test(`a run past its timeout is unhealthy, and is logged once, by the owner: ${step}`, function* (logs) {
      const { cells } = yield* spawn(
        { lives: [[step]], options: { timeout: 20 } },
        { name: "x", shutdown: Shutdown.waitWithin(0) }
      ).pipe(Effect.tap(({ thread }) => Effect.addFinalizer(() => Effect.ignore(PollingThread.cancel(thread)))))
      yield* healthIs(false)
      const problem = "A run is still going after its timeout of 20ms."
      expect(yield* entries).toMatchObject([{ problem, stuck: true, runningSince: expect.any(Number) }])
      yield* until(() => logs.length > 0)
      yield* pause(1200)
      expect(logs).toMatchObject([{ level: "Error", text: expect.stringMatching(/still going after its timeout/) }])
      assert.strictEqual(cells.get("aborted"), 0, "the worker's own lines")
    })
  }

  for (const [fault, data] of [
    ["its thread crashed", { lives: [["exit"]] }],
    ["its schedule failed", { variant: "failingSchedule" }]
  ] as const) {
    test(`it stays listed until its scope closes when ${fault}, which is logged once`, function* (logs) {
      const { cells, close, thread } = yield* spawn(data, { name: "x" })
      yield* PollingThread.await(thread)
      yield* PollingThread.cancel(thread)
      expect(yield* entries).toMatchObject([
        { state: "stopped", stuck: true, problem: `Polling ended because ${fault}.` }
      ])
      assert.strictEqual(logs.length + cells.get("aborted"), 1)
      yield* close
      assert.deepStrictEqual(yield* entries, [])
    })
  }

  test("a crash while the owner reads results is logged once, to the owner's logger", function* (logs) {
    const printed = vi.spyOn(console, "log")
    onTestFinished(() => printed.mockRestore())
    const data = { buffer: cellsOver().buffer, lives: [["count", "exit"]], options: { schedule: 100 } }
    yield* Effect.scoped(
      Effect.flatMap(PollingThread.make(WORKER, { data }), (t) => Stream.runDrain(PollingThread.results(t)))
    )
    assert.deepStrictEqual([logs.length, printed.mock.calls], [1, []])
  })
})
