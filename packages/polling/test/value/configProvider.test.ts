import { assert, describe, it } from "@effect/vitest"
import { Config, ConfigProvider, Duration, Effect, Redacted } from "effect"
import { TestClock } from "effect/testing"
import { PolledValue } from "../../src/index.ts"
import { counted, withLogs } from "../support/index.ts"
import { quiet, test } from "./support.ts"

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
