import { assert, it } from "vitest"
import { printedBy } from "./support.ts"

it("finishes the file in hand at a stop, and leaves the rest", async () => {
  assert.deepStrictEqual((await printedBy("checker.ts")).split("\n"), [
    "uploaded file-1.txt",
    "uploaded file-2.txt",
    "closing the scope",
    "uploaded file-3.txt",
    "left 97 files for next time",
    "stopped"
  ])
})
