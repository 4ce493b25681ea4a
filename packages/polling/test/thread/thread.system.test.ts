// Real workers. The parent's deadlines follow the TestClock, and everything in the worker follows the real clock.
import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect, ErrorReporter, Exit, Fiber, Metric, Option, Scope, Stream } from "effect"
import { TestClock } from "effect/testing"
import { once } from "node:events"
import { fileURLToPath } from "node:url"
import { inspect } from "node:util"
import { Worker } from "node:worker_threads"
import { PollingError, PollingTask, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import * as PollingThreadRunner from "../../src/PollingThreadRunner.ts"
import { exec } from "../support/exec.ts"
import { defectOf, during, owned, shape, timed, withLogs } from "../support/index.ts"
import { bundledWorker, pause, until } from "../support/workers.ts"
import { cellsOver } from "./workers/cells.ts"

const WORKER = bundledWorker("tasks")
const PARENT = bundledWorker("parent")

const prepare = (data: object, options: PollingThread.Options = {}) => {
  const cells = cellsOver()
  return { cells, make: PollingThread.make(WORKER, { ...options, data: { ...data, buffer: cells.buffer } }) }
}

const spawn = Effect.fnUntraced(function* (data: object, options?: PollingThread.Options) {
  const { cells, make } = prepare(data, options)
  const { close, scope, task: thread } = yield* owned(make)
  const status = PollingThread.status(thread)
  const state = Effect.map(status, (now) => now.state)
  const asleepAfter = (runs: number) => until(Effect.map(status, (s) => s.state === "sleeping" && s.runs >= runs))
  const read = Effect.forkChild(Stream.runCollect(PollingThread.results(thread)), { startImmediately: true })
  return { asleepAfter, cells, close, read, scope, state, status, thread }
})

/** Asserts that nothing adds to the counter of spins any more. */
const assertStill = Effect.fnUntraced(function* (cells: ReturnType<typeof cellsOver>) {
  const spins = cells.get("spins")
  yield* pause(50)
  assert.strictEqual(cells.get("spins"), spins)
})

const values = (exits: ReadonlyArray<Exit.Exit<unknown, unknown>>) =>
  exits.map((exit) => (exit._tag === "Success" ? exit.value : shape(exit)))

const errorOf = (exit: Exit.Exit<unknown, unknown> | undefined) => {
  assert(exit?._tag === "Failure")
  return Cause.squash(exit.cause) as Error & Record<string, unknown>
}

describe("starting", () => {
  it.effect("a heartbeat goes on while the parent's thread is blocked from the moment that make returns", () =>
    Effect.gen(function* () {
      const { cells, make } = prepare({ options: { schedule: 5 } }, { shutdown: Shutdown.wait })
      const thread = yield* make
      cells.block("ended", 11)
      assert.isAtLeast((yield* PollingThread.status(thread)).runs, 10)
    })
  )

  it.effect("make returns while a first run blocks, and status says so", () =>
    Effect.gen(function* () {
      const { asleepAfter, cells, status, thread } = yield* spawn({ task: "block" }, { name: "hash" })
      const none = Option.none()
      const fresh = { runs: 0, failures: 0, consecutiveFailures: 0, lastSuccessAt: none, nextRunAt: none }
      const runningSince = Option.some(Option.getOrThrow((yield* status).runningSince))
      assert.deepStrictEqual(yield* status, { state: "running", ...fresh, runningSince })
      const before = Date.now()
      cells.add("gate")
      yield* asleepAfter(1)
      const { lastSuccessAt, nextRunAt } = yield* status
      assert.isAtLeast(Option.getOrThrow(lastSuccessAt), before)
      assert.closeTo(Option.getOrThrow(nextRunAt) - Option.getOrThrow(lastSuccessAt), 3_600_000, 5000)
      assert.match(inspect(thread), /PollingThread[^]*hash[^]*sleeping/)
    })
  )

  it.effect("make returns during an initialDelay, and takes a path or a URL as a string", () =>
    Effect.gen(function* () {
      for (const file of [WORKER.href, fileURLToPath(WORKER)]) {
        const thread = yield* PollingThread.make(file, { data: { options: { initialDelay: "1 hour" } } })
        assert.include(yield* PollingThread.status(thread), { state: "sleeping", runs: 0 })
      }
    })
  )

  const failures: Array<[string, object, RegExp]> = [
    ["throws as it loads", { file: "throws" }, /SyntaxError: .*JSON/],
    ["throws a tagged error as it loads", { file: "throwsTagged" }, /Down: db is down/],
    ["throws after it has called the runner", { file: "throwsAfter" }, /SyntaxError: .*JSON/],
    ["ends without calling the runner", { file: "idle" }, /code 0 without calling PollingThreadRunner.run/],
    ["calls the runner twice", { file: "twice" }, /called twice in one worker/],
    ["gives a bad interval", { options: { schedule: "30s" } }, /InvalidInterval: Invalid schedule: "30s".*30 seconds/],
    ["gives the runner a shutdown", { options: { shutdown: Shutdown.wait } }, /Give it to PollingThread.make/],
    ["gives a layer that fails", { variant: "failingService" }, /no database/],
    ["is given data that cannot be cloned", { callback: () => {} }, /could not be cloned/]
  ]
  for (const [what, data, reason] of failures) {
    it.effect(`make fails, naming the file and the cause, for a worker that ${what}`, () =>
      withLogs(function* (logs) {
        const { cells, make } = prepare(data)
        const scope = yield* Scope.make()
        const error = yield* Effect.flip(Scope.provide(make, scope))
        assert.instanceOf(error, PollingError.ThreadStartError)
        assert.include(error.message, fileURLToPath(WORKER))
        assert.match(error.message, reason)
        assert.deepStrictEqual([logs, cells.get("begun")], [[], 0])
        assert.notInclude(inspect(scope.state, { depth: 3 }), "[Function")
      })
    )
  }

  it.effect("make fails for a file that is missing, or a path that Node refuses", () =>
    Effect.gen(function* () {
      const missing = yield* Effect.flip(PollingThread.make(new URL("./nowhere.js", import.meta.url)))
      assert.match(missing.message, /nowhere\.js" did not start: .*Cannot find module/)
      assert.propertyVal(missing.cause, "code", "MODULE_NOT_FOUND")
      assert.match((yield* Effect.flip(PollingThread.make("worker.js"))).message, /"worker.js".*absolute path/)
    })
  )

  it.effect("make names a tagged error that was thrown before the runner was even imported", () =>
    Effect.gen(function* () {
      const source = `import { TaggedError } from ${JSON.stringify(import.meta.resolve("effect/Data"))}
        throw new (TaggedError("NoKey"))({ variable: "API_KEY" })`
      const error = yield* Effect.flip(
        PollingThread.make(new URL(`data:text/javascript,${encodeURIComponent(source)}`))
      )
      assert.match(error.reason, /NoKey/)
      assert.match(error.reason, /API_KEY/)
    })
  )

  it.effect("a bad option of the parent's is a defect", () =>
    Effect.gen(function* () {
      const bad = [
        PollingThread.make(undefined as never),
        PollingThread.make(WORKER, { shutdown: Shutdown.waitWithin(-1) }),
        PollingThread.make(WORKER, { name: 5 as never })
      ]
      const tags = (yield* Effect.forEach(bad, defectOf)).map((defect) => defect._tag)
      assert.deepStrictEqual(tags, ["InvalidOption", "InvalidInterval", "InvalidOption"])
    })
  )

  it.effect("interrupting make ends a worker that never calls the runner", () =>
    Effect.gen(function* () {
      const { cells, make } = prepare({ file: "hangs" })
      const making = yield* Effect.forkChild(make)
      yield* until(() => cells.get("spins") > 0)
      yield* Fiber.interrupt(making)
      yield* pause(100)
      yield* assertStill(cells)
    })
  )

  it.effect("closing the scope while the worker builds its layer releases what was built, and nothing runs", () =>
    withLogs(function* (logs) {
      const { cells, make } = prepare({ variant: "slowService" }, { shutdown: Shutdown.wait })
      const scope = yield* Scope.make()
      const making = yield* Effect.forkChild(Scope.provide(make, scope))
      yield* until(() => cells.get("acquired") === 1)
      yield* Scope.close(scope, Exit.void)
      const { state } = yield* PollingThread.status(yield* Fiber.join(making))
      assert.deepStrictEqual([state, cells.get("released"), cells.get("begun"), logs], ["stopped", 1, 0, []])
    })
  )

  it.effect("a scope that is already closed starts no worker", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      yield* Scope.close(scope, Exit.void)
      const thread = yield* Scope.provide(PollingThread.make(new URL("./nowhere.js", import.meta.url)), scope)
      yield* PollingThread.await(thread)
      assert.strictEqual((yield* PollingThread.status(thread)).state, "stopped")
    })
  )

  it("the runner says so when it is called outside a worker, or in a worker of another's", async () => {
    assert.throws(() => PollingThreadRunner.run(Effect.void, { schedule: 5 }), /called outside a worker thread/)
    const [error] = await once(new Worker(WORKER, { workerData: {} }), "error")
    assert.match(inspect(error), /in a worker that PollingThread did not start/)
  })
})

describe("stopping", () => {
  const { flushWithin: _, ...withoutLastRun } = Shutdown
  const policies = { ...withoutLastRun, waitWithin: Shutdown.waitWithin(0), trackWithin: Shutdown.trackWithin(0) }
  for (const [name, shutdown] of Object.entries(policies)) {
    it.effect(`a sleeping worker stops at once and is never late under ${name}, whatever it has left open`, () =>
      withLogs(function* (logs) {
        const { asleepAfter, cells, state, thread } = yield* spawn({ file: "noisy" }, { shutdown })
        yield* asleepAfter(1)
        yield* PollingThread.cancel(thread)
        assert.strictEqual(yield* state, "stopped")
        yield* PollingThread.runNow(thread)
        yield* PollingThread.await(thread)
        assert.deepStrictEqual([cells.get("begun"), logs], [1, []])
      })
    )
  }

  it.effect("a synchronous loop sees the stop, and its signal aborts", () =>
    Effect.gen(function* () {
      const { cells, close, status } = yield* spawn({ task: "untilStop" }, { shutdown: Shutdown.wait })
      yield* until(() => cells.get("spins") > 0)
      yield* close
      assert.deepStrictEqual([cells.get("sawStop"), cells.get("aborted"), cells.get("ended")], [1, 1, 1])
      assert.include(yield* status, { state: "stopped", runs: 1, failures: 0 })
    })
  )

  it.effect("a synchronous loop in onFailure sees the stop too", () =>
    Effect.gen(function* () {
      const { cells, close } = yield* spawn({ task: "failOdd", variant: "onFailure" }, { shutdown: Shutdown.wait })
      yield* until(() => cells.get("spins") > 0)
      yield* close
      assert.strictEqual(cells.get("sawStop"), 1)
    })
  )

  it.effect("interruptOnStop ends a long poll, and that is no failure", () =>
    Effect.gen(function* () {
      const { close, status } = yield* spawn({ task: "longPoll" }, { shutdown: Shutdown.wait })
      yield* close
      assert.include(yield* status, { runs: 1, failures: 0 })
    })
  )

  it.effect("no run begins after the stop, though a request for one reaches the worker first", () =>
    Effect.gen(function* () {
      const { cells, close, thread } = yield* spawn({ task: "block" })
      yield* PollingThread.runNow(thread)
      yield* close
      cells.add("gate", 100)
      yield* PollingThread.await(thread)
      assert.deepStrictEqual([cells.get("begun"), cells.get("ended")], [1, 1])
    })
  )

  it.effect("signal returns at once, and a blocking run has all the time it needs", () =>
    Effect.gen(function* () {
      const { cells, close, state, thread } = yield* spawn({ task: "block" })
      yield* close
      yield* pause(800)
      assert.strictEqual(yield* state, "stopping")
      cells.add("gate")
      yield* PollingThread.await(thread)
      assert.deepStrictEqual([cells.get("ended"), yield* state], [1, "stopped"])
    })
  )

  it.effect("wait holds the close until the run has ended", () =>
    Effect.gen(function* () {
      const { cells, close } = yield* spawn({ task: "gate" }, { shutdown: Shutdown.wait })
      const closing = yield* timed(close)
      yield* pause(100)
      assert.isUndefined(closing.pollUnsafe())
      cells.add("gate")
      assert.deepStrictEqual([shape((yield* Fiber.join(closing)).exit), cells.get("ended")], ["Success", 1])
    })
  )

  it.effect("at waitWithin's deadline the close dies, and a stuck worker stops burning its core", () =>
    Effect.gen(function* () {
      const { cells, close, thread } = yield* spawn({ task: "spin" }, { name: "x", shutdown: Shutdown.waitWithin(50) })
      const { at, exit } = yield* during(80, close)
      assert.deepStrictEqual([at, shape(exit), errorOf(exit).task], [50, "Die:CancelTimeout", "x"])
      yield* PollingThread.await(thread)
      yield* assertStill(cells)
    })
  )

  it.effect("racing cancels share one deadline, and the later close neither waits nor dies", () =>
    withLogs(function* (logs) {
      const { close, thread } = yield* spawn({ task: "block" }, { shutdown: Shutdown.waitWithin(50) })
      const first = yield* timed(PollingThread.cancel(thread))
      yield* TestClock.adjust(30)
      const ends = [yield* during(30, PollingThread.cancel(thread)), yield* Fiber.join(first)]
      for (const { at, exit } of ends) assert.deepStrictEqual([at, shape(exit)], [50, "Fail:CancelTimeout"])
      yield* close
      yield* PollingThread.await(thread)
      assert.deepStrictEqual(logs, [])
    })
  )

  it.effect("trackWithin lets the scope close, then reports the deadline and terminates the worker", () =>
    withLogs(function* (logs) {
      const reported: Array<string> = []
      const reporter = ErrorReporter.layer([ErrorReporter.make(({ error }) => void reported.push(error.name))])
      const spawning = spawn({ task: "block" }, { shutdown: Shutdown.trackWithin(50) })
      const { close, thread } = yield* Effect.provide(spawning, reporter)
      yield* close
      yield* TestClock.adjust(50)
      yield* PollingThread.await(thread)
      assert.deepStrictEqual([logs.map((log) => log.level), reported], [["Error"], ["CancelTimeout"]])
    })
  )

  it.effect("a worker that ended in time is not late because the parent's thread was too busy to hear of it", () =>
    Effect.gen(function* () {
      const { cells, state, thread } = yield* spawn({ task: "block" }, { shutdown: Shutdown.waitWithin(0) })
      // The deadline's timer is due, and this thread does not yield to it or to the worker's messages.
      const cancelling = yield* timed(PollingThread.cancel(thread))
      cells.add("gate")
      while (Effect.runSync(state) !== "stopped");
      assert.strictEqual(shape((yield* Fiber.join(cancelling)).exit), "Success")
    }).pipe(TestClock.withLive)
  )

  it.effect("interrupt waits for the finalizers of a run that yields, however slow", () =>
    Effect.gen(function* () {
      const { cells, close, status } = yield* spawn({ task: "slowFinalizer" }, { shutdown: Shutdown.interrupt })
      yield* close
      assert.deepStrictEqual([cells.get("ended"), cells.get("finalized")], [0, 1])
      assert.include(yield* status, { state: "stopped", failures: 0 })
    })
  )

  for (const task of ["spin", "stuckFinalizer"]) {
    it.effect(`interrupt terminates a worker that does not yield: ${task}`, () =>
      withLogs(function* (logs) {
        const { cells, close, thread } = yield* spawn({ task }, { shutdown: Shutdown.interrupt })
        yield* close
        yield* PollingThread.await(thread)
        assert.deepStrictEqual([cells.get("finalized"), logs], [0, []])
        yield* assertStill(cells)
      })
    )
  }

  it.effect("interrupt does not wait for a native call that termination cannot end", () =>
    Effect.gen(function* () {
      const { close, state } = yield* spawn({ task: "native" }, { shutdown: Shutdown.interrupt })
      yield* close
      assert.strictEqual(yield* state, "stopping")
    })
  )

  it.effect("a stop does not wait for a schedule that is stuck", () =>
    Effect.gen(function* () {
      const { cells, close } = yield* spawn({ variant: "slowNext" }, { shutdown: Shutdown.wait })
      yield* until(() => cells.get("spins") > 0)
      yield* close
      yield* assertStill(cells)
    })
  )

  it.effect("threads and fibers in one scope are all signalled before any is waited for", () =>
    Effect.gen(function* () {
      const { cells, close, scope } = yield* spawn({ task: "untilStop" }, { shutdown: Shutdown.wait })
      const afterThread = until(() => cells.get("sawStop") === 1)
      yield* Scope.provide(PollingTask.make(afterThread, { schedule: 5, shutdown: Shutdown.wait }), scope)
      yield* close
      assert.strictEqual(cells.get("ended"), 1)
    })
  )

  it.effect("layer polls for the life of a layer, and the worker's own layer is released after its last run", () =>
    Effect.gen(function* () {
      const { buffer, get } = cellsOver()
      const data = { buffer, task: "untilStop", variant: "service" }
      const inside = Effect.sync(() => [get("acquired"), get("released")])
      const polling = PollingThread.layer(WORKER, { data, shutdown: Shutdown.wait })
      assert.deepStrictEqual(yield* Effect.provide(inside, polling), [1, 0])
      assert.deepStrictEqual([get("ended"), get("released")], [1, 1])
    })
  )

  it.effect("the deadline covers the release of the worker's layer", () =>
    Effect.gen(function* () {
      const { thread } = yield* spawn({ variant: "stuckService" }, { shutdown: Shutdown.waitWithin(50) })
      assert.strictEqual(shape((yield* during(50, PollingThread.cancel(thread))).exit), "Fail:CancelTimeout")
      yield* PollingThread.await(thread)
    })
  )
})

describe("ending by itself", () => {
  it.effect("the thread ends with its schedule", () =>
    withLogs(function* (logs) {
      const { status, thread } = yield* spawn({ variant: "recurs", times: 2, file: "noisy" })
      yield* PollingThread.await(thread)
      assert.include(yield* status, { state: "stopped", runs: 3 })
      assert.deepStrictEqual(logs, [])
    })
  )

  it.effect("an uncaught error that the worker handles itself is no crash", () =>
    withLogs(function* (logs) {
      const { cells, close } = yield* spawn({ file: "handlesThrow" }, { shutdown: Shutdown.wait })
      yield* close
      assert.deepStrictEqual([cells.get("spins"), logs], [1, []])
    })
  )

  const crashes: Array<[string, RegExp, PollingThread.Options?]> = [
    ["exitSecond", /it exited with code 0\./],
    ["throwSecond", /SyntaxError/],
    ["rejectSecond", /Down: db is down/],
    ["hoard", /memory limit/, { resourceLimits: { maxOldGenerationSizeMb: 48 } }]
  ]
  for (const [task, reason, options] of crashes) {
    it.effect(`a crash ends the task with one error log, and nothing waits for it: ${task}`, () =>
      withLogs(function* (logs) {
        const data = { task, options: { schedule: 20 } }
        const { close, read, state, thread } = yield* spawn(data, { ...options, name: "x", shutdown: Shutdown.wait })
        yield* Fiber.join(yield* read)
        yield* PollingThread.await(thread)
        yield* PollingThread.cancel(thread)
        yield* close
        assert.strictEqual(yield* state, "stopped")
        assert.deepStrictEqual(
          logs.map((log) => [log.level, log.annotations["polling.name"], shape(Exit.failCause(log.cause))]),
          [["Error", "x", "Die:ThreadCrash"]]
        )
        assert.match(logs[0]!.text, reason)
        assert.include(logs[0]!.text, "tasks.mjs")
      })
    )
  }

  it.effect("a crash during a stop is logged, and is no timeout", () =>
    withLogs(function* (logs) {
      const { close } = yield* spawn({ task: "exitAtStop" }, { shutdown: Shutdown.waitWithin("1 hour") })
      yield* close
      assert.match(logs.map((log) => log.text).join(), /exited with code 3/)
    })
  )
})

describe("runNow and results", () => {
  const HELD = { initialDelay: "1 hour" }

  it.effect("any number of requests during a blocking run give one more run", () =>
    Effect.gen(function* () {
      const { asleepAfter, cells, thread } = yield* spawn({ task: "block" })
      for (let request = 0; request < 5; request++) yield* PollingThread.runNow(thread)
      cells.add("gate", 100)
      yield* asleepAfter(2)
      yield* pause(100)
      assert.strictEqual(cells.get("begun"), 2)
      yield* PollingThread.runNow(thread)
      yield* asleepAfter(3)
    })
  )

  /** The results of a thread that runs only once they are being read, and ends after `runs` runs. */
  const resultsOf = Effect.fnUntraced(function* (task: string, runs: number, options: object = {}) {
    const data = { task, variant: "recurs", times: runs - 1, options: { ...HELD, ...options } }
    const spawned = yield* spawn({ ...data, quiet: true }, { name: "x" })
    const reading = yield* spawned.read
    yield* PollingThread.runNow(spawned.thread)
    return { ...spawned, exits: Fiber.join(reading) }
  })

  it.effect("each run's Exit arrives, polling goes on after a failure, and the stream ends with the thread", () =>
    Effect.gen(function* () {
      const { exits, read, status } = yield* resultsOf("failOdd", 3)
      assert.deepStrictEqual(values(yield* exits), ["Fail:odd", 2, "Fail:odd"])
      assert.include(yield* status, { runs: 3, failures: 2, consecutiveFailures: 1 })
      assert.deepStrictEqual(yield* Fiber.join(yield* read), [])
    })
  )

  it.effect("an error keeps its tag, message, stack, fields and cause, though a field cannot be cloned", () =>
    Effect.gen(function* () {
      const [exit] = yield* (yield* resultsOf("down", 1)).exits
      const error = errorOf(exit)
      assert.deepStrictEqual([shape(exit!), error.message, error.host], ["Fail:Down", "db is down", "db"])
      assert.include(error.stack, "tasks.mjs")
      assert.strictEqual(String(error.cause), "RangeError: no route")
    })
  )

  it.effect("a timeout arrives as a RunTimeout", () =>
    Effect.gen(function* () {
      const [exit] = yield* (yield* resultsOf("never", 1, { timeout: 10 })).exits
      assert.instanceOf(errorOf(exit), PollingError.RunTimeout)
      assert.match(errorOf(exit).message, /"x" passed its timeout of 10ms/)
    })
  )

  it.effect("a result that cannot be cloned is reported, and polling goes on", () =>
    withLogs(function* (logs) {
      const { exits } = yield* resultsOf("functionSecond", 3)
      assert.deepStrictEqual(values(yield* exits), [1, "Die:UncloneableResult", 3])
      assert.strictEqual(logs.length, 1)
      assert.match(logs[0]!.text, /tasks\.mjs" cannot be cloned/)
    })
  )

  it.effect("results cross only while someone reads them", () =>
    Effect.gen(function* () {
      const { asleepAfter, cells, thread } = yield* spawn({ task: "watched" }, { name: "x" })
      yield* asleepAfter(1)
      const reading = yield* timed(Stream.runCollect(Stream.take(PollingThread.results(thread), 1)))
      yield* PollingThread.runNow(thread)
      assert.deepStrictEqual((yield* Fiber.join(reading)).exit, Exit.succeed([Exit.succeed({ run: 2 })]))
      yield* PollingThread.runNow(thread)
      yield* asleepAfter(3)
      assert.strictEqual(cells.get("spins"), 1)
    })
  )

  it.effect("a blocked parent gets a bounded number of reports, the newest last, and exact counters", () =>
    Effect.gen(function* () {
      const { cells, exits } = yield* resultsOf("reuse", 2000)
      cells.block("finalized", 2000)
      const runs = values(yield* exits).map((value) => (value as { run: number }).run)
      assert.deepStrictEqual(
        runs.slice(-64),
        Array.from({ length: 64 }, (_, index) => 1937 + index)
      )
      const metrics = yield* Metric.snapshot
      const counts = (id: string) => metrics.flatMap((m) => (m.id === id && "count" in m.state ? [m.state.count] : []))
      assert.deepStrictEqual(counts("polling_runs_total"), [2000, 0, 0])
      // One duration is measured for each report that has crossed.
      assert.closeTo(Number(counts("polling_run_duration_seconds")[0]), 128, 1)
    }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()))
  )

  it.effect("the newest result reaches a parent that was blocked, without another run", () =>
    Effect.gen(function* () {
      const { cells, thread } = yield* spawn({ options: HELD })
      const newest = Stream.filter(PollingThread.results(thread), (exit) => values([exit])[0] === 100)
      const reading = yield* timed(Stream.runCount(Stream.take(newest, 1)))
      for (let run = 1; run <= 100; run++) {
        Effect.runSync(PollingThread.runNow(thread))
        cells.block("finalized", run)
      }
      while (Effect.runSync(PollingThread.status(thread)).state !== "sleeping");
      assert.deepStrictEqual((yield* Fiber.join(reading)).exit, Exit.succeed(1))
    })
  )
})

describe("in a process of its own", () => {
  const program = (body: string) =>
    exec(process.execPath, [
      "--eval",
      `const { Effect, PollingThread, Shutdown } = require(${JSON.stringify(fileURLToPath(PARENT))})
       const worker = new URL(${JSON.stringify(WORKER.href)})
       ${body}`
    ])

  for (const task of ["log", "spin"]) {
    it(`fireAndForget waits for the loop, then does not keep the process alive: ${task}`, async () => {
      const output = await program(`
        const data = { task: "${task}", options: { schedule: 5 } }
        Effect.runPromise(PollingThread.fireAndForget(worker, { data })).then(() => console.log("started"))`)
      assert.include(output, "started")
    })
  }

  it("a scoped thread keeps the process alive, and all its output is out when a waiting close returns", async () => {
    const output = await program(`
      const options = { data: { task: "log" }, name: "beat", shutdown: Shutdown.wait }
      const unreferenced = Effect.callback((resume) => void setTimeout(() => resume(Effect.void), 100).unref())
      Effect.runPromise(Effect.scoped(Effect.tap(PollingThread.make(worker, options), () => unreferenced)))
        .then(() => (console.log("closed"), process.exit(0)))`)
    assert.match(output, /line 1.*beat[^]*line 2[^]*line 3[^]*closed/)
  })

  it("the runner loads neither Effect's root nor Stream", async () => {
    const runner = new URL("../../src/PollingThreadRunner.ts", import.meta.url)
    const output = await exec(process.execPath, [
      "--eval",
      `require("node:module").registerHooks({ load: (url, context, next) => (console.log(url), next(url, context)) })
       import(${JSON.stringify(runner.href)})`
    ])
    assert.match(output, /effect\/dist\/Effect\.js/)
    assert.notMatch(output, /effect\/dist\/(index|Stream|Channel|Schema)\.js/)
  })
})
