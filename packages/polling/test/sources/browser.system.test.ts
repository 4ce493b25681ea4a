// HttpSource in headless Chromium, with two origins on loopback. CHROMIUM names the program, if it is not on PATH.
import { assert, it } from "@effect/vitest"
import { Effect } from "effect"
import { program } from "effect-polling-harness/needs"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { json } from "node:stream/consumers"
import { build } from "rolldown"
import { inRepo } from "../support/exec.ts"
import { type Reply, reply, serve } from "../support/server.ts"

/** It can reach nothing but loopback, and fails if it ends before the scope does. */
const browse = Effect.fnUntraced(function* (url: string) {
  const profile = mkdtempSync(join(tmpdir(), "effect-polling-sources-"))
  const quiet = ["gpu", "quic", "background-networking", "component-update", "sync"].map((part) => `--disable-${part}`)
  const offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
  const asRoot = process.getuid?.() === 0 ? ["--no-sandbox"] : []
  const flags = ["--headless", "--no-first-run", `--user-data-dir=${profile}`, ...quiet, ...offline, ...asRoot]
  const browser = spawn(program("chromium"), [...flags, url], { stdio: ["ignore", "ignore", "pipe"] })
  browser.stderr.resume()
  const closing = once(browser, "close")
  const closed = Effect.promise(() => closing)
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => browser.kill()).pipe(
      Effect.andThen(closed),
      Effect.map(() => rmSync(profile, { recursive: true, force: true, maxRetries: 5 }))
    )
  )
  return yield* Effect.andThen(closed, Effect.die("The browser ended early."))
})

/** Allows any origin, and no preflight. Its clock starts at the first request for a path. */
const resources = () => {
  const paths = new Map<string, { readonly began: number; readonly statuses: Array<number> }>()
  const answer: Reply = (response, request) => {
    const { headers, method, url = "" } = request
    if (!paths.has(url)) paths.set(url, { began: Date.now(), statuses: [] })
    const { began, statuses } = paths.get(url)!
    const send = (status: number, more: object, body?: string) => {
      statuses.push(status)
      reply(status, { "access-control-allow-origin": "*", ...more }, body)(response, request)
    }
    if (method !== "GET") return send(405, {})
    if (url.startsWith("/counter")) {
      return send(200, { "cache-control": "max-age=600" }, `${headers["x-from"] ?? ""}${statuses.length + 1}`)
    }
    const dates = {
      "last-modified": new Date(url.startsWith("/dated") ? 1e12 : began).toUTCString(),
      date: new Date(statuses.length === 0 ? began : Date.now()).toUTCString()
    }
    if (headers["if-modified-since"]) send(304, dates)
    else send(200, dates, statuses.length === 0 ? "first" : "second")
  }
  return { answer, statuses: (path: string) => paths.get(path)?.statuses }
}

it.live(
  "in Chromium every poll asks the server, the browser revalidates, and nothing needs a preflight",
  () =>
    Effect.gen(function* () {
      const input = inRepo("packages/polling/test/sources/browserPage.ts")
      const { output } = yield* Effect.promise(() => build({ input, platform: "browser", write: false }))
      const report = Promise.withResolvers<unknown>()
      const { answer, statuses } = resources()
      const other = yield* serve(answer)
      const own = yield* serve((response, request) => {
        if (request.url === "/report") return report.resolve(json(request))
        const page = reply(200, { "content-type": "text/html" }, '<script type="module" src="/page.js"></script>')
        const script = reply(200, { "content-type": "text/javascript" }, output[0].code)
        ;(request.url === "/page.js" ? script : request.url?.startsWith("/?") ? page : answer)(response, request)
      })

      const reported = Effect.promise(() => report.promise)
      assert.deepStrictEqual(yield* Effect.raceFirst(reported, browse(`${own.origin}/?other=${other.origin}`)), {
        cached: ["1", "2", "3"],
        cachedElsewhere: ["1", "2", "3"],
        dated: ["first", "first", "first"],
        language: ["first", "second", "second"],
        sameSecond: ["first", "second", "second"],
        sameSecondElsewhere: ["first", "second", "second"],
        init: ["init1", "init2", "init3"],
        fetch: ["fetch1", "fetch2", "fetch3"]
      })
      assert.deepStrictEqual(statuses("/dated"), [200, 304, 304])
      for (const path of ["/twice/own", "/twice/other"]) assert.deepStrictEqual(statuses(path), [200, 304, 200, 304])
    }),
  { tags: ["chromium"], timeout: 90_000 }
)
