import { spawn } from "node:child_process"
import { fileURLToPath } from "node:url"
import { onTestFinished } from "vitest"

export interface LaunchOptions {
  readonly cwd?: string
  /** Added to this process's environment. `undefined` takes a variable out. */
  readonly env?: Readonly<Record<string, string | undefined>>
}

/** Runs a file in a child process, which is killed when the test ends. */
export const launch = (program: URL, args: ReadonlyArray<string> = [], options: LaunchOptions = {}) => {
  const file = fileURLToPath(program)
  const child = spawn(process.execPath, [file, ...args], {
    cwd: options.cwd,
    // INIT_CWD would be that of `npm test`, and would win over `cwd`.
    env: { ...process.env, INIT_CWD: undefined, FORCE_COLOR: undefined, NO_COLOR: "1", ...options.env }
  })

  let text = ""
  const readers = new Set<() => void>()
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding("utf8").on("data", (chunk: string) => {
      text += chunk
      for (const read of readers) read()
    })
  }

  /** Settles once the child has ended and all its output is in. */
  const exited = new Promise<{ code: number | null; signal: NodeJS.Signals | null }>((resolve, reject) => {
    child.on("error", reject).on("close", (code, signal) => resolve({ code, signal }))
  })

  /** The first match in all output so far, standard error included. Rejects if the child ends without one. */
  const waitFor = (pattern: RegExp) =>
    new Promise<RegExpExecArray>((resolve, reject) => {
      const read = () => {
        const match = new RegExp(pattern).exec(text)
        if (match === null) return
        readers.delete(read)
        resolve(match)
      }
      readers.add(read)
      read()
      exited.then(() => reject(new Error(`${file} ended without printing ${pattern}:\n${text}`)), reject)
    })

  onTestFinished(async () => {
    child.kill("SIGKILL")
    await exited
  })

  return { child, output: () => text, waitFor, exited }
}
