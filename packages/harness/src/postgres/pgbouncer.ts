// The machine's PgBouncer in transaction mode, on loopback, in front of one database.
import { Effect, Redacted } from "effect"
import { spawn } from "node:child_process"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { program } from "../needs.ts"
import { freePort } from "../ports.ts"

/**
 * Gives the URL that leads to `target` through `size` server connections. Call it in a test that has the tag "pgbouncer".
 * Clients need `prepare: false`.
 */
export const pgbouncer = Effect.fnUntraced(function* (target: Redacted.Redacted, size: number) {
  const url = new URL(Redacted.value(target))
  const home = fs.mkdtempSync(join(tmpdir(), "effect-polling-pgbouncer-"))
  yield* Effect.addFinalizer(() => Effect.sync(() => fs.rmSync(home, { recursive: true, force: true })))
  const port = yield* Effect.promise(freePort)
  const config = [
    "[databases]",
    `* = host=127.0.0.1 port=${url.port} user=${url.username} ${url.password && `password=${url.password}`}`,
    "[pgbouncer]",
    "listen_addr = 127.0.0.1",
    `listen_port = ${port}`,
    "unix_socket_dir =",
    "auth_type = any",
    "pool_mode = transaction",
    `default_pool_size = ${size}`,
    "max_client_conn = 300",
    // So that a client seldom gets the session that it had before.
    "server_round_robin = 1",
    "server_login_retry = 1",
    "log_connections = 0",
    "log_disconnections = 0",
    // It refuses to run as root.
    process.getuid?.() === 0 ? "user = nobody" : ""
  ]
  fs.writeFileSync(join(home, "config"), config.join("\n"))
  fs.chmodSync(home, 0o755)

  const child = spawn(program("pgbouncer"), ["config"], { cwd: home, stdio: ["ignore", "ignore", "pipe"] })
  const closed = new Promise((resolve) => child.on("close", resolve))
  yield* Effect.addFinalizer(() => Effect.promise(() => (child.kill("SIGKILL"), closed)))
  yield* Effect.callback<void>((resume) => {
    let log = ""
    child.stderr.on("data", (chunk) => (log = log.slice(-4000) + chunk).includes("process up") && resume(Effect.void))
    void closed.then(() => resume(Effect.die(new Error(`PgBouncer did not start:\n${log}`))))
  })
  url.port = `${port}`
  return Redacted.make(url.href)
})
