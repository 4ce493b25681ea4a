import { assert, describe, it } from "@effect/vitest"
import { Clock, Context, Effect, Exit, Fiber, Latch, Option, Schedule, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PolledValue, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, defectOf, during, owned, pendingSleeps, shape, stateOf, timed } from "../support/index.ts"

const MINUTE = 60_000

const started = Effect.fnUntraced(function* (options: PollingTask.Options<void, never>, runMillis = 0) {
  const { starts, task } = counted(() => Effect.sleep(runMillis))
  return { starts, task: yield* PollingTask.make(task, options) }
})

describe("status", () => {
  it.effect("it follows a task through its life", () =>
    Effect.gen(function* () {
      const { task: run } = counted((n) => Effect.delay(n === 2 || n === 3 ? Effect.fail(n) : Effect.succeed(n), 10))
      const task = yield* PollingTask.make(run, { schedule: 100, onFailure: () => Effect.void })
      const none = Option.none()
      const fresh = {
        runs: 0,
        failures: 0,
        consecutiveFailures: 0,
        lastExit: none,
        lastSuccessAt: none,
        nextRunAt: none,
        runningSince: none
      }
      assert.deepStrictEqual(yield* PollingTask.status(task), {
        ...fresh,
        state: "running",
        runningSince: Option.some(0)
      })

      yield* TestClock.adjust(250)
      const failing = {
        runs: 3,
        failures: 2,
        consecutiveFailures: 2,
        lastExit: Option.some(Exit.fail(3)),
        lastSuccessAt: Option.some(10),
        runningSince: none
      }
      assert.deepStrictEqual(yield* PollingTask.status(task), {
        ...failing,
        state: "sleeping",
        nextRunAt: Option.some(330)
      })
      yield* PollingTask.pause(task)
      assert.deepStrictEqual(yield* PollingTask.status(task), { ...failing, state: "paused", nextRunAt: none })
      yield* PollingTask.runNow(task)
      assert.strictEqual(yield* stateOf(task), "running")
      yield* PollingTask.cancel(task)
      assert.strictEqual(yield* stateOf(task), "stopping")

      yield* TestClock.adjust(10)
      const last = { runs: 4, failures: 2, lastExit: Option.some(Exit.succeed(4)), lastSuccessAt: Option.some(260) }
      assert.deepStrictEqual(yield* PollingTask.status(task), { ...fresh, ...last, state: "stopped" })
    })
  )

  it.effect("onFailure sees the failure that it reports", () =>
    Effect.gen(function* () {
      const seen: Array<number> = []
      const onFailure = () => Effect.map(PollingTask.status(task), (status) => seen.push(status.consecutiveFailures))
      const task: PollingTask.PollingTask = yield* PollingTask.make(Effect.fail("x"), {
        schedule: 10,
        initialDelay: 10,
        onFailure
      })
      yield* TestClock.adjust(30)
      assert.deepStrictEqual(seen, [1, 2, 3])
    })
  )
})

describe("runNow", () => {
  it.effect("it runs a sleeping task, and the next sleep counts from that run", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: 100 }, 10)
      yield* TestClock.adjust(50)
      yield* PollingTask.runNow(task)
      yield* TestClock.adjust(150)
      assert.deepStrictEqual(starts, [0, 50, 160])
    })
  )

  it.effect("a requested run that spans the old due time takes that run's place", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: 100 }, 10)
      yield* Effect.all([TestClock.adjust(105), PollingTask.runNow(task), TestClock.adjust(150)])
      assert.deepStrictEqual(starts, [0, 105, 215])
    })
  )

  it.effect("any number of requests during a run give one more run", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: 100 }, 10)
      yield* Effect.replicateEffect(PollingTask.runNow(task), 5)
      yield* TestClock.adjust(125)
      assert.deepStrictEqual(starts, [0, 10, 120])
    })
  )

  it.effect("it works while paused, and the task stays paused", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: 100 })
      yield* Effect.all([PollingTask.pause(task), TestClock.adjust(5), PollingTask.runNow(task), TestClock.adjust(500)])
      assert.deepStrictEqual([starts, yield* stateOf(task)], [[0, 5], "paused"])
    })
  )

  it.effect("it ends an initial delay, also one that is still being computed", () =>
    Effect.gen(function* () {
      for (const initialDelay of [MINUTE, Effect.never]) {
        const { starts, task } = yield* started({ schedule: 100, initialDelay })
        yield* PollingTask.runNow(task)
        assert.deepStrictEqual(starts, [0])
      }
    })
  )

  it.effect("a stop, and the end of the schedule, drop a request", () =>
    Effect.gen(function* () {
      const stopped = yield* started({ schedule: 100 }, 10)
      const ending = yield* started({ schedule: Schedule.recurs(0) }, 10)
      yield* Effect.all([
        PollingTask.runNow(stopped.task),
        PollingTask.runNow(ending.task),
        PollingTask.cancel(stopped.task)
      ])
      yield* TestClock.adjust(50)
      yield* Effect.all([PollingTask.runNow(stopped.task), PollingTask.runNow(ending.task), TestClock.adjust(500)])
      assert.deepStrictEqual([stopped.starts, ending.starts], [[0], [0]])
    })
  )

  it.effect("a run that always asks for another gets it, and lets other fibers in", () =>
    Effect.gen(function* () {
      const { starts, task: run } = counted((n) => (n < 1000 ? PollingTask.runNow(task) : Effect.void))
      const task: PollingTask.PollingTask = yield* PollingTask.make(run, { schedule: 100, initialDelay: MINUTE })
      yield* PollingTask.runNow(task)
      assert.lengthOf(starts, 1)
      yield* PollingTask.awaitIdle(task)
      assert.lengthOf(starts, 1000)
    })
  )
})

describe("pause and resume", () => {
  it.effect("the run in flight finishes, and on resume an overdue task runs once", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: 100 }, 10)
      yield* PollingTask.pause(task)
      yield* TestClock.adjust(1000)
      assert.deepInclude(yield* PollingTask.status(task), { state: "paused", runs: 1, lastSuccessAt: Option.some(10) })
      yield* PollingTask.resume(task)
      yield* TestClock.adjust(150)
      assert.deepStrictEqual(starts, [0, 1000, 1110])
    })
  )

  it.effect("a task that is not yet due keeps its time", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: 100 })
      yield* Effect.all([PollingTask.pause(task), TestClock.adjust(60), PollingTask.resume(task), TestClock.adjust(60)])
      assert.deepStrictEqual(starts, [0, 100])
    })
  )

  it.effect("pause and resume in quick succession leave one loop, never two", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: 100 }, 10)
      const flip = Effect.all([PollingTask.pause(task), PollingTask.resume(task), PollingTask.resume(task)])
      for (let i = 0; i < 50; i++) yield* Effect.andThen(flip, TestClock.adjust(5))
      assert.deepStrictEqual([starts, yield* pendingSleeps], [[0, 110, 220], 1])
    })
  )

  it.effect("a paused task stops at once", () =>
    Effect.gen(function* () {
      const { task } = yield* started({ schedule: 100, shutdown: Shutdown.wait })
      yield* Effect.all([PollingTask.pause(task), TestClock.adjust(500), PollingTask.cancel(task)])
      assert.strictEqual(yield* stateOf(task), "stopped")
    })
  )
})

describe("reschedule", () => {
  it.effect("a task asleep for an hour and rescheduled to a minute runs a minute after its last run", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: "1 hour" }, 10)
      yield* TestClock.adjust("20 seconds")
      yield* PollingTask.reschedule(task, "1 minute")
      yield* TestClock.adjust("2 minutes")
      assert.deepStrictEqual([starts, yield* pendingSleeps], [[0, MINUTE + 10, 2 * MINUTE + 20], 1])
    })
  )

  it.effect("it runs at once if that time is past", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: "1 hour" })
      yield* TestClock.adjust("5 minutes")
      yield* task.pipe(PollingTask.reschedule(Schedule.spaced("1 minute")))
      assert.deepStrictEqual(starts, [0, 5 * MINUTE])
    })
  )

  it.effect("a longer interval takes back a run that a paused task was due", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: 100 })
      yield* Effect.all([PollingTask.pause(task), TestClock.adjust(200), PollingTask.reschedule(task, 500)])
      yield* Effect.all([PollingTask.resume(task), TestClock.adjust(300)])
      assert.deepStrictEqual(starts, [0, 500])
    })
  )

  it.effect("in a run or an initial delay it takes effect after that", () =>
    Effect.gen(function* () {
      const both = [yield* started({ schedule: MINUTE }, 10), yield* started({ schedule: MINUTE, initialDelay: 30 })]
      for (const { task } of both) yield* PollingTask.reschedule(task, 100)
      yield* TestClock.adjust(150)
      assert.deepStrictEqual(
        both.map(({ starts }) => starts),
        [
          [0, 110],
          [30, 130]
        ]
      )
    })
  )

  it.effect("it replaces a schedule whose step is stuck, and uses the caller's services", () =>
    Effect.gen(function* () {
      class Every extends Context.Service<Every, number>()("Every") {}
      const { starts, task } = yield* started({ schedule: Cadence.dynamic({ initial: 1, next: Effect.never }) })
      yield* PollingTask.reschedule(task, Cadence.dynamic({ initial: 1, next: Every })).pipe(
        Effect.provideService(Every, 70)
      )
      yield* TestClock.adjust(140)
      assert.deepStrictEqual(starts, [0, 70, 140])
    })
  )

  it.effect("a bad interval is an InvalidInterval, and the task goes on as it was", () =>
    Effect.gen(function* () {
      const { starts, task } = yield* started({ schedule: 100 })
      for (const bad of [-1, NaN, Cadence.fixedRate(-1)]) {
        assert.strictEqual((yield* defectOf(PollingTask.reschedule(task, bad)))._tag, "InvalidInterval")
      }
      yield* TestClock.adjust(200)
      assert.deepStrictEqual(starts, [0, 100, 200])
    })
  )
})

describe("results", () => {
  const numbered = (times: number) =>
    PollingTask.make(counted((n) => (n === 2 ? Effect.fail(n) : Effect.succeed(n))).task, {
      schedule: Schedule.spaced(10).pipe(Schedule.upTo({ times: times - 1 })),
      initialDelay: 10,
      onFailure: () => Effect.void
    })

  it.effect("every reader gets each run's Exit, and the stream ends with the task", () =>
    Effect.gen(function* () {
      const read = Stream.runCollect(PollingTask.results(yield* numbered(3)))
      const expected = [Exit.succeed(1), Exit.fail(2), Exit.succeed(3)]
      assert.deepStrictEqual(
        (yield* during(100, Effect.all([read, read], { concurrency: 2 }))).exit,
        Exit.succeed([expected, expected])
      )
      assert.deepStrictEqual(yield* read, [])
    })
  )

  it.effect("the run in flight at the stop is the last entry", () =>
    Effect.gen(function* () {
      const { task } = yield* started({ schedule: 100 }, 10)
      yield* PollingTask.cancel(task)
      assert.deepStrictEqual(yield* during(50, Stream.runCollect(PollingTask.results(task))), {
        at: 10,
        exit: Exit.succeed([Exit.void])
      })
    })
  )

  it.effect("a slow reader loses old entries and never holds the task up", () =>
    Effect.gen(function* () {
      const task = yield* numbered(200)
      const unblock = yield* Latch.make()
      const reader = yield* PollingTask.results(task).pipe(
        Stream.tap(() => unblock.await),
        Stream.runCollect,
        Effect.forkChild
      )
      assert.strictEqual((yield* during(2000, PollingTask.await(task))).at, 2000)
      yield* unblock.open
      assert.deepStrictEqual(
        yield* Fiber.join(reader),
        [1, ...Array.from({ length: 64 }, (_, i) => 137 + i)].map(Exit.succeed)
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

describe("in a finalizer that comes before the task's own, a wait for a run ends at once", () => {
  type Value = PolledValue.PolledValue<void, never>
  const waits: Record<string, [(value: Value) => Effect.Effect<unknown>, string]> = {
    refresh: [PolledValue.refresh, "Interrupt"],
    runAndWait: [({ task }) => PollingTask.runAndWait(task), "Interrupt"],
    awaitIdle: [({ task }) => Effect.andThen(PollingTask.runNow(task), PollingTask.awaitIdle(task)), "Success"],
    join: [({ task }) => PollingTask.join(task), "Interrupt"],
    await: [({ task }) => PollingTask.await(task), "Success"],
    results: [({ task }) => Stream.runHead(PollingTask.results(task)), "Success"],
    changes: [(value) => Stream.runDrain(PolledValue.changes(value)), "Success"]
  }
  for (const [name, [wait, expected]] of Object.entries(waits)) {
    it.effect(name, () =>
      Effect.gen(function* () {
        const { starts, task } = counted()
        let outcome = ""
        const { close, task: value } = yield* owned(
          Effect.tap(PolledValue.make(task, { schedule: 100, shutdown: Shutdown.waitWithin(1000) }), (made) =>
            Effect.addFinalizer(() => Effect.map(Effect.exit(wait(made)), (exit) => (outcome = shape(exit))))
          )
        )
        yield* close
        assert.deepStrictEqual([outcome, starts, yield* stateOf(value.task)], [expected, [0], "stopped"])
      })
    )
  }

  it.effect("or when the run in flight has ended, for a caller that was already waiting", () =>
    Effect.gen(function* () {
      const { close } = yield* owned(
        Effect.gen(function* () {
          const task = yield* PollingTask.make(Effect.sleep(100), { schedule: 1000, shutdown: Shutdown.wait })
          const waiting = yield* Effect.forkChild(PollingTask.runAndWait(task), { startImmediately: true })
          yield* Effect.addFinalizer(() => Fiber.await(waiting))
        })
      )
      const closing = yield* Effect.forkChild(Effect.andThen(close, Clock.currentTimeMillis))
      yield* TestClock.adjust(500)
      assert.strictEqual(yield* Fiber.join(closing), 100)
    })
  )
})

describe("runOrJoin", () => {
  const numbered = () => counted((run) => Effect.delay(run === 2 ? Effect.fail(run) : Effect.succeed(run), 100))

  it.effect("it gives the outcome of the run in flight, and asks for a run only if there is none", () =>
    Effect.gen(function* () {
      const { starts, task: run } = numbered()
      const task = yield* PollingTask.make(run, { schedule: MINUTE, onFailure: () => Effect.void })
      assert.deepStrictEqual(yield* during(1000, PollingTask.runOrJoin(task)), { at: 100, exit: Exit.succeed(1) })
      const both = yield* Effect.replicateEffect(timed(PollingTask.runOrJoin(task)), 2)
      yield* TestClock.adjust(1000)
      const outcomes = (yield* Fiber.joinAll(both)).map(({ exit }) => shape(exit))
      assert.deepStrictEqual(outcomes, ["Fail:2", "Fail:2"])
      assert.deepStrictEqual(starts, [0, 1000])
    })
  )

  it.effect("it joins the last run of a task that is stopping, and is interrupted after that", () =>
    Effect.gen(function* () {
      const task = yield* PollingTask.make(numbered().task, { schedule: MINUTE })
      yield* PollingTask.cancel(task)
      assert.deepStrictEqual((yield* during(1000, PollingTask.runOrJoin(task))).exit, Exit.succeed(1))
      assert.isTrue(Exit.hasInterrupts(yield* Effect.exit(PollingTask.runOrJoin(task))))
    })
  )
})
