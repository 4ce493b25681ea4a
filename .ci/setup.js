// Makes a fresh clone ready: installs what is missing, builds the package, and gives npm scripts and npx a Node that is
// new enough. It runs on plain Node 20.
import { execSync } from "node:child_process"
import { existsSync, rmSync, symlinkSync, writeFileSync } from "node:fs"
import { fileURLToPath } from "node:url"
import { DEVELOPMENT, findNode } from "./node.js"

const path = (name) => fileURLToPath(new URL(`../${name}`, import.meta.url))

const npm = (command) => {
  // The npm that called this script passes its flags down. `--dry-run` must not turn the install into a no-op.
  const env = { ...process.env, npm_config_dry_run: "false" }
  try {
    // Standard output is left to the command that the user asked for.
    execSync(`npm ${command}`, { cwd: path(""), env, stdio: ["ignore", 2, 2] })
  } catch {
    console.error(`Set-up failed at "npm ${command}". The cause is above.`)
    process.exit(1)
  }
}

/** npm puts node_modules/.bin first on the PATH. */
const linkNode = ({ isOwn, path: node }) => {
  const link = path(process.platform === "win32" ? "node_modules/.bin/node.cmd" : "node_modules/.bin/node")
  rmSync(link, { force: true })
  if (isOwn) return
  if (process.platform === "win32") writeFileSync(link, `@"${node}" %*\r\n`)
  else symlinkSync(node, link)
}

const packs = process.argv.includes("--pack")

// npm writes this file last, so an install that was cut short is done again. Installing also builds.
npm(existsSync(path("node_modules/.package-lock.json")) ? "run --silent build" : "ci --include=dev --loglevel=error")

try {
  if (!packs) linkNode(findNode(DEVELOPMENT))
} catch (error) {
  console.error(error.message)
  process.exit(1)
}
