import { assert, describe, it } from "@effect/vitest"
import { type Cause, Clock, Context, Effect, Exit, Fiber, Latch, Layer, Schedule, Scope, type Supervisor } from "effect"
import { TestClock } from "effect/testing"
import { inspect } from "node:util"
import { Cadence, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, during, owned, pendingSleeps, shape, stateOf, timed, timeline, withLogs } from "../support/index.ts"

const DAY = 86_400_000

describe("rule 1: run first, then sleep", () => {
  it.effect("the first run has begun when make returns, and the sleep counts from its end", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      yield* PollingTask.make(run(30), { schedule: 100 })
      assert.deepStrictEqual(events, ["start@0"])
      yield* TestClock.adjust(260)
      assert.deepStrictEqual(events, ["start@0", "end@30", "start@130", "end@160", "start@260"])
    })
  )

  it.effect("an initialDelay comes before the first run only", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      yield* PollingTask.make(task, { schedule: 100, initialDelay: 40 })
      yield* TestClock.adjust(250)
      assert.deepStrictEqual(starts, [40, 140, 240])
    })
  )

  it.effect("a slow initialDelay Effect does not hold make up, and counts from when it is known", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      yield* PollingTask.make(task, { schedule: 100, initialDelay: Effect.delay(Effect.succeed(40), 5) })
      yield* TestClock.adjust(150)
      assert.deepStrictEqual(starts, [45, 145])
    })
  )

  it.effect("an initialDelay Effect that fails or gives no interval means a warning and no delay", () =>
    withLogs(function* (logs) {
      for (const initialDelay of [Effect.fail("no"), Effect.succeed(-1)]) {
        const { starts, task } = counted()
        yield* PollingTask.make(task, { schedule: 100, initialDelay })
        assert.deepStrictEqual(starts, [0])
      }
      assert.deepStrictEqual(
        logs.map((log) => log.level),
        ["Warn", "Warn"]
      )
    })
  )
})

describe("rule 2: no overlap, and no run after the stop", () => {
  it.effect("runs of 250 ms at a 100 ms rate do not overlap", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      yield* PollingTask.make(run(250), { schedule: Cadence.fixedRate(100) })
      yield* TestClock.adjust(600)
      assert.deepStrictEqual(events, ["start@0", "end@250", "start@300", "end@550", "start@600"])
    })
  )

  it.effect("nothing runs in a scope that is already closed", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const scope = yield* Scope.make()
      yield* Scope.close(scope, Exit.void)
      const handle = yield* PollingTask.make(task, { schedule: 10 }).pipe(Scope.provide(scope))
      yield* TestClock.adjust(100)
      assert.deepStrictEqual([starts, yield* stateOf(handle)], [[], "stopped"])
    })
  )

  it.effect("no run begins while younger finalizers hold the close up", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const { close, scope } = yield* owned(PollingTask.make(task, { schedule: 10 }))
      yield* Scope.addFinalizer(scope, Effect.sleep(100))
      const { at } = yield* during(200, close)
      assert.deepStrictEqual([starts, at], [[0], 100])
    })
  )
})

describe("rule 3: each run has its own Scope", () => {
  it.effect("a run's resources are released when it ends, with its Exit", () =>
    withLogs(function* () {
      const { events, mark } = timeline()
      const { task } = counted((n) =>
        Effect.acquireRelease(mark("open"), (_, exit) => mark(`close ${shape(exit)}`)).pipe(
          Effect.andThen(n === 1 ? Effect.void : Effect.delay(Effect.fail("x"), 5))
        )
      )
      yield* PollingTask.make(task, { schedule: 100 })
      yield* TestClock.adjust(150)
      assert.deepStrictEqual(events, ["open@0", "close Success@0", "open@100", "close Fail:x@105"])
    })
  )

  it.effect("a run's finalizers are part of it: the sleep begins after them, and their defect fails it", () =>
    withLogs(function* (logs) {
      const { starts, task } = counted(() => Effect.addFinalizer(() => Effect.delay(Effect.die("leak"), 20)))
      yield* PollingTask.make(task, { schedule: 100 })
      yield* TestClock.adjust(120)
      assert.deepStrictEqual([starts, logs.map((log) => log.text)], [[0, 120], ["Polling run failed leak"]])
    })
  )

  it.effect("fibers that a run forks end with it", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      const forks = Effect.all([Effect.forkChild(run(999, "child ")), Effect.forkScoped(run(999, "scoped "))])
      yield* PollingTask.make(Effect.andThen(forks, Effect.sleep(10)), { schedule: 100 })
      yield* TestClock.adjust(50)
      assert.deepStrictEqual(events.slice(2), ["child interrupted@10", "scoped interrupted@10"])
    })
  )

  it.effect("the Scope of a run that used none is closed too", () =>
    Effect.gen(function* () {
      const scope = yield* PollingTask.join(yield* PollingTask.make(Effect.scope, { schedule: Schedule.recurs(0) }))
      assert.strictEqual(scope.state._tag, "Closed")
    })
  )
})

describe("rule 4: a failed run is reported once, and polling goes on", () => {
  const troubles: Array<Effect.Effect<unknown, string>> = [
    Effect.void,
    Effect.fail("failed"),
    Effect.sync(() => {
      throw new Error("thrown")
    }),
    Effect.promise(() => Promise.reject(new Error("rejected"))),
    Effect.interrupt,
    Effect.withFiber(Fiber.interrupt)
  ]

  const throughTroubles = Effect.fnUntraced(function* (
    onFailure?: (cause: Cause.Cause<string>) => Effect.Effect<void>
  ) {
    const { starts, task } = counted((n) => troubles[n - 1] ?? Effect.void)
    const handle = yield* PollingTask.make(task, { schedule: 100, onFailure })
    for (const _ of troubles) {
      yield* TestClock.adjust(100)
      yield* PollingTask.awaitIdle(handle)
    }
    assert.deepStrictEqual(starts, [0, 100, 200, 300, 400, 500, 600])
  })

  it.effect("a failure, a throw, a rejection and a self-interruption each give one error log", () =>
    withLogs(function* (logs) {
      yield* throughTroubles()
      assert.deepStrictEqual(
        logs.map((log) => `${log.level} ${shape(Exit.failCause(log.cause))}`),
        [
          "Error Fail:failed",
          "Error Die:Error: thrown",
          "Error Die:Error: rejected",
          "Error Interrupt",
          "Error Interrupt"
        ]
      )
    })
  )

  it.effect("onFailure replaces the log line", () =>
    withLogs(function* (logs) {
      let reported = 0
      yield* throughTroubles(() => Effect.sync(() => void reported++))
      assert.deepStrictEqual([reported, logs], [5, []])
    })
  )

  it.effect("when onFailure dies or throws, one log line holds both causes", () =>
    withLogs(function* (logs) {
      let calls = 0
      const onFailure = () => {
        if (++calls === 1) return Effect.die("died")
        throw "threw"
      }
      yield* PollingTask.make(Effect.fail("run"), { schedule: 100, onFailure })
      yield* TestClock.adjust(100)
      assert.deepStrictEqual(
        logs.map((log) => shape(Exit.failCause(log.cause))),
        ["Fail:run Die:died", "Fail:run Die:threw"]
      )
    })
  )

  it.effect("a schedule that dies ends the task with an error log, and join shows why", () =>
    withLogs(function* (logs) {
      const schedule = Schedule.spaced(100).pipe(
        Schedule.tap(({ attempt }) => (attempt < 2 ? Effect.void : Effect.die("bad")))
      )
      const { starts, task } = counted()
      const handle = yield* PollingTask.make(task, { schedule })
      const { at, exit } = yield* during(1000, PollingTask.join(handle))
      assert.deepStrictEqual([starts, at, shape(exit), yield* stateOf(handle)], [[0, 100], 100, "Die:bad", "stopped"])
      assert.deepStrictEqual(
        logs.map((log) => `${log.level} ${log.text}`),
        ["Error Polling ended because its schedule failed bad"]
      )
    })
  )

  for (const [when, run] of Object.entries({ "at once": Effect.void, later: Effect.sleep(5) })) {
    it.effect(`a Clock that throws, after a run that ends ${when}, ends the task as a dying schedule does`, () =>
      withLogs(function* (logs) {
        let throws = 0
        const clock = yield* Clock.Clock
        const monotonicTimeNanosUnsafe = () => {
          if (throws-- === 1) throw "broken"
          return clock.monotonicTimeNanosUnsafe()
        }
        const make = PollingTask.make(
          Effect.andThen(
            run,
            Effect.sync(() => (throws = 1))
          ),
          { schedule: 100 }
        )
        const { scope, task } = yield* owned(
          Effect.provideService(make, Clock.Clock, { ...clock, monotonicTimeNanosUnsafe })
        )
        const { exit } = yield* during(10, PollingTask.join(task))
        assert.deepStrictEqual(
          [shape(exit), logs.map((log) => log.level), scope.state._tag],
          ["Die:broken", ["Error"], "Empty"]
        )
      })
    )
  }

  it.effect("a schedule's typed error is a defect of join, whose errors are the task's", () =>
    withLogs(function* () {
      const handle = yield* PollingTask.make(Effect.void, { schedule: Schedule.cron("not cron") })
      assert.strictEqual(shape(yield* Effect.exit(PollingTask.join(handle))), "Die:CronParseError")
    })
  )
})

describe("rule 5: any Schedule works", () => {
  it.effect("the schedule gets each run's Exit", () =>
    withLogs(function* () {
      const seen: Array<unknown> = []
      const schedule = Schedule.spaced(10).pipe(Schedule.tap(({ input }) => Effect.sync(() => seen.push(input))))
      const { task } = counted((n) => (n === 2 ? Effect.fail("x") : Effect.succeed(n)))
      yield* PollingTask.make(task, { schedule })
      yield* TestClock.adjust(20)
      assert.deepStrictEqual(seen, [Exit.succeed(1), Exit.fail("x"), Exit.succeed(3)])
    })
  )

  it.effect("cron runs on its minutes", () =>
    Effect.gen(function* () {
      yield* TestClock.setTime(70_000)
      const { starts, task } = counted(() => Effect.sleep(1500))
      yield* PollingTask.make(task, { schedule: Schedule.cron("*/5 * * * *", "UTC") })
      yield* TestClock.adjust("10 minutes")
      assert.deepStrictEqual(starts, [70_000, 300_000, 600_000])
    })
  )

  it.effect("the task ends with its schedule, and join gives the last outcome", () =>
    withLogs(function* () {
      const good = yield* PollingTask.make(counted(Effect.succeed).task, { schedule: Schedule.recurs(2) })
      const bad = yield* PollingTask.make(counted(Effect.fail).task, { schedule: Schedule.recurs(1) })
      assert.deepStrictEqual([yield* PollingTask.join(good), yield* Effect.flip(PollingTask.join(bad))], [3, 2])
    })
  )

  it.effect("join is interrupted, and await returns, when the task is stopped first", () =>
    Effect.gen(function* () {
      const task = yield* PollingTask.make(Effect.sleep(50), { schedule: Schedule.recurs(0) })
      const waiting = [yield* timed(PollingTask.join(task)), yield* timed(PollingTask.await(task))]
      yield* during(100, PollingTask.cancel(task))
      const ends = (yield* Fiber.joinAll(waiting)).map(({ at, exit }) => `${shape(exit)}@${at}`)
      assert.deepStrictEqual(ends, ["Interrupt@50", "Success@50"])
    })
  )
})

describe("rule 6: zero, long and infinite intervals", () => {
  it.effect("a zero interval lets other fibers in between runs, and stops", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const handle = yield* PollingTask.make(task, { schedule: 0 })
      assert.strictEqual(starts.length, 1)
      while (starts.length < 5) yield* Effect.yieldNow
      yield* PollingTask.cancel(handle)
      const runs = starts.length
      yield* TestClock.adjust(1)
      assert.strictEqual(starts.length, runs)
    })
  )

  it.effect("30 days mean one run, then silence for 30 days", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      yield* PollingTask.make(task, { schedule: "30 days" })
      yield* TestClock.adjust(30 * DAY - 1)
      assert.deepStrictEqual(starts, [0])
      yield* TestClock.adjust(1)
      assert.deepStrictEqual(starts, [0, 30 * DAY])
    })
  )

  it.effect("an infinite interval runs once and then waits", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const handle = yield* PollingTask.make(task, { schedule: Infinity })
      yield* TestClock.adjust(9999 * DAY)
      assert.deepStrictEqual([starts, yield* stateOf(handle)], [[0], "sleeping"])
    })
  )
})

describe("rule 8: the guarantees hold wherever make is called", () => {
  const places = {
    "in Effect.uninterruptible": Effect.uninterruptible,
    "in a finalizer": <R>(make: Effect.Effect<unknown, never, R>) => Effect.ensuring(Effect.void, make),
    "in a fiber that then ends": <R>(make: Effect.Effect<unknown, never, R>) =>
      Effect.flatMap(Effect.forkChild(make), Fiber.join)
  }
  for (const [place, wrap] of Object.entries(places)) {
    it.effect(`${place}, the timeout and the deadline still interrupt a run`, () =>
      withLogs(function* () {
        const { events, run } = timeline()
        const { close } = yield* owned(
          wrap(PollingTask.make(run(999), { schedule: 10, timeout: 50, shutdown: Shutdown.waitWithin(5) }))
        )
        yield* TestClock.adjust(70)
        const { at, exit } = yield* during(100, close)
        assert.deepStrictEqual(events, ["start@0", "interrupted@50", "start@60", "interrupted@75"])
        assert.deepStrictEqual([at, shape(exit)], [75, "Die:CancelTimeout"])
      })
    )
  }

  it.effect("a task made in another task's run stops when that run ends, by its own policy", () =>
    Effect.gen(function* () {
      const { events, mark, run } = timeline()
      const inner = PollingTask.make(run(20, "inner "), { schedule: 5, shutdown: Shutdown.wait })
      yield* PollingTask.make(Effect.all([mark("outer"), inner, Effect.sleep(30)]), { schedule: 100 })
      yield* TestClock.adjust(145)
      assert.deepStrictEqual(events, [
        "outer@0",
        "inner start@0",
        "inner end@20",
        "inner start@25",
        "inner end@45",
        "outer@145",
        "inner start@145"
      ])
      yield* TestClock.adjust(100)
    })
  )
})

describe("rule 9: a stopped task leaves nothing behind", () => {
  const ends = {
    cancelled: (task: PollingTask.PollingTask) => Effect.asVoid(during(100, PollingTask.cancel(task))),
    "at the end of its schedule": () => TestClock.adjust(1000)
  }
  for (const [how, end] of Object.entries(ends)) {
    it.effect(`${how}: no timer, fiber or finalizer`, () =>
      Effect.gen(function* () {
        const live = new Set<unknown>()
        const supervisor: Supervisor.Supervisor = {
          onStart: (fiber) => live.add(fiber),
          onEnd: (fiber) => live.delete(fiber),
          onBlock() {},
          onUnblock() {}
        }
        const schedule = Schedule.spaced(500).pipe(Schedule.upTo({ times: 1 }))
        const options = { schedule, timeout: "1 hour", shutdown: Shutdown.waitWithin("1 hour") } as const
        const { scope, task } = yield* owned(
          PollingTask.make(Effect.sleep(50), options).pipe(Effect.withSupervisor(supervisor))
        )
        assert.isAbove(live.size, 0)
        yield* end(task)
        assert.deepStrictEqual([yield* pendingSleeps, live.size, scope.state._tag], [0, 0, "Empty"])
      })
    )
  }

  it.effect("tasks share a timer, which goes with the last of them", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const [a, b, c] = yield* Effect.replicateEffect(PollingTask.make(task, { schedule: 100 }), 3)
      assert.strictEqual(yield* pendingSleeps, 1)
      yield* PollingTask.cancel(a!)
      yield* TestClock.adjust(100)
      yield* Effect.forEach([b!, c!], PollingTask.cancel)
      assert.deepStrictEqual([starts, yield* pendingSleeps], [[0, 0, 0, 100, 100], 0])
    })
  )

  it.effect("tasks on two Clocks share no timer", () =>
    Effect.gen(function* () {
      const [here, there] = [counted(), counted()]
      const other = yield* Layer.build(TestClock.layer())
      yield* PollingTask.make(here.task, { schedule: 100 })
      yield* PollingTask.make(there.task, { schedule: 100 }).pipe(Effect.provide(other))
      yield* TestClock.adjust(200).pipe(Effect.provide(other))
      assert.deepStrictEqual([here.starts, there.starts], [[0], [0, 100, 200]])
    })
  )
})

describe("layer and fireAndForget", () => {
  class Database extends Context.Service<Database, string>()("Database") {}

  it.effect("a layer's task finishes its run before the services under it are released", () =>
    Effect.gen(function* () {
      const { events, mark, run } = timeline()
      const database = Layer.effect(
        Database,
        Effect.acquireRelease(Effect.succeed("db "), () => mark("released"))
      )
      const poller = PollingTask.layer(
        Database.use((db) => run(50, db)),
        { schedule: 100, shutdown: Shutdown.wait }
      )
      yield* during(500, Effect.provide(Effect.sleep(10), Layer.provide(poller, database)))
      assert.deepStrictEqual(events, ["db start@0", "db end@50", "released@50"])
    })
  )

  it.effect("a layer's task goes on while the layers above it shut down", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const server = Layer.effectDiscard(Effect.addFinalizer(() => Effect.sleep(250)))
      yield* during(500, Effect.provide(Effect.void, Layer.provide(server, PollingTask.layer(task, { schedule: 100 }))))
      assert.deepStrictEqual(starts, [0, 100, 200])
    })
  )

  it.effect("fireAndForget outlives the caller's scope, and follows TestClock and any schedule", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      yield* Effect.scoped(
        PollingTask.fireAndForget(task, { schedule: Schedule.exponential(10).pipe(Schedule.upTo({ times: 3 })) })
      )
      yield* TestClock.adjust(1000)
      assert.deepStrictEqual(starts, [0, 10, 30, 70])
    })
  )
})

describe("the handle", () => {
  it.effect("awaitIdle waits for the run in flight and for a requested one, and returns at once when asleep", () =>
    Effect.gen(function* () {
      const task = yield* PollingTask.make(Effect.sleep(30), { schedule: 1000 })
      yield* PollingTask.runNow(task)
      assert.strictEqual((yield* during(100, PollingTask.awaitIdle(task))).at, 60)
      assert.strictEqual((yield* during(100, PollingTask.awaitIdle(task))).at, 100)
    })
  )

  it.effect("awaitIdle waits until the next sleep has begun", () =>
    Effect.gen(function* () {
      const known = yield* Latch.make()
      const schedule = Cadence.dynamic({ initial: 1, next: Effect.as(known.await, 100) })
      const idle = yield* timed(PollingTask.awaitIdle(yield* PollingTask.make(Effect.void, { schedule })))
      yield* TestClock.adjust(5)
      yield* known.open
      assert.deepStrictEqual([(yield* Fiber.join(idle)).at, yield* pendingSleeps], [5, 1])
    })
  )

  it.effect("it pipes, is recognised, and prints without its insides", () =>
    Effect.gen(function* () {
      const task = yield* PollingTask.make(Effect.void, { schedule: 10, name: "beat" })
      assert.deepStrictEqual([task.pipe(PollingTask.isPollingTask), PollingTask.isPollingTask({})], [true, false])
      assert.strictEqual(
        inspect(task),
        inspect({ _id: "PollingTask", name: "beat", state: "sleeping", runs: 1, failures: 0 })
      )
    })
  )
})
