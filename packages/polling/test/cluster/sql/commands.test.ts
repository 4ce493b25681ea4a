import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Layer, Option } from "effect"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../../src/ClusterPolling.ts"
import { Cadence, Shutdown } from "../../../src/index.ts"
import { defectOf, timeline, withLogs } from "../../support/index.ts"
import { HOUR, makeDatabase, MINUTE, range, until } from "../sqlite.ts"
import { statuses, tracker } from "./support.ts"

describe("commands", () => {
  const steered = Effect.fnUntraced(function* (keys: Array<string>, options = {}) {
    const tracked = tracker()
    const db = yield* makeDatabase()
    const app = tracked.app("a", keys, options)
    const worker = yield* db.join(app)
    const { use } = yield* db.join()
    return { ...tracked, db, worker, use, restart: db.join(app) }
  })

  it.effect("status and list tell another process what has run, where, and what is next", () =>
    withLogs(function* () {
      const db = yield* makeDatabase()
      const keyed = ClusterPolling.layerKeyed(
        "sync",
        ["a", 1],
        (key) => (key === 1 ? Effect.fail("no") : Effect.void),
        { schedule: 1000 }
      )
      yield* db.join(Layer.merge(keyed, ClusterPolling.layer("once", Effect.void, { schedule: Infinity })))
      const { use } = yield* db.join()
      yield* until(2500)
      const all = yield* use(statuses())
      const { owner } = all[0]
      assert.include(Option.getOrThrow(owner), `/${process.pid}/`)
      const [none, some] = [Option.none(), Option.some]
      const common = { paused: false, owner }
      assert.deepStrictEqual(all, [
        { ...common, name: "once", key: undefined, runs: 1, failures: 0, lastSuccessAt: some(0), nextRunAt: none },
        { ...common, name: "sync", key: "a", runs: 3, failures: 0, lastSuccessAt: some(2000), nextRunAt: some(3000) },
        { ...common, name: "sync", key: 1, runs: 3, failures: 3, lastSuccessAt: none, nextRunAt: some(3000) }
      ])
      assert.deepStrictEqual(yield* use(ClusterPolling.status("once")), all[0])
      assert.deepStrictEqual(yield* use(ClusterPolling.status("sync", 1)), all[2])
      assert.deepStrictEqual(yield* use(ClusterPolling.status("sync")), {
        ...all[1],
        key: undefined,
        runs: 6,
        failures: 3
      })
      assert.deepStrictEqual(yield* use(statuses({ name: "sync" })), all.slice(1))
    })
  )

  it.effect(
    "a key that is gone does not make its name look overdue or ownerless, but a name with no replica does",
    () =>
      Effect.gen(function* () {
        const { app, db, use, worker } = yield* steered(["a", "gone"])
        yield* worker.stop
        const next = yield* db.join(app("a", ["a"]))
        yield* until(25_000)
        const { nextRunAt, owner, runs } = yield* use(ClusterPolling.status("job"))
        assert.deepStrictEqual([nextRunAt, owner._tag, runs], [Option.some(30_000), "Some", 4])
        yield* next.stop
        yield* until(MINUTE)
        assert.deepInclude(yield* use(ClusterPolling.status("job")), {
          nextRunAt: Option.some(10_000),
          owner: Option.none()
        })
      })
  )

  it.effect("list goes through more keys than one page holds", () =>
    Effect.gen(function* () {
      const { use } = yield* steered(range(4000).map(String), { initialDelay: HOUR })
      assert.strictEqual(new Set((yield* use(statuses())).map(({ key }) => key)).size, 4000)
    })
  )

  it.effect("an unknown name or key is a typed error, and a key that cannot be one a defect", () =>
    Effect.gen(function* () {
      const { use } = yield* steered(["a"])
      for (const command of [
        ClusterPolling.status,
        ClusterPolling.runNow,
        ClusterPolling.pause,
        ClusterPolling.resume
      ]) {
        assert.match((yield* use(Effect.flip(command("jbo")))).message, /"test" has no polling task "jbo"\./)
        assert.deepInclude(yield* use(Effect.flip(command("job", "b"))), { _tag: "UnknownTask", key: "b" })
        assert.match((yield* use(defectOf(command("job", NaN)))).message, /Invalid key/)
      }
      assert.strictEqual((yield* use(Effect.flip(statuses({ name: "jbo" }))))._tag, "UnknownTask")
    })
  )

  it.effect("a pause outlasts a restart, and a resume runs what fell due once", () =>
    Effect.gen(function* () {
      const { restart, times, use, worker } = yield* steered(["a", "b"])
      yield* use(ClusterPolling.pause("job", "a"))
      assert.deepInclude(yield* use(ClusterPolling.status("job", "a")), { paused: true, nextRunAt: Option.none() })
      yield* until(15_000)
      yield* worker.stop
      yield* restart
      yield* until(35_000)
      yield* use(ClusterPolling.resume("job", "a"))
      yield* until(40_000)
      assert.deepStrictEqual(times("b"), [0, 10_000, 20_000, 30_000, 40_000])
      assert.lengthOf(times("a"), 2)
      assert.closeTo(times("a")[1], 35_250, 250)
    })
  )

  it.effect("of the commands for a key and for its name, the latest counts", () =>
    Effect.gen(function* () {
      const { times, use } = yield* steered(["a", "b"])
      const after = Effect.fnUntraced(function* (command) {
        yield* use(command)
        yield* TestClock.adjust(2000)
        const from = yield* Clock.currentTimeMillis
        yield* TestClock.adjust(10_000)
        const ran = ["a", "b"].filter((key) => times(key).at(-1) > from)
        assert.deepStrictEqual(
          (yield* use(statuses())).filter(({ paused }) => !paused).map(({ key }) => key),
          ran
        )
        assert.strictEqual((yield* use(ClusterPolling.status("job"))).paused, ran.length === 0)
        return ran
      })
      assert.deepStrictEqual(yield* after(ClusterPolling.pause("job")), [])
      assert.deepStrictEqual(yield* after(ClusterPolling.resume("job", "a")), ["a"])
      assert.deepStrictEqual(yield* after(ClusterPolling.pause("job")), [])
      assert.deepStrictEqual(yield* after(ClusterPolling.resume("job")), ["a", "b"])
      assert.deepStrictEqual(yield* after(ClusterPolling.pause("job", "a")), ["b"])
      assert.deepStrictEqual(yield* after(ClusterPolling.resume("job")), ["a", "b"])
    })
  )

  it.effect("runNow runs a key or a whole name once, also when paused, and not again after a restart", () =>
    Effect.gen(function* () {
      const { restart, times, use, worker } = yield* steered(["a", "b"], { schedule: HOUR })
      yield* use(Effect.andThen(ClusterPolling.pause("job", "a"), ClusterPolling.runNow("job", "a")))
      yield* until(2000)
      assert.deepStrictEqual([times("a").length, times("b").length], [2, 1])
      yield* use(ClusterPolling.runNow("job"))
      yield* until(4000)
      yield* worker.stop
      yield* restart
      yield* until(10_000)
      assert.deepStrictEqual([times("a").length, times("b").length], [3, 2])
    })
  )

  it.effect("a request outlasts a time with no owner, and an owner that dies before it has served it", () =>
    withLogs(function* () {
      const { restart, times, use, worker } = yield* steered(["a", "b"], { schedule: HOUR })
      yield* worker.stop
      yield* use(ClusterPolling.runNow("job", "a"))
      const second = yield* restart
      yield* TestClock.adjust(1000)
      yield* second.freeze
      yield* use(ClusterPolling.runNow("job", "b"))
      yield* restart
      yield* TestClock.adjust(10_000)
      assert.deepStrictEqual([times("a").length, times("b").length], [2, 2])
    })
  )

  it.effect("a request during a run gives one more, and one whose run is cut is served by the next owner", () =>
    Effect.gen(function* () {
      const { events, run } = timeline()
      const app = ClusterPolling.layer("job", run(3000), { schedule: HOUR, shutdown: Shutdown.interrupt })
      const db = yield* makeDatabase()
      const first = yield* db.join(app)
      yield* first.use(Effect.andThen(ClusterPolling.runNow("job"), ClusterPolling.runNow("job")))
      yield* until(4000)
      yield* first.stop
      yield* db.join(app)
      yield* until(20_000)
      assert.deepStrictEqual(events, [
        "start@0",
        "end@3000",
        "start@3000",
        "interrupted@4000",
        "start@4000",
        "end@7000"
      ])
    })
  )

  it.effect("a task whose schedule has ended stays ended, until it is asked to run", () =>
    Effect.gen(function* () {
      const { times, use } = yield* steered(["a"], { schedule: Cadence.until(1000, () => true) })
      yield* until(10_000)
      assert.deepStrictEqual(times("a"), [0])
      yield* use(ClusterPolling.runNow("job", "a"))
      yield* until(20_000)
      assert.lengthOf(times("a"), 2)
    })
  )

  it.effect("a new key of a paused name is paused, and owes nothing to earlier requests", () =>
    Effect.gen(function* () {
      const { app, db, times, use } = yield* steered(["a"])
      yield* use(Effect.andThen(ClusterPolling.runNow("job"), ClusterPolling.pause("job")))
      yield* db.join(app("b", ["a", "b"]))
      yield* until(20_000)
      assert.deepStrictEqual(times("b"), [])
    })
  )
})
