import { assert, it } from "vitest"
import { printedBy } from "./support.ts"

it("follows the interval that its runs set, down to the minimum", async () => {
  assert.deepStrictEqual((await printedBy("interval-source.ts")).split("\n"), [
    "poll",
    "next in 200ms",
    "poll",
    "next in 100ms",
    "poll",
    "next in 75ms",
    "poll"
  ])
})
