// A value's own life, loads on demand, and Effect's Config.
import { assert, describe, it } from "@effect/vitest"
import { Config, ConfigProvider, Duration, Effect, Fiber, Latch, Redacted } from "effect"
import { FetchHttpClient } from "effect/http"
import { TestClock } from "effect/testing"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue, PollingRegistry, PollingTask } from "../../src/index.ts"
import { driftingClock } from "../support/driftingClock.ts"
import { counted, defectOf, shape, withLogs } from "../support/index.ts"
import { reply, serve } from "../support/server.ts"

const test = (name: string, body: () => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>) =>
  it.effect(name, () => Effect.gen(body) as Effect.Effect<void>)

const quiet = { schedule: "1 day", onFailure: () => Effect.void } as const
const read = (value: PolledValue.PolledValue) =>
  Effect.catchTag(PolledValue.get(value), "Stale", () => Effect.succeed("Stale"))

describe("maxAge as a function", () => {
  test("gives each value a life of its own, which a failed load does not change", function* () {
    const { task } = counted((run) => (run === 3 ? Effect.fail("down") : Effect.succeed(run === 1 ? 10 : 100)))
    const value = yield* PolledValue.make(task, { ...quiet, maxAge: (seconds) => Duration.seconds(seconds) })
    yield* TestClock.adjust(9999)
    assert.strictEqual(yield* read(value), 10)
    yield* TestClock.adjust(1)
    assert.strictEqual(Duration.toSeconds((yield* Effect.flip(PolledValue.get(value))).maxAge), 10)
    yield* PolledValue.refresh(value)
    yield* TestClock.adjust(99_999)
    yield* Effect.flip(PolledValue.refresh(value))
    assert.strictEqual(yield* read(value), 100)
    yield* TestClock.adjust(1)
    assert.strictEqual(yield* read(value), "Stale")
  })

  test("is asked about the initial value too, and a life that is already over is no error", function* () {
    for (const [initial, expected] of [
      [1, 1],
      [0, "Stale"],
      [-5, "Stale"]
    ] as const) {
      const options = {
        ...quiet,
        initial: initial as number,
        initialDelay: "1 hour",
        maxAge: (n: number) => n
      } as const
      assert.strictEqual(yield* read(yield* PolledValue.make(Effect.succeed<number>(0), options)), expected)
    }
  })

  test("that throws or gives no duration fails the load, so the last good value keeps its own life", function* () {
    const lives: Array<() => unknown> = [() => 1000, () => NaN, () => undefined, () => "1h", () => JSON.parse("{")]
    const value = yield* PolledValue.make(counted(Effect.succeed).task, {
      ...quiet,
      maxAge: (run) => lives[run - 1]!() as number
    })
    for (const _ of [2, 3, 4]) assert.include((yield* defectOf(PolledValue.refresh(value))).message, "Invalid maxAge")
    assert.instanceOf(yield* defectOf(PolledValue.refresh(value)), SyntaxError)
    assert.strictEqual(yield* read(value), 1)
    yield* TestClock.adjust(1000)
    assert.strictEqual(yield* read(value), "Stale")
  })

  it.effect("decides the value's health", () =>
    Effect.gen(function* () {
      yield* PolledValue.make(Effect.succeed(5000), { ...quiet, name: "token", maxAge: (life) => life })
      yield* TestClock.adjust(4999)
      assert.isTrue((yield* PollingRegistry.report).healthy)
      yield* TestClock.adjust(2)
      assert.isFalse((yield* PollingRegistry.report).healthy)
    }).pipe(Effect.provide(PollingRegistry.layer))
  )
})

describe("a suspend", () => {
  for (const maxAge of ["1 hour", () => "1 hour" as const] as const) {
    test(`of 8 hours makes a token Stale, and it loads within a minute, with a ${typeof maxAge} as maxAge`, function* () {
      const { jump, provide: on } = yield* driftingClock()
      const value = yield* on(PolledValue.make(counted(Effect.succeed).task, { schedule: "30 minutes", maxAge }))
      yield* TestClock.adjust("1 minute")
      jump(8 * 3_600_000)
      assert.strictEqual(yield* read(value), "Stale")
      yield* TestClock.adjust("1 minute")
      assert.strictEqual(yield* read(value), 2)
    })
  }

  test("counts for refreshIfOlder and towards a server's delay", function* () {
    const { jump, provide: on } = yield* driftingClock()
    const { url } = yield* serve(reply(200, { "x-poll-interval": 3600 }, "a"), reply(200, {}, "b"))
    const value = yield* on(Effect.provide(PolledValue.make(HttpSource.text(url), quiet), FetchHttpClient.layer))
    jump(8 * 3_600_000)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, "1 hour"), "b")
  })
})

describe("refreshIfOlder", () => {
  test("is get until the last load began that long ago, and then refresh", function* () {
    const { task } = counted((run) => (run === 2 ? Effect.as(Effect.sleep(400), run) : Effect.succeed(run)))
    const value = yield* PolledValue.make(task, quiet)
    const ask = value.pipe(PolledValue.refreshIfOlder("1 second"))
    yield* TestClock.adjust(999)
    assert.strictEqual(yield* ask, 1)
    yield* TestClock.adjust(1)
    const asking = yield* Effect.forkChild(ask, { startImmediately: true })
    yield* TestClock.adjust(999)
    assert.deepStrictEqual([yield* Fiber.join(asking), yield* ask], [2, 2])
    yield* TestClock.adjust(1)
    assert.strictEqual(yield* ask, 3)
  })

  test("counts a failed load, and is then Stale where get is", function* () {
    const { starts, task } = counted((run) => (run === 1 ? Effect.succeed(run) : Effect.fail("down")))
    const value = yield* PolledValue.make(task, { ...quiet, maxAge: 1500 })
    const ask = PolledValue.refreshIfOlder(value, 1000)
    yield* TestClock.adjust(1000)
    assert.deepStrictEqual([yield* Effect.flip(ask), yield* ask], ["down", 1])
    yield* TestClock.adjust(500)
    assert.deepStrictEqual([shape(yield* Effect.exit(ask)), starts], ["Fail:Stale", [0, 1000]])
  })

  test("shares a load in flight, however it began and however old it is", function* () {
    for (const scheduled of [true, false]) {
      const gate = yield* Latch.make()
      const { starts, task } = counted((run) => Effect.as(run === 2 ? gate.await : Effect.void, run))
      const value = yield* PolledValue.make(task, { schedule: scheduled ? 1000 : "1 day" })
      yield* TestClock.adjust(1000)
      const crowd = Effect.forkChild(
        Effect.replicateEffect(PolledValue.refreshIfOlder(value, 100), 500, { concurrency: "unbounded" })
      )
      const early = yield* crowd
      yield* TestClock.adjust(5000)
      const late = yield* crowd
      yield* TestClock.adjust(1)
      yield* gate.open
      assert.deepStrictEqual(new Set((yield* Fiber.joinAll([early, late])).flat()), new Set([2]))
      yield* PollingTask.awaitIdle(value.task)
      assert.strictEqual(starts.length, 2)
    }
  })

  test("loads a value that has only its initial one", function* () {
    const value = yield* PolledValue.make(Effect.succeed<number>(1), { ...quiet, initial: 0, initialDelay: "1 hour" })
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, "1 hour"), 1)
  })

  test("is get while a server's delay is in force", function* () {
    const { url } = yield* serve(reply(200, { "retry-after": 60 }, "a"), reply(200, {}, "b"))
    const value = yield* Effect.provide(PolledValue.make(HttpSource.text(url), quiet), FetchHttpClient.layer)
    yield* TestClock.adjust(59_999)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, 0), "a")
    yield* TestClock.adjust(1)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, 0), "b")
  })

  test("is a defect with a bad duration, and in the value's own source", function* () {
    let self: PolledValue.PolledValue | undefined
    const source: Effect.Effect<unknown, unknown> = Effect.suspend(() =>
      self === undefined ? Effect.void : PolledValue.refreshIfOlder(self, "1 hour")
    )
    self = yield* PolledValue.make(source, quiet)
    assert.include((yield* defectOf(PolledValue.refreshIfOlder(self, "5s" as never))).message, '"5 seconds"')
    assert.include((yield* defectOf(PolledValue.refresh(self))).message, "would wait for itself")
  })

  test("after a stop is get", function* () {
    const value = yield* PolledValue.make(Effect.succeed(1), quiet)
    yield* PollingTask.cancel(value.task)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, 1000), 1)
    assert.strictEqual(yield* PolledValue.refreshIfOlder(value, 0), 1)
  })
})

describe("configProvider", () => {
  const from = (value: PolledValue.PolledValue) =>
    Effect.provideService(ConfigProvider.ConfigProvider, PolledValue.configProvider(value))

  test("reads the value as it is now, with nesting, lists and defaults", function* () {
    const { task } = counted((run) => Effect.succeed({ db: { port: run, hosts: ["a", "b"] } }))
    const value = yield* PolledValue.make(task, quiet)
    const config = Config.all({
      port: Config.Int("port"),
      user: Config.withDefault(Config.String("constructor"), "none")
    }).pipe(Config.nested("db"))
    const provider = PolledValue.configProvider(value)
    assert.deepStrictEqual(yield* config.parse(provider), { port: 1, user: "none" })
    yield* PolledValue.refresh(value)
    assert.deepStrictEqual(yield* config.parse(provider), { port: 2, user: "none" })
    assert.deepStrictEqual(yield* provider.load(["db", "hosts", 1]), ConfigProvider.makeValue("b"))
  })

  test("reads dates, URLs, durations and secrets that are already decoded", function* () {
    const content = { at: new Date(5), url: new URL("https://a.example/b"), every: Duration.millis(1.5) }
    const value = yield* PolledValue.make(Effect.succeed({ ...content, key: Redacted.make("k") }), quiet)
    const { at, every, key, url } = yield* from(value)(
      Config.all({
        at: Config.Date("at"),
        url: Config.URL("url"),
        every: Config.Duration("every"),
        key: Config.Redacted("key")
      })
    )
    assert.deepStrictEqual(
      [at, url.href, Duration.toMillis(every), Redacted.value(key)],
      [content.at, content.url.href, 1.5, "k"]
    )
  })

  test("asks a value that is a provider itself", function* () {
    const value = yield* PolledValue.make(Effect.succeed(ConfigProvider.fromDotEnvContents("PORT=80")), quiet)
    assert.strictEqual(yield* from(value)(Config.Int("PORT")), 80)
  })

  it.effect("fails when the value is stale, also for a setting with a default", () =>
    withLogs(function* () {
      const value = yield* PolledValue.make(Effect.succeed({ port: 80 }), { ...quiet, name: "settings", maxAge: 1000 })
      yield* TestClock.adjust(1000)
      const error = yield* Effect.flip(from(value)(Config.withDefault(Config.Int("port"), 1)))
      assert.include(error.message, 'Polled value "settings" is 1s old')
    })
  )
})
