// Replicas of release 0.3.0, built from the repository's history, beside the present ones and after them.
// @module-tag postgres
import { assert, beforeAll, describe, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { PollingRegistry } from "effect-polling"
import { releasedBuild } from "effect-polling-harness/released"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { cpSync } from "node:fs"
import { dirname } from "node:path"
import { plan } from "./storm/plan.ts"
import { REPLICA, storm } from "./storm/storm.ts"
import { database, eventually, join, range, STEADY } from "./support.ts"

let folder: string
beforeAll(() => void (folder = releasedBuild("0.3.0")), 180_000)

describe.concurrent("release 0.3.0", { timeout: 300_000 }, () => {
  it.live("is replaced by a rolling deploy and comes back, on real processes, with no run or command lost", () =>
    Effect.gen(function* () {
      // There, the same program imports the release.
      const copy = `${folder}/packages/examples/src/storm`
      cpSync(dirname(REPLICA), copy, { recursive: true })
      const programs = [`${copy}/replica.ts`, REPLICA, `${copy}/replica.ts`].flatMap((each) => [each, each, each])
      const replaceOldest = (after: number) => ({ kind: "SIGTERM", after, lasts: 0, aim: 0 }) as const
      const rounds = (yield* plan(3, 1))
        .slice(0, 4)
        .map(({ orders }, at) => ({ orders, blows: at % 2 === 0 ? [0, 2000].map(replaceOldest) : [replaceOldest(0)] }))
      const { broken, events, history } = yield* storm(rounds, () => {}, { programs })
      assert.deepStrictEqual(broken, [])
      assert.includeMembers(
        Array.from(history.runs.values(), ({ replica }) => replica),
        ["r1", "r4", "r7", "r9"]
      )
      assert.isEmpty(events.filter(({ text }) => text?.startsWith("Error")))
    })
  )

  it.live("obeys the commands that a new process gave while no replica was up", () =>
    Effect.gen(function* () {
      const { url } = yield* database
      const load = (name: string) => Effect.promise(() => import(`${folder}/packages/polling/dist/${name}.js`))
      const [library, { scheduledAt }] = [yield* load("ClusterPolling"), yield* load("TaskChecker")]
      const runs = { asked: [], again: [], paused: [] }
      const task = (key) => Effect.map(scheduledAt, (at) => runs[key].push(at))
      const app = library.layerKeyed("job", Object.keys(runs), task, { schedule: "1 hour", initialDelay: "1 hour" })
      yield* (yield* join(url, Layer.fresh(app), { library })).stop

      const web = yield* join(url)
      const commands = Effect.all([
        ClusterPolling.runNow("job", "asked"),
        ClusterPolling.pause("job", "paused"),
        Effect.forEach(range(150), (at) => PollingRegistry.runFor("job", at, "again"))
      ])
      yield* Effect.andThen(web.use(web.sql.withTransaction(commands)), web.stop)

      const { use } = yield* join(url, app, { cluster: STEADY, library })
      yield* eventually("the runs", () => runs.asked.length === 1 && runs.again.length === 150)
      assert.deepStrictEqual(runs.again, range(150))
      assert.isTrue((yield* use(library.status("job", "paused"))).paused)
    })
  )
})
