import { launchWithApi } from "effect-polling-harness/standIns/api"
import { expect, it } from "vitest"
import { makeFolder } from "./support.ts"

const bot = new URL("../src/bot.ts", import.meta.url)

it("abandons its long poll at a stop, and goes on from its offset after a restart", async () => {
  const cwd = makeFolder()
  const first = await launchWithApi(
    bot,
    { "GET /updates?offset=0&timeout=50": [[], [{ id: 41, text: "hello" }]] },
    { cwd }
  )
  await first.asks("GET /updates?offset=42&timeout=50")
  await first.stops()
  await (await launchWithApi(bot, {}, { cwd })).asks("GET /updates?offset=42&timeout=50")
})

it("waits as long as a 429 asks, and gives up at a 401", async () => {
  const slowDown = Response.json({ retry_after: 3 }, { status: 429 })
  const answer = Promise.withResolvers<Response>()
  const request = "GET /updates?offset=0&timeout=50"
  const program = await launchWithApi(bot, { [request]: [answer.promise, 401] }, { cwd: makeFolder() })
  await program.asks(request)
  const refusedAt = performance.now()
  answer.resolve(slowDown)
  await program.waitFor(/Polling ended/)
  expect(performance.now() - refusedAt).toBeGreaterThan(2900)
  expect(program.requests).toHaveLength(2)
})
