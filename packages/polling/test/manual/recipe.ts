// Runs a program of the manual as it is printed, against a stand-in for its API and real databases.
import { Effect, Redacted } from "effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { onTestFinished } from "vitest"
import { emptyDatabase } from "effect-polling-harness/postgres/database"
import { type Answers, launchWithApi } from "effect-polling-harness/standIns/api"
import { inRepo } from "../support/exec.ts"

/** The code blocks of a page that have a file name. */
export const programsOf = (page: string) => {
  const blocks = fs.readFileSync(inRepo(page), "utf8").matchAll(/^```ts file=(\S+)\n([^]*?)^```$/gm)
  return new Map(Array.from(blocks, ([, file, code]) => [file!, code!]))
}

export type Run = (answers?: Answers, env?: Record<string, string>) => ReturnType<typeof launchWithApi>
export type Trial = (run: Run, folder: string) => Promise<unknown>

/** Gives the trial a folder of its own with all the `programs`, and a way to start one of them there. */
export const attempt = async (programs: Map<string, string>, file: string, trial: Trial, database?: "postgres") => {
  fs.mkdirSync(inRepo(".tmp"), { recursive: true })
  const cwd = fs.mkdtempSync(inRepo(".tmp/recipes-"))
  onTestFinished(() => fs.rmSync(cwd, { recursive: true, force: true }))
  for (const [name, code] of programs) fs.writeFileSync(join(cwd, name), code)
  const DATABASE_URL = database && Redacted.value((await Effect.runPromise(emptyDatabase)).url)
  const program = pathToFileURL(join(cwd, file))
  await trial((answers, env) => launchWithApi(program, answers, { cwd, env: { DATABASE_URL, ...env } }), cwd)
}

/** The environment of a process whose wall clock begins at this time. */
export const startingAt = (time: string) => {
  const shift = `const now = Date.now, by = ${Date.parse(time)} - now(); Date.now = () => now() + by`
  return { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(shift)}` }
}

export const postJson = (url: string, body: unknown = {}) =>
  fetch(url, { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) })
