// The machine's nginx, Apache and Caddy, each as one process that serves a temporary folder on loopback, and can be a
// reverse proxy with its default settings.
import { Effect, type Scope } from "effect"
import { spawn } from "node:child_process"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { program } from "./needs.ts"
import { freePort } from "./ports.ts"

export type WebServerName = "nginx" | "apache" | "caddy"

export interface WebServer {
  readonly origin: string
  /** The folder that it serves, as `text/plain`. Files whose names begin with "gzip" it compresses if asked. */
  readonly root: string
}

/** Started as root, Apache becomes this user, so the folder is open to all. */
const NOBODY = "#65534"
const APACHE_MODULES = "/usr/lib/apache2/modules"

/** The path under which a server passes requests on to its `upstream`. */
export const PROXIED = "/ops/jobs"

type SetUp = (home: string, port: number, upstream: URL | undefined) => { args: Array<string>; config: string }

const SETUPS: Record<WebServerName, SetUp> = {
  nginx: (home, port, upstream) => ({
    args: ["-p", home, "-e", "log", "-c", "config"],
    config: `
      daemon off; master_process off; pid pid; error_log log;
      events {}
      http {
        access_log off; default_type text/plain;
        ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path temp;`).join(" ")}
        server {
          listen 127.0.0.1:${port}; root www;
          location /gzip { gzip on; gzip_types text/plain; }
          ${upstream ? `location ${PROXIED} { proxy_pass ${upstream}; }` : ""}
        }
      }`
  }),
  apache: (home, port, upstream) => ({
    args: ["-X", "-d", home, "-f", "config"],
    config: `
      ${["mpm_event", "authz_core", "deflate", "proxy", "proxy_http"].map((name) => `LoadModule ${name}_module ${APACHE_MODULES}/mod_${name}.so`).join("\n")}
      ServerName 127.0.0.1
      Listen 127.0.0.1:${port}
      User ${NOBODY}
      Group ${NOBODY}
      DefaultRuntimeDir .
      PidFile pid
      ErrorLog log
      DocumentRoot www
      ${upstream ? `ProxyPass ${PROXIED} ${upstream}` : ""}
      <Files "*">
        ForceType text/plain
      </Files>
      <Files "gzip*">
        SetOutputFilter DEFLATE
      </Files>`
  }),
  caddy: (_, port, upstream) => ({
    args: ["run", "--adapter", "caddyfile", "--config", "config"],
    config: `
      {
        admin off
        auto_https off
      }
      http://:${port} {
        bind 127.0.0.1
        root * www
        ${upstream ? `uri replace ${PROXIED} ${upstream.pathname}\nreverse_proxy ${upstream.host}` : "header Content-Type text/plain"}
        encode /gzip* gzip
        file_server
      }`
  })
}

/** Call it in a test that has the server's name as a tag. Closing the scope ends the server and removes its folder. */
export const webServer = Effect.fnUntraced(function* (
  name: WebServerName,
  upstream?: string
): Effect.fn.Return<WebServer, never, Scope.Scope> {
  const command = program(name)
  const home = fs.mkdtempSync(join(tmpdir(), `effect-polling-${name}-`))
  yield* Effect.addFinalizer(() => Effect.sync(() => fs.rmSync(home, { recursive: true, force: true })))
  const [root, log] = [join(home, "www"), join(home, "log")]
  fs.mkdirSync(root)
  for (const folder of [home, root]) fs.chmodSync(folder, 0o755)
  const port = yield* Effect.promise(freePort)
  const { args, config } = SETUPS[name](home, port, upstream === undefined ? undefined : new URL(upstream))
  fs.writeFileSync(join(home, "config"), config)

  const output = fs.openSync(log, "a")
  const env = { HOME: home, XDG_CONFIG_HOME: home, XDG_DATA_HOME: home }
  const child = spawn(command, args, { cwd: home, env, stdio: ["ignore", output, output] })
  fs.closeSync(output)
  const closed = new Promise((resolve) => child.on("close", resolve))
  yield* Effect.addFinalizer(() => Effect.promise(() => (child.kill("SIGKILL"), closed)))

  const origin = `http://127.0.0.1:${port}`
  const limit = performance.now() + 30_000
  yield* Effect.promise(async () => {
    while (!(await fetch(origin, { method: "HEAD" }).catch(() => undefined))) {
      if (child.exitCode !== null || performance.now() > limit) {
        throw new Error(`${name} did not start:\n${fs.readFileSync(log, "utf8")}`)
      }
      await new Promise((resolve) => setTimeout(resolve, 20))
    }
  })
  return { origin, root }
})
