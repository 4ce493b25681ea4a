// What every release must make of the table of requests, and of the columns that came with it.
// @module-tag postgres
import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { PollingRegistry, TaskChecker } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { readFileSync } from "node:fs"
import { database, eventually, join, STEADY } from "./support.ts"

it.live("the sample of requests, held reruns, gone keys and stalls opens, whole", () =>
  Effect.gen(function* () {
    const { sql, url } = yield* database
    for (const sample of ["tables-v1.postgres", "history-v1", "requests-v1.postgres"]) {
      const text = readFileSync(new URL(`../../samples/cluster-${sample}.sql`, import.meta.url), "utf8")
      for (const statement of text.split(";\n")) if (statement.trim() !== "") yield* sql.unsafe(statement)
    }
    const cluster = { ...STEADY, service: "sample" }
    const { use } = yield* join(url, undefined, { cluster })
    const inspect = (name: string, key: string) => use(PollingRegistry.inspect(name, key))
    assert.deepInclude(yield* inspect("job", "held"), { paused: true, reruns: { count: 2, next: [1, 2] } })
    assert.deepInclude(yield* inspect("job", "paused"), { paused: true })
    assert.deepInclude(yield* inspect("job", "asked"), { missed: { count: 3, lastAt: 1_797_160_400_000 } })
    assert.deepInclude(yield* inspect("other", "left"), { gone: true })
    assert.match((yield* inspect("other", "stalled")).problem, /could have begun/)
    // The replica has confirmed the latest pause of one name, and only an earlier pause of the other.
    yield* use(PollingRegistry.awaitIdle("heard"))
    assert.strictEqual((yield* Effect.timeoutOption(use(PollingRegistry.awaitIdle("unheard")), 1000))._tag, "None")

    const runs = []
    const task = (key: string) => Effect.map(TaskChecker.scheduledAt, (at) => runs.push(at < 10 ? `${key} ${at}` : key))
    const app = ClusterPolling.layerKeyed("job", ["asked", "gone", "held", "paused"], task, { schedule: "36500 days" })
    yield* join(url, app, { cluster })
    yield* Effect.andThen(
      eventually("the runs", () => runs.length >= 2),
      Effect.sleep(1000)
    )
    // The last `runNow` of the name came while "gone" had gone, and the first rerun before the pause.
    assert.sameMembers(runs, ["asked", "held 2"])
    assert.deepInclude(yield* inspect("job", "paused"), { paused: true })
  })
)
