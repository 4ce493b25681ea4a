// `POST /api/run` may be sent twice, by a double click or by a client that retries.
import { assert, it } from "@effect/vitest"
import { Effect, Latch } from "effect"
import { TestClock } from "effect/testing"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import {
  PolledValue,
  PollingGroup,
  PollingPromise,
  PollingRegistry,
  PollingTask,
  TaskChecker
} from "../../src/index.ts"
import { makeDatabase } from "../cluster/sqlite.ts"
import { bundledWorker, until } from "../support/workers.ts"
import { restingAfter, spawner, test } from "../thread/support.ts"
import { scene, serve } from "./support.ts"

const options = { name: "job", schedule: "1 day", initialDelay: "1 day" } as const

const hosts = {
  "a task": (run) => PollingTask.make(run, options),
  "a value": (run) => PolledValue.make(run, { ...options, initial: null }),
  "a group": (run) =>
    Effect.flatMap(PollingGroup.make({ name: "job" }), (group) =>
      PollingGroup.add(group, "key", run, { ...options, name: undefined })
    ),
  layerSql: (run) =>
    Effect.flatMap(makeDatabase(), ({ join }) =>
      join(ClusterPolling.layer("job", run, { ...options, name: undefined }))
    )
}

/** The first rerun runs and the second waits when each is asked for again. */
const askTwice = Effect.fnUntraced(function* (name: string, between: Effect.Effect<unknown>) {
  const admin = yield* serve()
  for (const scheduledAt of [1, 2, 1, 2]) {
    assert.strictEqual((yield* admin.command("run", { name, scheduledAt })).status, 204)
    yield* between
  }
  assert.deepStrictEqual((yield* PollingRegistry.inspect(name)).reruns, { count: 2, next: [1, 2] })
  return admin
})

for (const [host, start] of Object.entries(hosts)) {
  it.effect(`on ${host} it adds nothing for a time whose rerun waits or runs, and runFor does`, () =>
    scene(function* () {
      const [times, gate] = [[], yield* Latch.make()]
      yield* start(Effect.flatMap(TaskChecker.scheduledAt, (time) => (times.push(time), gate.await)))
      const pass = TestClock.adjust("3 seconds")
      const admin = yield* Effect.ensuring(
        Effect.tap(askTwice("job", pass), PollingRegistry.runFor("job", 2)),
        gate.open
      )
      yield* Effect.all([pass, pass, admin.command("run", { name: "job", scheduledAt: 1 }), pass])
      assert.deepStrictEqual(times, [1, 2, 2, 1])
    })
  )
}

it.live("on a promise it adds nothing either", () =>
  Effect.gen(function* () {
    const { promise, resolve } = Promise.withResolvers()
    const poller = PollingPromise.start(() => promise, { ...options, name: "asked twice" })
    yield* Effect.addFinalizer(() => Effect.promise(() => (resolve(undefined), poller.cancel())))
    yield* askTwice("asked twice", Effect.void)
  })
)

const spawn = spawner(bundledWorker("operated"))

test("on a thread it adds nothing either", function* () {
  const { cells } = yield* spawn({ steps: ["count", "block"] })
  yield* restingAfter(1)
  const begun = until(() => cells.get("begun") === 2)
  yield* Effect.ensuring(
    askTwice("feed", begun),
    Effect.sync(() => cells.add("gate"))
  )
  assert.strictEqual((yield* restingAfter(3)).runs, 3)
})
