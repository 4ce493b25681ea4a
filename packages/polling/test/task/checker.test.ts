import { assert, it } from "@effect/vitest"
import { Effect, Fiber, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { counted, during, timed, timeline, withLogs } from "../support/index.ts"

const waits = { schedule: 100, shutdown: Shutdown.wait }

it.effect("a long run sees the stop between its steps and ends early", () =>
  Effect.gen(function* () {
    const run = Effect.gen(function* () {
      while (yield* TaskChecker.isRunning) yield* Effect.sleep(10)
    })
    const task = yield* PollingTask.make(run, waits)
    yield* TestClock.adjust(25)
    assert.strictEqual((yield* during(100, PollingTask.cancel(task))).at, 30)
  })
)

it.effect("outside a task it says running, and awaitStop waits for ever", () =>
  Effect.gen(function* () {
    const { isRunning, signal } = yield* TaskChecker.TaskChecker
    const waiting = yield* timed(TaskChecker.awaitStop)
    yield* TestClock.adjust("100 days")
    assert.deepStrictEqual([isRunning(), signal.aborted, waiting.pollUnsafe()], [true, false, undefined])
    assert.strictEqual(yield* TaskChecker.interruptOnStop(Effect.succeed(1)), 1)
  })
)

it.effect("the signal aborts at the stop, and only the run in flight hears it", () =>
  Effect.gen(function* () {
    const heard: Array<number> = []
    const { task } = counted((n) =>
      TaskChecker.TaskChecker.use(({ signal }) => {
        signal.addEventListener("abort", () => heard.push(n))
        return Effect.sleep(10)
      })
    )
    const handle = yield* PollingTask.make(task, { schedule: 100 })
    yield* TestClock.adjust(225)
    assert.deepStrictEqual(heard, [])
    yield* PollingTask.cancel(handle)
    assert.deepStrictEqual(heard, [3])
  })
)

it.effect("a checker that is kept past its run still shows the stop, but the run's listeners are gone", () =>
  Effect.gen(function* () {
    const kept: Array<{ isRunning: () => boolean; signal: AbortSignal }> = []
    let heard = 0
    const run = TaskChecker.TaskChecker.useSync(({ isRunning, signal }) => {
      signal.addEventListener("abort", () => heard++)
      kept.push({ isRunning, signal })
    })
    yield* PollingTask.cancel(yield* PollingTask.make(run, waits))
    assert.deepStrictEqual([kept[0]!.isRunning(), kept[0]!.signal.aborted, heard], [false, true, 0])
  })
)

it.effect("a signal first asked for after the stop is already aborted", () =>
  Effect.gen(function* () {
    const aborted: Array<boolean> = []
    const run = Effect.andThen(
      TaskChecker.awaitStop,
      TaskChecker.TaskChecker.useSync(({ signal }) => aborted.push(signal.aborted))
    )
    yield* PollingTask.cancel(yield* PollingTask.make(run, waits))
    assert.deepStrictEqual(aborted, [true])
  })
)

it.effect("the end of the schedule counts as the stop", () =>
  Effect.gen(function* () {
    const checker = yield* PollingTask.join(
      yield* PollingTask.make(TaskChecker.TaskChecker, { schedule: Schedule.recurs(0) })
    )
    assert.deepStrictEqual([checker.isRunning(), checker.signal.aborted], [false, true])
  })
)

it.effect("interruptOnStop abandons its part at the stop, and that is no failure", () =>
  withLogs(function* (logs) {
    const { events, mark, run } = timeline()
    const task = yield* PollingTask.make(
      Effect.ensuring(TaskChecker.interruptOnStop(run(9999)), mark("cleanup")),
      waits
    )
    yield* TestClock.adjust(10)
    yield* PollingTask.cancel(task)
    assert.deepStrictEqual([events, logs], [["start@0", "interrupted@10", "cleanup@10"], []])
    assert.deepInclude(yield* PollingTask.status(task), { runs: 1, failures: 0 })
  })
)

it.effect("after the stop, the part under interruptOnStop does not begin", () =>
  Effect.gen(function* () {
    const { events, run } = timeline()
    const task = yield* PollingTask.make(Effect.andThen(run(20), TaskChecker.interruptOnStop(run(5, "poll "))), waits)
    yield* during(100, PollingTask.cancel(task))
    assert.deepStrictEqual(events, ["start@0", "end@20"])
  })
)

it.effect("a test can provide a checker of its own", () =>
  Effect.gen(function* () {
    const controller = new AbortController()
    const checker = { isRunning: () => !controller.signal.aborted, signal: controller.signal }
    const waiting = yield* timed(Effect.provideService(TaskChecker.awaitStop, TaskChecker.TaskChecker, checker))
    yield* TestClock.adjust(5)
    controller.abort()
    assert.strictEqual((yield* Fiber.join(waiting)).at, 5)
  })
)
