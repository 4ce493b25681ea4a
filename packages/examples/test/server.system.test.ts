import * as fs from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { launch, makeFolder } from "./support.ts"

const start = (content: string, file = "settings.json") => {
  const path = join(makeFolder(), file)
  fs.writeFileSync(path, content)
  const env = { SETTINGS: path, HOST: "127.0.0.1", PORT: "0", POLL_EVERY: "50 millis", MAX_AGE: "1 second" }
  return { path, server: launch("server.ts", [], { env }) }
}

it("follows its file, is unhealthy once the value is stale, recovers, and exits cleanly on SIGTERM", async () => {
  const { path, server } = start('{"greeting": "hello"}')
  const [origin] = await server.waitFor(/http:\/\/127\.0\.0\.1:\d+(?=\s)/)
  const get = async (route: string) => {
    const response = await fetch(origin + route)
    return `${response.status} ${await response.text()}`
  }
  const eventually = (route: string) => expect.poll(() => get(route), { timeout: 20_000 })

  await eventually("/").toBe("200 hello\n")
  fs.writeFileSync(path, '{"greeting": "bonjour"}')
  await eventually("/").toBe("200 bonjour\n")

  fs.writeFileSync(path, '{"greeting": 5}')
  await server.waitFor(/settings\.json: it does not fit the schema\. greeting/)
  await eventually("/health").toMatch(/^503 /)
  expect(await get("/metrics")).toMatch(/^polling_runs_total\{(?=.*"settings")(?=.*"failure").*\} [1-9]/m)

  fs.writeFileSync(path, '{"greeting": "again"}')
  await eventually("/health").toMatch(/^200 /)
  await eventually("/").toBe("200 again\n")

  server.child.kill("SIGTERM")
  expect(await server.exited).toEqual({ code: 0, signal: null })
  expect(server.output()).toMatch(/Stopped\n$/)
})

it("does not open its port with a broken file", async () => {
  const { server } = start("{")
  expect((await server.exited).code).toBe(1)
  expect(server.output()).toContain("it is not valid JSON")
  expect(server.output()).not.toContain("Listening")
})

it("its /health serves the report, turns to 503 and back, and tells nothing of the file", async () => {
  const { path, server } = start('{"greeting": "secret"}', "secret.json")
  const [origin] = await server.waitFor(/http:\/\/127\.0\.0\.1:\d+(?=\s)/)

  const bodies: Array<string> = []
  const health = async () => {
    const response = await fetch(`${origin}/health`)
    bodies.push(await response.text())
    return { status: response.status, type: response.headers.get("content-type"), ...JSON.parse(bodies.at(-1)!) }
  }
  const turnsTo = (status: number, entry: { healthy: boolean; problem?: unknown }) =>
    expect.poll(health, { timeout: 20_000 }).toMatchObject({
      status,
      type: "application/json",
      healthy: entry.healthy,
      tasks: [{ name: "settings", ...entry }]
    })

  await turnsTo(200, { healthy: true })
  fs.writeFileSync(path, '{"greeting": ["secret"]}')
  await turnsTo(503, { healthy: false, problem: expect.stringContaining("maxAge") })
  expect((await fetch(origin)).status).toBe(503)
  fs.writeFileSync(path, '{"greeting": "secret"}')
  await turnsTo(200, { healthy: true })

  expect(bodies.at(-1)).not.toContain("problem")
  expect(bodies.join()).not.toContain("secret")
})
