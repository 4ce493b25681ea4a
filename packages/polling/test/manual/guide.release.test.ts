// Runs the programs of the README and of docs/guide.md as they are printed.
import { expect, it } from "vitest"
import { freePort } from "effect-polling-harness/ports"
import { attempt, postJson, programsOf, type Trial } from "./recipe.ts"

const programs = new Map([...programsOf("README.md"), ...programsOf("docs/guide.md")])

const trials: Record<string, Trial> = {
  "main.ts": async (run) => {
    const program = await run()
    await program.waitFor(/syncing/)
    await program.stops()
    expect(program.output()).toMatch(/done/)
  },
  "first.ts": async (run) => {
    const program = await run()
    expect(await program.exited).toEqual({ code: 0, signal: null })
    expect(program.output()).toMatch(/beat[^]*beat/)
  },
  "stop.ts": async (run) => {
    const program = await run()
    await program.waitFor(/sending acme/)
    await program.stops()
    expect(program.output()).not.toMatch(/initech|WARN|ERROR/)
  },
  "page.ts": async (run) => {
    const port = await freePort()
    const page = `http://127.0.0.1:${port}/polling`
    const program = await run({}, { PORT: `${port}` })
    await program.waitFor(/Listening/)
    expect(await (await fetch(page)).text()).toMatch(/reports/)
    await postJson(`${page}/api/run`, { name: "reports", scheduledAt: Date.parse("2020-01-01T02:00Z") })
    await program.waitFor(/sending initech the report for 2020-01-01T02:00/)
    await program.stops()
  }
}

for (const [file, trial] of Object.entries(trials)) it(file, () => attempt(programs, file, trial))

it("replicas.ts", { tags: ["postgres"] }, () =>
  attempt(
    programs,
    "replicas.ts",
    async (run) => {
      const program = await run()
      await program.waitFor(/syncing acme/)
      await program.waitFor(/syncing globex/)
      await program.stops()
    },
    "postgres"
  )
)

it("every program has a trial", () => {
  expect(new Set(programs.keys())).toEqual(new Set([...Object.keys(trials), "replicas.ts", "reports.ts"]))
})
