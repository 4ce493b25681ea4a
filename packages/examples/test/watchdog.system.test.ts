import { assert, it } from "vitest"
import { printedBy } from "./support.ts"

it("closes at once, and the watchdog then reports the run and interrupts it", async () => {
  assert.match(
    await printedBy("watchdog.ts"),
    /^run begins\nscope closed\n.*ERROR[^]*"export" did not stop within 300ms[^]*\nrun interrupted$/
  )
})
