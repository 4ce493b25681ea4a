import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Schedule, Scope } from "effect"
import { TestClock } from "effect/testing"
import { PollingGroup, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { counted, defectOf, during, owned, shape, timed, timeline, withLogs } from "../support/index.ts"

const shutdown = Shutdown.flushWithin(1000)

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

describe("runAndWait", () => {
  it.effect("gives the outcome of a run that begins after the call, which callers share", () =>
    Effect.gen(function* () {
      const { task } = counted((n) => Effect.delay(n === 3 ? Effect.fail(n) : Effect.succeed(n), 100))
      const handle = yield* PollingTask.make(task, { schedule: 9999, onFailure: () => Effect.void })
      const both = Effect.all([PollingTask.runAndWait(handle), PollingTask.runAndWait(handle)], { concurrency: 2 })
      assert.deepStrictEqual(yield* during(500, both), { at: 200, exit: Exit.succeed([2, 2]) })
      yield* PollingTask.pause(handle)
      assert.deepStrictEqual(yield* during(500, PollingTask.runAndWait(handle)), { at: 600, exit: Exit.fail(3) })
    })
  )

  it.effect("is interrupted when the task stops first, and is a defect in the task's own run", () =>
    Effect.gen(function* () {
      let handle: PollingTask.PollingTask | undefined
      let message = ""
      const own = Effect.suspend(() => defectOf(PollingTask.runAndWait(handle!)))
      const run = Effect.delay(
        Effect.map(own, (defect) => (message = defect.message)),
        100
      )
      handle = yield* PollingTask.make(run, { schedule: 9999 })
      yield* TestClock.adjust(100)
      assert.match(message, /caller of runAndWait.*would wait for itself.*runNow/)
      yield* PollingTask.runNow(handle)
      const waiting = yield* timed(PollingTask.runAndWait(handle))
      yield* PollingTask.cancel(handle)
      assert.strictEqual(shape((yield* Fiber.join(waiting)).exit), "Interrupt")
    })
  )
})
