// What is packed holds the manual, and every link in it leads somewhere inside the package.
import {
  appendFileSync,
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
import { dirname, join } from "node:path"
import { assert, it, onTestFinished } from "vitest"
import { exec, inRepo } from "../support/exec.ts"

const read = (path: string) => readFileSync(path, "utf8")
const prose = (path: string) => read(path).replace(/^ *```[^]*?^ *```$/gm, "")

/** As GitHub makes them from headings. */
const anchorsOf = (page: string) => {
  const slugs = Array.from(prose(page).matchAll(/^#+ (.*)$/gm), ([, heading]) =>
    heading!
      .replace(/\]\([^)]*\)/g, "")
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-")
  )
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length
    return earlier === 0 ? slug : `${slug}-${earlier}`
  })
}

const brokenLinks = (folder: string) =>
  readdirSync(folder, { recursive: true, encoding: "utf8" })
    .filter((page) => page.endsWith(".md"))
    .flatMap((page) =>
      Array.from(
        prose(join(folder, page)).matchAll(/(?:\]\(|^\[.+\]: |(?:src|href)=")([^)"\s]+)/gm),
        ([, link]) => link!
      )
        .filter((link) => {
          if (/^\w+:/.test(link)) return false
          const [path, anchor] = link.split("#")
          const target = path ? join(folder, dirname(page), path) : join(folder, page)
          if (!target.startsWith(folder) || !existsSync(target)) return true
          return anchor !== undefined && target.endsWith(".md") && !anchorsOf(target).includes(anchor)
        })
        .map((link) => `${page}: ${link}`)
    )

/** A copy of the checkout, since packing builds afresh under the other tests' feet. */
const copy = async (place: string) => {
  const folder = mkdtempSync(join(tmpdir(), "effect-polling-"))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  const clone = join(folder, place)
  const files = await exec("git", ["ls-files", "-z", "--cached", "--others", "--exclude-standard"], { cwd: inRepo("") })
  for (const file of files.split("\0")) {
    if (file !== "" && existsSync(inRepo(file))) cpSync(inRepo(file), join(clone, file))
  }
  symlinkSync(inRepo("node_modules"), join(clone, "node_modules"))
  // Kinds of link that the pages may come to have.
  appendFileSync(
    join(clone, "docs/tasks.md"),
    "\n[a test](../packages/polling/test/project/api.release.test.ts#L1) [a folder](../packages/bench/src/) [a script][run]\n\n[run]: ../.ci/run\n"
  )

  const inherited = Object.entries(process.env).filter(([name]) => !/^npm_/i.test(name))
  const env = { ...Object.fromEntries(inherited), npm_config_cache: join(folder, "cache") }
  mkdirSync(env.npm_config_cache, { recursive: true })
  const npm = (cwd: string, ...args: Array<string>) =>
    exec("npm", ["--no-update-notifier", ...args], { cwd: join(clone, cwd), env })
  const pack = async (cwd: string, ...args: Array<string>) => {
    await npm(cwd, "pack", "--pack-destination", folder, ...args)
    await exec("tar", ["-xf", readdirSync(folder).find((file) => file.endsWith(".tgz"))!], { cwd: folder })
    return join(folder, "package")
  }
  return { clone, npm, pack }
}

const manual = ["README.md", "LICENSE", "CHANGELOG.md", ...readdirSync(inRepo("docs")).map((file) => `docs/${file}`)]
const missingFrom = (folder: string) => manual.filter((file) => !existsSync(join(folder, file)))

it("the tarball carries the manual, with links that work, and packing leaves no copy behind", async () => {
  const { clone, pack } = await copy("clone")
  const unpacked = await pack("packages/polling")
  assert.deepStrictEqual(missingFrom(unpacked), [])
  assert.deepStrictEqual(brokenLinks(unpacked), [])
  assert.deepStrictEqual(missingFrom(join(clone, "packages/polling")), manual)
})

it("so does the root package, prepared in npm's cache as for a git URL", async () => {
  const { npm, pack } = await copy("cache/clone")
  await npm("", "run", "prepare")
  await npm("", "run", "prepare")
  const unpacked = await pack("", "--ignore-scripts")
  assert.deepStrictEqual(missingFrom(join(unpacked, "packages/polling")), [])
  assert.deepStrictEqual(brokenLinks(unpacked), [])
})

it("preparing a developer's checkout leaves its README alone", async () => {
  const { clone, npm } = await copy("clone")
  await npm("", "run", "prepare")
  assert.strictEqual(read(join(clone, "README.md")), read(inRepo("README.md")))
})

it("a build leaves no output of a source that is gone", async () => {
  const { clone, npm } = await copy("clone")
  const dist = join(clone, "packages/polling/dist")
  const stale = ["Gone.js", "Gone.d.ts", "Gone.js.map", "internal/task/gone.d.ts.map", "internal/gone/loop.js"]
  for (const file of stale) {
    mkdirSync(dirname(join(dist, file)), { recursive: true })
    writeFileSync(join(dist, file), "")
  }
  await npm("", "run", "build")
  const found = [...stale, "internal/gone", "index.js"].filter((file) => existsSync(join(dist, file)))
  assert.deepStrictEqual(found, ["index.js"])
})

it("the changelog begins with this version, and the pages name no other tarball", () => {
  const { version } = JSON.parse(read(inRepo("package.json")))
  assert.strictEqual(/^## (.*)/m.exec(read(inRepo("CHANGELOG.md")))?.[1], version)
  const named = manual.flatMap((page) => read(inRepo(page)).match(/effect-polling-[\d.]+\.tgz/g) ?? [])
  assert.deepStrictEqual(new Set(named), new Set([`effect-polling-${version}.tgz`]))
})

it("every install of @effect/platform-node gives a version, since Node 20 otherwise gets one that does not load", () => {
  const installs = manual.flatMap(
    (page) => read(inRepo(page)).match(/npm (install|i) .*@effect\/platform-node.*/g) ?? []
  )
  assert.isNotEmpty(installs)
  for (const line of installs) assert.match(line, /@effect\/platform-node@\^?\d+\.\d+/)
})
