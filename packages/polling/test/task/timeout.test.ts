import { assert, describe, it } from "@effect/vitest"
import { Effect, Exit, Schedule, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask, TaskChecker } from "../../src/index.ts"
import { counted, during, pendingSleeps, shape, timeline, withLogs } from "../support/index.ts"
import { down, HOUR, MINUTE, notices, problems, test } from "../support/nights.ts"

describe("timeout", () => {
  it.effect("a run that never returns fails with RunTimeout, and the next run follows", () =>
    withLogs(function* (logs) {
      const { starts, task } = counted(() => Effect.never)
      yield* PollingTask.make(task, { schedule: 100, timeout: "1 second", name: "slow" })
      yield* TestClock.adjust(1100)
      assert.deepStrictEqual(starts, [0, 1100])
      assert.deepStrictEqual(
        logs.map((log) => log.text),
        ['Polling run failed A run of polling task "slow" passed its timeout of 1s.']
      )
    })
  )

  it.effect("a run that cannot be interrupted is awaited past its timeout, so that the next does not overlap it", () =>
    withLogs(function* (logs) {
      const { events, run } = timeline()
      yield* PollingTask.make(Effect.uninterruptible(run(500)), { schedule: 10, timeout: 100 })
      yield* TestClock.adjust(510)
      assert.deepStrictEqual(events, ["start@0", "end@500", "start@510"])
      assert.deepStrictEqual(
        logs.map((log) => shape(Exit.failCause(log.cause))),
        ["Fail:RunTimeout"]
      )
    })
  )

  it.effect("a run inside its timeout succeeds and leaves no timer", () =>
    Effect.gen(function* () {
      const task = yield* PollingTask.make(Effect.delay(Effect.succeed(1), 99), {
        schedule: Schedule.recurs(0),
        timeout: 100
      })
      const { exit } = yield* during(99, PollingTask.join(task))
      assert.deepStrictEqual([exit, yield* pendingSleeps], [Exit.succeed(1), 0])
    })
  )
})

describe("the timeout", () => {
  const never = { "never ends": Effect.never, "cannot be interrupted": Effect.uninterruptible(Effect.never) }
  for (const [how, hang] of Object.entries(never)) {
    test(`cuts off an onFailure that ${how}, from its own start, and polling goes on`, function* (logs) {
      const { starts, task } = counted(() => Effect.delay(down, 30))
      yield* PollingTask.make(task, { schedule: 100, timeout: 50, onFailure: () => hang })
      yield* TestClock.adjust(360)
      assert.deepStrictEqual(starts, [0, 180, 360])
      assert.lengthOf(logs, 2)
      assert.match(logs[0]!.text, /^Polling run failed, and onFailure was cut off at the timeout down/)
    })

    test(`cuts off the computing of a delay that ${how}, and keeps the last one`, function* (logs) {
      const answers = [hang, Effect.succeed(200)]
      const next = Effect.suspend(() => answers.shift() ?? hang)
      const { starts, task } = counted()
      yield* PollingTask.make(task, { schedule: Cadence.dynamic({ initial: 100, next }), timeout: 50 })
      yield* TestClock.adjust(500)
      assert.deepStrictEqual(starts, [0, 100, 300, 500])
      assert.match(
        notices(logs).join("|"),
        /^Warn[^|]*keeping 100ms[^|]*timeout of 50ms.\|Warn[^|]*keeping 200ms[^|]*$/
      )
    })
  }

  test("bounds a foreign Schedule and an initialDelay too", function* (logs) {
    const { starts, task } = counted()
    const schedule = Schedule.tap(Schedule.spaced(999), () => Effect.never)
    yield* PollingTask.make(task, { schedule, initialDelay: Effect.never, timeout: 50 })
    yield* TestClock.adjust(100)
    assert.deepStrictEqual([starts, logs.length], [[50, 100], 2])
  })

  test("leaves no timer behind an onFailure or a computation that is in time, or that a stop ends", function* () {
    const schedule = Cadence.dynamic({ initial: 1, next: Effect.delay(Effect.succeed(Infinity), 10) })
    const options = { schedule, timeout: 50, onFailure: () => Effect.sleep(10) }
    const [, second] = yield* Effect.replicateEffect(PollingTask.make(down, options), 2)
    yield* Effect.all([TestClock.adjust(15), PollingTask.cancel(second!), TestClock.adjust(5)])
    assert.strictEqual(yield* pendingSleeps, 0)
  })

  test("aborts the checker's signal with RunTimeout, and leaves onFailure one that is whole", function* () {
    const events: Array<unknown> = []
    const run = TaskChecker.TaskChecker.use(({ isRunning, signal }) => {
      signal.addEventListener("abort", () => events.push(signal.reason._tag, isRunning()))
      return Effect.never
    })
    const onFailure = () => TaskChecker.TaskChecker.useSync(({ signal }) => events.push(signal.aborted))
    yield* PollingTask.make(run, { schedule: 999, timeout: 50, onFailure })
    yield* TestClock.adjust(50)
    assert.deepStrictEqual(events, ["RunTimeout", true, false])
  })
})

describe("with no timeout", () => {
  const slow = Effect.delay(Effect.succeed(HOUR), 10 * MINUTE)
  const cases = {
    "a next": { schedule: Cadence.dynamic({ initial: HOUR, next: slow }) },
    "an initialDelay": { schedule: HOUR, initialDelay: slow }
  }
  for (const [what, options] of Object.entries(cases)) {
    test(`${what} that takes over a minute has one warning, and is unhealthy until it answers`, function* (logs) {
      yield* PollingTask.make(Effect.void, { name: "job", ...options })
      const seen = yield* Effect.forEach([MINUTE - 1, 1, 8 * MINUTE, MINUTE], (millis) =>
        Effect.andThen(TestClock.adjust(millis), problems)
      )
      const late = "job: Its schedule or initialDelay has not given the next run's time for over a minute."
      assert.deepStrictEqual(seen.flat(), ["job: well", late, late, "job: well"])
      assert.match(notices(logs).join("|"), /^Warn Polling has waited a minute [^|]*timeout of Infinity[^|]*$/)
    })

    test(`${what} may take as long as it likes under a timeout of Infinity`, function* (logs) {
      yield* PollingTask.make(Effect.void, { name: "job", timeout: Infinity, ...options })
      yield* TestClock.adjust(5 * MINUTE)
      assert.deepStrictEqual([yield* problems, logs], [["job: well"], []])
    })
  }
})

test("a wakeOn Stream that reads its signal does not take the run's: the stop aborts both", function* () {
  const heard: Array<string> = []
  const listen = (who: string) =>
    TaskChecker.TaskChecker.use(({ signal }) => {
      signal.addEventListener("abort", () => heard.push(who))
      return Effect.never
    })
  const wakeOn = Stream.fromEffect(Effect.delay(listen("stream"), 10))
  const task = yield* PollingTask.make(listen("run"), { schedule: 999, wakeOn })
  yield* Effect.andThen(TestClock.adjust(20), PollingTask.cancel(task))
  assert.sameMembers(heard, ["run", "stream"])
})
