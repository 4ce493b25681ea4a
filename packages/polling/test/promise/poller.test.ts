// Nothing here imports `effect`, as nothing in a user's code need.
import { AsyncLocalStorage } from "node:async_hooks"
import { EventEmitter, on } from "node:events"
import { readFile } from "node:fs/promises"
import { setImmediate as realTurn, setTimeout as realSleep } from "node:timers/promises"
import { afterEach, assert, beforeEach, describe, expect, it, vi } from "vitest"
import { Cadence, PollingError, PollingPromise, Shutdown } from "../../src/index.ts"
import { advance, never, sleep } from "./support.ts"

/** How and when a promise settled. */
const outcome = (promise: Promise<unknown>) =>
  promise.then(
    () => `resolved@${Date.now()}`,
    (error) => `${error.name}@${Date.now()}`
  )

let logs: Array<string>
let events: Array<string>
const mark = (what: string) => void events.push(`${what}@${Date.now()}`)

beforeEach(() => {
  logs = []
  events = []
  vi.spyOn(console, "log").mockImplementation((...parts) => void logs.push(parts.join(" ")))
})
afterEach(() => void vi.restoreAllMocks())

describe("under fake timers", () => {
  beforeEach(() => void vi.useFakeTimers({ now: 0 }))
  afterEach(() => void vi.useRealTimers())

  const work = (millis: number) => async () => {
    mark("start")
    await sleep(millis)
    mark("end")
  }

  it("it runs first, then sleeps, and leaving the block leaves no timer", async () => {
    {
      await using _ = PollingPromise.start(work(30), { schedule: "100 millis" })
      assert.deepStrictEqual(events, ["start@0"])
      await advance(200)
    }
    assert.strictEqual(vi.getTimerCount(), 0)
    await advance(1000)
    assert.deepStrictEqual(events, ["start@0", "end@30", "start@130", "end@160"])
  })

  it("fixedRate keeps its ticks", async () => {
    await using _ = PollingPromise.start(work(30), { schedule: Cadence.fixedRate(100) })
    await advance(310)
    assert.deepStrictEqual(
      events.filter((event) => event.startsWith("start")),
      ["start@0", "start@100", "start@200", "start@300"]
    )
  })

  it("a zero interval follows the timers, so advancing them ends", async () => {
    await using poller = PollingPromise.start(async () => {}, { schedule: 0 })
    await advance(20)
    expect((await poller.status()).runs).toSatisfy((runs: number) => runs >= 10 && runs <= 21)
  })

  it("a poller that an earlier test left behind does not hold a new one up", async () => {
    await using _old = PollingPromise.start(async () => {}, { schedule: 100 })
    await advance(0)
    vi.useRealTimers()
    vi.useFakeTimers({ now: 0 })
    await using _new = PollingPromise.start(() => mark("run"), { schedule: 100 })
    await advance(100)
    assert.deepStrictEqual(events, ["run@0", "run@100"])
  })

  const { flushWithin: _, ...withoutLastRun } = Shutdown
  const policies = { ...withoutLastRun, waitWithin: Shutdown.waitWithin(50), trackWithin: Shutdown.trackWithin(50) }
  for (const [name, shutdown] of Object.entries(policies)) {
    it(`cancel of a sleeping task resolves without advancing them under ${name}`, async () => {
      const poller = PollingPromise.start(async () => {}, { schedule: Cadence.fixedRate(100), shutdown })
      await advance(150)
      await poller.cancel()
      assert.deepStrictEqual([(await poller.status()).state, vi.getTimerCount()], ["stopped", 0])
    })

    it(`a run that follows its signal ends without advancing them, and is no failure, under ${name}`, async () => {
      const onFailure = vi.fn()
      const poller = PollingPromise.start(({ signal }) => sleep(1000, signal), { schedule: 5, shutdown, onFailure })
      await poller.cancel()
      await poller.await()
      assert.include(await poller.status(), { state: "stopped", runs: 1, failures: 0 })
      assert.deepStrictEqual([onFailure.mock.calls, logs, vi.getTimerCount()], [[], [], 0])
    })

    it(`cancel from inside the run does not wait for that run under ${name}`, async () => {
      const poller = PollingPromise.start(
        async ({ isRunning }) => {
          await sleep(10)
          await poller.cancel()
          mark(`running: ${isRunning()}`)
        },
        { schedule: 5, shutdown }
      )
      await advance(100)
      assert.deepStrictEqual([events, (await poller.status()).state, logs], [["running: false@10"], "stopped", []])
    })
  }

  const leaving = {
    signal: ["resolved@0", "resolved@0"],
    wait: ["resolved@80", "resolved@80"],
    waitWithin: ["CancelTimeout@50", "CancelTimeout@50"],
    trackWithin: ["resolved@0", "CancelTimeout@50"],
    interrupt: ["resolved@80", "resolved@80"]
  }
  for (const [name, [left, cancelled]] of Object.entries(leaving)) {
    const start = () =>
      PollingPromise.start(work(80), { schedule: 5, shutdown: policies[name as keyof typeof leaving] })

    it(`leaving the block during a run that ignores its signal is ${left} under ${name}`, async () => {
      const block = async () => {
        await using _ = start()
      }
      const [result] = await Promise.all([outcome(block()), advance(200)])
      assert.deepStrictEqual([result, events], [left, ["start@0", "end@80"]])
      assert.strictEqual(logs.length, name === "trackWithin" ? 1 : 0)
    })

    it(`cancel is then ${cancelled} under ${name}, and the block ends quietly`, async () => {
      await using poller = start()
      const results = await Promise.all([outcome(poller.cancel()), outcome(poller.cancel()), advance(60 + 40)])
      assert.deepStrictEqual([results.slice(0, 2), logs], [[cancelled, cancelled], []])
    })
  }

  it("a missed deadline rejects with a CancelTimeout that names the task", async () => {
    const poller = PollingPromise.start(work(80), { schedule: 5, name: "sync", shutdown: Shutdown.waitWithin(50) })
    const [error] = await Promise.all([poller[Symbol.asyncDispose]().catch((thrown) => thrown), advance(80)])
    assert.instanceOf(error, PollingError.CancelTimeout)
    assert.include(error.message, '"sync"')
  })

  it("onFailure may cancel, and so may a poller that a run has started", async () => {
    const options = { schedule: 5, shutdown: Shutdown.wait }
    const failing: PollingPromise.PollingPromise = PollingPromise.start(() => Promise.reject(new Error("no")), {
      ...options,
      onFailure: () => sleep(1).then(failing.cancel)
    })
    const outer: PollingPromise.PollingPromise = PollingPromise.start(async () => {
      await using inner = PollingPromise.start(() => sleep(1).then(outer.cancel), {
        schedule: Cadence.until(5, () => true)
      })
      await inner.join()
    }, options)
    await advance(10)
    assert.deepStrictEqual([(await failing.status()).state, (await outer.status()).state], ["stopped", "stopped"])
  })

  it("a rejection or a throw is logged once, and polling goes on", async () => {
    const runs = [() => Promise.reject(new Error("rejected")), () => JSON.parse("{"), () => "fine"]
    await using poller = PollingPromise.start(() => runs.shift()!(), { schedule: 10 })
    await advance(10)
    assert.match(logs.join("|"), /^[^|]*ERROR[^|]*rejected[^|]*\|[^|]*SyntaxError[^|]*$/)
    await advance(10)
    assert.deepStrictEqual(await poller.status(), {
      state: "sleeping",
      runs: 3,
      failures: 2,
      consecutiveFailures: 0,
      lastResult: { status: "fulfilled", value: "fine" },
      lastSuccessAt: 20,
      nextRunAt: 30
    })
  })

  it("onFailure gets what was thrown and is awaited, and polling survives its own rejection", async () => {
    const thrown = { code: 503 }
    const onFailure = vi.fn(() => sleep(5).then(() => Promise.reject(new Error("pager down"))))
    await using poller = PollingPromise.start(() => (mark("run"), Promise.reject(thrown)), { schedule: 10, onFailure })
    await advance(20)
    assert.deepStrictEqual(events, ["run@0", "run@15"])
    expect(onFailure.mock.calls).toStrictEqual([[thrown], [thrown]])
    assert.deepStrictEqual((await poller.status()).lastResult, { status: "rejected", reason: thrown })
    assert.match(logs[0]!, /pager down/)
  })

  it("only the stop's own abort is no failure", async () => {
    const failuresOf = async (error: (reason: unknown) => unknown, shutdown: Shutdown.Shutdown, stopped = true) => {
      const run = ({ signal }: { signal: AbortSignal }) =>
        sleep(5, signal)
          .catch((reason) => reason)
          .then((reason) => Promise.reject(error(reason)))
      const poller = PollingPromise.start(run, { schedule: 100, shutdown })
      if (!stopped) await advance(5)
      await poller.cancel()
      return (await poller.status()).failures
    }
    const abortError = () => new DOMException("aborted", "AbortError")
    for (const shutdown of [Shutdown.wait, Shutdown.interrupt]) {
      assert.strictEqual(await failuresOf((cause) => new Error("query failed", { cause }), shutdown), 0)
      assert.strictEqual(await failuresOf(abortError, shutdown), 0)
      assert.strictEqual(await failuresOf(() => new Error("disk full"), shutdown), 1)
      assert.strictEqual(await failuresOf(abortError, shutdown, false), 1)
    }
  })

  it("a timeout aborts the signal, and the next run waits until the promise has settled", async () => {
    const errors: Array<unknown> = []
    await using _ = PollingPromise.start(
      async ({ isRunning, signal }) => {
        signal.addEventListener("abort", () => mark(`${signal.reason.name} while ${isRunning()}`))
        await work(70)()
      },
      { schedule: 10, timeout: 20, onFailure: (error) => errors.push(error) }
    )
    await advance(90)
    assert.deepStrictEqual(events, ["start@0", "RunTimeout while true@20", "end@70", "start@80"])
    assert.strictEqual(errors.length, 1)
    assert.instanceOf(errors[0], PollingError.RunTimeout)
  })

  it("a run that fails in its own way after its timeout has both in the log", async () => {
    await using _ = PollingPromise.start(() => sleep(30).then(() => JSON.parse("{")), { schedule: 99, timeout: 20 })
    await advance(30)
    assert.strictEqual(logs.length, 1)
    assert.match(logs[0]!, /RunTimeout[^]*SyntaxError/)
  })

  it("a run's signal never aborts once that run has ended", async () => {
    const signals: Array<AbortSignal> = []
    const poller = PollingPromise.start(({ signal }) => signals.push(signal), { schedule: 10 })
    await advance(10)
    await poller.cancel()
    assert.deepStrictEqual(
      signals.map((signal) => signal.aborted),
      [false, false]
    )
  })

  it("runNow, pause and resume steer it", async () => {
    await using poller = PollingPromise.start(() => mark("run"), { schedule: 100 })
    const { pause, resume, runNow, status } = poller
    await advance(10)
    await runNow()
    await pause()
    await advance(490)
    assert.include(await status(), { state: "paused", nextRunAt: undefined })
    await resume()
    await advance(100)
    assert.deepStrictEqual(events, ["run@0", "run@10", "run@500", "run@600"])
  })

  it("initialDelay is a duration, a function or a spread", async () => {
    for (const initialDelay of [30, () => 30, () => sleep(10).then(() => 20), Cadence.spread(31)]) {
      await using poller = PollingPromise.start(() => {}, { schedule: 100, initialDelay })
      if (typeof initialDelay !== "object") {
        await advance(29)
        assert.strictEqual((await poller.status()).runs, 0)
      }
      await advance(31)
      assert.strictEqual((await poller.status()).runs, 1)
    }
  })

  it("join gives the result that ends the schedule, and rejects if a stop comes first", async () => {
    let count = 0
    const until = (last: number) =>
      PollingPromise.start(async () => ++count, { schedule: Cadence.until(10, (n) => n === last) })
    const [result] = await Promise.all([until(3).join(), advance(20)])
    assert.strictEqual(result, 3)
    const stopped = until(0)
    await stopped.cancel()
    await expect(stopped.join()).rejects.toMatchObject({ name: "AbortError" })
  })

  it("a bad option throws from start, and nothing runs", () => {
    const run = () => mark("run")
    assert.throws(() => PollingPromise.start(run, { schedule: "30s" as never }), PollingError.InvalidInterval)
    assert.throws(() => PollingPromise.start(run, { schedule: Cadence.fixedRate(-1) }), PollingError.InvalidInterval)
    assert.throws(() => PollingPromise.start(run, { schedule: 5, onFailure: 1 as never }), /Invalid onFailure/)
    assert.throws(() => PollingPromise.start(Promise.resolve() as never, { schedule: 5 }), /Invalid task.*a function/)
    assert.deepStrictEqual([events, vi.getTimerCount()], [[], 0])
  })

  it("under flushWithin the last run's signal aborts only at the deadline", async () => {
    const poller = PollingPromise.start(
      async ({ isRunning, signal }) => {
        mark(`run, running: ${isRunning()}`)
        await sleep(1000, signal).finally(() => mark(signal.reason.name))
      },
      { schedule: 5, shutdown: Shutdown.flushWithin(50) }
    )
    await advance(10)
    const [result] = await Promise.all([outcome(poller.cancel()), advance(100)])
    assert.deepStrictEqual(events, ["run, running: true@0", "AbortError@10", "run, running: true@10", "AbortError@60"])
    assert.strictEqual(result, "CancelTimeout@60")
  })

  it("a drain that never empties follows the timers, so advancing them ends", async () => {
    await using poller = PollingPromise.start(async () => {}, { schedule: Cadence.drain("1 hour", () => true) })
    await advance(20)
    expect((await poller.status()).runs).toSatisfy((runs: number) => runs >= 10 && runs <= 22)
  })

  it("a signal that is first read late says what has happened to its run", async () => {
    const reasons: Array<unknown> = []
    const poller = PollingPromise.start(
      async (checker) => {
        await sleep(30)
        reasons.push(checker.signal.reason?.name)
      },
      { schedule: 10, timeout: 20, onFailure: () => {} }
    )
    await advance(45)
    await poller.cancel()
    await advance(45)
    assert.deepStrictEqual(reasons, ["RunTimeout", "AbortError"])
  })

  it("a checker can be spread, and says when its run was due", async () => {
    const copies: Array<PollingPromise.Checker> = []
    const schedule = Cadence.cron("* * * * *", { jitter: "10 seconds" })
    const poller = PollingPromise.start((checker) => (copies.push({ ...checker }), never()), { schedule })
    await advance(70_000)
    await poller.cancel()
    const { isRunning, scheduledAt, signal } = copies[0]!
    assert.deepStrictEqual([isRunning(), scheduledAt, signal.aborted], [false, 60_000, true])
  })

  it("missing or bad options throw from start by name, and nothing runs", () => {
    const start = (options: unknown) => () => PollingPromise.start(() => mark("run"), options as never)
    assert.throws(start(undefined), /Invalid options: undefined. Give an object such as \{ schedule/)
    assert.throws(start("5 seconds"), /Invalid options/)
    assert.throws(start({}), /Invalid schedule/)
    assert.throws(start({ schedule: 5, signal: new AbortController() }), /Invalid signal.*controller.signal/)
    assert.throws(start({ schedule: 5, keepAlive: "no" }), /Invalid keepAlive/)
    assert.throws(start({ schedule: 5, maxAge: -1 }), /Invalid maxAge/)
    assert.throws(start({ schedule: 5, wakeOn: on(new EventEmitter(), "push") }), /Invalid wakeOn/)
    assert.throws(start({ schedule: 5, wakeOn: () => [], shutdown: Shutdown.flushWithin(5) }), /Invalid wakeOn/)
    assert.deepStrictEqual([events, logs, vi.getTimerCount()], [[], [], 0])
  })
})

describe("on the real clock", () => {
  it("a zero interval, and a run that always asks for another, let I/O in", async () => {
    await using eager = PollingPromise.start(async () => {}, { schedule: 0 })
    await using asking: PollingPromise.PollingPromise = PollingPromise.start(
      () => Promise.resolve().then(() => asking.runNow()),
      { schedule: "1 hour" }
    )
    while ((await eager.status()).runs < 50 || (await asking.status()).runs < 50) await readFile(import.meta.filename)
    assert.deepStrictEqual(logs, [])
  })

  it("Node's own AbortError at the stop is no failure", async () => {
    const poller = PollingPromise.start(({ signal }) => realSleep(60_000, 0, { signal }), {
      schedule: 5,
      shutdown: Shutdown.wait
    })
    await poller.cancel()
    assert.include(await poller.status(), { runs: 1, failures: 0 })
  })

  it("2,000 pollers, each started by the first run of the one before, all run", async () => {
    const pollers: Array<PollingPromise.PollingPromise> = []
    let runs = 0
    const start = () => void pollers.push(PollingPromise.start(() => ++runs < 2000 && start(), { schedule: "1 hour" }))
    start()
    await Promise.all(pollers.map((poller) => poller.cancel()))
    assert.deepStrictEqual([runs, pollers.length, logs], [2000, 2000, []])
  })

  it("pollers that wake one another let the event loop turn", async () => {
    let runs = 0
    // They give up in the end, so that a fault fails this test and does not hang it.
    const wake = (other: () => PollingPromise.PollingPromise) => async () => {
      await undefined
      if (++runs < 100_000) await other().runNow()
    }
    await using a: PollingPromise.PollingPromise = PollingPromise.start(
      wake(() => b),
      { schedule: "1 hour" }
    )
    await using b: PollingPromise.PollingPromise = PollingPromise.start(
      wake(() => a),
      { schedule: "1 hour" }
    )
    await realTurn()
    assert.isBelow(runs, 10_000)
  })

  it("so do a caller that asks for run after run, and a wakeOn that always has an element", async () => {
    let turned = false
    let count = 0
    await using asked = PollingPromise.start(() => {}, { schedule: "1 hour" })
    await realTurn()
    setImmediate(() => (turned = true))
    // oxlint-disable-next-line no-unmodified-loop-condition
    while (!turned && ++count < 100_000) await asked.runAndWait()
    assert.isBelow(count, 10_000)

    count = 0
    await using _ = PollingPromise.start(() => {}, {
      schedule: "1 hour",
      async *wakeOn() {
        while (++count < 100_000) yield
      }
    })
    await realTurn()
    assert.isBelow(count, 10_000)
  })

  it("pollers share a timer, and each sees only the AsyncLocalStorage stores of its own start", async () => {
    const storage = new AsyncLocalStorage<string>()
    const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === "Timeout").length
    const seen = Array.from({ length: 50 }, () => new Set<string | undefined>())
    const before = timers()
    const pollers = seen.map((stores, index) => {
      const look = () => void stores.add(storage.getStore())
      const run = ({ signal }: PollingPromise.Checker) => {
        look()
        signal.addEventListener("abort", () => signal.reason.name === "RunTimeout" && look())
        return realSleep(index % 2 === 0 ? 0 : 60_000, 0, { signal }).finally(look)
      }
      const options = { schedule: 5, initialDelay: 20, timeout: 10, onFailure: look }
      return storage.run(`start ${index}`, () => PollingPromise.start(run, options))
    })
    assert.isBelow(timers() - before, 50)
    for (const poller of pollers) while ((await poller.status()).runs < 2) await realSleep(5)
    await storage.run("a request", () => Promise.allSettled(pollers.map((poller) => poller.runAndWait())))
    await Promise.all(pollers.map((poller) => poller.cancel()))
    assert.deepStrictEqual(
      seen.map((stores) => [...stores]),
      seen.map((_, index) => [`start ${index}`])
    )
  })
})
