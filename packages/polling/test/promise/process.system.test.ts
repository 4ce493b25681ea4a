// What only a real process can show of a poller: what keeps it alive, and a second copy of the library.
import { cpSync, mkdirSync, mkdtempSync, rmSync } from "node:fs"
import { pathToFileURL } from "node:url"
import { afterAll, assert, beforeAll, describe, it } from "vitest"
import { exec, inRepo } from "../support/exec.ts"

const modules = (folder: string, suffix = "") =>
  ["PollingPromise", "PollingTask", "Shutdown", "Cadence"]
    .map((name) => `import * as ${name}${suffix} from ${JSON.stringify(pathToFileURL(`${folder}/${name}.ts`).href)}\n`)
    .join("")

const outputOf = async (program: string) => {
  const source = modules(inRepo("packages/polling/src")) + program
  return (await exec(process.execPath, ["--input-type=module", "--eval", source], { timeout: 20_000 }))
    .trim()
    .split("\n")
}

describe("keepAlive: false", () => {
  it("lets the process exit, whatever the poller is waiting for", async () => {
    const output = await outputOf(`
      const never = () => new Promise(() => {})
      const start = (run, options) => PollingPromise.start(run, { schedule: "1 hour", keepAlive: false, ...options })
      start(() => {})
      start(() => {}, { schedule: 0 })
      start(() => {}, { schedule: Cadence.drain(5, () => true) })
      start(() => {}, { schedule: Cadence.cron("0 0 1 1 *") })
      start(() => {}, { wakeOn: async function* () { await never() } })
      start(never, { timeout: "1 hour" })
      await start(() => {}).reschedule(Cadence.fixedRate("1 hour"))
      console.log("started")`)
    assert.deepStrictEqual(output, ["started"])
  })

  it("polls while something else holds the process, and a stop that is awaited still hears of its deadline", async () => {
    const output = await outputOf(`
      const { promise, resolve } = Promise.withResolvers()
      const hold = setInterval(() => {}, 1000)
      let runs = 0
      const poller = PollingPromise.start(() => ++runs === 3 && new Promise(() => resolve()), {
        schedule: 5, keepAlive: false, shutdown: Shutdown.waitWithin(50)
      })
      await promise
      clearInterval(hold)
      console.log(await poller.cancel().catch((error) => error.name))`)
    assert.deepStrictEqual(output, ["CancelTimeout"])
  })
})

it("a fireAndForget drain of asynchronous runs lets the process exit too", async () => {
  const output = await outputOf(`import * as Effect from "effect/Effect"
    const schedule = Cadence.drain(5, () => true)
    await Effect.runPromise(PollingTask.fireAndForget(Effect.promise(async () => {}), { schedule }))
    console.log("started")`)
  assert.deepStrictEqual(output, ["started"])
})

it("a poller holds the process until its signal aborts", async () => {
  const output = await outputOf(`
    const signal = AbortSignal.timeout(100)
    await PollingPromise.start(() => {}, { schedule: Infinity, signal }).await()
    console.log(signal.aborted)`)
  assert.deepStrictEqual(output, ["true"])
})

describe("two copies of the library", () => {
  let folder: string
  beforeAll(() => {
    mkdirSync(inRepo(".tmp"), { recursive: true })
    folder = mkdtempSync(inRepo(".tmp/copy-"))
    cpSync(inRepo("packages/polling/src"), folder, { recursive: true })
  })
  afterAll(() => rmSync(folder, { recursive: true }))

  it("know each other's runs, share a report, and let the process go", async () => {
    const output = await outputOf(`${modules(folder, "2")}
      const outer = PollingPromise.start(async () => {
        await undefined
        const check = async () => {
          await undefined
          console.log((await PollingPromise2.health()).tasks[0].name)
          await outer.cancel()
        }
        await PollingPromise2.waitFor(check, { until: () => true, schedule: 5 })
        console.log("went on")
      }, { name: "outer", schedule: 5, shutdown: Shutdown.wait })
      await outer.await()`)
    assert.deepStrictEqual(output, ["outer", "went on"])
  })
})
