import { launchWithApi } from "effect-polling-harness/standIns/api"
import { it } from "vitest"
import { makeFolder } from "./support.ts"

it("catches up a range at a time, as far as the last settled block", async () => {
  const indexer = new URL("../src/indexer.ts", import.meta.url)
  const program = await launchWithApi(indexer, { "GET /head": ["2512", "2512", "2512"] }, { cwd: makeFolder() })
  await program.waitFor(/blocks 1 to 1000\b[^]*1001 to 2000\b[^]*2001 to 2500\b/)
  await program.stops()
})
