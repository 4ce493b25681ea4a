import { assert, describe, it } from "@effect/vitest"
import { Effect, Layer, Option, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PolledValue, PollingGroup, PollingRegistry, PollingTask } from "../../src/index.ts"
import { counted, owned, pendingSleeps } from "../support/index.ts"
import { test } from "../support/nights.ts"

const problems = Effect.map(PollingRegistry.report, ({ healthy, tasks }) => {
  assert.strictEqual(
    healthy,
    tasks.every((entry) => entry.problem === undefined)
  )
  return tasks.map((entry) => `${entry.name}: ${entry.problem ?? "well"}${entry.stuck ? " Stuck." : ""}`)
})

const dies = Cadence.until(1, () => JSON.parse("secret"))

describe("the list", () => {
  test("a task from a layer is listed in plain JSON, can be steered, and leaves at its stop", function* () {
    const { starts, task } = counted(() => Effect.succeed("secret"))
    const { close } = yield* owned(Layer.build(PollingTask.layer(task, { name: "beat", schedule: 100 })))
    yield* PollingTask.make(task, { schedule: 100, initialDelay: 100 })
    const entry = {
      name: "beat",
      state: "sleeping",
      healthy: true,
      runs: 1,
      failures: 0,
      consecutiveFailures: 0
    } as const
    const report = yield* PollingRegistry.report
    assert.deepStrictEqual(report, { healthy: true, tasks: [{ ...entry, lastSuccessAt: 0, nextRunAt: 100 }] })
    yield* PollingTask.runAndWait(Option.getOrThrow(yield* PollingRegistry.get("beat")))
    assert.lengthOf(starts, 2)
    yield* close
    assert.deepStrictEqual([yield* problems, yield* PollingRegistry.get("beat")], [[], Option.none()])
  })

  test("get finds the newest of a name, and a value's task", function* () {
    const old = yield* PollingTask.make(Effect.void, { name: "a", schedule: 100 })
    const value = yield* PolledValue.make(Effect.void, { name: "a", schedule: 100 })
    yield* PollingGroup.make({ name: "a" })
    assert.strictEqual(Option.getOrThrow(yield* PollingRegistry.get("a")), value.task)
    yield* PollingTask.cancel(value.task)
    assert.strictEqual(Option.getOrThrow(yield* PollingRegistry.get("a")), old)
  })

  test("a task leaves when its schedule ends, and after a fault only when its scope closes", function* () {
    yield* PollingTask.make(Effect.void, { name: "done", schedule: Schedule.recurs(0) })
    const { close } = yield* owned(PollingTask.make(Effect.void, { name: "broken", schedule: dies }))
    assert.deepStrictEqual(yield* problems, ["broken: Polling ended because its schedule failed. Stuck."])
    yield* close
    assert.isEmpty(yield* problems)
  })

  test("each layer is a registry of its own", function* () {
    yield* Effect.provide(PollingTask.make(Effect.void, { name: "other", schedule: 1 }), PollingRegistry.layer, {
      local: true
    })
    assert.isEmpty(yield* problems)
  })

  it.effect("without a layer there is a default one", () =>
    Effect.gen(function* () {
      yield* PollingTask.make(Effect.void, { name: "default", schedule: 100 })
      assert.deepStrictEqual(yield* problems, ["default: well"])
    })
  )
})

describe("health", () => {
  const tooOld = "No run has succeeded within its maxAge of 1s."

  test("maxAge counts from the start, and then from the last success", function* () {
    const { task } = counted((n) => (n === 4 ? Effect.void : Effect.fail("secret")))
    yield* PollingTask.make(task, { name: "a", schedule: 400, maxAge: 1000 })
    const seen = []
    for (const time of [999, 1000, 1200, 2199, 2200])
      seen.push(...(yield* Effect.andThen(TestClock.setTime(time), problems)))
    assert.deepStrictEqual(
      seen,
      ["well", tooOld, "well", "well", tooOld].map((problem) => `a: ${problem}`)
    )
  })

  test("a pause excuses a task, and no value", function* () {
    const options = { schedule: 100, maxAge: 1000 }
    yield* PollingTask.pause(yield* PollingTask.make(Effect.void, { ...options, name: "task" }))
    yield* PollingTask.pause((yield* PolledValue.make(Effect.void, { ...options, name: "value" })).task)
    yield* TestClock.adjust(5000)
    assert.deepStrictEqual(yield* problems, ["task: well", `value: ${tooOld}`])
  })

  test("maxAge without a name gets a warning", function* (logs) {
    yield* PollingTask.make(Effect.void, { schedule: 100, maxAge: 1000 })
    assert.match(
      logs.map((log) => `${log.level} ${log.text}`).join("|"),
      /^Warn Polling maxAge has no effect without a name[^|]*$/
    )
  })

  const hangs = {
    "ignores its timeout": Effect.uninterruptible(Effect.sleep("2 hours")),
    "is stuck in a finalizer": Effect.addFinalizer(() => Effect.sleep("2 hours"))
  }
  for (const [kind, run] of Object.entries(hangs)) {
    test(`a run that ${kind} is unhealthy, and is logged once, a second later`, function* (logs) {
      const task = yield* PollingTask.make(run, { name: "a", schedule: "1 day", timeout: 5000, initialDelay: 10 })
      yield* TestClock.setTime(6009)
      assert.deepStrictEqual([yield* problems, logs], [["a: A run is still going after its timeout of 5s. Stuck."], []])
      yield* TestClock.setTime(6010)
      assert.match(logs[0]!.text, /^Polling run is still going after its timeout/)
      yield* TestClock.adjust("1 hour")
      assert.deepStrictEqual([logs.length, (yield* PollingTask.status(task)).runningSince], [1, Option.some(10)])
      yield* TestClock.adjust("1 hour")
      assert.deepStrictEqual(yield* problems, ["a: well"])
    })
  }

  test("runs that begin together share the timer of their timeout, which ends with them", function* () {
    for (let i = 0; i < 50; i++) yield* PollingTask.make(Effect.sleep(10), { schedule: Infinity, timeout: 500 })
    assert.strictEqual(yield* pendingSleeps, 51)
    yield* TestClock.adjust(10)
    assert.strictEqual(yield* pendingSleeps, 0)
  })

  test("a group is one small entry, with counts and its first unhealthy keys", function* () {
    const group = yield* PollingGroup.make<number>({ name: "tenants" })
    const entry = (key: number) => ({
      task: key < 7 ? Effect.fail("secret") : Effect.void,
      schedule: 600,
      maxAge: 1000
    })
    yield* PollingGroup.reconcile(group, Array(2000).keys(), entry)
    yield* TestClock.adjust(1000)
    yield* PollingGroup.remove(group, 1999)
    assert.deepStrictEqual((yield* PollingRegistry.report).tasks, [
      {
        name: "tenants",
        state: "sleeping",
        healthy: false,
        problem: `7 keys are unhealthy. The first: ${tooOld}`,
        runs: 4000,
        failures: 14,
        size: 1999,
        unhealthy: 7,
        unhealthyKeys: ["0", "1", "2", "3", "4"]
      }
    ])
  })

  test("a key that a fault has ended keeps its group unhealthy until it is added again or removed", function* () {
    const { close, task: group } = yield* owned(PollingGroup.make({ name: "g" }))
    for (const key of "ab") yield* PollingGroup.add(group, key, Effect.void, { schedule: dies })
    yield* PollingGroup.remove(group, "a")
    assert.deepStrictEqual(yield* problems, [
      "g: 1 key is unhealthy. The first: Polling ended because its schedule failed."
    ])
    yield* PollingGroup.add(group, "b", Effect.void, { schedule: 100 })
    assert.deepStrictEqual(yield* problems, ["g: well"])
    yield* close
    assert.isEmpty(yield* problems)
  })
})
