import { assert, describe, it } from "@effect/vitest"
import { Clock, Deferred, Effect, PubSub, Scope, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask, TaskChecker } from "../../src/index.ts"
import { counted, defectOf, owned, pendingSleeps, withLogs } from "../support/index.ts"

const HOUR = 3_600_000

/** Pushes that are lost while nobody listens, as NOTIFY's are. */
const pushes = Effect.map(PubSub.unbounded<void>(), (pubsub) => ({
  wakeOn: Stream.fromPubSub(pubsub),
  /** Pushes at each of `times`, and then moves the clock on to `end`. */
  pushAt: Effect.fnUntraced(function* (times: Array<number>, end: number) {
    for (const time of times) yield* Effect.all([TestClock.setTime(time), PubSub.publish(pubsub, undefined)])
    yield* TestClock.setTime(end)
  }),
  push: PubSub.publish(pubsub, undefined)
}))

describe("an element of wakeOn", () => {
  it.effect("ends the sleep, and any number during a run give one more run", () =>
    Effect.gen(function* () {
      const { pushAt, wakeOn } = yield* pushes
      const { starts, task } = counted(() => Effect.sleep(100))
      yield* PollingTask.make(task, { schedule: 1000, wakeOn })
      yield* pushAt([500, 510, 520, 530], 2000)
      assert.deepStrictEqual(starts, [0, 500, 600, 1700])
    })
  )

  it.effect("is heard from the first step of the first run", () =>
    Effect.gen(function* () {
      const { push, wakeOn } = yield* pushes
      const { starts, task } = counted((n) => (n === 1 ? push : Effect.void))
      yield* PollingTask.make(task, { schedule: HOUR, wakeOn })
      yield* TestClock.adjust(100)
      assert.deepStrictEqual(starts, [0, 0])
    })
  )

  it.effect("never cuts the wait after a failed run short", () =>
    Effect.gen(function* () {
      const { pushAt, wakeOn } = yield* pushes
      const { starts, task } = counted((n) => (n < 3 ? Effect.fail("down") : Effect.void))
      const schedule = Cadence.backoff(HOUR, { initial: 1000, max: 8000 })
      yield* PollingTask.make(task, { schedule, wakeOn, onFailure: () => Effect.void })
      yield* pushAt([...Array.from({ length: 100 }, (_, i) => i * 25), 4000], 5000)
      assert.deepStrictEqual(starts, [0, 1000, 3000, 4000])
    })
  )

  it.effect("unless that wait has no end", () =>
    Effect.gen(function* () {
      const { pushAt, wakeOn } = yield* pushes
      const { starts, task } = counted(() => Effect.fail("down"))
      yield* PollingTask.make(task, { schedule: Infinity, wakeOn, onFailure: () => Effect.void })
      yield* pushAt([300], 5000)
      assert.deepStrictEqual(starts, [0, 300])
    })
  )

  it.effect("but then waits a second after each further failure, so that a run which pushes cannot spin", () =>
    Effect.gen(function* () {
      const { pushAt, wakeOn } = yield* pushes
      const { starts, task } = counted(() => Effect.fail("down"))
      yield* PollingTask.make(task, { schedule: Infinity, wakeOn, onFailure: () => Effect.void })
      yield* pushAt([300, 400, 1400], 5000)
      assert.deepStrictEqual(starts, [0, 300, 1300, 2300])
    })
  )

  it.effect("waits for the end of a pause", () =>
    Effect.gen(function* () {
      const { pushAt, wakeOn } = yield* pushes
      const { starts, task } = counted()
      const handle = yield* PollingTask.make(task, { schedule: HOUR, wakeOn })
      yield* Effect.all([PollingTask.pause(handle), pushAt([100], 500), PollingTask.reschedule(handle, 2 * HOUR)])
      yield* Effect.all([PollingTask.resume(handle), TestClock.adjust(500)])
      assert.deepStrictEqual(starts, [0, 500])
    })
  )

  for (const [kind, schedule] of Object.entries({
    interval: HOUR,
    cron: Cadence.cron("0 3 * * *", { timeZone: "UTC" })
  })) {
    it.effect(`waits for the end of an initialDelay, under an ${kind}`, () =>
      Effect.gen(function* () {
        const { pushAt, wakeOn } = yield* pushes
        const { starts, task } = counted()
        yield* PollingTask.make(task, { schedule, initialDelay: 700, wakeOn })
        yield* pushAt([100], 5000)
        assert.deepStrictEqual(starts, [700])
      })
    )
  }

  it.effect("leaves a cron's match in place", () =>
    Effect.gen(function* () {
      const { pushAt, wakeOn } = yield* pushes
      const seen: Array<number> = []
      const task = Effect.map(TaskChecker.scheduledAt, (at) => seen.push(at))
      yield* PollingTask.make(task, { schedule: Cadence.cron("0 * * * *", { timeZone: "UTC" }), wakeOn })
      yield* pushAt([100, HOUR + 100], 2 * HOUR)
      assert.deepStrictEqual(seen, [100, HOUR, HOUR + 100, 2 * HOUR])
    })
  )
})

describe("the Stream", () => {
  it.effect("is started again after a pause that grows, with a warning, while polling goes on", () =>
    withLogs(function* (logs) {
      const opened: Array<number> = []
      const wakeOn = Stream.unwrap(Effect.flatMap(Clock.currentTimeMillis, (now) => Effect.fail(opened.push(now))))
      const { starts, task } = counted()
      yield* PollingTask.make(task, { schedule: 40_000, wakeOn })
      yield* TestClock.adjust(100_000)
      assert.deepStrictEqual(opened, [0, 1000, 3000, 7000, 15_000, 31_000, 61_000, 91_000])
      assert.deepStrictEqual(starts, [0, 40_000, 80_000])
      assert.deepStrictEqual(
        logs.map((log) => log.level),
        opened.map(() => "Warn")
      )
    })
  )

  it.effect("loses no push that came while it was down", () =>
    withLogs(function* () {
      const { pushAt, wakeOn } = yield* pushes
      let opened = 0
      const { starts, task } = counted()
      const flaky = Stream.suspend(() => (opened++ === 0 ? Stream.fail("down") : wakeOn))
      yield* PollingTask.make(task, { schedule: HOUR, wakeOn: flaky })
      yield* pushAt([500, 5000], 9000)
      assert.deepStrictEqual(starts, [0, 2000, 5000])
    })
  )

  it.effect("is not said to start again when it fails as its task is being stopped with another", () =>
    withLogs(function* (logs) {
      const gone = yield* Deferred.make<never, string>()
      const { close, scope } = yield* owned(Effect.void)
      const failAtStop = Effect.map(TaskChecker.TaskChecker, ({ signal }) =>
        signal.addEventListener("abort", () => Deferred.doneUnsafe(gone, Effect.fail("gone")))
      )
      const holds = Effect.andThen(failAtStop, TaskChecker.awaitStop)
      yield* Scope.provide(PollingTask.make(holds, { schedule: HOUR }), scope)
      const wakeOn = Stream.fromEffect(Deferred.await(gone))
      yield* Scope.provide(PollingTask.make(Effect.void, { schedule: HOUR, wakeOn }), scope)
      yield* close
      assert.deepStrictEqual([yield* Deferred.isDone(gone), logs], [true, []])
    })
  )

  it.effect("stays ended when it ends", () =>
    withLogs(function* (logs) {
      let opened = 0
      yield* PollingTask.make(Effect.void, { schedule: HOUR, wakeOn: Stream.suspend(() => (opened++, Stream.empty)) })
      yield* TestClock.adjust(HOUR)
      assert.deepStrictEqual([opened, logs], [1, []])
    })
  )

  for (const [end, schedule] of Object.entries({
    "a stop": HOUR,
    "the schedule's end": Cadence.until(1, () => true)
  })) {
    it.effect(`is ended by ${end}`, () =>
      Effect.gen(function* () {
        let open = true
        const wakeOn = Stream.ensuring(
          Stream.tick(HOUR),
          Effect.sync(() => (open = false))
        )
        const { close } = yield* owned(PollingTask.make(Effect.void, { schedule, wakeOn }))
        if (schedule === HOUR) yield* close
        yield* TestClock.adjust(0)
        assert.deepStrictEqual([open, yield* pendingSleeps], [false, 0])
      })
    )
  }

  it.effect("must be one", () =>
    Effect.gen(function* () {
      const made = PollingTask.make(Effect.void, { schedule: 1, wakeOn: Effect.void as never })
      assert.match((yield* defectOf(made)).message, /^Invalid wakeOn: .* Give a Stream/)
    })
  )
})

describe("a Stream that subscribes in a fiber of its own", () => {
  const wrappers = {
    mergeAll: (events: Stream.Stream<unknown>) => Stream.mergeAll([events, Stream.never], { concurrency: "unbounded" }),
    "inside debounce": (events: Stream.Stream<unknown>) =>
      Stream.debounce(Stream.mergeAll([events, Stream.never], { concurrency: 2 }), 10)
  }
  for (const [name, wrap] of Object.entries(wrappers)) {
    it.effect(`hears a push that comes as soon as the first run has begun: ${name}`, () =>
      Effect.gen(function* () {
        const target = new EventTarget()
        const wakeOn = wrap(Stream.fromEventListener(target, "push"))
        const task = yield* PollingTask.make(Effect.void, { schedule: HOUR, wakeOn })
        target.dispatchEvent(new Event("push"))
        for (let step = 0; step < 20; step++) yield* TestClock.adjust(5)
        assert.strictEqual((yield* PollingTask.status(task)).runs, 2)
      })
    )
  }
})
