// The tests that need no process, thread, browser or server. A file's imports tell, so it needs no mark or place.
// The npm script also leaves out whatever has the tag "slow".
import { existsSync, globSync, readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { defineConfig } from "vitest/config"
import config from "./vitest.config.ts"
import { project } from "./vitest.workspace.ts"

const OUTSIDE = /^node:(child_process|worker_threads|net|tls|https?|http2)$|^effect-polling-harness\/|PollingThread/

/** Whether a file reaches outside its process, itself or through a helper among the tests. */
const reachesOut = (file: string, seen = new Set<string>()): boolean => {
  if (seen.has(file) || !existsSync(file)) return false
  seen.add(file)
  return Array.from(readFileSync(file, "utf8").matchAll(/^(?:import|export|\}) (?!type ).*?from "(.+)"$/gm)).some(
    ([, name]) => OUTSIDE.test(name) || (/^\.(?!.*\/src\/)/.test(name) && reachesOut(join(dirname(file), name), seen))
  )
}

const root = join(import.meta.dirname, "packages/polling")
const include = globSync("test/**/*.test.ts", { cwd: root }).filter((file) => !reachesOut(join(root, file)))

export default defineConfig({
  test: { ...config.test, projects: [{ test: { ...project("polling").test, include } }] }
})
