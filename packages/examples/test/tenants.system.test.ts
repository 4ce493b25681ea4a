import { assert, it } from "vitest"
import { printedBy } from "./support.ts"

it("keeps one poller for each tenant as the list changes", async () => {
  assert.deepStrictEqual((await printedBy("tenants.ts")).split("\n"), [
    "sync acme",
    "sync globex",
    "polling: acme, globex",
    "sync initech",
    "polling: acme, globex, initech",
    "polling: initech",
    "stopped"
  ])
})
