// Replicas of release 0.2.0, built from the repository's history, beside the present ones and after them.
// @module-tag postgres
import { assert, beforeAll, describe, it } from "@effect/vitest"
import { Effect, Layer, Schema, Stream } from "effect"
import { releasedBuild } from "effect-polling-harness/released"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import * as Cursor from "effect-polling/Cursor"
import { database, eventually, join, range, STEADY } from "./support.ts"

const builds = { present: { ...ClusterPolling, cursor: Cursor.make }, released: undefined }

beforeAll(async () => {
  const load = (name: string) => import(`${releasedBuild("0.2.0")}/packages/polling/dist/${name}.js`)
  builds.released = { ...(await load("ClusterPolling")), cursor: (await load("Cursor")).make }
  assert.notStrictEqual(builds.released.layerSql, ClusterPolling.layerSql)
}, 180_000)

describe.concurrent("a rolling deploy and its rollback", { timeout: 180_000 }, () => {
  // Above 100 keys a layer stores its records in batches.
  for (const [first, second, count] of [
    ["released", "present", 30],
    ["present", "released", 30],
    ["released", "present", 150]
  ]) {
    it.live(
      `from the ${first} build to the ${second} one keep the cursors, counts, rhythm and commands of ${count} keys`,
      () =>
        Effect.gen(function* () {
          const { url } = yield* database
          const keys = range(count)
          const runs = keys.map((): Array<{ build: string; found: number; at: number }> => [])
          let hourly = 0

          const start = Effect.fnUntraced(function* (build: keyof typeof builds) {
            const library = builds[build]
            // Every third run fails, so that the rows hold failures too.
            const run = (key: number) =>
              library.cursor({ key: `${key}`, schema: Schema.Int, initial: 0 }, (found) =>
                runs[key].push({ build, found, at: Date.now() }) % 3 === 0
                  ? Effect.fail("down")
                  : Effect.succeed({ cursor: found + 1 })
              )
            const app = Layer.merge(
              library.layerKeyed("job", keys, run, { schedule: 500, onFailure: () => Effect.void }),
              library.layer(
                "hourly",
                Effect.sync(() => hourly++),
                { schedule: "1 hour" }
              )
            )
            return { ...(yield* join(url, app, { cluster: STEADY, library })), build, library }
          })

          /** Every key runs thrice, and each of these replicas has its share. Then each one's commands are obeyed. */
          const works = Effect.fnUntraced(function* (...replicas) {
            const before = runs.map((each) => each.length)
            const owners = () => new Set(runs.map((each) => each.at(-1).build))
            const isShared = () =>
              owners().size === replicas.length && replicas.every(({ build }) => owners().has(build))
            yield* eventually(
              "every key",
              () => runs.every((each, key) => each.length >= before[key] + 3) && isShared()
            )
            for (const { library, use } of replicas) {
              yield* use(library.pause("job"))
              yield* eventually("the pause", () => runs.every((each) => each.at(-1).at < Date.now() - 2000))
              const counts = runs.map(({ length }) => [length, Math.floor(length / 3)])
              const stored = Effect.map(use(Stream.runCollect(library.list({ name: "job" }))), (rows) =>
                rows.toSorted((a, b) => a.key - b.key).map(({ failures, runs }) => [runs, failures])
              )
              yield* eventually(
                "the counts",
                Effect.map(stored, (found) => `${found}` === `${counts}`)
              )
              const asked = hourly
              yield* use(Effect.andThen(library.runNow("hourly"), library.resume("job")))
              yield* eventually(
                "the commands",
                () => hourly > asked && runs.every((each, key) => each.length > counts[key][0])
              )
            }
          })

          const a = yield* start(first)
          yield* works(a)
          const b = yield* start(second)
          yield* Effect.all([works(a, b), a.stop, works(b)])
          const c = yield* start(first)
          yield* Effect.all([works(b, c), b.stop, works(c), c.stop])

          assert.strictEqual(hourly, 1 + 7, "the first run, and those that were asked for")
          for (const [key, each] of runs.entries()) {
            assert.deepStrictEqual(
              each.map(({ found }) => found),
              each.map((_, index) => index - Math.floor(index / 3)),
              `key ${key}`
            )
            each.slice(1).forEach(({ at }, index) => assert.isAtLeast(at - each[index].at, 450, `key ${key}`))
          }
          assert.deepStrictEqual(
            [a, b, c].flatMap(({ logs }) => logs),
            []
          )
        })
    )
  }
})
