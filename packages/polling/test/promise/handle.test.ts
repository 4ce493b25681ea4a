// Nothing here imports `effect`, as nothing in a user's code need.
import { AsyncLocalStorage } from "node:async_hooks"
import { EventEmitter, getEventListeners, on } from "node:events"
import { setImmediate as realTurn, setTimeout as realSleep } from "node:timers/promises"
import { afterEach, assert, beforeEach, describe, expect, it, vi } from "vitest"
import { Cadence, PollingError, PollingPromise, Shutdown } from "../../src/index.ts"

const sleep = (millis: number, signal?: AbortSignal) =>
  new Promise<void>((resolve, reject) => {
    const timer = setTimeout(resolve, millis)
    signal?.addEventListener("abort", () => (clearTimeout(timer), reject(signal.reason)))
  })
const never = () => new Promise<never>(() => {})
const advance = (millis: number) => vi.advanceTimersByTimeAsync(millis)
const outcome = (promise: Promise<unknown>) =>
  promise.then(
    (value) => `${value}@${Date.now()}`,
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

  describe("signal", () => {
    it("stops its pollers by their policies, through one listener", async () => {
      const controller = new AbortController()
      const { signal } = controller
      const pollers = [Shutdown.signal, Shutdown.flushWithin(50)].map((shutdown, index) =>
        PollingPromise.start(() => mark(`run ${index}`), { schedule: 100, shutdown, signal })
      )
      assert.lengthOf(getEventListeners(signal, "abort"), 1)
      await advance(10)
      controller.abort()
      await Promise.all(pollers.map((poller) => poller.await()))
      await advance(500)
      assert.deepStrictEqual(events, ["run 0@0", "run 1@0", "run 1@10"])
      assert.deepStrictEqual([logs, vi.getTimerCount()], [[], 0])
    })

    it("lets nothing run once it has aborted, not even a last run or wakeOn", async () => {
      const wakeOn = vi.fn()
      const options = { schedule: 5, shutdown: Shutdown.flushWithin(50), signal: AbortSignal.abort(), wakeOn }
      const poller = PollingPromise.start(() => mark("run"), options)
      await poller.cancel()
      assert.deepStrictEqual([events, wakeOn.mock.calls, (await poller.status()).state], [[], [], "stopped"])
    })

    it("keeps no listener once its pollers have ended", async () => {
      const { signal } = new AbortController()
      await PollingPromise.start(() => {}, { schedule: 5, signal }).cancel()
      await PollingPromise.start(() => {}, { schedule: Cadence.until(5, () => true), signal }).join()
      assert.lengthOf(getEventListeners(signal, "abort"), 0)
    })

    it("logs a missed deadline, unless someone is waiting to hear of it", async () => {
      const controller = new AbortController()
      const options = { schedule: 5, shutdown: Shutdown.waitWithin(50), signal: controller.signal }
      PollingPromise.start(never, { ...options, name: "alone" })
      const awaited = PollingPromise.start(never, { ...options, name: "awaited" })
      controller.abort()
      const [result] = await Promise.all([outcome(awaited[Symbol.asyncDispose]()), advance(50)])
      assert.strictEqual(result, "CancelTimeout@50")
      assert.lengthOf(logs, 1)
      assert.match(logs[0]!, /missed its shutdown deadline[^]*alone/)
    })
  })

  describe("wakeOn", () => {
    it("listens before the first run, and any number of pushes during a run give one more", async () => {
      const emitter = new EventEmitter()
      const run = async () => {
        mark(`run with ${emitter.listenerCount("push")}`)
        await sleep(10)
      }
      const poller = PollingPromise.start(run, { schedule: 1000, wakeOn: (signal) => on(emitter, "push", { signal }) })
      for (let i = 0; i < 5; i++) emitter.emit("push")
      await advance(100)
      emitter.emit("push")
      await advance(100)
      await poller.cancel()
      // A turn of the event loop, which stands between two runs, takes a fake millisecond.
      assert.deepStrictEqual(events, ["run with 1@0", "run with 1@11", "run with 1@100"])
      assert.deepStrictEqual([emitter.listenerCount("push"), logs], [0, []])
    })

    it("a stop does not wait for an iterator that is stuck, and tells it to return", async () => {
      const iterator = { next: never, return: vi.fn(never) }
      const wakeOn = () => ({ [Symbol.asyncIterator]: () => iterator })
      const poller = PollingPromise.start(() => {}, { schedule: 5, shutdown: Shutdown.wait, wakeOn })
      await poller.cancel()
      await poller.await()
      assert.lengthOf(iterator.return.mock.calls, 1)
    })

    it("an iterable that throws is logged, has its signal aborted, and is asked for again", async () => {
      const signals: Array<AbortSignal> = []
      await using _ = PollingPromise.start(() => mark("run"), {
        schedule: "1 hour",
        async *wakeOn(signal) {
          if (signals.push(signal) === 1) throw new Error("connection lost")
          yield sleep(10)
          await never()
        }
      })
      await advance(5000)
      assert.deepStrictEqual(events, ["run@0", "run@1010"])
      assert.deepStrictEqual([signals[0]!.aborted, signals[1]!.aborted, logs.length], [true, false, 1])
      assert.match(logs[0]!, /WARN[^]*connection lost/)
    })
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

  it("runAndWait settles as a later run does, without the timers being advanced", async () => {
    let count = 0
    const poller = PollingPromise.start(async () => (++count === 3 ? JSON.parse("{") : count), { schedule: 100 })
    await advance(0)
    assert.strictEqual(await poller.runAndWait(), 2)
    await expect(poller.runAndWait()).rejects.toBeInstanceOf(SyntaxError)
    await poller.cancel()
    await expect(poller.runAndWait()).rejects.toMatchObject({ name: "AbortError" })
  })

  it("runAndWait in the poller's own run rejects, where it would wait for itself", async () => {
    await using poller: PollingPromise.PollingPromise = PollingPromise.start(
      () => sleep(1).then(async () => events.push(await outcome(poller.runAndWait()))),
      { schedule: 100 }
    )
    await advance(10)
    assert.deepStrictEqual(events, ["InvalidOption@1"])
  })

  it("reschedule counts from the last run, and a bad schedule changes nothing", async () => {
    await using poller = PollingPromise.start(() => mark("run"), { schedule: 100 })
    await advance(10)
    await poller.reschedule(Cadence.fixedRate(30))
    await expect(poller.reschedule("30s" as never)).rejects.toBeInstanceOf(PollingError.InvalidInterval)
    await advance(60)
    assert.deepStrictEqual(events, ["run@0", "run@30", "run@60"])
  })

  it("health lists a named poller until it stops, and turns with maxAge", async () => {
    let up = false
    const run = async () => up || JSON.parse("{ secret")
    const poller = PollingPromise.start(run, { schedule: 40, name: "sync", maxAge: 100, onFailure: () => {} })
    await advance(99)
    assert.isTrue((await PollingPromise.health()).healthy)
    await advance(1)
    const report = await PollingPromise.health()
    expect(report).toMatchObject({ healthy: false, tasks: [{ name: "sync", failures: 3, problem: /maxAge/ }] })
    up = true
    await advance(20)
    assert.isTrue((await PollingPromise.health()).healthy)
    await poller.cancel()
    assert.deepStrictEqual(await PollingPromise.health(), { healthy: true, tasks: [] })
  })

  it("a poller that a fault has ended stays in the report until it is cancelled", async () => {
    const poller = PollingPromise.start(() => {}, { schedule: Cadence.until(5, () => JSON.parse("{")), name: "sync" })
    await poller.await()
    expect(await PollingPromise.health()).toMatchObject({ healthy: false, tasks: [{ state: "stopped" }] })
    await poller.cancel()
    assert.deepStrictEqual((await PollingPromise.health()).tasks, [])
  })

  describe("waitFor", () => {
    it("resolves with the result that passes, and leaves no timer", async () => {
      let count = 0
      const waited = PollingPromise.waitFor(async () => ++count, { until: (n) => n === 3, schedule: 10, within: 1000 })
      const [result] = await Promise.all([outcome(waited), advance(20)])
      assert.deepStrictEqual([result, vi.getTimerCount()], ["3@20", 0])
    })

    it("rejects on time though a check hangs, and aborts that check's signal", async () => {
      const signals: Array<AbortSignal> = []
      const check = async ({ signal }: PollingPromise.Checker) => (signals.push(signal) === 1 ? "pending" : never())
      const waited = PollingPromise.waitFor(check, { until: () => false, schedule: 10, within: 50 })
      const [result] = await Promise.all([outcome(waited), advance(100)])
      assert.strictEqual(result, "WaitTimeout@50")
      await expect(waited).rejects.toMatchObject({ attempts: 2, lastResult: { value: "pending" } })
      assert.deepStrictEqual([signals[1]!.aborted, logs], [true, []])
    })

    it("a rejection ends it, unless retryIf takes it", async () => {
      const errors = [new RangeError(), new TypeError()]
      const retryIf = (error: unknown) => error instanceof RangeError
      const waited = PollingPromise.waitFor(() => Promise.reject(errors.shift()), {
        until: () => true,
        schedule: 10,
        retryIf
      })
      const [result] = await Promise.all([outcome(waited), advance(100)])
      assert.deepStrictEqual([result, logs], ["TypeError@10", []])
    })

    it("rejects with its signal's reason, and checks nothing if that has aborted already", async () => {
      const controller = new AbortController()
      const options = { until: () => false, schedule: 10, signal: controller.signal }
      const waited = PollingPromise.waitFor(() => (mark("check"), never()), options)
      controller.abort(new RangeError())
      assert.strictEqual(await outcome(waited), "RangeError@0")
      assert.strictEqual(await outcome(PollingPromise.waitFor(() => mark("check"), options)), "RangeError@0")
      assert.deepStrictEqual([events, vi.getTimerCount()], [["check@0"], 0])
    })

    it("a bad option rejects, and names itself", async () => {
      const good = { until: () => true, schedule: 10 }
      const waitFor = (options: unknown) => PollingPromise.waitFor(() => mark("check"), options as typeof good)
      await expect(waitFor(undefined)).rejects.toThrow(/Invalid options/)
      await expect(waitFor({ ...good, within: NaN })).rejects.toThrow(/Invalid within/)
      await expect(waitFor({ ...good, until: undefined })).rejects.toThrow(/Invalid until/)
      assert.deepStrictEqual(events, [])
    })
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
