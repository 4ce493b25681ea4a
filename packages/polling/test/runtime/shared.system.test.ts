// In real processes: who keeps the process alive, also where two copies of the library meet.
import { cpSync, mkdirSync, mkdtempSync, rmSync } from "node:fs"
import { pathToFileURL } from "node:url"
import { afterAll, assert, beforeAll, describe, it } from "vitest"
import { exec, inRepo } from "../support/exec.ts"

let copy: string

beforeAll(() => {
  mkdirSync(inRepo(".tmp"), { recursive: true })
  copy = mkdtempSync(inRepo(".tmp/copy-"))
  cpSync(inRepo("packages/polling/dist"), copy, { recursive: true })
})
afterAll(() => rmSync(copy, { recursive: true, force: true }))

const outputOf = async (body: string) => {
  const program = `import { Effect, Exit, Scope } from "effect"
    import * as one from "effect-polling"
    import * as other from ${JSON.stringify(pathToFileURL(`${copy}/index.js`).href)}
    const { PollingGroup, PollingTask, Shutdown } = one
    const say = (text) => Effect.sync(() => console.log(text))
    Effect.runFork(Effect.scoped(Effect.gen(function* () { ${body} })))`
  const output = await exec(process.execPath, ["--input-type=module", "--eval", program], { timeout: 30_000 })
  return output.trim().split("\n")
}

it("a task that a fireAndForget run adds to a scoped group holds the process through the close", async () => {
  const output = await outputOf(`
    yield* Effect.addFinalizer(() => say("finalizer"))
    const group = yield* PollingGroup.make({ shutdown: Shutdown.wait })
    const add = PollingGroup.add(group, "key", Effect.delay(say("run ended"), 300), { schedule: "1 hour" })
    yield* PollingTask.fireAndForget(add, { schedule: "1 hour" })`)
  assert.deepStrictEqual(output, ["run ended", "finalizer"])
})

it("a waitFor in a fireAndForget run, and the watch on a cron's wall clock, let the process exit", async () => {
  const output = await outputOf(`
    yield* PollingTask.fireAndForget(PollingTask.waitFor(say("check"), { until: () => false, schedule: "1 hour" }), { schedule: 1 })
    yield* PollingTask.fireAndForget(Effect.void, { schedule: one.Cadence.cron("0 0 29 2 *") })`)
  assert.deepStrictEqual(output, ["check"])
})

describe("two copies of the library", () => {
  it("one cancels the other's task, and the process exits", async () => {
    const output = await outputOf(`
      yield* other.PollingTask.cancel(yield* PollingTask.make(say("run"), { schedule: "1 hour" }))`)
    assert.deepStrictEqual(output, ["run"])
  })

  it("a run that cancels its task through the other does not wait for itself", async () => {
    const output = await outputOf(`
      const run = Effect.suspend(() => Effect.andThen(other.PollingTask.cancel(task), say("cancelled")))
      const task = yield* PollingTask.make(run, { schedule: 1, initialDelay: 10, shutdown: Shutdown.wait })
      yield* other.PollingTask.await(task)`)
    assert.deepStrictEqual(output, ["cancelled"])
  })

  it("they share the registry, cadences, and the stop of one scope", async () => {
    const output = await outputOf(`
      const shutdown = Shutdown.wait
      const told = Effect.andThen(other.TaskChecker.awaitStop, say("told"))
      const first = yield* PollingTask.make(told, { name: "a", schedule: 1, shutdown })
      yield* other.PollingTask.make(Effect.andThen(PollingTask.await(first), say("second")), { schedule: 1, shutdown })
      const cron = yield* PollingTask.make(say("early"), { name: "b", schedule: other.Cadence.cron("0 0 29 2 *") })
      yield* say((yield* other.PollingRegistry.report).tasks.map((entry) => entry.name).join())
      yield* say((yield* other.PollingTask.status(cron)).nextRunAt._tag)`)
    assert.deepStrictEqual(output, ["a,b", "Some", "told", "second"])
  })
})
