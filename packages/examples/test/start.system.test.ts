import { once } from "node:events"
import { createServer } from "node:http"
import { expect, it, onTestFinished } from "vitest"
import { launch } from "./support.ts"

it("with no arguments it serves the page of a service, and at Ctrl-C lets the run in flight finish", async () => {
  const run = launch("start.ts", [], { env: { PORT: undefined } })
  const [page] = await run.waitFor(/http:\/\/127\.0\.0\.1:\d+\/polling/)
  const { tasks } = await (await fetch(`${page}/api/tasks`)).json()
  expect(tasks.map(({ name }) => name)).toEqual(["exchange-rate", "heartbeat", "invoices", "outbox", "tenants"])
  expect(await (await fetch(page)).text()).toContain("Run now: outbox")

  // A batch takes more than a second, so one that has just begun will be in flight.
  const age = async () => Date.now() - (await (await fetch(`${page}/api/task?name=outbox`)).json()).runningSince
  await expect.poll(age, { timeout: 30_000 }).toBeLessThan(300)
  // Under npm, one Ctrl-C arrives twice.
  run.child.kill("SIGINT")
  await run.waitFor(/Stopping/)
  run.child.kill("SIGINT")
  expect(await run.exited).toEqual({ code: 0, signal: null })
  expect(run.output()).toMatch(/In flight: .*outbox[^]*in flight has been sent[^]*Stopped in \d+ ms/)
})

it("with an argument it follows a file", async () => {
  const run = launch("start.ts", ["--for", "0 seconds"])
  expect((await run.exited).code).toBe(0)
  expect(run.output()).toMatch(/Following .*settings\.json/)
})

it("a PORT that is taken ends it with the reason", async () => {
  const taken = createServer().listen(0, "127.0.0.1")
  onTestFinished(() => void taken.close())
  await once(taken, "listening")
  const run = launch("start.ts", [], { env: { PORT: String(taken.address().port) } })
  expect((await run.exited).code).toBe(1)
  expect(run.output()).toContain("address already in use")
})
