// Polls through the root import and through a module's own.
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import * as root from "effect-polling"
import * as PollingTask from "effect-polling/PollingTask"
import assert from "node:assert/strict"

for (const { join, make } of [root.PollingTask, PollingTask]) {
  let runs = 0
  const task = make(
    Effect.sync(() => ++runs),
    { schedule: Schedule.upTo(Schedule.spaced(5), { times: 2 }) }
  )
  assert.equal(await Effect.runPromise(Effect.scoped(Effect.flatMap(task, join))), 3)
}
for (const module of ["FileSource", "HttpSource", "ClusterPolling"]) await import(`effect-polling/${module}`)
await assert.rejects(import("effect-polling/internal/loop"), { code: "ERR_PACKAGE_PATH_NOT_EXPORTED" })
console.log("ok")
