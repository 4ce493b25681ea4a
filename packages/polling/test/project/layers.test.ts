import { readdirSync, readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { assert, describe, it } from "vitest"
import { inRepo } from "../support/exec.ts"

const src = inRepo("packages/polling/src")

/** From the ground up. The errors and the policies are public, and are also the words that every layer speaks. */
const LAYERS = [
  ["internal/options", "internal/runtime", "PollingError.ts", "Shutdown.ts"],
  ["internal/clock", "internal/schedule", "internal/telemetry"],
  ["internal/task"],
  ["internal/group", "internal/value", "internal/promise", "internal/thread"],
  ["internal/sources", "internal/cursor", "internal/cluster", "internal/admin"]
]

const SQL = "internal/cluster/sql/"

/** From the ground up. The files beside them put them together, but for `text.ts`, which all of them use. */
const SQL_FOLDERS = ["connection", "tables", "replica", "sharding"]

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

  it("no import runs upward within layerSql, and nothing beside it reaches into its folders", () => {
    const folderOf = (file: string) => SQL_FOLDERS.findIndex((folder) => file.startsWith(`${SQL}${folder}/`))
    const heightOf = (file: string) =>
      file === `${SQL}text.ts` ? -1 : folderOf(file) === -1 ? SQL_FOLDERS.length : folderOf(file)
    const inFolders = [...imports.keys()].filter((file) => file.startsWith(SQL) && file.slice(SQL.length).includes("/"))
    assert.sameMembers([...new Set(inFolders.map(folderOf))], [...SQL_FOLDERS.keys()])
    const wrong = [...imports].flatMap(([file, targets]) =>
      targets
        .filter((to) =>
          file.startsWith(SQL) ? to.startsWith(SQL) && heightOf(to) > heightOf(file) : folderOf(to) >= 0
        )
        .map((to) => `${file} -> ${to}`)
    )
    assert.deepStrictEqual(wrong, [])
  })

  it("only tables/ has SQL, and a replica knows it only by its interface", () => {
    const hasSql = (file: string) => /\bsql`|sql\.(unsafe|literal)/.test(readFileSync(join(src, file), "utf8"))
    const withSql = [...imports.keys()].filter((file) => file.startsWith("internal/cluster/") && hasSql(file))
    assert.deepStrictEqual([...new Set(withSql.map(dirname))], [`${SQL}tables`])
    const used = [...imports].flatMap(([file, targets]) => (file.startsWith(`${SQL}replica/`) ? targets : []))
    assert.isEmpty(used.filter((to) => withSql.includes(to)))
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
