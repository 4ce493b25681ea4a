import { readdirSync, readFileSync } from "node:fs"
import { dirname, join, relative } from "node:path"
import { assert, describe, expect, it } from "vitest"
import { inRepo } from "../support/exec.ts"

const [src, dist] = [inRepo("packages/polling/src"), inRepo("packages/polling/dist")]
const modules = readdirSync(src)
  .flatMap((file) => /^(\w+)\.ts$/.exec(file)?.[1] ?? [])
  .toSorted()

/** A module's declarations, less comments, imports and the base classes that Effect generates for errors. */
const declarations = (module: string) =>
  readFileSync(join(dist, `${module}.d.ts`), "utf8").replace(
    /^ *\/\*\*[^]*?\*\/\n|\/\* @__PURE__ \*\/ |^declare const \w+_base[^]*?^\}.*\n|^(import|\/\/#).*\n?/gm,
    ""
  )

describe("the public API", () => {
  it("is that of the snapshot", async () => {
    await expect(modules.map((module) => `# ${module}\n${declarations(module)}`).join("\n")).toMatchFileSnapshot(
      "../api.txt"
    )
  })

  for (const module of modules.filter((name) => name !== "index")) {
    it(`${module} has JSDoc on every export, and no any`, () => {
      const source = readFileSync(join(src, `${module}.ts`), "utf8")
      assert.isNull(source.match(/(?<!\*\/\n)^export (?!\{).*/gm))
      assert.notMatch(declarations(module), /\bany\b/)
    })
  }
})

/** All that importing a built module loads: this package's files, and the names of other packages' modules. */
const loadedBy = (module: string) => {
  const loaded = new Set([`${module}.js`])
  for (const file of loaded) {
    if (!file.endsWith(".js")) continue
    for (const [, name] of readFileSync(join(dist, file), "utf8").matchAll(/^(?:import|export) .* from "(.+)";$/gm)) {
      loaded.add(name!.startsWith(".") ? relative(dist, join(dist, dirname(file), name!)) : name!)
    }
  }
  return [...loaded]
}

describe("imports run one way", () => {
  it("the root loads the core and Effect's stable modules, and no source or host", () => {
    const loaded = loadedBy("index")
    assert.includeMembers(loaded, ["internal/task/loop.js", "effect/Effect"])
    assert.isEmpty(
      loaded.filter(
        (name) =>
          !/^effect\/[A-Z]\w+$|\.js$/.test(name) || /Source|Thread|Cluster|\/(sources|thread|cluster)\//.test(name)
      )
    )
  })

  it("tasks and groups load nothing that drives them", () => {
    assert.isEmpty(
      [...loadedBy("PollingTask"), ...loadedBy("PollingGroup")].filter((name) =>
        /^internal\/(value|promise|thread|sources|cluster)\//.test(name)
      )
    )
  })

  it("a file source loads no HTTP client, and a worker no streams or schemas", () => {
    assert.isEmpty(loadedBy("FileSource").filter((name) => name.startsWith("effect/http")))
    assert.isEmpty(loadedBy("PollingThreadRunner").filter((name) => /^effect(\/(Stream|Schema))?$/.test(name)))
  })
})
