// Puts the manual into packages/polling for packing, or with --clean takes it out again. It runs on plain Node 20.
// Whatever a page links to is packed with it, and the link is rewritten to where that lies in the package.
import { cpSync, existsSync, readdirSync, readFileSync, realpathSync, rmSync, statSync, writeFileSync } from "node:fs"
import { posix, sep } from "node:path"
import { fileURLToPath } from "node:url"

const { dirname, join, relative } = posix
const onDisk = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))

const PACKAGE = "packages/polling"
const MANUAL = ["README.md", "CHANGELOG.md", "LICENSE", "docs"]

/** A fenced block, or a relative link: what opens it, and its target without the anchor. */
const LINK = /^ *```[^]*?^ *```$|(\]\(|^\[[^\]]+\]: +)(?![a-z]+:)([^)#\s]+)/gm

const within = (folder, path) => path === folder || path.startsWith(`${folder}/`)

/** Where a path of the repository is found once it is packed. */
const packed = (path) => {
  if (within(`${PACKAGE}/src`, path)) return path
  return MANUAL.some((entry) => within(entry, path)) ? join(PACKAGE, path) : join(PACKAGE, "docs/repository", path)
}

/** The text of `page` for a reader at `place`. Packs what it links to. */
const relinked = (page, place) =>
  readFileSync(onDisk(page), "utf8").replace(LINK, (match, opening, link) => {
    if (link === undefined) return match
    const target = join(dirname(page), link).replace(/\/$/, "")
    if (within("..", target) || !existsSync(onDisk(target))) {
      throw new Error(`${page} links to ${link}, which is not in the repository.`)
    }
    pack(target)
    return opening + (relative(dirname(place), packed(target)) || ".")
  })

const done = new Set()

const pack = (path) => {
  if (done.has(path) || within(`${PACKAGE}/src`, path)) return
  done.add(path)
  if (statSync(onDisk(path)).isDirectory()) {
    for (const name of readdirSync(onDisk(path))) {
      const entry = join(path, name)
      const isMade = /^(\.|node_modules$|dist$)/.test(name) || MANUAL.some((made) => entry === packed(made))
      if (!isMade) pack(entry)
    }
    return
  }
  cpSync(onDisk(path), onDisk(packed(path)))
  if (path.endsWith(".md")) writeFileSync(onDisk(packed(path)), relinked(path, packed(path)))
}

const clean = () => MANUAL.forEach((entry) => rmSync(onDisk(packed(entry)), { recursive: true, force: true }))

/** For a git URL, npm packs the root of a throwaway clone in its cache, and runs no script there but `prepare`. */
const isGitInstall = () => {
  const cache = process.env.npm_config_cache
  return cache !== undefined && existsSync(cache) && onDisk("").startsWith(realpathSync(cache) + sep)
}

if (process.argv.includes("--clean")) {
  clean()
} else if (!process.argv.includes("--prepare")) {
  clean()
  MANUAL.forEach(pack)
} else if (isGitInstall() && !existsSync(onDisk(packed("README.md")))) {
  // npm prepares that clone twice, and the README's links must be rewritten only once.
  MANUAL.forEach(pack)
  writeFileSync(onDisk("README.md"), relinked("README.md", "README.md"))
}
