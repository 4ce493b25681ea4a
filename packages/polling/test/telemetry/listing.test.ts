// What `list` and `Details` say of names and keys, in memory and from a cluster's rows.
import { assert, describe } from "@effect/vitest"
import { Effect, Redacted, Stream } from "effect"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { PollingGroup, PollingRegistry, PollingTask } from "../../src/index.ts"
import * as Addresses from "../../src/internal/telemetry/addresses.ts"
import { makeService } from "../cluster/service.ts"
import { defectOf } from "../support/index.ts"
import { down, HOUR, MINUTE, notices, test, utc } from "../support/nights.ts"

const list = (options?) => Stream.runCollect(PollingRegistry.list(options))

/** Each starts the name "job" with these keys, and gives the function that runs an Effect where an operator would. */
const hosts = {
  "a group": Effect.fnUntraced(function* (keys, task) {
    const group = yield* PollingGroup.make({ name: "job" })
    yield* PollingGroup.reconcile(group, keys, (key) => ({ task: task(key), schedule: 1000 }))
    return (effect) => effect
  }),
  "the cluster": Effect.fnUntraced(function* (keys, task) {
    const { start, web } = yield* makeService()
    yield* start(ClusterPolling.layerKeyed("job", keys, task, { schedule: 1000 }))
    return web
  })
}

for (const [host, start] of Object.entries(hosts)) {
  describe(`in ${host}`, () => {
    test("the failing and the paused keys are counted and listed, and the name fails for those not paused", function* () {
      const use = yield* start(["a", "b", "c", "d"], (key) => (key <= "b" ? down : Effect.void))
      const keys = (filter) => Effect.map(use(list({ name: "job", ...filter })), (all) => all.map(({ key }) => key))
      const pause = (key) => Effect.andThen(use(PollingRegistry.pause("job", key)), TestClock.adjust(1000))
      yield* Effect.all([TestClock.adjust(500), pause("b"), pause("c")])
      const whole = use(PollingRegistry.inspect("job"))
      assert.deepInclude(yield* whole, { healthy: true, failing: 2, pausedKeys: 2, paused: false })
      assert.property(yield* whole, "failingSince")
      assert.deepStrictEqual(
        yield* Effect.forEach(
          [{ failing: true }, { paused: true }, { failing: true, paused: true }, { paused: false }],
          keys
        ),
        [["a", "b"], ["b", "c"], ["b"], ["a", "b", "c", "d"]]
      )
      for (const filter of [{ failing: true }, { paused: true }, { search: "JO" }])
        assert.lengthOf(yield* use(list(filter)), 1)
      assert.isEmpty(yield* use(list({ search: "a" })))
      yield* pause("a")
      assert.notProperty(yield* whole, "failingSince")
    })

    test("a search finds a part of a key in any letter case, and takes each character as itself", function* () {
      const long = `${"長".repeat(600)}End`
      const keys = ["École", "ecole", "ПРИВЕТ", "пока", "ΟΔΟΣ", "50%", "a_b", "axb", 'q"\\!', "u00c9", 1234, long, "🙂"]
      const use = yield* start(keys, () => Effect.void)
      for (const [search, found] of Object.entries({
        éCO: ["École"],
        COLE: ["École", "ecole"],
        привет: ["ПРИВЕТ"],
        п: ["ПРИВЕТ", "пока"],
        δος: ["ΟΔΟΣ"],
        "%": ["50%"],
        _: ["a_b"],
        '"\\!': ['q"\\!'],
        u00: ["u00c9"],
        23: [1234],
        長end: [long],
        "🙂": ["🙂"]
      })) {
        const all = yield* use(list({ name: "job", search }))
        assert.sameMembers(
          all.map(({ key }) => key),
          found,
          search
        )
      }
      const page = yield* use(Addresses.overview("job", { search: "u00", limit: 1 }))
      assert.deepStrictEqual([page.keys.length, page.more], [1, false])
    })

    test("a key's failure is marked once a rerun has made up for it", function* () {
      let broken = true
      const use = yield* start(["a", "b"], () => Effect.suspend(() => (broken ? down : Effect.void)))
      yield* TestClock.adjust(200)
      broken = false
      const { scheduledAt } = (yield* use(PollingRegistry.inspect("job", "a"))).lastFailure
      yield* Effect.andThen(use(PollingRegistry.runFor("job", scheduledAt, "a")), TestClock.adjust(3000))
      const { recent } = yield* use(PollingRegistry.inspect("job"))
      assert.sameDeepMembers(
        recent.map(({ key, madeUp }) => [key, madeUp]),
        [
          ["a", true],
          ["b", undefined]
        ]
      )
      assert.isTrue((yield* use(PollingRegistry.inspect("job", "a"))).lastFailure.madeUp)
    })
  })
}

test("a search that is no text is refused", function* () {
  assert.match((yield* defectOf(list({ search: /a/ }))).message, /^Invalid search/)
})

test("object keys that look alike each have an address of their own", function* () {
  const group = yield* PollingGroup.make({ name: "g" })
  const long = Array.from({ length: 1500 }, (_, id) => ({ path: "x".repeat(120), id }))
  const keys = [...long, ...["one", "two"].map((secret) => ({ token: Redacted.make(secret) }))]
  yield* PollingGroup.reconcile(group, keys, () => ({ task: Effect.void, schedule: HOUR }))
  const addresses = (yield* list({ name: "g" })).map(({ key }) => key)
  assert.deepStrictEqual([addresses.length, new Set(addresses).size], [1502, 1502])
  yield* PollingRegistry.pause("g", addresses[700])
  assert.deepStrictEqual(
    (yield* list({ name: "g", paused: true })).map(({ key }) => key),
    [addresses[700]]
  )
})

describe("tasks that share a name", () => {
  test("are one row, with their number, their sums and the worst state", function* () {
    const [, paused] = yield* Effect.forEach([down, Effect.void, Effect.void], (run) =>
      PollingTask.make(run, { name: "job", schedule: MINUTE })
    )
    yield* Effect.andThen(TestClock.adjust(24 * MINUTE), PollingTask.pause(paused))
    const all = yield* list()
    assert.deepStrictEqual(all, [yield* PollingRegistry.inspect("job")])
    assert.deepInclude(all[0], {
      size: 3,
      runs: 75,
      failures: 25,
      consecutiveFailures: 25,
      failingSince: 0,
      paused: false
    })
    assert.deepStrictEqual([all[0].lastFailure.error, all[0].recent.length], ["down", 20])
  })

  test("get one warning if they have the same cron", function* (logs) {
    const make = (name: string, schedule) => PollingTask.make(Effect.void, { name, schedule })
    yield* Effect.all([make("intervals", HOUR), make("intervals", HOUR)])
    yield* Effect.all([make("crons", utc("0 3 * * *")), make("crons", utc("0 4 * * *"))])
    yield* Effect.flatMap(make("in turn", utc("0 3 * * *")), PollingTask.cancel)
    yield* make("in turn", utc("0 3 * * *"))
    assert.isEmpty(logs)
    yield* Effect.replicateEffect(make("twins", utc("0 3 * * *")), 3)
    assert.match(
      notices(logs).join("|"),
      /^Warn Polling has two tasks named "twins" on the cron "0 3 \* \* \* UTC"[^|]*$/
    )
  })
})
