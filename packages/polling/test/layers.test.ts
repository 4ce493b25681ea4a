import { readdirSync, readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { assert, describe, it } from "vitest"
import { inRepo } from "./support/exec.ts"

const src = inRepo("packages/polling/src")

/** From the ground up. The errors and the policies are public, and are also the words that every layer speaks. */
const LAYERS = [
  ["internal/options", "internal/runtime", "PollingError.ts", "Shutdown.ts"],
  ["internal/time", "internal/telemetry"],
  ["internal/task"],
  ["internal/group", "internal/value", "internal/promise", "internal/thread"],
  ["internal/sources", "internal/cursor", "internal/cluster"]
]

const layerOf = (file: string) => {
  const layer = LAYERS.findIndex((places) => places.some((place) => file === place || file.startsWith(`${place}/`)))
  return layer === -1 && !file.includes("/") ? LAYERS.length : layer
}

/** Each file's imports from this package, type imports too. */
const imports = new Map(
  readdirSync(src, { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith(".ts"))
    .map((file) => {
      const code = readFileSync(join(src, file), "utf8").replace(/\/\*\*[^]*?\*\//g, "")
      return [file, Array.from(code.matchAll(/(?:from|import) ?\(?"(\.[^"]+)"/g), ([, to]) => join(dirname(file), to!))]
    })
)

describe("the layout", () => {
  it("every file is in a layer", () => {
    assert.include(imports.get("internal/task/loop.ts"), "internal/task/state.ts")
    assert.isEmpty([...imports.keys()].filter((file) => layerOf(file) === -1))
  })

  it("no import runs upward", () => {
    const upward = [...imports].flatMap(([file, targets]) =>
      targets.filter((to) => layerOf(to) > layerOf(file)).map((to) => `${file} -> ${to}`)
    )
    assert.deepStrictEqual(upward, [])
  })

  it("there is no cycle", () => {
    const clear = new Set<string>()
    const visit = (path: Array<string>, file: string) => {
      assert.notInclude(path, file, `a cycle: ${[...path, file].join(" -> ")}`)
      if (!clear.has(file)) for (const to of imports.get(file) ?? []) visit([...path, file], to)
      clear.add(file)
    }
    for (const file of imports.keys()) visit([], file)
  })
})
