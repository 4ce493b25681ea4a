import { assert, describe, it } from "@effect/vitest"
import { Data, Effect, ErrorReporter, Logger } from "effect"
import { TestClock } from "effect/testing"
import { PollingGroup, PollingTask } from "../../src/index.ts"
import { counted } from "../support/index.ts"
import { test } from "../support/nights.ts"

describe("the default log", () => {
  class Down extends Data.TaggedError("Down")<{ message: string }> {}

  test("an hour of failures is ten lines, then one a minute with counts, then the recovery", function* (logs) {
    const { task } = counted((n) => (n === 3602 ? Effect.void : Effect.fail(new Down({ message: `id ${n}` }))))
    yield* PollingTask.make(task, { schedule: 1000 })
    yield* TestClock.adjust(3_602_000)
    const lines = logs.map((log) => `${log.level} ${log.text}`)
    assert.lengthOf(lines, 71)
    assert.deepStrictEqual(lines.slice(9, 11), [
      "Error Polling run failed id 10",
      "Error Polling run failed (70 in a row, 60 since the last line) id 70"
    ])
    assert.deepStrictEqual(lines.slice(-2), [
      "Info Polling recovered after 3601 failures in a row",
      "Error Polling run failed id 3603"
    ])
  })

  for (const field of ["name", "_tag", "message", "cause", "stack"]) {
    it.effect(`an error whose ${field} throws is logged, and its task goes on`, () =>
      Effect.gen(function* () {
        const lines: Array<string> = []
        const error = Object.defineProperty(new Error("x"), field, { get: () => assert.fail("unreadable") })
        const logger = Logger.layer([Logger.map(Logger.formatSimple, (line) => lines.push(line))])
        const task = yield* Effect.provide(
          PollingTask.make(
            Effect.suspend(() => Effect.fail(error)),
            { name: "unreadable", schedule: 1000 }
          ),
          logger
        )
        yield* TestClock.adjust(2000)
        assert.deepInclude(yield* PollingTask.status(task), { state: "sleeping", failures: 3 })
        assert.lengthOf(lines, 3)
      })
    )
  }

  test("a new kind of failure is logged at once, and two kinds in turn do not flood", function* (logs) {
    const { task } = counted((n) => Effect.fail(n > 20 && n % 2 ? new TypeError(`id ${n}`) : new Down({ message: "" })))
    yield* PollingTask.make(task, { schedule: 1000 })
    yield* TestClock.adjust(50_000)
    assert.deepStrictEqual(
      logs.slice(10).map((log) => log.text),
      ["Polling run failed (21 in a row, 11 since the last line) id 21"]
    )
  })

  test("keys that fail together are thinned for their name, with counts, and a new kind is still heard", function* (logs) {
    let error: unknown = new Down({ message: "down" })
    const group = yield* PollingGroup.make({ name: "tenants" })
    const keys = Array.from({ length: 1200 }, (_, key) => key)
    const task = (key) => Effect.suspend(() => Effect.fail(key === 777 ? error : new Down({ message: "down" })))
    yield* PollingGroup.reconcile(group, keys, (key) => ({ task: task(key), schedule: 60_000 }))
    yield* TestClock.adjust(0)
    const leftOut = (count) => `Polling run failed (lines left out for other tasks of this name: ${count})`
    assert.deepStrictEqual(
      logs.splice(0).map((log) => log.text),
      [...Array(10).fill("Polling run failed down"), `${leftOut(99)} down`, `${leftOut(899)} down`]
    )
    error = new TypeError("rare")
    yield* TestClock.adjust(60_000)
    assert.lengthOf(logs, 13)
    assert.strictEqual(logs[0].text, `${leftOut(190)} down`)
    assert.strictEqual(logs.find((log) => log.text.endsWith("rare"))?.annotations["polling.key"], "777")
  })

  test("ErrorReporter hears of every defect that no onFailure takes, and of no typed failure", function* () {
    const reported: Array<string> = []
    const reporter = ErrorReporter.layer([ErrorReporter.make(({ error }) => void reported.push(error.message))])
    const dying = (message: string) => Effect.suspend(() => Effect.die(new Error(message)))
    yield* Effect.all([
      PollingTask.make(dying("defect"), { schedule: 1 }),
      PollingTask.make(dying("taken"), { schedule: 1, onFailure: () => Effect.void }),
      PollingTask.make(Effect.fail(new Error("typed")), { schedule: 1 })
    ]).pipe(Effect.provide(reporter))
    yield* TestClock.adjust(19)
    assert.deepStrictEqual(reported, Array(20).fill("defect"))
  })
})
