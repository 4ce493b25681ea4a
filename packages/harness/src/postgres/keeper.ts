// The process that owns a throwaway PostgreSQL. When its parent goes, even by SIGKILL, it stops the server and removes
// the folder.
import { type ChildProcess, execFileSync, spawn } from "node:child_process"
import { randomBytes } from "node:crypto"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { fileOf } from "../path.ts"
import { freePort } from "../ports.ts"
import { postgresPrograms } from "./programs.ts"

export type Command = "start" | "stop"

export type Answer =
  | { readonly url: string; readonly bin: string; readonly folder: string; readonly pid: number | undefined }
  | { readonly error: string }

/** PostgreSQL refuses to run as root, so root runs it as nobody. */
const nobody = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : undefined

const openToAll = (path: string): boolean =>
  (fs.statSync(path).mode & 0o001) !== 0 && (path === dirname(path) || openToAll(dirname(path)))

const base = nobody === undefined || openToAll(fs.realpathSync(tmpdir())) ? tmpdir() : "/tmp"
const folder = fs.mkdtempSync(join(base, "effect-polling-postgres-"))
const { PRIMARY_BIN, PRIMARY_URL } = process.env
const primary = PRIMARY_URL === undefined ? undefined : new URL(PRIMARY_URL)
const password = primary?.password ?? randomBytes(16).toString("hex")
// Without the user's PG* variables, and in English, since the log tells when the server is ready.
const options = { ...nobody, cwd: folder, env: { PATH: process.env["PATH"], LC_ALL: "C" } }

const install = async (): Promise<{ readonly bin: string; readonly port: number }> => {
  const usable = (path: string): boolean => nobody === undefined || openToAll(fs.realpathSync(path))
  // The PATH may have links to only some of the programs.
  const bin =
    PRIMARY_BIN ?? dirname(fs.realpathSync(fileOf(postgresPrograms(join(folder, "programs"), usable), "initdb")))
  fs.writeFileSync(join(folder, "password"), password)
  if (nobody !== undefined)
    for (const path of ["password", ""]) fs.chownSync(join(folder, path), nobody.uid, nobody.gid)
  const [program, flags] =
    primary === undefined
      ? ["initdb", ["--pwfile=password", "--auth=scram-sha-256", "--encoding=UTF8"]]
      : ["pg_basebackup", ["--host=127.0.0.1", `--port=${primary.port}`, "--checkpoint=fast", "--write-recovery-conf"]]
  const env = { ...options.env, PGPASSWORD: password }
  execFileSync(join(bin, program), ["--pgdata=data", "--username=postgres", "--no-sync", ...flags], {
    ...options,
    env,
    stdio: "pipe"
  })
  return { bin, port: await freePort() }
}

let installed: Awaited<ReturnType<typeof install>> | undefined
let server: { readonly child: ChildProcess; readonly closed: Promise<unknown> } | undefined

const start = async (): Promise<void> => {
  const { bin, port } = (installed ??= await install())
  if (server !== undefined) return
  const settings = [`--port=${port}`, "--listen_addresses=127.0.0.1", "--unix_socket_directories=", "--fsync=off"]
  const child = spawn(join(bin, "postgres"), ["-D", "data", ...settings, "--max_connections=600"], {
    ...options,
    stdio: ["ignore", "ignore", "pipe"]
  })
  const closed = new Promise((resolve) => child.once("close", resolve).once("error", resolve))
  server = { child, closed }
  await new Promise<void>((resolve, reject) => {
    let log = ""
    child.stderr.on("data", (chunk) => {
      log = log.slice(-4000) + chunk
      if (/ready to accept (read.only )?connections/.test(log)) resolve()
    })
    void closed.then((end) => reject(new Error(`it ended with ${end}\n${log}`)))
  })
}

const stop = async (): Promise<void> => {
  // PostgreSQL's fast shutdown, which does not wait for its clients.
  server?.child.kill("SIGINT")
  await server?.closed
  server = undefined
}

/** One thing at a time, so that the clean-up cannot cut into a start. */
let queue: Promise<unknown> = Promise.resolve()

process.on("message", (command: Command) => {
  queue = queue
    .then(command === "start" ? start : stop)
    .then(
      (): Answer => {
        const url = `postgres://postgres:${password}@127.0.0.1:${installed?.port}/postgres`
        return { url, bin: installed?.bin ?? "", folder, pid: server?.child.pid }
      },
      (error): Answer => ({ error: error instanceof Error ? error.message : String(error) })
    )
    // With a callback, a parent that has gone is no error.
    .then((answer) => process.send?.(answer, () => {}))
})

const cleanUp = (): void => {
  queue = queue.then(stop).finally(() => {
    fs.rmSync(folder, { recursive: true, force: true })
    process.exit()
  })
}

for (const end of ["disconnect", "SIGINT", "SIGTERM", "SIGHUP"]) process.on(end, cleanUp)
if (!process.connected) cleanUp()
