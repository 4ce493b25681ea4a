import { assert, it } from "vitest"
import { printedBy } from "./support.ts"

it("polls while it works, and exits by itself", async () => {
  assert.match(await printedBy("fire-and-forget.ts"), /^(sample\n)+work done; nothing to stop(\nsample)*$/)
})
