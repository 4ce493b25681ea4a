// A dependency may bring an earlier release into the same process.
import { pathToFileURL } from "node:url"
import { releasedBuild } from "effect-polling-harness/released"
import { assert, it } from "vitest"
import { exec } from "../support/exec.ts"

it("0.3.0 and this release share a scope, the registry and their cadences", { timeout: 180_000 }, async () => {
  const earlier = pathToFileURL(`${releasedBuild("0.3.0")}/packages/polling/dist/index.js`).href
  const program = `import { Effect } from "effect"
    import * as present from "effect-polling"
    import * as earlier from ${JSON.stringify(earlier)}
    const start = (name, { PollingTask, Shutdown }, { Cadence }) => {
      let runs = 0
      const task = Effect.suspend(() => (++runs < 3 ? Effect.fail("down") : Effect.sleep(50)))
      const schedule = Cadence.backoff("1 hour", { initial: 1, max: 1 })
      const ended = Effect.sync(() => console.log(name, runs))
      const options = { name, schedule, shutdown: Shutdown.wait, onFailure: () => Effect.void }
      return Effect.tap(PollingTask.make(Effect.andThen(task, ended), options), (made) =>
        Effect.repeat(Effect.delay(PollingTask.status(made), 5), { until: ({ runs }) => runs === 3 }))
    }
    for (const [first, second] of [[earlier, present], [present, earlier]]) {
      await Effect.runPromise(Effect.scoped(Effect.gen(function* () {
        yield* start("a", first, second)
        yield* start("b", second, first)
        yield* present.PollingRegistry.awaitIdle()
        console.log((yield* present.PollingRegistry.report).tasks.map(({ name, healthy }) => name + healthy).join())
      })))
    }`
  const output = await exec(process.execPath, ["--input-type=module", "--eval", program], { timeout: 60_000 })
  const round = ["a 3", "b 3", "atrue,btrue"]
  assert.deepStrictEqual(output.trim().split("\n"), [...round, ...round])
})
