// What must hold on both set-ups: `layerSql`, and a Sharding and a KeyValueStore of the user's.
import { assert, describe, it } from "@effect/vitest"
import { Clock, Effect, Layer, PubSub, Queue, Schema, Stream } from "effect"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import * as Cursor from "../../src/Cursor.ts"
import { Cadence, PollingRegistry, Shutdown, TaskChecker } from "../../src/index.ts"
import { finish, makeCluster } from "./memory.ts"
import { DAY, HOUR, makeDatabase, MINUTE, range, until } from "./sqlite.ts"
import { counted, defectOf, withLogs } from "../support/index.ts"

/** Each gives `join`, which starts a replica and gives the Effect that stops it. */
const setUps = {
  layerSql: Effect.map(makeDatabase(), (db) => (app) => Effect.map(db.join(app), ({ stop }) => stop)),
  "a KeyValueStore": Effect.map(
    makeCluster({ refreshAssignmentsInterval: 300 }),
    (cluster) => (app) => Effect.map(cluster.join(app), ({ leave }) => Effect.flatMap(leave, finish))
  )
}

const utc = (expression: string, options = {}) => Cadence.cron(expression, { timeZone: "UTC", ...options })

/** A task that notes each run as [scheduledAt, start]. */
const scheduled = (body = (_run: number): Effect.Effect<unknown, unknown> => Effect.void) => {
  const runs: Array<[number, number]> = []
  const task = Effect.flatMap(Effect.all([TaskChecker.scheduledAt, Clock.currentTimeMillis]), (run) =>
    body(runs.push(run))
  )
  return { runs, task }
}

for (const [name, setUp] of Object.entries(setUps)) {
  /** A replica is up during each span, with `app` or the span's own. */
  const upDuring = Effect.fnUntraced(function* (app, ...spans: Array<[from: number, to: number, app?: unknown]>) {
    const join = yield* setUp
    for (const [from, to, own] of spans) {
      yield* until(from)
      const stop = yield* join(own ?? app)
      yield* until(to)
      yield* stop
    }
  })

  describe(`Cadence.cron on ${name}`, () => {
    it.effect(
      "each match runs once, with the match as scheduledAt, while replicas come and go",
      () =>
        Effect.gen(function* () {
          const runs = new Map(range(20).map((key) => [key, []]))
          const task = (key: number) =>
            Effect.andThen(
              Effect.map(TaskChecker.scheduledAt, (at) => runs.get(key).push(at)),
              Effect.sleep(200)
            )
          const app = ClusterPolling.layerKeyed("job", range(20), task, {
            schedule: utc("*/10 * * * * *", { jitter: 4000 })
          })
          const join = yield* setUp
          let stop = yield* join(app)
          for (const time of [3000, 10_000, 12_000, 21_500, 30_100, 43_000]) {
            yield* until(time)
            const next = yield* join(app)
            yield* stop
            stop = next
          }
          yield* until(59_000)
          for (const each of runs.values()) assert.deepStrictEqual(each, [10_000, 20_000, 30_000, 40_000, 50_000])
        }),
      { tags: ["slow"] }
    )

    it.effect("a nightly job outlasts a restart, and makes up one run for the nights that it missed", () =>
      Effect.gen(function* () {
        const { runs, task } = scheduled()
        const night = (day: number) => day * DAY + 3 * HOUR
        yield* upDuring(
          ClusterPolling.layer("backup", task, { schedule: utc("0 3 * * *") }),
          [night(0) - 5000, night(0) + 5000],
          [night(0) + HOUR, night(0) + HOUR + 5000],
          [night(3) + HOUR, night(3) + HOUR + 5000],
          [night(4) - 5000, night(4) + 5000]
        )
        assert.deepStrictEqual(runs, [
          [night(0), night(0)],
          [night(3), night(3) + HOUR],
          [night(4), night(4)]
        ])
      })
    )

    it.effect("a first match that passes in a downtime is made up too", () =>
      Effect.gen(function* () {
        const { runs, task } = scheduled()
        yield* upDuring(
          ClusterPolling.layer("job", task, { schedule: utc("0 3 * * *") }),
          [0, 1000],
          [4 * HOUR, 4 * HOUR + 1000]
        )
        assert.deepStrictEqual(runs, [[3 * HOUR, 4 * HOUR]])
      })
    )

    it.effect("skipIfLate leaves a match that is too long ago", () =>
      Effect.gen(function* () {
        const { runs, task } = scheduled()
        const app = ClusterPolling.layer("job", task, { schedule: utc("* * * * *", { skipIfLate: 10_000 }) })
        yield* upDuring(app, [50_000, 61_000], [150_000, 151_000], [185_000, 186_000])
        assert.deepStrictEqual(runs, [
          [MINUTE, MINUTE],
          [3 * MINUTE, 185_000]
        ])
      })
    )

    it.effect("a run that a stop cuts is repeated for the same match", () =>
      Effect.gen(function* () {
        const { runs, task } = scheduled(() => Effect.sleep(5000))
        const app = ClusterPolling.layer("job", task, { schedule: utc("* * * * *"), shutdown: Shutdown.interrupt })
        yield* upDuring(app, [50_000, 61_000], [70_000, 80_000])
        assert.deepStrictEqual(runs, [
          [MINUTE, MINUTE],
          [MINUTE, 70_000]
        ])
      })
    )

    it.effect("a match that comes during the last run before a stop is not lost", () =>
      Effect.gen(function* () {
        const { runs, task } = scheduled((run) => Effect.sleep(run === 1 ? 12_000 : 0))
        const app = ClusterPolling.layer("job", task, { schedule: utc("*/10 * * * * *"), shutdown: Shutdown.wait })
        yield* upDuring(app, [1000, 11_000], [25_000, 29_000])
        assert.deepStrictEqual(runs, [
          [10_000, 10_000],
          [20_000, 25_000]
        ])
      })
    )

    for (const [when, stopAt] of [
      ["after a run", 61_000],
      ["before the first", 55_000]
    ] as const) {
      it.effect(`a deploy that moves the cron ${when} gives no run at the old time`, () =>
        Effect.gen(function* () {
          const { runs, task } = scheduled()
          const app = (expression: string) => ClusterPolling.layer("job", task, { schedule: utc(expression) })
          yield* upDuring(app("1,2 * * * *"), [50_000, stopAt], [stopAt + 1000, 181_000, app("3 * * * *")])
          assert.deepStrictEqual(
            runs.filter(([, at]) => at > stopAt),
            [[3 * MINUTE, 3 * MINUTE]]
          )
        })
      )
    }

    it.effect("a deploy that brings the cron forward does not wait for the old time", () =>
      Effect.gen(function* () {
        const { runs, task } = scheduled()
        const app = (expression: string) => ClusterPolling.layer("job", task, { schedule: utc(expression) })
        yield* upDuring(app("1 * * * *"), [50_000, 61_000], [62_000, 121_000, app("* * * * *")])
        assert.deepStrictEqual(
          runs.map(([match]) => match),
          [MINUTE, 2 * MINUTE]
        )
      })
    )
  })

  describe(`everyday loops on ${name}`, () => {
    it.effect("a drain with a Cursor goes on with its backlog after a move, with no gap and no repeat", () =>
      Effect.gen(function* () {
        const read = []
        const task = Cursor.make({ key: "feed", schema: Schema.Number, initial: 0 }, (at) =>
          Effect.as(
            Effect.andThen(
              Effect.sync(() => read.push(at)),
              Effect.sleep(100)
            ),
            { cursor: at + 1 }
          )
        )
        const app = ClusterPolling.layer("job", task, { schedule: Cadence.drain(HOUR, ({ cursor }) => cursor < 30) })
        yield* upDuring(app, [0, 1050], [2000, 10_000])
        assert.deepStrictEqual(read, range(30))
      })
    )

    it.effect("one reader of wakeOn wakes every key on the replica", () =>
      Effect.gen(function* () {
        const pushes = yield* Queue.unbounded<void>()
        const { starts, task } = counted()
        const options = { schedule: HOUR, wakeOn: Stream.fromQueue(pushes) }
        yield* (yield* setUp)(ClusterPolling.layerKeyed("job", range(3), () => task, options))
        yield* until(5000)
        yield* Queue.offer(pushes, undefined)
        yield* TestClock.adjust(0)
        yield* until(10_000)
        assert.deepStrictEqual(
          starts.map((at) => Math.floor(at / 1000)),
          [0, 0, 0, 5, 5, 5]
        )
      })
    )

    it.effect("only the owner listens, and a new owner makes up for pushes that nobody heard", () =>
      Effect.gen(function* () {
        let listening = 0
        const wakeOn = Stream.unwrap(
          Effect.as(
            Effect.acquireRelease(
              Effect.sync(() => listening++),
              () => Effect.sync(() => listening--)
            ),
            Stream.never
          )
        )
        const { starts, task } = counted()
        const app = ClusterPolling.layer("job", task, { schedule: HOUR, wakeOn })
        const join = yield* setUp
        const stops = [yield* join(app), yield* join(app), yield* join(app)]
        yield* until(10_000)
        assert.strictEqual(listening, 1)
        yield* Effect.all(stops)
        assert.strictEqual(listening, 0)
        yield* until(20_000)
        yield* join(app)
        yield* until(30_000)
        assert.deepStrictEqual(
          starts.filter((at) => at >= 20_000),
          [20_000]
        )
      })
    )

    it.effect("neither a push nor a move ends the wait after a failed run", () =>
      withLogs(function* () {
        const { starts, task } = counted(() => Effect.fail("down"))
        const schedule = Cadence.backoff(HOUR, { initial: 20_000, max: HOUR })
        const app = ClusterPolling.layer("job", task, { schedule, wakeOn: Stream.tick(1000) })
        yield* upDuring(app, [0, 5000], [6000, 21_000])
        assert.deepStrictEqual(starts, [0, 20_000])
      })
    )

    it.effect("Shutdown.flushWithin and a wakeOn that is no Stream are refused", () =>
      Effect.gen(function* () {
        const join = yield* setUp
        const refusal = (options) =>
          defectOf(join(ClusterPolling.layer("job", Effect.void, { schedule: 1, ...options })))
        assert.match(
          (yield* refusal({ shutdown: Shutdown.flushWithin(1000) })).message,
          /cluster refuses Shutdown.flushWithin/
        )
        assert.match((yield* refusal({ wakeOn: [] })).message, /Invalid wakeOn/)
        assert.match((yield* refusal({ maxAge: -1 })).message, /Invalid maxAge/)
      })
    )

    it.effect("each layer is one entry in the registry, until it closes", () =>
      withLogs(function* () {
        const task = (key: number) => (key === 7 ? Effect.fail("secret") : Effect.void)
        const options = { schedule: 4000, maxAge: 5000 }
        const stop = yield* (yield* setUp)(
          Layer.merge(
            ClusterPolling.layerKeyed("keys", range(10), task, options),
            ClusterPolling.layer("one", task(7), options)
          )
        )
        assert.isTrue((yield* PollingRegistry.report).healthy)
        yield* until(6000)
        const { healthy, tasks } = yield* PollingRegistry.report
        const [keys, one] = tasks.toSorted((a, b) => a.name.localeCompare(b.name))
        assert.deepStrictEqual([healthy, tasks.length], [false, 2])
        assert.deepInclude(keys, { name: "keys", size: 10, runs: 20, failures: 2, unhealthyKeys: ["7"] })
        assert.deepInclude(one, { name: "one", size: 1, problem: "No run has succeeded within its maxAge of 5s." })
        yield* stop
        assert.isEmpty((yield* PollingRegistry.report).tasks)
      }).pipe(Effect.provide(PollingRegistry.layer))
    )
  })

  describe(`keys from a Stream on ${name}`, () => {
    const following = Effect.fnUntraced(function* (replicas: number, takes = 0) {
      const lists = yield* PubSub.unbounded<never>({ replay: 1 })
      const starts = {}
      const task = (key: string) =>
        key === "no effect"
          ? (undefined as never)
          : Effect.flatMap(
              Clock.currentTimeMillis,
              (now) => ((starts[key] ??= []).push(Math.floor(now / 1000)), Effect.sleep(takes))
            )
      const join = yield* setUp
      const app = ClusterPolling.layerKeyed("job", Stream.fromPubSub(lists), task, {
        schedule: 10_000,
        shutdown: Shutdown.wait
      })
      for (const _ of range(replicas)) yield* join(app)
      yield* until(5000)
      const list = (at: number, keys: unknown) =>
        Effect.all([until(at), PubSub.publish(lists, keys as never), TestClock.adjust(0)])
      return { starts, list }
    })

    it.effect("new keys start, those that are gone stop, and the rest keep their rhythm", () =>
      Effect.gen(function* () {
        const { list, starts } = yield* following(2)
        yield* list(10_000, ["a", "b", "c"])
        yield* list(13_000, new Set(["a", "d"]))
        yield* list(16_000, ["a", "c", "d"])
        yield* until(25_000)
        assert.deepStrictEqual(starts, { a: [10, 20], b: [10], c: [10, 20], d: [13, 23] })
      })
    )

    it.effect("a key that goes and comes back during its run waits for that run", () =>
      Effect.gen(function* () {
        const { list, starts } = yield* following(1, 8000)
        yield* list(10_000, ["a"])
        yield* list(11_000, [])
        yield* list(12_000, ["a"])
        yield* until(29_000)
        assert.deepStrictEqual(starts, { a: [10, 28] })
      })
    )

    it.effect("a bad list changes nothing, and a bad key keeps no other from starting", () =>
      withLogs(function* (logs) {
        const { list, starts } = yield* following(1)
        yield* list(10_000, ["a"])
        yield* list(11_000, "b")
        yield* list(12_000, [{}, "no effect", "a", "c"])
        yield* until(21_000)
        assert.deepStrictEqual(starts, { a: [10, 20], c: [12] })
        assert.lengthOf(logs, 2)
        assert.match(logs[0].text, /keeps its keys.*Invalid keys: "b"/)
        assert.match(logs[1].text, /leaves out 2 keys.*Invalid key:/)
      })
    )

    it.effect("a Stream that fails leaves the last list, and is started again; one that ends leaves it for good", () =>
      withLogs(function* (logs) {
        let tries = 0
        const lists = Stream.suspend(() =>
          tries++ === 0 ? Stream.concat(Stream.make(["a"]), Stream.fail("down")) : Stream.make(["a", "b"])
        )
        const seen = []
        yield* (yield* setUp)(
          ClusterPolling.layerKeyed("job", lists, (key) => Effect.sync(() => seen.push(key)), { schedule: 10_000 })
        )
        yield* until(15_000)
        assert.deepStrictEqual([seen, tries], [["a", "b", "a", "b"], 2])
        assert.match(
          logs.map(({ text }) => text).join(),
          /^Polling keeps its keys, because their Stream failed.* in 1s down$/
        )
      })
    )
  })
}
