import { assert, it } from "@effect/vitest"
import { inRepo, typeCheck } from "../support/exec.ts"

it("types are inferred, and misuse is a compile error, as the files in types/ say", async () => {
  assert.strictEqual(await typeCheck(inRepo("packages/polling/test/types")), "")
})
