// `awaitIdle` and `forget` on PostgreSQL, where commands are folded later, also beside a replica of 0.3.0.
// @module-tag postgres
import { assert, beforeAll, it } from "@effect/vitest"
import { Effect, Layer, Stream } from "effect"
import { PollingRegistry } from "effect-polling"
import { releasedBuild } from "effect-polling-harness/released"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { database, join, noted, range, STEADY } from "./support.ts"

const { awaitIdle, forget, inspect, pause, resume, runFor, runNow } = PollingRegistry

const builds = { present: ClusterPolling, released: undefined }

beforeAll(async () => {
  builds.released = await import(`${releasedBuild("0.3.0")}/packages/polling/dist/ClusterPolling.js`)
}, 180_000)

for (const second of ["present", "released"]) {
  /** Two replicas share 300 keys, which is too many for a run's start to be stored before it. */
  const serve = Effect.fnUntraced(function* (schedule: number) {
    const db = yield* database
    const counts = { begun: 0, ended: 0 }
    const run = Effect.sync(() => counts.begun++).pipe(
      Effect.andThen(Effect.sleep(40)),
      Effect.map(() => counts.ended++)
    )
    for (const library of [builds.present, builds[second]]) {
      const app = library.layerKeyed("job", range(300), () => run, { schedule })
      yield* join(db.url, app, { cluster: STEADY, library })
    }
    const web = yield* join(db.url)
    yield* web.use(awaitIdle("job"))
    assert.isAtLeast(counts.ended, 300)
    return { counts, db, web }
  })

  it.live(`beside the ${second} build, a role that may only read waits for the commands of a transaction`, () =>
    Effect.gen(function* () {
      const { counts, db, web } = yield* serve(3_600_000)
      const reader = yield* join(yield* db.role("SELECT ON ALL TABLES IN SCHEMA public"))
      for (const [command, runs] of [
        [runNow("job"), 300],
        [runNow("job", 7), 1],
        [Effect.forEach(range(50), (at) => runFor("job", at, 7)), 50]
      ]) {
        const before = counts.ended
        yield* web.use(web.sql.withTransaction(command))
        yield* reader.use(awaitIdle("job"))
        assert.strictEqual(counts.ended, before + runs)
      }
    })
  )

  it.live(`beside the ${second} build, no run is in flight or begins after the pause of a whole name`, () =>
    Effect.gen(function* () {
      const { counts, web } = yield* serve(300)
      for (const _ of range(2)) {
        yield* web.use(Effect.andThen(pause("job"), awaitIdle("job")))
        // A replica of 0.3.0 does not confirm a pause, and a busy machine may keep it from hearing one in time.
        if (second === "released") yield* Effect.andThen(Effect.sleep(2000), web.use(awaitIdle("job")))
        const { ended } = counts
        yield* Effect.sleep(1000)
        assert.deepStrictEqual(counts, { begun: ended, ended })
        yield* web.use(Effect.andThen(resume("job"), awaitIdle("job")))
        assert.isAtLeast(counts.ended, ended + 300)
      }
    })
  )
}

it.live("a row that a transaction has locked holds up no wait for another name", () =>
  Effect.gen(function* () {
    const { sql, table, url } = yield* database
    const busy = ClusterPolling.layerKeyed("busy", ["locked"], () => Effect.void, { schedule: 10 })
    const { use } = yield* join(url, Layer.merge(busy, noted(range(3)).app()), { cluster: STEADY })
    yield* use(awaitIdle())
    const tasks = yield* table("tasks")
    const waits = Effect.all([runNow("job"), awaitIdle("job"), pause("job"), awaitIdle("job")])
    const whileLocked = Effect.gen(function* () {
      assert.lengthOf(yield* sql`SELECT 1 FROM ${tasks} WHERE id = '"locked"' FOR UPDATE`, 1)
      yield* Effect.timeout(Effect.delay(use(waits), 500), 20_000)
    })
    yield* sql.withTransaction(whileLocked)
  })
)

it.live("forget refuses what a replica has, and then removes a key and a name with their commands", () =>
  Effect.gen(function* () {
    const { sql, table, url } = yield* database
    const replica = yield* join(url, noted(range(3), { schedule: "1 hour" }).app(), { cluster: STEADY })
    const { use } = yield* join(url)
    yield* replica.use(awaitIdle())
    for (const key of [undefined, 1])
      assert.strictEqual((yield* Effect.flip(use(forget("job", key))))._tag, "InvalidOption")
    yield* replica.stop
    yield* use(Effect.forEach(range(100), (at) => runFor("job", at)))
    yield* use(forget("job", 1))
    assert.strictEqual((yield* use(inspect("job"))).size, 2)
    yield* use(forget("job"))
    assert.isEmpty(yield* use(Stream.runCollect(PollingRegistry.list())))
    for (const ending of ["tasks", "requests"]) assert.isEmpty(yield* sql`SELECT 1 FROM ${yield* table(ending)}`)
  })
)
