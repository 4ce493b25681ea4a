// Runs in the browser, and posts what it saw to the test's server.
import * as Effect from "effect/Effect"
import * as root from "../../src/index.ts"

const { Cadence, PollingPromise, PollingTask, Shutdown } = root

const sleep = (millis: number) => new Promise((resolve) => setTimeout(resolve, millis))

const checks = {
  // Naming the namespace keeps every module of the root in the bundle.
  modules: async () => Object.keys(root),

  fiber: async () => {
    let runs = 0
    const program = Effect.gen(function* () {
      const count = Effect.sync(() => ++runs)
      const task = yield* PollingTask.make(count, { schedule: Cadence.fixedRate(5), name: "count" })
      while (runs < 3) yield* Effect.sleep(5)
      return task
    })
    const task = await Effect.runPromise(Effect.scoped(program))
    const atClose = runs
    await sleep(50)
    return { state: Effect.runSync(PollingTask.status(task)).state, runsAfterStop: runs - atClose }
  },

  // The server answers three requests and holds the fourth, so the stop has a request to abort.
  promise: async () => {
    const answers: Array<string> = []
    const poller = PollingPromise.start(
      async ({ signal }) => answers.push(await (await fetch("/poll", { signal })).text()),
      { schedule: 5, shutdown: Shutdown.wait }
    )
    {
      await using _ = poller
      await fetch("/held")
    }
    const { failures, runs, state } = await poller.status()
    return { answers, failures, runs, state }
  },

  deadline: async () => {
    const poller = PollingPromise.start(() => new Promise(() => {}), { schedule: 5, shutdown: Shutdown.waitWithin(10) })
    return poller.cancel().catch((error) => error._tag)
  },

  zeroInterval: async () => {
    const poller = PollingPromise.start(async () => {}, { schedule: 0 })
    while ((await poller.status()).runs < 20) await sleep(1)
    await poller.cancel()
    return (await poller.status()).state
  },

  cancelFromInside: () =>
    new Promise((resolve) => {
      const poller: root.PollingPromise.PollingPromise = PollingPromise.start(
        async () => resolve(await poller.cancel().then(() => "resolved")),
        { schedule: 5, initialDelay: 1, shutdown: Shutdown.wait }
      )
    })
}

export const seen: Record<string, unknown> = {}
for (const [name, check] of Object.entries(checks)) seen[name] = await check().catch((error) => String(error))
await fetch("/report", { method: "POST", body: JSON.stringify(seen) })
