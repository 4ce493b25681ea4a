import { assert, describe, it } from "@effect/vitest"
import { Cause, Duration, Effect, Exit, Fiber, Latch, Option, Schedule, Scope, Stream } from "effect"
import { TestClock } from "effect/testing"
import { inspect } from "node:util"
import { Cadence, PolledValue, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { counted, defectOf, during, owned, pendingSleeps, shape, stateOf, timed, withLogs } from "../support/index.ts"

const quiet = () => Effect.void

/** A source that gives these outcomes in turn, and then the last one again. An Error is a failure. */
const script = <A>(...outcomes: Array<A | Error>) =>
  counted((run) => {
    const outcome = outcomes[Math.min(run, outcomes.length) - 1]
    return outcome instanceof Error ? Effect.fail(outcome) : Effect.succeed(outcome as A)
  })

const reading = <A>(value: PolledValue.PolledValue<A>) =>
  Effect.forkChild(Stream.runCollect(PolledValue.changes(value)), { startImmediately: true })

describe("make", () => {
  it.effect("waits for the first load, and the next counts from its end", () =>
    Effect.gen(function* () {
      const { starts, task } = counted((run) => Effect.delay(Effect.succeed(run), 30))
      const { at, exit } = yield* during(30, PolledValue.make(task, { schedule: 100 }))
      assert.strictEqual(at, 30)
      assert.strictEqual(yield* PolledValue.get(yield* exit), 1)
      yield* TestClock.adjust(130)
      assert.deepStrictEqual(starts, [0, 130])
      assert.strictEqual(yield* PolledValue.get(yield* exit), 2)
    })
  )

  for (const [what, source, expected] of [
    ["fails", Effect.fail("down"), "Fail:down"],
    ["dies", Effect.suspend(() => Effect.die("bug")), "Die:bug"],
    ["passes its timeout", Effect.never, "Fail:RunTimeout"],
    ["has a finalizer that dies", Effect.addFinalizer(() => Effect.die("late")), "Die:late"]
  ] as const) {
    it.effect(`a first load that ${what} fails make, is not logged, and leaves no task`, () =>
      withLogs(function* (logs) {
        const { starts, task } = counted<unknown, string, Scope.Scope>(() => source)
        const { exit } = yield* during(50, PolledValue.make(task, { schedule: 0, timeout: 50 }))
        assert.strictEqual(shape(exit), expected)
        assert.strictEqual(yield* pendingSleeps, 0)
        yield* TestClock.adjust(1000)
        assert.deepStrictEqual({ starts, logs }, { starts: [0], logs: [] })
      })
    )
  }

  it.effect("onFailure hears of every failure but that of the first load", () =>
    Effect.gen(function* () {
      const heard: Array<unknown> = []
      const onFailure = (cause: Cause.Cause<Error>) => Effect.sync(() => heard.push(String(Cause.squash(cause))))
      yield* Effect.flip(PolledValue.make(script(new Error("first")).task, { schedule: 10, onFailure }))
      yield* PolledValue.make(script(1, new Error("second"), 3).task, { schedule: 10, onFailure })
      yield* TestClock.adjust(50)
      assert.deepStrictEqual(heard, ["Error: second"])
    })
  )

  it.effect("with initial it does not wait for the first load", () =>
    Effect.gen(function* () {
      const value = yield* PolledValue.make(Effect.delay(Effect.succeed(1), 30), { schedule: 100, initial: 0 })
      assert.strictEqual(yield* PolledValue.get(value), 0)
      yield* TestClock.adjust(30)
      assert.strictEqual(yield* PolledValue.get(value), 1)
    })
  )

  it.effect("with initial a failed first load is logged once, under the task's name, and polling goes on", () =>
    withLogs(function* (logs) {
      const source = script<number | null>(new Error("down"), 1).task
      const value = yield* PolledValue.make(source, { schedule: 100, initial: null, name: "flags" })
      assert.isNull(yield* PolledValue.get(value))
      yield* TestClock.adjust(100)
      assert.strictEqual(yield* PolledValue.get(value), 1)
      assert.deepStrictEqual(
        logs.map((log) => [log.level, log.text, Object.values(log.annotations)]),
        [["Error", "Polling run failed down", ["flags"]]]
      )
    })
  )

  it.effect("a source may give undefined", () =>
    Effect.gen(function* () {
      const value = yield* PolledValue.make(Effect.undefined, { schedule: Schedule.recurs(0) })
      assert.deepStrictEqual(yield* Stream.runCollect(PolledValue.changes(value)), [undefined])
    })
  )

  it.effect("interrupting the wait interrupts the first load, and leaves no task", () =>
    Effect.gen(function* () {
      const interrupted = yield* Latch.make()
      const { starts, task } = counted(() => Effect.onInterrupt(Effect.never, () => interrupted.open))
      const { exit } = yield* during(10, Effect.timeout(PolledValue.make(task, { schedule: 5 }), 10))
      assert.strictEqual(shape(exit), "Fail:TimeoutError")
      yield* interrupted.await
      yield* TestClock.adjust(100)
      assert.deepStrictEqual(starts, [0])
    })
  )

  it.effect("it is interrupted if its scope closes before the first load ends, or has closed", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const make = Scope.provide(PolledValue.make(Effect.sleep("1 hour"), { schedule: 5 }), scope)
      const waiting = yield* timed(make)
      yield* Scope.close(scope, Exit.void)
      assert.strictEqual(shape((yield* Fiber.join(waiting)).exit), "Interrupt")
      assert.strictEqual(shape(yield* Effect.exit(make)), "Interrupt")
    })
  )

  it.effect("a bad option is a defect that names it, and nothing is loaded", () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      for (const bad of [{ maxAge: "5m" }, { maxAge: -1 }, { equivalence: true }, { onFailure: Effect.void }]) {
        const defect = yield* defectOf(PolledValue.make(task, { schedule: 10, ...(bad as object) }))
        assert.include(defect.message, `Invalid ${Object.keys(bad)[0]}:`)
      }
      assert.include((yield* defectOf(PolledValue.make("a.json" as never, { schedule: 10 }))).message, "Invalid source")
      assert.deepStrictEqual(starts, [])
    })
  )

  it.effect("a value can set its own rate, and the schedule sees it whether it has changed or not", () =>
    Effect.gen(function* () {
      const seen: Array<number> = []
      const { starts, task } = script({ every: 10 }, { every: 10 }, { every: 50 }, new Error("down"), { every: 5 })
      const next = ({ every }: { every: number }) => (seen.push(every), every)
      yield* PolledValue.make(task, { schedule: Cadence.selfUpdating({ initial: 1000, next }), onFailure: quiet })
      yield* TestClock.adjust(120)
      assert.deepStrictEqual({ starts, seen }, { starts: [0, 10, 20, 70, 120], seen: [10, 10, 50, 5] })
    })
  )

  it.effect("a handle is known as one, and printing it does not print the value", () =>
    Effect.gen(function* () {
      const value = yield* PolledValue.make(Effect.succeed("hunter2"), { schedule: 10, name: "key" })
      assert.deepStrictEqual([value, value.task].map(PolledValue.isPolledValue), [true, false])
      for (const printed of [inspect(value), JSON.stringify(value), String(value)]) {
        assert.include(printed, "key")
        assert.notInclude(printed, "hunter2")
      }
    })
  )
})

describe("get", () => {
  it.effect("gives the last good value until maxAge, then Stale, and one good load makes it fresh", () =>
    Effect.gen(function* () {
      const [first, second] = [new Error("first"), new Error("second")]
      const source = script("old", first, second, "new").task
      const value = yield* PolledValue.make(source, { schedule: 100, maxAge: 250, name: "flags", onFailure: quiet })
      yield* TestClock.adjust(249)
      assert.strictEqual(yield* PolledValue.get(value), "old")
      yield* TestClock.adjust(1)
      assert.strictEqual(shape(yield* Effect.exit(PolledValue.get(value))), "Fail:Stale")
      yield* TestClock.adjust(30)
      const stale = yield* Effect.flip(PolledValue.get(value))
      assert.strictEqual(Duration.toMillis(stale.age), 280)
      assert.strictEqual(Cause.squash(Option.getOrThrow(stale.lastCause)), second)
      assert.strictEqual(
        stale.message,
        'Polled value "flags" is 280ms old, and its maxAge is 250ms. The last load failed: second'
      )
      yield* TestClock.adjust(20)
      assert.strictEqual(yield* PolledValue.get(value), "new")
    })
  )

  it.effect("without maxAge the last good value stays for good", () =>
    Effect.gen(function* () {
      const value = yield* PolledValue.make(script(1, new Error()).task, { schedule: "1 day", onFailure: quiet })
      yield* TestClock.adjust("400 days")
      assert.strictEqual(yield* PolledValue.get(value), 1)
    })
  )

  it.effect("a load that gives the same value renews it, and an initial value ages from make", () =>
    Effect.gen(function* () {
      yield* TestClock.adjust(1000)
      const renewed = yield* PolledValue.make(Effect.succeed(1), { schedule: 100, maxAge: 150 })
      const never = yield* PolledValue.make(Effect.never as Effect.Effect<number>, {
        schedule: 100,
        maxAge: 150,
        initial: 0
      })
      yield* TestClock.adjust(149)
      assert.strictEqual(yield* PolledValue.get(never), 0)
      yield* TestClock.adjust(351)
      assert.strictEqual(yield* PolledValue.get(renewed), 1)
      assert.strictEqual(Duration.toMillis((yield* Effect.flip(PolledValue.get(never))).age), 500)
    })
  )

  it.effect("a stopped value goes on ageing, and neither an old failure nor the stop is given as the cause", () =>
    Effect.gen(function* () {
      const source = counted((run) =>
        run === 2 ? Effect.fail("down") : run < 4 ? Effect.void : TaskChecker.interruptOnStop(Effect.never)
      ).task
      const options = { schedule: 10, maxAge: 100, shutdown: Shutdown.wait, onFailure: quiet }
      const { close, task: value } = yield* owned(PolledValue.make(source, options))
      yield* TestClock.adjust(30)
      yield* close
      yield* PolledValue.get(value)
      yield* TestClock.adjust(90)
      const stale = yield* Effect.flip(PolledValue.get(value))
      assert.deepStrictEqual(stale.lastCause, Option.none())
      assert.include(stale.message, "No load has failed")
    })
  )
})

describe("changes", () => {
  it.effect("gives the current value, then each one of different content, and ends with the task", () =>
    Effect.gen(function* () {
      const source = script({ a: [0] }, { a: [1] }, { a: [1] }, new Error(), { a: [1] }, { a: [2] }, { a: [1] }).task
      const value = yield* PolledValue.make(source, { schedule: 10, onFailure: quiet })
      yield* TestClock.adjust(10)
      const readers = [yield* reading(value), yield* reading(value)]
      yield* TestClock.adjust(100)
      yield* PollingTask.cancel(value.task)
      for (const reader of readers)
        assert.deepStrictEqual(yield* Fiber.join(reader), [{ a: [1] }, { a: [2] }, { a: [1] }])
      assert.deepStrictEqual(yield* Stream.runCollect(PolledValue.changes(value)), [{ a: [1] }])
    })
  )

  it.effect("follows the equivalence, while get always gives the newest value", () =>
    Effect.gen(function* () {
      const equivalence = (a: string, b: string) => a.toLowerCase() === b.toLowerCase()
      const value = yield* PolledValue.make(script("a", "A", "b", "B").task, { schedule: 10, equivalence })
      const reader = yield* reading(value)
      yield* TestClock.adjust(30)
      yield* PollingTask.cancel(value.task)
      assert.deepStrictEqual([yield* Fiber.join(reader), yield* PolledValue.get(value)], [["a", "b"], "B"])
    })
  )

  it.effect("a comparison that throws counts as a change, and polling goes on", () =>
    Effect.gen(function* () {
      const value = yield* PolledValue.make(script(1, 1, 2).task, { schedule: 10, equivalence: () => assert.fail() })
      const reader = yield* reading(value)
      yield* TestClock.adjust(20)
      yield* PollingTask.cancel(value.task)
      assert.deepStrictEqual(yield* Fiber.join(reader), [1, 1, 2])
    })
  )

  it.effect("a slow reader holds nothing up, and loses the oldest values but never the newest", () =>
    Effect.gen(function* () {
      const value = yield* PolledValue.make(counted(Effect.succeed).task, { schedule: 10 })
      const gate = yield* Latch.make()
      const slow = Stream.runCollect(Stream.tap(PolledValue.changes(value), () => gate.await))
      const reader = yield* Effect.forkChild(slow, { startImmediately: true })
      yield* TestClock.adjust(990)
      yield* PollingTask.cancel(value.task)
      yield* gate.open
      assert.deepStrictEqual(yield* Fiber.join(reader), [1, ...Array.from({ length: 64 }, (_, index) => 37 + index)])
    })
  )
})

describe("refresh", () => {
  const slowCount = () => counted((run) => Effect.as(run === 1 ? Effect.void : Effect.sleep(30), run))

  it.effect("gives the outcome of a load at once, also while paused", () =>
    Effect.gen(function* () {
      const down = new Error("down")
      const value = yield* PolledValue.make(script(1, 2, down).task, { schedule: "1 hour", onFailure: quiet })
      yield* PollingTask.pause(value.task)
      assert.strictEqual(yield* PolledValue.refresh(value), 2)
      assert.strictEqual(yield* Effect.flip(PolledValue.refresh(value)), down)
      assert.strictEqual(yield* PolledValue.get(value), 2)
      assert.strictEqual(yield* stateOf(value.task), "paused")
    })
  )

  it.effect("callers during a load share the next one, and one that leaves does not disturb the others", () =>
    Effect.gen(function* () {
      const { starts, task } = slowCount()
      const value = yield* PolledValue.make(task, { schedule: 100 })
      yield* TestClock.adjust(110)
      const [leaver, ...callers] = yield* Effect.replicateEffect(timed(PolledValue.refresh(value)), 4)
      yield* Fiber.interrupt(leaver!)
      yield* TestClock.adjust(50)
      for (const caller of callers)
        assert.deepStrictEqual(yield* Fiber.join(caller), { exit: Exit.succeed(3), at: 160 })
      assert.deepStrictEqual(starts, [0, 100, 130])
    })
  )

  it.effect("on a value that has stopped, or whose schedule has ended, it is interrupted at once", () =>
    Effect.gen(function* () {
      const stopped = yield* PolledValue.make(Effect.void, { schedule: 10 })
      yield* PollingTask.cancel(stopped.task)
      const ended = yield* PolledValue.make(Effect.void, { schedule: Schedule.recurs(0) })
      for (const value of [stopped, ended]) {
        assert.strictEqual(shape(yield* Effect.exit(PolledValue.refresh(value))), "Interrupt")
      }
    })
  )

  it.effect("at a stop, a load that has begun gives its outcome, and one that has not is interrupted", () =>
    Effect.gen(function* () {
      const { close, task: value } = yield* owned(PolledValue.make(slowCount().task, { schedule: 100 }))
      const begun = yield* timed(PolledValue.refresh(value))
      const queued = yield* timed(PolledValue.refresh(value))
      yield* close
      assert.strictEqual(shape((yield* Fiber.join(queued)).exit), "Interrupt")
      yield* TestClock.adjust(30)
      assert.deepStrictEqual(yield* Fiber.join(begun), { exit: Exit.succeed(2), at: 30 })
    })
  )

  it.effect("it is interrupted when the schedule ends before its load", () =>
    Effect.gen(function* () {
      const value = yield* PolledValue.make(slowCount().task, { schedule: Cadence.until(10, (run) => run === 2) })
      yield* TestClock.adjust(15)
      assert.strictEqual(shape((yield* during(25, PolledValue.refresh(value))).exit), "Interrupt")
    })
  )

  it.effect("from the value's own callback it is a defect that names the fix, not a deadlock", () =>
    withLogs(function* (logs) {
      const value: PolledValue.PolledValue<number> = yield* PolledValue.make(script(1, new Error(), 3).task, {
        schedule: 10,
        onFailure: () => PolledValue.refresh(value)
      })
      yield* TestClock.adjust(20)
      assert.strictEqual(yield* PolledValue.get(value), 3)
      assert.include(logs[0]?.text, "PollingTask.runNow(value.task)")
    })
  )
})
