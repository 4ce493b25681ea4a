import { assert, it } from "vitest"
import { printedBy } from "./support.ts"

it("beats while the service works, and stops with it", async () => {
  assert.deepStrictEqual((await printedBy("heartbeat.ts")).split("\n"), ["beat 1", "beat 2", "beat 3", "stopped"])
})
