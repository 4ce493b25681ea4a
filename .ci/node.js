// Finds a Node of the version that is wanted: the machine's, else conda-forge's, else the npm package's. What it installs
// goes into .tmp/. It runs on plain Node 20.
import { spawnSync } from "node:child_process"
import { mkdirSync, rmSync, writeFileSync } from "node:fs"
import { delimiter, join } from "node:path"
import { fileURLToPath } from "node:url"

const windows = process.platform === "win32"
const NODE = windows ? "node.exe" : "node"

/** What the tests and examples need: TypeScript as it is, and Brotli in `DecompressionStream`, which came with 24.7. */
export const DEVELOPMENT = { fits: (major, minor) => major > 24 || (major === 24 && minor >= 7), install: "24.21.0" }

/** The oldest line that the library supports. */
export const OLDEST = { fits: (major, minor) => major === 20 && minor >= 16, install: "20.20.2" }

export const fits = (wanted, version) => wanted.fits(...(version.match(/\d+/g) ?? []).map(Number))

const works = (wanted, path) => fits(wanted, spawnSync(path, ["--version"], { encoding: "utf8" }).stdout ?? "")

/** The first Node on the PATH, but for the one that set-up has linked. */
const machines = () =>
  (process.env.PATH ?? "")
    .split(delimiter)
    .filter((folder) => folder !== "" && !folder.includes("node_modules"))
    .map((folder) => join(folder, NODE))
    .find((path) => spawnSync(path, ["--version"]).status === 0)

const install = (wanted, folder) => {
  const [major] = wanted.install.split(".")
  const run = (source, command, args, options) => {
    console.error(`Installing Node ${major} from ${source} into ${folder}`)
    // Standard output is left to the command that the user asked for.
    spawnSync(command, args, { stdio: ["ignore", 2, 2], ...options })
  }
  rmSync(folder, { recursive: true, force: true })
  if (spawnSync("micromamba", ["--version"]).status === 0) {
    const channel = ["--override-channels", "--channel", "conda-forge"]
    return run("conda-forge", "micromamba", [
      "create",
      "--yes",
      "--quiet",
      "--prefix",
      folder,
      ...channel,
      `nodejs=${major}`
    ])
  }
  mkdirSync(folder, { recursive: true })
  const manifest = { private: true, dependencies: { node: wanted.install }, allowScripts: { node: true } }
  writeFileSync(join(folder, "package.json"), JSON.stringify(manifest))
  // The npm that called this script passes its flags down. `--dry-run` must not turn the install into a no-op.
  const env = { ...process.env, npm_config_dry_run: "false" }
  run('the npm package "node"', "npm", ["install", "--prefix", ".", "--loglevel=error"], {
    cwd: folder,
    env,
    shell: windows
  })
}

/** The path of the program, and whether it is the machine's own. */
export const findNode = (wanted) => {
  const own = machines()
  if (own !== undefined && works(wanted, own)) return { path: own, isOwn: true }

  const [major] = wanted.install.split(".")
  const folder = fileURLToPath(new URL(`../.tmp/node-${major}`, import.meta.url))
  const installed = () =>
    [windows ? "" : "bin", "node_modules/node/bin"]
      .map((bin) => join(folder, bin, NODE))
      .find((path) => works(wanted, path))
  if (installed() === undefined) install(wanted, folder)
  const path = installed()
  if (path !== undefined) return { path, isOwn: false }
  throw new Error(
    `Could not install Node ${major}. The cause is above. You can also put one first on the PATH yourself.`
  )
}
