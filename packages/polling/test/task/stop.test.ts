import { assert, describe, it } from "@effect/vitest"
import { Cause, Deferred, Effect, ErrorReporter, Exit, Fiber, Schedule, Scope } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { during, owned, pendingSleeps, shape, stateOf, timed, timeline, withLogs } from "../support/index.ts"

const policies = {
  signal: Shutdown.signal,
  wait: Shutdown.wait,
  waitWithin: Shutdown.waitWithin(100),
  trackWithin: Shutdown.trackWithin(100),
  interrupt: Shutdown.interrupt
}
type Policy = keyof typeof policies
type How = "close" | "cancel"

const stopper = (how: How, { close, task }: { close: Effect.Effect<void>; task: PollingTask.PollingTask }) =>
  how === "close" ? close : PollingTask.cancel(task)

describe("each policy, 10 ms into a run", () => {
  const cases: Array<[Policy, How, run: number, promise: string, returns: string, runEnds: string, logs?: number]> = [
    ["signal", "close", 50, "returns at once and the run finishes", "Success@10", "end@50"],
    ["signal", "cancel", 50, "returns at once and the run finishes", "Success@10", "end@50"],
    ["wait", "close", 50, "returns after the run's last step", "Success@50", "end@50"],
    ["wait", "cancel", 500, "returns after the run's last step", "Success@500", "end@500"],
    ["waitWithin", "close", 50, "waits for a run inside the deadline", "Success@50", "end@50"],
    ["waitWithin", "close", 110, "takes a run that ends on the deadline", "Success@110", "end@110"],
    ["waitWithin", "close", 500, "dies at the deadline", "Die:CancelTimeout@110", "interrupted@110"],
    ["waitWithin", "cancel", 50, "waits for a run inside the deadline", "Success@50", "end@50"],
    ["waitWithin", "cancel", 500, "fails at the deadline", "Fail:CancelTimeout@110", "interrupted@110"],
    ["trackWithin", "close", 50, "returns at once and stays quiet", "Success@10", "end@50"],
    ["trackWithin", "close", 500, "returns at once and logs the deadline", "Success@10", "interrupted@110", 1],
    ["trackWithin", "cancel", 50, "waits for a run inside the deadline", "Success@50", "end@50"],
    ["trackWithin", "cancel", 500, "fails at the deadline", "Fail:CancelTimeout@110", "interrupted@110"],
    ["interrupt", "close", 50, "interrupts the run", "Success@10", "interrupted@10"],
    ["interrupt", "cancel", 50, "interrupts the run", "Success@10", "interrupted@10"]
  ]
  for (const [policy, how, length, promise, returns, runEnds, logCount = 0] of cases) {
    it.effect(`${policy}: ${how} ${promise}`, () =>
      withLogs(function* (logs) {
        const { events, run } = timeline()
        const made = yield* owned(PollingTask.make(run(length), { schedule: 5, shutdown: policies[policy] }))
        yield* TestClock.adjust(10)
        const { at, exit } = yield* during(1000, stopper(how, made))
        assert.deepStrictEqual([`${shape(exit)}@${at}`, events, logs.length], [returns, ["start@0", runEnds], logCount])
        assert.strictEqual((yield* PollingTask.status(made.task)).failures, 0)
      })
    )
  }

  it.effect("the default is signal", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      const { close } = yield* owned(PollingTask.make(run(50), { schedule: 5 }))
      assert.deepStrictEqual([(yield* during(100, close)).at, events], [0, ["start@0", "end@50"]])
    })
  )

  it.effect("interrupt waits for the run's finalizers", () =>
    Effect.gen(function* () {
      const run = Effect.andThen(
        Effect.addFinalizer(() => Effect.sleep(30)),
        Effect.ensuring(Effect.never, Effect.sleep(5))
      )
      const { close } = yield* owned(PollingTask.make(run, { schedule: 5, shutdown: Shutdown.interrupt }))
      assert.strictEqual((yield* during(100, close)).at, 35)
    })
  )
})

describe("a stop at every position", () => {
  // initialDelay 0-10, run 10-20, onFailure 20-30, next interval 30-40, asleep until 80, last run 80-90
  const all = ["start@10", "end@20", "onFailure start@20", "onFailure end@30", "next start@30", "next end@40"]
  const positions = [
    { position: "before the first run", at: 5, seen: [] },
    { position: "in a run", at: 15, seen: all.slice(0, 4), busyUntil: 30, cut: ["start@10", "interrupted@15"] },
    {
      position: "in onFailure",
      at: 25,
      seen: all.slice(0, 4),
      busyUntil: 30,
      cut: [...all.slice(0, 3), "onFailure interrupted@25"]
    },
    { position: "while the next interval is computed", at: 35, seen: [...all.slice(0, 5), "next interrupted@35"] },
    { position: "asleep", at: 60, seen: all },
    { position: "on the tick, just before the timer", at: 80, early: true, seen: all },
    {
      position: "on the tick, just after the timer",
      at: 80,
      seen: [...all, "start@80", "end@90"],
      busyUntil: 90,
      cut: [...all, "start@80", "interrupted@80"]
    },
    { position: "after the schedule's end", at: 200, seen: [...all, "start@80", "end@90"] }
  ]
  for (const { at, busyUntil, cut, early, position, seen } of positions) {
    for (const policy of Object.keys(policies) as Array<Policy>) {
      for (const how of ["close", "cancel"] as const) {
        it.effect(`${position}: ${how} under ${policy}`, () =>
          withLogs(function* (logs) {
            const { events, run } = timeline()
            let runs = 0
            const task = Effect.andThen(run(10), () => (++runs === 1 ? Effect.fail("first") : Effect.succeed(true)))
            const next = Effect.as(run(10, "next "), 50)
            const made = yield* owned(
              PollingTask.make(task, {
                schedule: Cadence.until(Cadence.dynamic({ initial: 1, next }), (done) => done),
                initialDelay: 10,
                onFailure: () => run(10, "onFailure "),
                shutdown: policies[policy]
              })
            )
            if (!early) yield* TestClock.adjust(at)
            const stopped = yield* during(1000, Effect.delay(stopper(how, made), early ? at : 0))

            const waits = policy === "wait" || policy === "waitWithin" || (policy === "trackWithin" && how === "cancel")
            assert.deepStrictEqual([shape(stopped.exit), stopped.at], ["Success", waits ? (busyUntil ?? at) : at])
            assert.deepStrictEqual(events, policy === "interrupt" ? (cut ?? seen) : seen)
            assert.deepStrictEqual([yield* stateOf(made.task), yield* pendingSleeps, logs], ["stopped", 0, []])
          })
        )
      }
    }
  }
})

describe("the deadline", () => {
  const shutdown = policies.waitWithin
  const stuck = {
    "an uninterruptible run": Effect.uninterruptible(Effect.sleep(500)),
    "a stuck finalizer": Effect.addFinalizer(() => Effect.sleep(500))
  }
  for (const [what, run] of Object.entries(stuck)) {
    it.effect(`holds against ${what}, and await still sees the real end`, () =>
      Effect.gen(function* () {
        const { close, task } = yield* owned(PollingTask.make(run, { schedule: 5, shutdown }))
        const { at, exit } = yield* during(200, close)
        assert.deepStrictEqual([at, shape(exit), yield* stateOf(task)], [100, "Die:CancelTimeout", "stopping"])
        assert.strictEqual((yield* during(1000, PollingTask.await(task))).at, 500)
      })
    )
  }

  it.effect("its defect joins the cause that closed the scope, and older finalizers still run", () =>
    Effect.gen(function* () {
      const { events, mark } = timeline()
      const program = Effect.gen(function* () {
        yield* Effect.addFinalizer(() => mark("older"))
        yield* PollingTask.make(Effect.never, { schedule: 5, shutdown, name: 'a "b"' })
        return yield* Effect.fail("boom")
      })
      const { exit } = yield* during(200, Effect.scoped(program))
      // Effect turns a typed failure into a defect when a finalizer dies beside it.
      assert.deepStrictEqual([shape(exit), events], ["Die:boom Die:CancelTimeout", ["older@100"]])
      assert(Exit.isFailure(exit))
      assert.include(Cause.pretty(exit.cause), 'Polling task "a \\"b\\"" did not stop within 100ms.')
    })
  )

  it.effect("a run that fails while stopping is a clean exit, and is reported", () =>
    withLogs(function* (logs) {
      const { close } = yield* owned(PollingTask.make(Effect.delay(Effect.fail("late"), 50), { schedule: 5, shutdown }))
      const { at, exit } = yield* during(200, close)
      assert.deepStrictEqual(
        [at, shape(exit), logs.map((log) => log.text)],
        [50, "Success", ["Polling run failed late"]]
      )
    })
  )

  it.effect("a deadline of zero does not trip on a sleeping task", () =>
    Effect.gen(function* () {
      const { close } = yield* owned(PollingTask.make(Effect.void, { schedule: 5, shutdown: Shutdown.waitWithin(0) }))
      assert.strictEqual(shape(yield* Effect.exit(close)), "Success")
    })
  )

  it.effect("the watchdog of trackWithin tells the log and ErrorReporter", () =>
    withLogs(function* (logs) {
      const reported: Array<string> = []
      const reporter = ErrorReporter.layer([
        ErrorReporter.make(({ error, severity }) => reported.push(`${severity} ${error.name}`))
      ])
      yield* PollingTask.make(Effect.never, { schedule: 5, shutdown: policies.trackWithin }).pipe(
        Effect.scoped,
        Effect.provide(reporter)
      )
      yield* TestClock.adjust(99)
      assert.deepStrictEqual([logs, reported], [[], []])
      yield* TestClock.adjust(1)
      assert.deepStrictEqual([logs.map((log) => log.level), reported], [["Error"], ["Error CancelTimeout"]])
    })
  )

  it.effect("ten tasks in one scope are signalled together and close in one deadline", () =>
    Effect.gen(function* () {
      const { events, mark } = timeline()
      const run = Effect.all([TaskChecker.awaitStop, mark("signal"), Effect.never])
      const { close } = yield* owned(Effect.replicateEffect(PollingTask.make(run, { schedule: 5, shutdown }), 10))
      const { at, exit } = yield* during(2000, close)
      assert.deepStrictEqual([at, events], [100, Array(10).fill("signal@0")])
      assert.strictEqual(shape(exit), Array(10).fill("Die:CancelTimeout").join(" "))
    })
  )

  it.effect("each task is awaited at its own place among the scope's finalizers", () =>
    Effect.gen(function* () {
      const { events, mark, run } = timeline()
      const make = (millis: number) => PollingTask.make(run(millis), { schedule: 5, shutdown: Shutdown.wait })
      const finalizer = (what: string) => Effect.addFinalizer(() => mark(what))
      yield* during(100, Effect.scoped(Effect.all([finalizer("oldest"), make(50), finalizer("between"), make(20)])))
      assert.deepStrictEqual(events.slice(2), ["end@20", "between@20", "end@50", "oldest@50"])
    })
  )
})

describe("repeated and racing stops", () => {
  const stuckTask = () =>
    owned(PollingTask.make(Effect.uninterruptible(Effect.sleep(500)), { schedule: 5, shutdown: policies.waitWithin }))
  const outcome = ({ at, exit }: { at: number; exit: Exit.Exit<unknown, unknown> }) => `${shape(exit)}@${at}`

  it.effect("after a missed deadline, cancel fails again at once and the close neither waits nor dies", () =>
    Effect.gen(function* () {
      const { close, task } = yield* stuckTask()
      const stops = [
        yield* during(200, PollingTask.cancel(task)),
        yield* during(1, PollingTask.cancel(task)),
        yield* during(1, close)
      ]
      assert.deepStrictEqual(stops.map(outcome), ["Fail:CancelTimeout@100", "Fail:CancelTimeout@200", "Success@201"])
    })
  )

  it.effect("racing stops share the first one's deadline, and the close leaves the report to an earlier cancel", () =>
    withLogs(function* (logs) {
      const { close, task } = yield* stuckTask()
      const cancel = PollingTask.cancel(task)
      const fibers = [
        yield* timed(cancel),
        yield* timed(Effect.delay(close, 30)),
        yield* timed(Effect.delay(cancel, 60))
      ]
      yield* TestClock.adjust(1000)
      assert.deepStrictEqual((yield* Fiber.joinAll(fibers)).map(outcome), [
        "Fail:CancelTimeout@100",
        "Success@100",
        "Fail:CancelTimeout@100"
      ])
      assert.deepStrictEqual(logs, [])
    })
  )

  it.effect("when the caller of cancel is interrupted, a later close takes the deadline over", () =>
    Effect.gen(function* () {
      const { close, task } = yield* stuckTask()
      yield* during(40, Effect.timeoutOption(PollingTask.cancel(task), 20))
      assert.strictEqual(outcome(yield* during(1000, close)), "Die:CancelTimeout@100")
    })
  )

  it.effect("when the caller of cancel is interrupted and nobody else waits, the deadline holds and is logged", () =>
    withLogs(function* (logs) {
      const { events, run } = timeline()
      const task = yield* PollingTask.make(run(500), { schedule: 5, shutdown: policies.waitWithin })
      yield* during(1000, Effect.timeoutOption(PollingTask.cancel(task), 20))
      assert.deepStrictEqual([events, logs.map((log) => log.level)], [["start@0", "interrupted@100"], ["Error"]])
    })
  )
})

describe("a stop from inside", () => {
  for (const policy of Object.keys(policies) as Array<Policy>) {
    for (const how of ["close", "cancel"] as const) {
      it.effect(`${policy}: a run's own ${how} signals and returns, and no further run begins`, () =>
        Effect.gen(function* () {
          const { events, mark } = timeline()
          const stop = yield* Deferred.make<Effect.Effect<void, unknown>>()
          // From a fiber of the run, as `Effect.timeout` and `Effect.all` fork them.
          const run = Effect.all([
            Effect.timeout(Effect.flatten(Deferred.await(stop)), 999),
            mark("stopped"),
            Effect.sleep(20),
            mark("end")
          ])
          const made = yield* owned(PollingTask.make(run, { schedule: 5, shutdown: policies[policy] }))
          yield* Deferred.succeed(stop, stopper(how, made))
          yield* TestClock.adjust(500)
          assert.deepStrictEqual([events, yield* stateOf(made.task)], [["stopped@0", "end@20"], "stopped"])
        })
      )
    }
  }

  it.effect("a first run may close its scope before make has returned", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const task = yield* PollingTask.make(Scope.close(scope, Exit.void), {
        schedule: 5,
        shutdown: Shutdown.wait
      }).pipe(Scope.provide(scope))
      assert.deepInclude(yield* PollingTask.status(task), { state: "stopped", runs: 1, failures: 0 })
    })
  )

  it.effect("a run that makes a task in its closing scope is still awaited by the close", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const late = Scope.provide(PollingTask.make(Effect.void, { schedule: 5 }), scope)
      const run = Effect.all([Effect.sleep(10), late, Effect.sleep(40)])
      yield* Scope.provide(PollingTask.make(run, { schedule: 5, shutdown: Shutdown.wait }), scope)
      yield* Scope.addFinalizer(scope, Effect.sleep(20))
      assert.strictEqual((yield* during(100, Scope.close(scope, Exit.void))).at, 50)
    })
  )

  it.effect("onFailure and the schedule may cancel their task", () =>
    Effect.gen(function* () {
      const { events, mark } = timeline()
      const handles: Array<PollingTask.PollingTask> = []
      const cancel = (index: number, who: string) =>
        Effect.suspend(() => PollingTask.cancel(handles[index]!)).pipe(Effect.andThen(mark(who)))
      const options = { initialDelay: 10, shutdown: Shutdown.wait }
      handles.push(
        yield* PollingTask.make(Effect.fail("x"), { ...options, schedule: 5, onFailure: () => cancel(0, "onFailure") }),
        yield* PollingTask.make(Effect.void, {
          ...options,
          schedule: Schedule.tap(Schedule.spaced(5), () => cancel(1, "schedule"))
        })
      )
      yield* TestClock.adjust(100)
      assert.deepStrictEqual(
        [events, yield* Effect.forEach(handles, stateOf)],
        [
          ["onFailure@10", "schedule@10"],
          ["stopped", "stopped"]
        ]
      )
    })
  )

  it.effect("a task inside a run may cancel the task around it", () =>
    Effect.gen(function* () {
      const options = { schedule: 100, initialDelay: 10, shutdown: Shutdown.wait }
      const inner = PollingTask.make(
        Effect.suspend(() => PollingTask.cancel(outer)),
        options
      )
      const outer: PollingTask.PollingTask = yield* PollingTask.make(Effect.andThen(inner, Effect.sleep(30)), options)
      assert.strictEqual((yield* during(1000, PollingTask.await(outer))).at, 40)
    })
  )

  it.effect("after a run has cancelled its own task, a close from outside still waits for it", () =>
    Effect.gen(function* () {
      const run = Effect.andThen(
        Effect.suspend(() => PollingTask.cancel(made.task)),
        Effect.sleep(50)
      )
      const made: { task: PollingTask.PollingTask; close: Effect.Effect<void> } = yield* owned(
        PollingTask.make(run, { schedule: 5, initialDelay: 10, shutdown: Shutdown.wait })
      )
      yield* TestClock.adjust(20)
      assert.strictEqual((yield* during(100, made.close)).at, 60)
    })
  )
})
