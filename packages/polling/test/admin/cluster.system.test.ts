import { assert, it } from "@effect/vitest"
import { Effect, Layer, Stream } from "effect"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import { PollingRegistry } from "../../src/index.ts"
import { makeCluster } from "../cluster/memory.ts"
import { makeDatabase } from "../cluster/sqlite.ts"
import { Declined, formOf, HOSTILE, rowLinks, scene, serve, unescape, words } from "./support.ts"

it.effect("the API forgets a name that no replica has, and says why it does not forget another", () =>
  scene(function* () {
    const database = yield* makeDatabase()
    const Job = ClusterPolling.layer("job", Effect.void, { schedule: "1 minute" })
    const replica = yield* Effect.provide(database.join(Job), Layer.fresh(PollingRegistry.layer))
    yield* database.join()
    const admin = yield* serve()
    const forget = (body: object) => Effect.map(admin.command("forget", body), ({ status }) => status)
    const refused = yield* admin.command("forget", { name: "job" })
    assert.deepStrictEqual([refused.status, /no live replica has/.test(refused.json.error)], [409, true])
    yield* replica.stop
    const bodies = [{ name: "job", tenant: "acme" }, { name: "job", key: "acme" }, { name: "job" }, { name: "job" }]
    assert.deepStrictEqual(yield* Effect.forEach(bodies, forget), [400, 404, 204, 404])
  })
)

it.effect("a process that runs no task shows and steers the service's, also once no replica is left", () =>
  scene(function* () {
    const database = yield* makeDatabase()
    const keys = [1, "1", ...HOSTILE, ...Array.from({ length: 50 }, (_, index) => `k${index}`)]
    const ran: Array<unknown> = []
    const sync = (key) =>
      Effect.suspend(() => (ran.push(key), key === 1 ? new Declined({ message: "no" }) : Effect.void))
    const Tenants = ClusterPolling.layerKeyed("tenants", keys, sync, { schedule: "1 minute" })
    const replica = yield* Effect.provide(database.join(Tenants), Layer.fresh(PollingRegistry.layer))
    yield* database.join()
    const admin = yield* serve()
    const pass = (time) => Effect.andThen(TestClock.adjust(time), database.settle)
    yield* pass("2 seconds")

    const list = (yield* admin.get()).text
    assert.match(words(list), /every 1m · 63 keys Failing .* The last run of the key 1 failed.* Declined: no/)
    const first = (yield* admin.get("?name=tenants")).text
    const second = (yield* admin.get(unescape(/rel="next" href="(.*?)"/.exec(first)[1]))).text
    const links = [...rowLinks(first), ...rowLinks(second)]
    assert.deepStrictEqual([rowLinks(first).length, links.length, new Set(links).size], [50, 63, 63])
    for (const link of links) assert.strictEqual((yield* admin.get(link)).status, 200, link)

    ran.length = 0
    yield* admin.post(...formOf(list, "Run again"))
    yield* pass("2 seconds")
    assert.deepStrictEqual(ran, [1])

    yield* replica.stop
    yield* pass("2 minutes")
    const orphaned = (yield* admin.get()).text
    assert.match(words(orphaned), /Unhealthy .* 63 keys are unhealthy.*no live replica has it/)
    assert.strictEqual((yield* admin.post(...formOf(orphaned, "Pause all"))).status, 303)
    assert.isTrue((yield* PollingRegistry.inspect("tenants", "k7")).paused)
  })
)

it.effect("a run that died with its process is shown as a failure, and a key that has left says so", () =>
  scene(function* () {
    const database = yield* makeDatabase()
    const start = (keys) => {
      const app = ClusterPolling.layerKeyed("job", keys, () => Effect.sleep(20_000), { schedule: "1 hour" })
      return Effect.provide(database.join(app), Layer.fresh(PollingRegistry.layer))
    }
    yield* Effect.all([database.join(), Effect.flatMap(start(["a"]), ({ freeze }) => freeze)])
    const [next, admin] = [yield* start(["a"]), yield* serve()]
    const read = (to) => Effect.map(admin.get(to), ({ text }) => words(text))
    yield* TestClock.adjust(15_000)
    assert.match(yield* read(""), /Failing 1 key failing .* lost with its process.* Its process ended during the run/)
    assert.match(yield* read("?name=job"), /Recent failures .* Failed a 15 s ago .* Not known/)

    yield* Effect.all([next.stop, start(["b"]), TestClock.adjust(60_000)])
    assert.include(yield* read(""), "The task is healthy")
    assert.include(yield* read("?name=job&key=a"), "This key has gone")
  })
)

it.effect("a name is failing while the Stream of its keys is, and the page says since when and why", () =>
  scene(function* () {
    const keys = Stream.concat(Stream.make(["a"]), Stream.fail(new Declined({ message: "no list" })))
    yield* (yield* makeDatabase()).join(
      ClusterPolling.layerKeyed("tenants", keys, () => Effect.void, { schedule: "1 minute" })
    )
    assert.match(
      words((yield* (yield* serve()).get()).text),
      /1 of 1 task needs attention.* Failing .* The Stream of its keys fails.* Failing since .* Declined: no list/
    )
    assert.isTrue((yield* PollingRegistry.report).healthy)
  })
)

it.effect("a command for a task on the user's own Sharding is a 409 that names the cure", () =>
  scene(function* () {
    const cluster = yield* makeCluster()
    yield* cluster.join(ClusterPolling.layer("job", Effect.void, { schedule: "1 minute" }))
    const { json, status } = yield* (yield* serve()).command("pause", { name: "job" })
    assert.strictEqual(status, 409)
    assert.include(json.error, "ClusterPolling.layerSql")
  })
)
