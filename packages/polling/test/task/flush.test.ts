import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Schedule, Scope } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingGroup, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { counted, defectOf, during, owned, shape, timed, timeline, withLogs } from "../support/index.ts"
import { down, notices, test } from "../support/nights.ts"

const shutdown = Shutdown.flushWithin(1000)
const HOUR = 3_600_000

const buffer = (items: number, millis: number) => {
  const state = { items }
  const send = Effect.sync(() => (state.items = Math.max(0, state.items - 100)) > 0)
  return { state, send: Effect.delay(send, millis) }
}

const options = { schedule: Cadence.drain(9999, (more: boolean) => more), initialDelay: 9999 }

describe("flushWithin", () => {
  const cases = {
    asleep: [500, {}, "start@0 end@100 start@500 end@600"],
    "in a run": [50, {}, "start@0 end@100 start@100 end@200"],
    "in its initialDelay": [50, { initialDelay: 9999 }, "start@50 end@150"]
  } as const
  for (const [state, [stopAt, options, expected]] of Object.entries(cases)) {
    for (const paused of [false, true]) {
      it.effect(`a task that is ${state}${paused ? " and paused" : ""} makes one last run, and the close waits`, () =>
        Effect.gen(function* () {
          const { events, run } = timeline()
          const { close, task } = yield* owned(PollingTask.make(run(100), { schedule: 9999, shutdown, ...options }))
          if (paused) yield* PollingTask.pause(task)
          yield* TestClock.adjust(stopAt)
          const { at, exit } = yield* during(5000, close)
          assert.deepStrictEqual([events.join(" "), shape(exit), `end@${at}`], [expected, "Success", events.at(-1)])
        })
      )
    }
  }

  it.effect("the last run is not for the match that the run in flight has finished", () =>
    Effect.gen(function* () {
      const times: Array<number> = []
      const run = Effect.flatMap(TaskChecker.scheduledAt, (at) => (times.push(at), Effect.sleep(100)))
      const schedule = Cadence.cron("@hourly", { timeZone: "UTC" })
      const { close } = yield* owned(PollingTask.make(run, { schedule, shutdown }))
      yield* TestClock.adjust(HOUR + 50)
      yield* during(5000, close)
      assert.deepStrictEqual(times, [HOUR, HOUR + 100])
    })
  )

  it.effect("both runs fall under one deadline, where the last run's checker stops and its signal aborts", () =>
    Effect.gen(function* () {
      const { events, mark } = timeline()
      const aborted: Array<boolean> = []
      const run = Effect.gen(function* () {
        const { isRunning, signal } = yield* TaskChecker.TaskChecker
        yield* mark(`${isRunning()} ${signal.aborted}`)
        yield* Effect.forkDetach(Effect.andThen(TaskChecker.awaitStop, mark("told")), { startImmediately: true })
        yield* Effect.ensuring(
          Effect.sleep(600),
          Effect.sync(() => aborted.push(signal.aborted))
        )
      })
      const task = yield* PollingTask.make(run, { schedule: 9999, shutdown })
      const { at, exit } = yield* during(5000, PollingTask.cancel(task))
      assert.deepStrictEqual(events, ["true false@0", "told@0", "true false@600", "told@1000"])
      assert.deepStrictEqual([at, shape(exit), aborted], [1000, "Fail:CancelTimeout", [true, true]])
      assert.include(yield* PollingTask.status(task), { state: "stopped", runs: 2, failures: 0 })
    })
  )

  it.effect("a run that uses up the deadline is followed by no last run", () =>
    Effect.gen(function* () {
      const { starts, task } = counted(() => Effect.never)
      const { exit } = yield* during(5000, PollingTask.cancel(yield* PollingTask.make(task, { schedule: 1, shutdown })))
      assert.deepStrictEqual([starts, shape(exit)], [[0], "Fail:CancelTimeout"])
    })
  )

  it.effect("a last run that fails is reported, once, however many stops there are", () =>
    withLogs(function* (logs) {
      const { starts, task } = counted((n) => (n === 1 ? Effect.void : Effect.fail("down")))
      const { close, task: handle } = yield* owned(PollingTask.make(task, { schedule: 9999, shutdown }))
      yield* Effect.all([PollingTask.cancel(handle), PollingTask.cancel(handle), close])
      assert.deepStrictEqual([starts.length, logs.map((log) => log.text)], [2, ["Polling run failed down"]])
    })
  )

  it.effect("a task whose schedule has ended, or that was made in a closed scope, makes none", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const { close, scope } = yield* owned(PollingTask.make(task, { schedule: Schedule.recurs(0), shutdown }))
      yield* close
      yield* Scope.provide(PollingTask.make(task, { schedule: 1, shutdown }), scope)
      yield* TestClock.adjust(100)
      assert.deepStrictEqual(starts, [0])
    })
  )

  it.effect("a group's last runs take turns, and those that get none by the deadline are named", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      const { close, task: group } = yield* owned(PollingGroup.make({ concurrency: 1, shutdown }))
      for (const key of "abc") yield* PollingGroup.add(group, key, run(600, key), { schedule: 1, initialDelay: 9999 })
      const closing = yield* timed(defectOf(close))
      yield* TestClock.adjust(5000)
      assert.deepStrictEqual(events, ["astart@0", "aend@600", "bstart@600", "binterrupted@1000"])
      assert.deepInclude(yield* (yield* Fiber.join(closing)).exit, { keys: ["b", "c"] })
    })
  )

  it.effect("replaced tasks make their last runs in order, before the key's new task", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      const { close, task: group } = yield* owned(PollingGroup.make({ shutdown }))
      for (const name of "abc") yield* PollingGroup.add(group, "key", run(100, name), { schedule: 9999 })
      yield* TestClock.adjust(500)
      yield* during(500, close)
      assert.deepStrictEqual(
        events.filter((event) => event.includes("start")),
        ["astart@0", "astart@100", "bstart@200", "cstart@300", "cstart@500"]
      )
    })
  )
})

describe("a last run", () => {
  const flushers: Record<string, (run: Effect.Effect<unknown>) => Effect.Effect<unknown, never, Scope.Scope>> = {
    "a task": (run) => PollingTask.make(run, { schedule: HOUR, shutdown }),
    "a group": (run) =>
      Effect.flatMap(PollingGroup.make({ shutdown }), PollingGroup.add("key", run, { schedule: HOUR }))
  }
  for (const [name, start] of Object.entries(flushers)) {
    it.effect(`of ${name} has what younger tasks and finalizers add as the scope closes`, () =>
      Effect.gen(function* () {
        const buffer: Array<string> = []
        const sent: Array<string> = []
        const add = (item: string) => Effect.sync(() => buffer.push(item))
        const { close } = yield* owned(
          Effect.gen(function* () {
            yield* start(Effect.sync(() => sent.push(...buffer.splice(0))))
            yield* Effect.addFinalizer(() => add("finalizer"))
            yield* PollingTask.make(Effect.delay(add("task"), 2000), { schedule: HOUR, shutdown: Shutdown.wait })
          })
        )
        const { exit } = yield* during(5000, close)
        assert.deepStrictEqual([Exit.isSuccess(exit), sent], [true, ["task", "finalizer"]])
      })
    )
  }

  it.effect("of ten tasks in one scope takes the time of one", () =>
    Effect.gen(function* () {
      const one = PollingTask.make(Effect.sleep(100), { schedule: HOUR, initialDelay: HOUR, shutdown })
      const other = PollingTask.make(Effect.void, { schedule: HOUR })
      const { close } = yield* owned(Effect.andThen(Effect.replicateEffect(one, 10), other))
      assert.strictEqual((yield* during(5000, close)).at, 100)
    })
  )
})

describe("last runs under drain", () => {
  test("empty the buffer", function* (logs) {
    const { send, state } = buffer(350, 10)
    const { at, exit } = yield* during(5000, (yield* owned(PollingTask.make(send, { ...options, shutdown }))).close)
    assert.deepStrictEqual([state.items, at, shape(exit), logs], [0, 40, "Success", []])
  })

  test("begin no later than half of the deadline, and what is left then is a warning", function* (logs) {
    const { send, state } = buffer(1000, 200)
    const { at, exit } = yield* during(5000, (yield* owned(PollingTask.make(send, { ...options, shutdown }))).close)
    assert.deepStrictEqual([state.items, at, shape(exit)], [700, 600, "Success"])
    assert.match(notices(logs).join("|"), /^Warn Polling stops with more left to flush[^|]*$/)
  })

  test("end at one that fails", function* (logs) {
    const { starts, task } = counted((n) => (n === 2 ? down : Effect.succeed(true)))
    yield* PollingTask.cancel(yield* PollingTask.make(task, { ...options, shutdown }))
    assert.deepStrictEqual([starts.length, logs.length], [2, 1])
  })

  test("end on a Clock that stands still, though there is always more", function* (logs) {
    yield* PollingTask.cancel(yield* PollingTask.make(Effect.succeed(true), { ...options, shutdown }))
    assert.lengthOf(notices(logs), 1)
  })

  test("take turns in a group, and one that gets no further turn has missed no deadline", function* (logs) {
    const { close, task: group } = yield* owned(PollingGroup.make({ concurrency: 1, shutdown }))
    const [a, b] = [buffer(500, 100), buffer(500, 5000)]
    yield* PollingGroup.add(group, "a", a.send, options)
    yield* PollingGroup.add(group, "b", b.send, options)
    const { exit } = yield* during(9000, Effect.catchDefect(close, Effect.succeed))
    assert.deepInclude(yield* exit, { _tag: "CancelTimeout", keys: ["b"] })
    assert.deepStrictEqual([a.state.items, logs.map((log) => log.annotations["polling.key"])], [400, ["a"]])
  })
})

test("a last run that fails is logged, however many have failed before it", function* (logs) {
  const { close } = yield* owned(PollingTask.make(down, { schedule: 10, shutdown }))
  yield* Effect.andThen(TestClock.adjust(200), close)
  assert.lengthOf(logs, 11)
  assert.match(logs[10]!.text, /^Polling run failed \(22 in a row, 12 since the last line\)/)
})
