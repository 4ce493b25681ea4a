import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import { launch } from "./support.ts"

it("the server's /health serves the report, turns to 503 and back, and tells nothing of the file", async () => {
  const folder = fs.mkdtempSync(join(tmpdir(), "health-"))
  onTestFinished(() => fs.rmSync(folder, { recursive: true }))
  const path = join(folder, "secret.json")
  fs.writeFileSync(path, '{"greeting": "secret"}')
  const env = { SETTINGS: path, HOST: "127.0.0.1", PORT: "0", POLL_EVERY: "50 millis", MAX_AGE: "1 second" }
  const [origin] = await launch("server.ts", [], { env }).waitFor(/http:\/\/127\.0\.0\.1:\d+(?=\s)/)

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
