// Every code block of the README, the manual and the JSDoc. A `ts` block is a whole module, and is compiled and run.
// After the language, `no-run` means compile only, and `file=name.ts` names a file that the page's other blocks use.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { Toml, Yaml } from "effect/encoding"
import { afterAll, assert, beforeAll, describe, it } from "vitest"
import { exec, inRepo, typeCheck } from "../support/exec.ts"

const filesIn = (folder: string, ending: string) =>
  readdirSync(inRepo(folder))
    .filter((file) => file.endsWith(ending))
    .map((file) => `${folder}/${file}`)
const read = (page: string) => readFileSync(inRepo(page), "utf8")

const pages = ["README.md", ...filesIn("docs", ".md")]

const blocks = [...pages, ...filesIn("packages/polling/src", ".ts")].flatMap((page) => {
  const text = page.endsWith(".ts") ? read(page).replace(/^ *\* ?/gm, "") : read(page)
  return Array.from(text.matchAll(/^ *```(\w*)(.*)\n([^]*?)^ *```$/gm), ([, language, flags, code], index) => {
    const named = /file=(\S+)/.exec(flags!)?.[1]
    const isTest = code!.includes("vitest")
    const file = join(page.replace(/\W/g, "-"), named ?? `block-${index + 1}${isTest ? ".test" : ""}.${language}`)
    return {
      page,
      language,
      code: code!,
      file,
      isTest,
      runs: language === "ts" && named === undefined && !flags!.includes("no-run")
    }
  })
})

describe("code blocks", () => {
  let folder: string

  beforeAll(() => {
    mkdirSync(inRepo(".tmp"), { recursive: true })
    folder = mkdtempSync(inRepo(".tmp/docs-"))
    for (const { code, file } of blocks) {
      mkdirSync(dirname(join(folder, file)), { recursive: true })
      writeFileSync(join(folder, file), code)
    }
    const config = { extends: "../../tsconfig.base.json", compilerOptions: { noEmit: true } }
    writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(config))
    writeFileSync(join(folder, "vitest.config.js"), "export default { test: { isolate: false } }")
  })
  afterAll(() => rmSync(folder, { recursive: true, force: true }))

  it("all TypeScript compiles", async () => {
    assert.isAbove(blocks.filter(({ runs }) => runs).length, 20)
    assert.strictEqual(await typeCheck(folder), "")
  })

  for (const { file } of blocks.filter(({ isTest, runs }) => runs && !isTest)) {
    it(`${file} runs`, () => exec(process.execPath, [join(folder, file)], { cwd: dirname(join(folder, file)) }))
  }

  it("the tests in the manual pass", () =>
    exec(process.execPath, [inRepo("node_modules/vitest/vitest.mjs"), "run"], { cwd: folder }))

  it("data parses, and commands name scripts and files that exist", () => {
    const { scripts } = JSON.parse(read("package.json"))
    const checks: Record<string, (code: string) => unknown> = {
      ts: () => {},
      text: () => {},
      json: JSON.parse,
      yaml: Yaml.parse,
      toml: Toml.parse,
      sh: (code) => {
        for (const [, script] of code.matchAll(/npm run ([\w:]+)/g)) assert.property(scripts, script!)
        for (const [path] of code.matchAll(/packages\/[\w/.-]+\.ts/g)) assert(existsSync(inRepo(path)), path)
      }
    }
    for (const { code, file, language } of blocks) (checks[language!] ?? assert.fail(`${file}: unknown language`))(code)
  })
})

it("every link between the pages leads to a file, and the README lists every page", () => {
  for (const page of pages) {
    for (const [, target] of read(page).matchAll(/\]\((?!https?:|#)([^)#]+)/g)) {
      assert(existsSync(join(dirname(inRepo(page)), target!)), `${page}: ${target}`)
    }
    if (page !== "README.md") assert.include(read("README.md"), `(${page})`)
  }
})
