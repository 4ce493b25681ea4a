import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import { bundledWorker, until } from "../support/workers.ts"

const WORKER = bundledWorker("waiting")

it.live("a check of waitFor in a thread's run sees the stop", () =>
  Effect.gen(function* () {
    const thread = yield* PollingThread.make(WORKER, { shutdown: Shutdown.waitWithin("10 seconds") })
    yield* until(Effect.map(PollingThread.status(thread), ({ state }) => state === "running"))
    yield* PollingThread.cancel(thread)
    assert.include(yield* PollingThread.status(thread), { runs: 1, failures: 0 })
  })
)
