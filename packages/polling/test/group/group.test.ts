import { assert, describe, it } from "@effect/vitest"
import { Cause, Deferred, Effect, Exit, Option, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { PollingGroup, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import {
  counted,
  defectOf,
  during,
  owned,
  pendingSleeps,
  shape,
  stateOf,
  timeline,
  withLogs
} from "../support/index.ts"

const every = { schedule: 100 }

const makeGroup = (options?: PollingGroup.Options) =>
  Effect.map(owned(PollingGroup.make(options)), ({ close, scope, task }) => ({ close, scope, group: task }))

describe("members", () => {
  it.effect("add, get, keys and remove agree, and keys compare by Equal", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup()
      const { starts, task } = counted()
      const handle = yield* PollingGroup.add(group, { id: 1 }, task, every)
      yield* group.pipe(PollingGroup.add<unknown, void, never, never>(undefined, Effect.void, every))
      assert.strictEqual(Option.getOrThrow(yield* PollingGroup.get(group, { id: 1 })), handle)
      assert.deepStrictEqual(yield* PollingGroup.keys(group), [{ id: 1 }, undefined])

      yield* TestClock.adjust(100)
      yield* Effect.all([
        PollingGroup.remove(group, { id: 1 }),
        PollingGroup.remove(group, "absent"),
        TestClock.adjust(500)
      ])
      assert.deepStrictEqual(
        [starts, yield* PollingGroup.keys(group), yield* PollingGroup.get(group, { id: 1 })],
        [[0, 100], [undefined], Option.none()]
      )
    })
  )

  it.effect("a task that ends by itself, or is cancelled, leaves the group", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup()
      yield* PollingGroup.add(group, "ends", Effect.sleep(10), { schedule: Schedule.recurs(0) })
      yield* PollingTask.cancel(yield* PollingGroup.add(group, "cancelled", Effect.sleep(50), every))
      assert.deepStrictEqual(yield* PollingGroup.keys(group), ["ends"])
      yield* TestClock.adjust(10)
      assert.deepStrictEqual(yield* PollingGroup.keys(group), [])
    })
  )

  it.effect("add on a closed group runs nothing", () =>
    Effect.gen(function* () {
      const { close, group } = yield* makeGroup()
      const { starts, task } = counted()
      yield* close
      const handle = yield* PollingGroup.add(group, "a", task, every)
      yield* TestClock.adjust(500)
      assert.deepStrictEqual([starts, yield* stateOf(handle), yield* PollingGroup.keys(group)], [[], "stopped", []])
    })
  )

  it.effect("a replacement with a bad interval leaves the old task as it was", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup()
      const old = yield* PollingGroup.add(group, "a", Effect.void, every)
      assert.strictEqual(
        shape(yield* Effect.exit(PollingGroup.add(group, "a", Effect.void, { schedule: -1 }))),
        "Die:InvalidInterval"
      )
      assert.strictEqual(yield* stateOf(old), "sleeping")
    })
  )

  it.effect("a failed run's log line names its key", () =>
    withLogs(function* (logs) {
      yield* PollingGroup.add((yield* makeGroup()).group, "acme", Effect.fail("x"), every)
      assert.deepStrictEqual(
        logs.map((log) => log.annotations),
        [{ "polling.key": "acme" }]
      )
    })
  )
})

describe("two runs for one key never overlap", () => {
  it.effect("across a replace, which does not wait", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup({ shutdown: Shutdown.wait })
      const { events, run } = timeline()
      for (const version of ["1 ", "2 ", "3 "]) yield* PollingGroup.add(group, "a", run(30, version), every)
      yield* TestClock.adjust(100)
      assert.deepStrictEqual(events, ["1 start@0", "1 end@30", "3 start@30", "3 end@60"])
    })
  )

  it.effect("across removes and adds", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup()
      const { events, run } = timeline()
      for (const version of ["1 ", "2 ", "3 "]) {
        yield* PollingGroup.remove(group, "a")
        yield* PollingGroup.add(group, "a", run(30, version), every)
      }
      yield* TestClock.adjust(100)
      assert.deepStrictEqual(events, ["1 start@0", "1 end@30", "3 start@30", "3 end@60"])
    })
  )

  it.effect("even when the old run outlasts its deadline, which is logged", () =>
    withLogs(function* (logs) {
      const { group } = yield* makeGroup({ shutdown: Shutdown.waitWithin(10) })
      const { starts, task } = counted()
      yield* PollingGroup.add(group, "a", Effect.uninterruptible(Effect.sleep(50)), every)
      yield* PollingGroup.add(group, "a", task, every)
      yield* TestClock.adjust(60)
      assert.deepStrictEqual(
        [starts, logs.map((log) => shape(Exit.failCause(log.cause)))],
        [[50], ["Die:CancelTimeout"]]
      )
    })
  )

  it.effect("and remove waits for the run of a task that was replaced", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup({ shutdown: Shutdown.wait })
      for (const task of [Effect.sleep(50), Effect.void]) yield* PollingGroup.add(group, "a", task, every)
      assert.strictEqual((yield* during(100, PollingGroup.remove(group, "a"))).at, 50)
    })
  )

  it.effect("when a run replaces its own task", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup({ shutdown: Shutdown.interrupt })
      const { events, run } = timeline()
      yield* PollingGroup.add(
        group,
        "a",
        Effect.andThen(PollingGroup.add(group, "a", run(5, "new "), every), run(20, "old ")),
        every
      )
      yield* TestClock.adjust(50)
      assert.deepStrictEqual(events, ["old start@0", "old end@20", "new start@20", "new end@25"])
    })
  )
})

describe("reconcile", () => {
  it.effect("it adds the new, removes the gone and leaves the rest", () =>
    Effect.gen(function* () {
      const group = yield* PollingGroup.make<string>()
      const { events, mark } = timeline()
      const asked: Array<string> = []
      const entry = (key: string) => (asked.push(key), { task: mark(key), ...every })
      yield* PollingGroup.reconcile(group, ["a", "b", "a"], entry)
      yield* TestClock.adjust(50)
      yield* group.pipe(PollingGroup.reconcile(new Set(["b", "c"]), entry))
      yield* TestClock.adjust(100)
      assert.deepStrictEqual(events, ["a@0", "b@0", "c@50", "b@100", "c@150"])
      assert.deepStrictEqual(
        [asked, yield* PollingGroup.keys(group)],
        [
          ["a", "b", "c"],
          ["b", "c"]
        ]
      )
    })
  )

  it.effect("the gone share one deadline, and the new do not wait for it", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup({ shutdown: Shutdown.waitWithin(40) })
      const { starts, task } = counted()
      yield* PollingGroup.reconcile(group, [1, 2, 3], () => ({ task: Effect.never, ...every }))
      const { at, exit } = yield* during(
        90,
        PollingGroup.reconcile(group, [4], () => ({ task, ...every }))
      )
      assert.deepStrictEqual([at, shape(exit), starts], [40, "Fail:CancelTimeout", [0]])
    })
  )

  it.effect("a bad entry costs only its own key, which the error names", () =>
    Effect.gen(function* () {
      const group = yield* PollingGroup.make<string>()
      yield* PollingGroup.add(group, "old", Effect.void, every)
      const entry = (key: string) => ({ task: Effect.void, schedule: key === "b" ? NaN : 100 })
      const defect = yield* defectOf(PollingGroup.reconcile(group, ["a", "b", "c"], entry))
      assert.deepStrictEqual([defect._tag, yield* PollingGroup.keys(group)], ["InvalidInterval", ["a", "c"]])
      assert.include(defect.message, 'Invalid schedule of key "b": NaN is not a number')
    })
  )

  it.effect("one string in place of a list of keys is refused, and nothing is removed", () =>
    Effect.gen(function* () {
      const group = yield* PollingGroup.make<string>()
      yield* PollingGroup.add(group, "acme", Effect.void, every)
      for (const keys of ["acme", undefined as never]) {
        const exit = yield* Effect.exit(PollingGroup.reconcile(group, keys, () => ({ task: Effect.void, ...every })))
        assert.deepStrictEqual([shape(exit), yield* PollingGroup.keys(group)], ["Die:InvalidOption", ["acme"]])
      }
    })
  )
})

describe("concurrency", () => {
  it.effect("it bounds the runs in flight, first come, first served", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup({ concurrency: 2 })
      const { events, mark } = timeline()
      for (const key of "abcde")
        yield* PollingGroup.add(group, key, Effect.andThen(mark(key), Effect.sleep(10)), { schedule: 1 })
      yield* TestClock.adjust(30)
      assert.deepStrictEqual(events, ["a@0", "b@0", "c@10", "d@10", "e@20", "a@20", "b@30", "c@30"])
    })
  )

  it.effect("a task that waits for its turn stops at once, and one that is paused gives up its place", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup({ concurrency: 1, shutdown: Shutdown.wait })
      const { events, mark } = timeline()
      const tasks = yield* Effect.forEach("abcd", (key) =>
        PollingGroup.add(group, key, Effect.andThen(mark(key), Effect.sleep(10)), every)
      )
      yield* Effect.all([PollingGroup.remove(group, "b"), PollingTask.pause(tasks[2]!), TestClock.adjust(50)])
      yield* Effect.all([PollingTask.resume(tasks[2]!), TestClock.adjust(10)])
      assert.deepStrictEqual(events, ["a@0", "d@10", "c@50"])
    })
  )

  it.effect("a task that keeps asking to run goes to the back of the line", () =>
    Effect.gen(function* () {
      const { group } = yield* makeGroup({ concurrency: 1 })
      const { events, mark } = timeline()
      const [a] = yield* Effect.forEach("ab", (key) =>
        PollingGroup.add(group, key, Effect.andThen(mark(key), Effect.sleep(10)), every)
      )
      yield* Effect.all([PollingTask.runNow(a!), TestClock.adjust(50)])
      assert.deepStrictEqual(events, ["a@0", "b@10", "a@20"])
    })
  )

  it.effect("a run's timeout does not count the wait for its turn", () =>
    withLogs(function* (logs) {
      const { group } = yield* makeGroup({ concurrency: 1 })
      const tasks = yield* Effect.forEach("abc", (key) =>
        PollingGroup.add(group, key, Effect.sleep(10), { ...every, timeout: 15 })
      )
      yield* TestClock.adjust(30)
      assert.deepStrictEqual([logs, (yield* PollingTask.status(tasks[2]!)).runs], [[], 1])
    })
  )
})

describe("closing", () => {
  it.effect("every task is signalled first, all are awaited together, and none begins meanwhile", () =>
    Effect.gen(function* () {
      const { close, group } = yield* makeGroup({ concurrency: 3, shutdown: Shutdown.wait })
      const { events, mark } = timeline()
      for (const millis of [0, 30, 20, 5]) {
        yield* PollingGroup.add(
          group,
          millis,
          Effect.all([TaskChecker.awaitStop, mark("signal"), Effect.sleep(millis)]),
          { schedule: 1 }
        )
      }
      const { at } = yield* during(100, close)
      assert.deepStrictEqual([at, events, yield* pendingSleeps], [30, Array(3).fill("signal@0"), 0])
    })
  )

  it.effect("it waits for a replaced task's last run too", () =>
    Effect.gen(function* () {
      const { close, group } = yield* makeGroup({ shutdown: Shutdown.wait })
      yield* PollingGroup.add(group, "a", Effect.sleep(50), every)
      yield* PollingGroup.add(group, "a", Effect.void, every)
      assert.strictEqual((yield* during(100, close)).at, 50)
    })
  )

  it.effect("one CancelTimeout names the late keys: the first few and a count", () =>
    Effect.gen(function* () {
      const { close, group } = yield* makeGroup({ name: "tenants", shutdown: Shutdown.waitWithin(40) })
      yield* PollingGroup.add(group, "quick", Effect.sleep(10), every)
      for (const key of ["a\nb", 2, { id: 3 }, 4, 5, 6, 7]) yield* PollingGroup.add(group, key, Effect.never, every)
      const { at, exit } = yield* during(100, close)
      assert.deepStrictEqual([at, shape(exit)], [40, "Die:CancelTimeout"])
      assert(Exit.isFailure(exit))
      assert.include(
        (Cause.squash(exit.cause) as Error).message,
        '7 tasks of polling group "tenants" did not stop within 40ms: "a\\nb", 2, {"id":3}, 4, 5 and 2 more.'
      )
    })
  )

  for (const shutdown of [Shutdown.interrupt, Shutdown.waitWithin(1000)]) {
    it.effect(`under ${shutdown._tag}, a run that fails because another is cut off has its failure logged`, () =>
      withLogs(function* (logs) {
        const gone = yield* Deferred.make<never, string>()
        const { close, task: group } = yield* owned(PollingGroup.make<string>({ shutdown }))
        const options = { schedule: 9999, onFailure: () => Effect.never }
        yield* PollingGroup.add(group, "a", Effect.ensuring(Effect.never, Deferred.fail(gone, "gone")), options)
        yield* PollingGroup.add(group, "b", Deferred.await(gone), options)
        yield* during(1000, close)
        assert.deepStrictEqual(
          logs.map(({ text }) => text),
          ["Polling run failed gone"]
        )
      })
    )
  }

  it.effect("under trackWithin one watchdog logs all the late keys", () =>
    withLogs(function* (logs) {
      const { close, group } = yield* makeGroup({ shutdown: Shutdown.trackWithin(40) })
      for (const key of "ab") yield* PollingGroup.add(group, key, Effect.never, every)
      assert.strictEqual((yield* during(100, close)).at, 0)
      assert.deepStrictEqual(
        logs.map((log) => /: (.*?)\. /.exec(log.text)?.[1]),
        ['"a", "b"']
      )
    })
  )

  it.effect("a run that closes its group's scope waits for the others, not for itself", () =>
    Effect.gen(function* () {
      const { close, group } = yield* makeGroup({ shutdown: Shutdown.wait })
      const { events, mark } = timeline()
      yield* PollingGroup.add(group, "other", Effect.sleep(30), every)
      yield* PollingGroup.add(group, "closer", Effect.andThen(close, mark("closed")), every)
      yield* TestClock.adjust(500)
      assert.deepStrictEqual(events, ["closed@30"])
    })
  )
})

it.effect(
  "a group holds 100,000 tasks, in line behind one turn",
  () =>
    Effect.gen(function* () {
      // Adding takes a while, and a TestClock that has never moved would warn of that.
      yield* TestClock.adjust(0)
      const { close, group } = yield* makeGroup({ concurrency: 1, shutdown: Shutdown.wait })
      let runs = 0
      const entry = { task: Effect.sync(() => runs++), ...every }
      yield* PollingGroup.add(group, -1, Effect.sleep(10), { schedule: Infinity })
      for (let key = 0; key < 100_000; key++) yield* PollingGroup.add(group, key, entry.task, entry)
      assert.strictEqual(runs, 0)
      yield* TestClock.adjust(110)
      yield* close
      assert.deepStrictEqual([runs, yield* PollingGroup.keys(group), yield* pendingSleeps], [200_000, [], 0])
    }),
  { tags: ["slow"] }
)
