// How old a value is, and how old it may get.
import { assert, describe, it } from "@effect/vitest"
import { Duration, Effect } from "effect"
import { TestClock } from "effect/testing"
import { PolledValue, PollingRegistry } from "../../src/index.ts"
import { driftingClock } from "../support/driftingClock.ts"
import { counted, defectOf } from "../support/index.ts"
import { quiet, read, test } from "./support.ts"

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
})

describe("across a suspend", () => {
  const HOUR = 3_600_000

  it.effect("a value grows old, a step back makes it no younger, and it loads within a minute", () =>
    Effect.gen(function* () {
      const { jump, provide } = yield* driftingClock()
      const value = yield* provide(PolledValue.make(counted(Effect.succeed).task, { schedule: HOUR / 2, maxAge: HOUR }))
      jump(8 * HOUR)
      assert.strictEqual(Duration.toMillis((yield* Effect.flip(PolledValue.get(value))).age), 8 * HOUR)
      jump(-8 * HOUR)
      assert.strictEqual(Duration.toMillis((yield* Effect.flip(PolledValue.get(value))).age), 8 * HOUR)
      yield* TestClock.adjust("1 minute")
      assert.strictEqual(yield* PolledValue.get(value), 2)
      yield* TestClock.adjust(HOUR / 2)
      assert.strictEqual(yield* PolledValue.get(value), 3)
    })
  )
})
