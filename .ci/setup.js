// Makes a fresh clone ready: installs what is missing, then builds the package. It runs on plain Node 20.
import { execSync } from "node:child_process"
import { existsSync, rmSync } from "node:fs"
import { fileURLToPath } from "node:url"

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

if (process.argv.includes("--pack")) rmSync(path("packages/polling/dist"), { recursive: true, force: true })

// npm writes this file last, so an install that was cut short is done again. Installing also builds.
npm(existsSync(path("node_modules/.package-lock.json")) ? "run --silent build" : "ci --include=dev --loglevel=error")
