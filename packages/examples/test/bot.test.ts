import { launchWithApi } from "effect-polling-harness/standIns/api"
import { it } from "vitest"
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
