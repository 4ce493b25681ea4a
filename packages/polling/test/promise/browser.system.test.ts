// The root import, bundled, in headless Chromium. CHROMIUM names the program; otherwise it is looked for on PATH.
import { program } from "effect-polling-harness/needs"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { text } from "node:stream/consumers"
import { rolldown } from "rolldown"
import { assert, it, onTestFinished } from "vitest"
import * as root from "../../src/index.ts"
import { inRepo } from "../support/exec.ts"

const ROOT = JSON.stringify(inRepo("packages/polling/src/index.ts"))

/** One minified file. An import that a browser could not load fails the test. */
const bundle = async (entry: string) => {
  await using build = await rolldown({
    input: "entry",
    platform: "browser",
    plugins: [
      {
        name: "entry",
        resolveId: (id) => (id === "entry" ? id : null),
        load: (id) => (id === "entry" ? { code: entry, moduleSideEffects: true } : null)
      }
    ]
  })
  const { output } = await build.generate({ minify: true })
  assert.deepStrictEqual([output.length, output[0].imports, output[0].dynamicImports], [1, [], []])
  return output[0].code
}

it("the root import bundles for a browser, and a user of PollingPromise gets only a part of it", async () => {
  const whole = await bundle(`export * from ${ROOT}`)
  const part = await bundle(`import { PollingPromise, Shutdown } from ${ROOT}
    PollingPromise.start(() => {}, { schedule: 1000, shutdown: Shutdown.waitWithin(1000) })`)
  assert.include(whole, "PollingGroup")
  assert.notInclude(part, "PollingGroup")
})

it("the bundle of one PollingTask leaves out the errors and the functions that it does not use", async () => {
  const code = await bundle(`import { PollingTask } from ${ROOT}; console.log(PollingTask.make)`)
  assert.include(code, "CancelTimeout")
  // Only `waitFor` uses the second.
  for (const unused of ["ThreadCrash", "WaitTimeout"]) assert.notInclude(code, unused)
})

/** Serves the page on loopback. `report` is what the page posts at its end. */
const serve = async (script: string) => {
  const report = Promise.withResolvers<unknown>()
  const held = Promise.withResolvers<void>()
  let polls = 0
  const server = createServer(async (request, response) => {
    const send = (type: string, body: string) =>
      response.writeHead(200, { "content-type": type, "cache-control": "no-store" }).end(body)
    if (request.url === "/page.js") return send("text/javascript", script)
    if (request.url === "/poll") return ++polls > 3 ? held.resolve() : send("text/plain", `answer ${polls}`)
    if (request.url === "/held") await held.promise
    if (request.url === "/report") report.resolve(JSON.parse(await text(request)))
    const onError = `onerror = (error) => fetch("/report", { method: "POST", body: JSON.stringify({ error }) })`
    return send("text/html", `<script>${onError}</script><script type="module" src="/page.js"></script>`)
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  onTestFinished(() => server.close().closeAllConnections())
  return { report: report.promise, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/` }
}

/** Rejects if the browser ends before the test does. */
const open = async (program: string, url: string) => {
  const profile = mkdtempSync(join(tmpdir(), "effect-polling-browser-"))
  const flags = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    `--user-data-dir=${profile}`,
    // Chromium's sandbox refuses to start as root.
    ...(process.getuid?.() === 0 ? ["--no-sandbox"] : [])
  ]
  const browser = spawn(program, [...flags, url], { stdio: ["ignore", "ignore", "pipe"] })
  const output = text(browser.stderr)
  const closed = once(browser, "close")
  onTestFinished(async () => {
    browser.kill()
    await Promise.allSettled([closed])
    rmSync(profile, { recursive: true, force: true, maxRetries: 5 })
  })
  await closed
  throw new Error(`The browser ended early:\n${await output}`)
}

it("it polls and stops in Chromium", { tags: ["chromium"] }, async () => {
  const { report, url } = await serve(
    await bundle(`export * from ${JSON.stringify(inRepo("packages/polling/test/promise/browserPage.ts"))}`)
  )
  assert.deepStrictEqual(await Promise.race([report, open(program("chromium"), url)]), {
    modules: Object.keys(root).sort(),
    fiber: { state: "stopped", runsAfterStop: 0 },
    promise: { answers: ["answer 1", "answer 2", "answer 3"], failures: 0, runs: 4, state: "stopped" },
    deadline: "CancelTimeout",
    zeroInterval: "stopped",
    cancelFromInside: "resolved"
  })
})
