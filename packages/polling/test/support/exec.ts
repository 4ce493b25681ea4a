import { assert } from "@effect/vitest"
import { execFile } from "node:child_process"
import { fileURLToPath } from "node:url"

/** A path in the repository. */
export const inRepo = (path: string) => fileURLToPath(new URL(`../../../../${path}`, import.meta.url))

/** Runs a command to its end and gives what it printed. Anything but exit code 0 fails the test with that output. */
export const exec = async (
  command: string,
  args: Array<string>,
  options: { cwd?: string; timeout?: number; env?: NodeJS.ProcessEnv } = {}
) => {
  const { error, stderr, stdout } = await new Promise<{ error: Error | null; stdout: string; stderr: string }>(
    (resolve) =>
      execFile(command, args, { timeout: 55_000, killSignal: "SIGKILL", ...options }, (error, stdout, stderr) =>
        resolve({ error, stdout, stderr })
      )
  )
  assert.isNull(error, `${command} ${args.join(" ")}\n${stdout}${stderr}`)
  return stdout
}

export const typeCheck = (folder: string) => exec(inRepo("node_modules/.bin/tsc"), ["-p", folder])
