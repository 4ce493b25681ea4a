// Real workers. The parent's deadlines and restarts follow the TestClock, and everything in the worker the real clock.
import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber, Metric, Option, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { expect } from "vitest"
import { Cadence, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { exec } from "../support/exec.ts"
import { type Log, pendingSleeps } from "../support/index.ts"
import { bundledWorker, until } from "../support/workers.ts"
import { entries, healthIs, HELD, livesOf, test } from "./lives.ts"
import { HOUR } from "./support.ts"

const WORKER = bundledWorker("lives")
const PARENT = bundledWorker("parent")
const spawn = livesOf(WORKER)

/** Waits for each of `count` crashes in turn, lets its wait go by, and gives the waits as the log has them. */
const waitsOf = Effect.fnUntraced(function* (logs: Array<Log>, count: number) {
  for (let crash = 1; crash <= count; crash++) {
    yield* until(() => logs.length >= crash)
    const { sleeps } = yield* TestClock.testClockWith((clock) => Effect.sync(() => clock.stateUnsafe()))
    if (logs.length === crash && sleeps[0] !== undefined) yield* TestClock.setTime(sleeps[0][0])
  }
  return logs.slice(0, count).map((log) => /again in (\w+)/.exec(log.text)?.[1] ?? "ended")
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
        `import { Effect, PollingThread } from ${JSON.stringify(PARENT.href)}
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
