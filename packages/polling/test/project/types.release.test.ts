import { assert, it } from "@effect/vitest"
import { spawnSync } from "node:child_process"
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { onTestFinished } from "vitest"
import { inRepo, typeCheck } from "../support/exec.ts"

it("types are inferred, and misuse is a compile error, as the files in types/ say", async () => {
  assert.strictEqual(await typeCheck(inRepo("packages/polling/test/types")), "")
})

it("the compiler's error for a callback that it cannot infer in a row's entry names PollingGroup.entry", async () => {
  mkdirSync(inRepo(".tmp"), { recursive: true })
  const folder = mkdtempSync(inRepo(".tmp/types-"))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const program = `
    import { Effect } from "effect"
    import { Cadence, PollingGroup } from "effect-polling"
    import { layerKeyedBy } from "effect-polling/ClusterPolling"
    const sync = (id: number) => Effect.succeed({ more: id > 1 })
    layerKeyedBy("a", [1], (id) => id, (id) => ({ task: sync(id), schedule: Cadence.drain(5, (page) => page.more) }))
    layerKeyedBy("b", [1], (id) => id, (id) => PollingGroup.entry(sync(id), { schedule: Cadence.drain(5, (page) => page.more) }))`
  writeFileSync(join(folder, "rows.ts"), program)
  writeFileSync(join(folder, "tsconfig.json"), '{ "extends": "../../tsconfig.base.json" }')
  const { stdout } = spawnSync(inRepo("node_modules/.bin/tsc"), ["-p", folder, "--noEmit"], { encoding: "utf8" })
  assert.match(stdout, /^[^\n]*rows.ts\(6,[^\n]*use PollingGroup\.entry[^\n]*\n$/)
})
