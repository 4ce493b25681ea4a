// The tests that need no process, thread, browser or server. A file's imports tell, so it needs no mark or place.
// The npm script also leaves out whatever has the tag "slow".
import { existsSync, globSync, readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { defineConfig } from "vitest/config"
import config from "./vitest.config.ts"
import { project } from "./vitest.workspace.ts"

const OUTSIDE = /^node:(child_process|worker_threads|net|tls|https?|http2)$|^effect-polling-harness\/|PollingThread/
const GLOBALS = /\b(vi|mock|Metric)\b/

/** A test file and the helpers among the tests that it imports, each as its text and the names that it imports. */
const partsOf = (file: string, seen = new Set<string>()): Array<{ text: string; imports: Array<string> }> => {
  if (seen.has(file) || !existsSync(file)) return []
  seen.add(file)
  const text = readFileSync(file, "utf8")
  const imports = Array.from(text.matchAll(/^(?:import|export|\}) (?!type ).*?from "(.+)"$/gm), ([, name]) => name)
  const helpers = imports.filter((name) => /^\.(?!.*\/src\/)/.test(name))
  return [{ text, imports }, ...helpers.flatMap((name) => partsOf(join(dirname(file), name), seen))]
}

const root = join(import.meta.dirname, "packages/polling")
const files = globSync("test/**/*.test.ts", { cwd: root })
  .map((file) => ({ file, parts: partsOf(join(root, file)) }))
  .filter(({ parts }) => !parts.some(({ imports }) => imports.some((name) => OUTSIDE.test(name))))

// Loading Effect takes longer than most files' tests, so files share a worker. One that fakes a global or reads the
// process's metrics gets its own.
const projects = [false, true].map((isolate) => {
  const mine = files.filter(({ parts }) => parts.some(({ text }) => GLOBALS.test(text)) === isolate)
  const name = isolate ? "isolated" : "shared"
  return { test: { ...project("polling").test, name, isolate, include: mine.map(({ file }) => file) } }
})

export default defineConfig({ test: { ...config.test, projects } })
