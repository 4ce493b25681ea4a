import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync
} from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { afterAll, assert, beforeAll, describe, it } from "vitest"
import { findNode, OLDEST } from "../../../../.ci/node.js"
import { programsOf } from "../manual/recipe.ts"
import { exec, inRepo } from "../support/exec.ts"

const [root, published] = ["package.json", "packages/polling/package.json"].map((path) =>
  JSON.parse(readFileSync(inRepo(path), "utf8"))
)

it("the root package, which a git URL installs, mirrors the published one", () => {
  for (const field of [
    "name",
    "version",
    "type",
    "license",
    "sideEffects",
    "engines",
    "dependencies",
    "peerDependencies"
  ]) {
    assert.deepStrictEqual(root[field], published[field], field)
  }
  assert.deepStrictEqual(
    root.exports,
    JSON.parse(JSON.stringify(published.exports).replaceAll("./dist", "./packages/polling/dist"))
  )
  assert.deepStrictEqual(
    root.files,
    published.files.map((folder: string) => `packages/polling/${folder}`)
  )
})

it("effect is the only peer, there are no dependencies, and the lock file names no registry", () => {
  assert.deepStrictEqual([Object.keys(published.peerDependencies), published.dependencies], [["effect"], undefined])
  assert.notMatch(readFileSync(inRepo("package-lock.json"), "utf8"), /"resolved": "\w+:/)
})

it("no development dependency is a copy of Node, which an install from a git URL would fetch", () => {
  assert.notProperty(JSON.parse(readFileSync(inRepo("package-lock.json"), "utf8")).packages, "node_modules/node")
})

describe("installed outside the checkout (CHECK_PACKAGE=1)", { tags: ["package"], timeout: 1_200_000 }, () => {
  let folder: string
  let clone: string

  // A user's shell has neither the variables nor the PATH of `npm test`.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(npm_|NODE_ENV$|INIT_CWD$)/.test(name))
  )
  env.PATH = env.PATH?.split(":")
    .filter((entry) => !entry.includes("node_modules"))
    .join(":")
  const run = (cwd: string, command: string, ...args: Array<string>) =>
    exec(command, args, { cwd, env, timeout: 1_100_000 })

  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), "effect-polling-"))
    clone = join(folder, "clone")
    // The installs run on Node 20, where a set-up would turn to micromamba.
    mkdirSync(join(folder, "bin"))
    symlinkSync(findNode(OLDEST).path, join(folder, "bin/node"))
    writeFileSync(join(folder, "bin/micromamba"), '#!/bin/sh\ntouch "$0.called"\n', { mode: 0o755 })
    env.PATH = `${join(folder, "bin")}:${env.PATH}`
    const files = await run(inRepo(""), "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    for (const file of files.split("\0"))
      if (file !== "" && existsSync(inRepo(file))) cpSync(inRepo(file), join(clone, file))
    await run(clone, "git", "init", "-q")
    await run(clone, "git", "add", ".")
    await run(clone, "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-qm", "test")
  })
  afterAll(() => rmSync(folder, { recursive: true, force: true }))

  const pollsOnNode20 = async (name: string, spec: string) => {
    const app = join(folder, name)
    mkdirSync(app)
    cpSync(inRepo("packages/polling/test/project/consumer"), app, { recursive: true })
    writeFileSync(join(app, "package.json"), JSON.stringify({ private: true }))
    await run(app, "npm", "install", "--prefer-offline", `effect@${root.devDependencies.effect}`, spec)
    assert.isFalse(existsSync(join(folder, "bin/micromamba.called")), "the install looked for a Node")
    const node = join(folder, "bin/node")
    assert.match(await run(app, node, "--version"), /^v20\./)
    const programs = readdirSync(app).filter((file) => file.endsWith(".mjs") && file !== "worker.mjs")
    assert.includeMembers(programs, ["core.mjs", "thread.mjs"])
    for (const program of programs) assert.strictEqual((await run(app, node, program)).trim(), "ok", program)
    writeFileSync(join(app, "first.mjs"), programsOf("docs/guide.md").get("first.ts")!)
    assert.match(await run(app, node, "first.mjs"), /beat[^]*beat/, "the guide's first program")
  }

  it("from a git URL, it polls on Node 20", () => pollsOnNode20("from-git", `git+${pathToFileURL(clone).href}`))

  it("from npm pack in a fresh clone, it passes publint and attw, and polls on Node 20", async () => {
    await run(join(clone, "packages/polling"), "npm", "pack", "--pack-destination", folder)
    const tarball = join(folder, `effect-polling-${published.version}.tgz`)
    assert.includeMembers((await run(folder, "tar", "-tf", tarball)).split("\n"), [
      "package/README.md",
      "package/LICENSE"
    ])
    const modules = readdirSync(inRepo("packages/polling/src")).flatMap(
      (file) => /^([A-Z]\w+)\.ts$/.exec(file)?.[1] ?? []
    )
    await exec(inRepo("node_modules/.bin/publint"), ["--strict", tarball])
    await exec(inRepo("node_modules/.bin/attw"), [tarball, "--profile", "esm-only", "--entrypoints", ".", ...modules], {
      timeout: 600_000
    })
    await pollsOnNode20("from-tarball", tarball)
  })
})
