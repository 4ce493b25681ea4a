// The programs of docs/express.md, on the real servers.
import { expect, it } from "vitest"
import { freePort } from "effect-polling-harness/ports"
import type { Answers } from "effect-polling-harness/standIns/api"
import { attempt, postJson, programsOf, type Run } from "./recipe.ts"

const programs = programsOf("docs/express.md")
const postgres = { tags: ["postgres"] }
const ok = () => Array(20).fill(204)

const serve = async (run: Run, answers: Answers) => {
  const port = await freePort()
  const program = await run({ "POST /ping": ok(), ...answers }, { PORT: `${port}` })
  await program.waitFor(/listening/)
  return { ...program, page: `http://127.0.0.1:${port}/polling` }
}

for (const file of ["express.ts", "fastify.ts"]) {
  it(`${file} serves the page, takes commands, and runs the cluster's job on one of two replicas`, postgres, () =>
    attempt(
      programs,
      file,
      async (run) => {
        const first = await serve(run, { "POST /invoices": ok() })
        await first.asks("POST /invoices")
        const second = await serve(run, { "POST /invoices": ok() })
        await second.asks("POST /ping")
        expect(await (await fetch(second.page)).text()).toMatch(/invoices[^]*ping/)

        // Its first button is Run now.
        const html = await (await fetch(`${second.page}?name=ping`)).text()
        const body = new URLSearchParams({ order: /name="order" value="(.*?)"/.exec(html)![1]! })
        const headers = { "sec-fetch-site": "same-origin" }
        const pressed = await fetch(second.page, { method: "POST", body, headers, redirect: "manual" })
        expect(pressed.status, await pressed.text()).toBe(303)
        await second.asks("POST /ping", 2)

        const asked = await postJson(`${second.page}/api/run`, { name: "invoices" })
        expect(asked.status, await asked.text()).toBe(204)
        const invoices = () => [...first.requests, ...second.requests].filter((line) => line.includes("invoices"))
        await expect.poll(invoices, { timeout: 30_000 }).toHaveLength(2)
        await Promise.all([first.stops(0), second.stops(0)])
        expect(invoices()).toHaveLength(2)
      },
      "postgres"
    )
  )
}

it("a run that misses its deadline at SIGTERM is logged, and the process exits by itself with 1", postgres, () =>
  attempt(
    programs,
    "express.ts",
    async (run) => {
      const program = await serve(run, {})
      await program.asks("POST /invoices")
      await program.stops(1)
      expect(program.output()).toMatch(/"invoices" did not stop within 3s/)
      // Node ends the report of an unhandled rejection with its version.
      expect(program.output()).not.toContain("Node.js v")
    },
    "postgres"
  )
)

it("a command whose body the server has read and kept is refused with the cure", postgres, () => {
  const parsesFirst = programs.get("fastify.ts")!.replace("{ onRequest: handOver }, () => {}", "handOver")
  const trial = async (run: Run) => {
    const answer = await postJson(`${(await serve(run, {})).page}/api/run`, { name: "ping" })
    expect([answer.status, await answer.text()]).toEqual([400, expect.stringContaining("before any body parser")])
  }
  return attempt(new Map(programs).set("fastify.ts", parsesFirst), "fastify.ts", trial, "postgres")
})

it("three hot reloads leave one copy of each job", postgres, () => {
  const reload = `
    import { PollingPromise } from "effect-polling"
    let jobs
    for (let copy = 0; copy < 4; copy++) jobs = await import("./jobs.ts?" + copy)
    console.log((await PollingPromise.health()).tasks.map(({ name }) => name).sort().join())
    await jobs.stopJobs()`
  const trial = async (run: Run) => {
    const program = await run({ "POST /ping": ok(), "POST /invoices": ok() })
    expect([(await program.exited).code, program.output()]).toEqual([0, "invoices,ping\n"])
  }
  return attempt(new Map(programs).set("reload.ts", reload), "reload.ts", trial, "postgres")
})
