// What only a real process can show: what keeps it alive, signals, and the real event loop.
import { assert, describe, it, onTestFinished } from "vitest"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { exec } from "../support/exec.ts"

const source = (module: string) => JSON.stringify(new URL(`../../src/${module}.ts`, import.meta.url).href)

const args = (program: string) => [
  "--input-type=module",
  "--eval",
  `import * as Effect from "effect/Effect"
   import * as PollingTask from ${source("PollingTask")}
   import * as Shutdown from ${source("Shutdown")}
   const say = (text) => Effect.sync(() => console.log(text))
   ${program}`
]

const outputOf = async (program: string) => (await exec(process.execPath, args(program))).trim().split("\n")

describe("rule 10: a scoped task keeps the process alive", () => {
  const tasks = {
    asleep: `PollingTask.make(Effect.void, { schedule: "1 hour" })`,
    "asleep for ever": `PollingTask.make(Effect.void, { schedule: Infinity })`,
    "paused past its time": `Effect.flatMap(PollingTask.make(Effect.void, { schedule: 1 }), PollingTask.pause)`,
    "in a run that waits on nothing": `PollingTask.make(Effect.never, { schedule: 1 })`
  }
  for (const [state, make] of Object.entries(tasks)) {
    it(`${state}, and lets go when its scope closes`, async () => {
      // An unreferenced timer fires only if something else keeps the process alive.
      const program = `const fiber = Effect.runFork(Effect.scoped(Effect.andThen(${make}, Effect.never)))
        setTimeout(() => { console.log("alive"); fiber.interruptUnsafe() }, 300).unref()`
      assert.deepStrictEqual(await outputOf(program), ["alive"])
    })
  }

  it("until its schedule ends", async () => {
    const program = `import * as Schedule from "effect/Schedule"
      const task = PollingTask.make(say("run"), { schedule: Schedule.upTo(Schedule.spaced(20), { times: 1 }) })
      Effect.runFork(Effect.scoped(Effect.andThen(task, Effect.never)))`
    assert.deepStrictEqual(await outputOf(program), ["run", "run"])
  })
})

describe("rule 10: a program with nothing but a fireAndForget task exits by itself", () => {
  const cases = {
    "between runs": `say("run"), { schedule: "1 hour" }`,
    "at a zero interval": `say("run"), { schedule: 0 }`,
    "in a run that sleeps under a timeout": `Effect.andThen(say("run"), Effect.sleep("1 hour")), { schedule: 1, timeout: "2 hours" }`
  }
  for (const [when, task] of Object.entries(cases)) {
    it(when, async () => {
      assert.strictEqual((await outputOf(`Effect.runFork(PollingTask.fireAndForget(${task}))`))[0], "run")
    })
  }

  it("but it polls while something else keeps the process alive", async () => {
    const program = `let runs = 0
      const other = setInterval(() => {}, 1000)
      Effect.runSync(PollingTask.fireAndForget(Effect.sync(() => ++runs === 3 && clearInterval(other)), { schedule: 10 }))
      process.on("exit", () => console.log(runs >= 3))`
    assert.deepStrictEqual(await outputOf(program), ["true"])
  })
})

describe("the real event loop", () => {
  for (const run of ["runFork", "runSync"]) {
    it(`a zero interval, started by ${run}, serves a timer and a socket, and still stops`, async () => {
      const program = `import * as Scope from "effect/Scope"
        import { once } from "node:events"
        import { connect, createServer } from "node:net"
        let runs = 0, task
        const make = PollingTask.make(Effect.sync(() => runs++), { schedule: 0, shutdown: Shutdown.wait })
        Effect.${run}(Effect.map(Scope.provide(make, Scope.makeUnsafe()), (made) => (task = made)))
        await new Promise((resolve) => setTimeout(resolve, 20))
        console.log("timer")
        const server = createServer((socket) => socket.end("socket")).listen(0, "127.0.0.1")
        await once(server, "listening")
        console.log(String(await once(connect(server.address().port, "127.0.0.1"), "data")))
        server.close()
        while (runs < 100) await new Promise(setImmediate)
        await Effect.runPromise(PollingTask.cancel(task))
        console.log("stopped")`
      assert.deepStrictEqual(await outputOf(program), ["timer", "socket", "stopped"])
    })
  }

  it("30 days, which overflow a timer, give one run and then silence", async () => {
    const program = `const options = { schedule: "30 days" }
      const both = [PollingTask.make(say("scoped"), options), PollingTask.fireAndForget(say("forgotten"), options)]
      Effect.runFork(Effect.scoped(Effect.all([...both, Effect.sleep(200)])))`
    assert.deepStrictEqual(await outputOf(program), ["scoped", "forgotten"])
  })
})

/** Sends `signal` when the program first prints. */
const signalled = async (program: string, signal: NodeJS.Signals) => {
  const child = spawn(process.execPath, args(program), { stdio: ["ignore", "pipe", "inherit"] })
  onTestFinished(() => void child.kill("SIGKILL"))
  let output = ""
  child.stdout.on("data", (chunk) => (output += chunk)).once("data", () => child.kill(signal))
  const [code] = await once(child, "close")
  return { code, output }
}

describe("signals", () => {
  it("a deadline that is missed after SIGTERM is logged, and the exit code says so", async () => {
    const program = `import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
      import * as Layer from "effect/Layer"
      const options = { schedule: 1, initialDelay: 1, shutdown: Shutdown.waitWithin(20) }
      NodeRuntime.runMain(Layer.launch(PollingTask.layer(Effect.andThen(say("ready"), Effect.never), options)))`
    const { code, output } = await signalled(program, "SIGTERM")
    assert.deepStrictEqual([code, output.match(/did not stop within 20ms/g)?.length], [1, 1])
  })

  const cases = {
    "ends an hour's sleep": { task: `say("ready")`, printed: ["ready", "closed"] },
    "lets the run in flight finish": {
      task: `Effect.all([say("ready"), TaskChecker.awaitStop, Effect.sleep(50), say("finished")])`,
      printed: ["ready", "finished", "closed"]
    }
  }
  for (const signal of ["SIGINT", "SIGTERM"] as const) {
    for (const [promise, { printed, task }] of Object.entries(cases)) {
      it(`${signal} ${promise}`, async () => {
        const program = `import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
          import * as TaskChecker from ${source("TaskChecker")}
          const task = PollingTask.make(${task}, { schedule: "1 hour", initialDelay: 1, shutdown: Shutdown.wait })
          NodeRuntime.runMain(Effect.ensuring(Effect.scoped(Effect.andThen(task, Effect.never)), say("closed")))`
        const { output } = await signalled(program, signal)
        assert.deepStrictEqual(output.trim().split("\n"), printed)
      })
    }
  }
})
