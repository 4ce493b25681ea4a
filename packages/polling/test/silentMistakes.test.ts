import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Exit, type Scope, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PolledValue, PollingGroup, PollingPromise, PollingTask, Shutdown } from "../src/index.ts"
import * as PollingThread from "../src/PollingThread.ts"
import { defectOf, during, owned, withLogs } from "./support/index.ts"

const HOUR = 3_600_000
const shutdown = Shutdown.flushWithin(1000)
const messageOf = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.map(defectOf(effect), String)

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

  it.effect("is refused where nothing would make it", () =>
    Effect.gen(function* () {
      const options = { schedule: HOUR, shutdown }
      const entry = () => ({ task: Effect.void, ...options })
      const plain = yield* PollingGroup.make()
      assert.include(yield* messageOf(PollingGroup.reconcile(plain, ["a"], entry)), "to PollingGroup.make")
      assert.include(yield* messageOf(PollingTask.fireAndForget(Effect.void, options)), "to PollingTask.make")
      const thread = PollingThread.fireAndForget(new URL("./none.js", import.meta.url), { name: "t", ...{ shutdown } })
      assert.include(yield* messageOf(thread), "to PollingThread.make")
      yield* PollingGroup.reconcile(yield* PollingGroup.make({ shutdown }), ["a"], entry)
    })
  )
})

describe("a predicate that answers later is not taken for true", () => {
  for (const [name, later] of Object.entries({ promise: async () => false, Effect: () => Effect.succeed(false) })) {
    const predicate = later as never
    it.effect(`in waitFor: ${name}`, () =>
      Effect.gen(function* () {
        const until = PollingTask.waitFor(Effect.void, { schedule: 1, until: predicate })
        assert.include(yield* messageOf(until), "answer of until")
        const retry = PollingTask.waitFor(Effect.fail("down"), { schedule: 1, until: () => true, retryIf: predicate })
        assert.include(yield* messageOf(retry), "answer of retryIf")
      })
    )
    it.effect(`in drain: ${name}`, () =>
      withLogs(function* (logs) {
        const task = yield* PollingTask.make(Effect.void, { schedule: Cadence.drain(HOUR, predicate) })
        assert.lengthOf(logs, 1)
        assert.include(yield* messageOf(PollingTask.join(task)), "answer of drain hasMore")
      })
    )
  }
})

describe("another library's spelling is refused with ours", () => {
  it("timeout in waitFor", async () => {
    const options = { schedule: 1, until: () => true, timeout: 1000 }
    assert.include(await PollingPromise.waitFor(() => "", options).catch(String), "Give it as within")
  })

  it.effect("a cron's zone, and a cron as a plain string", () =>
    Effect.gen(function* () {
      for (const word of ["timezone", "tz"]) {
        const schedule = Cadence.cron("0 3 * * *", { [word]: "Asia/Tokyo" })
        assert.include(yield* messageOf(PollingTask.make(Effect.void, { schedule })), "Give it as timeZone")
      }
      const bare = PollingTask.make(Effect.void, { schedule: "0 3 * * *" as never })
      assert.include(yield* messageOf(bare), "Cadence.cron")
    })
  )
})

it.effect("a value's cron does not hold up the start of the program", () =>
  withLogs(function* (logs) {
    const schedule = Cadence.cron("0 3 * * *", { timeZone: "UTC" })
    yield* PolledValue.make(Effect.succeed(1), { schedule, initial: 0 })
    assert.lengthOf(logs, 0)
    const { at } = yield* during(4 * HOUR, PolledValue.make(Effect.succeed(1), { schedule }))
    assert.deepStrictEqual([at, logs.length], [0, 0])
  })
)

it.effect("cadences mean the same in a pipe, and a duration in fields is no backoff options", () =>
  Effect.gen(function* () {
    const starts: Array<number> = []
    const run = Effect.flatMap(Clock.currentTimeMillis, (now) =>
      starts.push(now) === 2 ? Effect.fail("down") : Effect.succeed(starts.length)
    )
    const piped = Cadence.fixedDelay(100).pipe(
      Cadence.drain((n: number) => n === 3),
      Cadence.backoff({ initial: 7, max: 7 }),
      Cadence.until((n: number) => n === 5)
    )
    for (const schedule of [piped, Cadence.backoff(100, { milliseconds: 7 } as never)]) {
      starts.length = 0
      const { close } = yield* owned(PollingTask.make(run, { schedule, onFailure: () => Effect.void }))
      yield* TestClock.adjust(400)
      yield* close
      const expected = schedule === piped ? [0, 100, 107, 107, 207] : [0, 100, 107, 207, 307]
      assert.deepStrictEqual(
        starts.map((at) => at - starts[0]!),
        expected
      )
    }
  })
)
