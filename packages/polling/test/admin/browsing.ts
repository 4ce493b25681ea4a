// What the tests in a browser share.
import { afterAll, assert, beforeAll, expect } from "@effect/vitest"
import { Effect } from "effect"
import { once } from "node:events"
import { createServer, request } from "node:http"
import { launchChromium } from "./chromium.ts"

let browser: ReturnType<typeof launchChromium>

/** Call it at the top of a test file that will `browse`. */
export const useChromium = () => {
  beforeAll(() => void (browser = launchChromium()))
  afterAll(() => browser.close())
}

/** Opens a tab at `url` for `body`, which gets `run` for Effects. The page must not throw or break its own policy. */
export const browse = Effect.fnUntraced(function* (url: string, options, body) {
  const run = Effect.runPromiseWith(yield* Effect.context())
  yield* Effect.promise(async () => {
    const tab = await browser.open(options)
    try {
      await tab.go(url)
      await body(tab, run)
      assert.deepStrictEqual(tab.complaints, [])
    } finally {
      await tab.close()
    }
  })
})

export const soon = (look: () => unknown) => expect.poll(look, { timeout: 30_000 })

export const listen = Effect.fnUntraced(function* (listener) {
  const server = createServer(listener).listen(0, "127.0.0.1")
  yield* Effect.addFinalizer(() => Effect.sync(() => server.close().closeAllConnections()))
  yield* Effect.promise(() => once(server, "listening"))
  return server.address().port
})

/** Serves the page as /ops/jobs. Like nginx by default, it rewrites Host and keeps no trace of it. Commands wait for `gate`. */
export const proxy = Effect.fnUntraced(function* (admin, host = "ops.test") {
  const state = { down: false, gate: Promise.resolve(), commands: 0 }
  const port = yield* listen(async (from, to) => {
    if (from.method === "POST") await (state.commands++, state.gate)
    if (state.down || !from.url.startsWith("/ops/jobs")) return void to.writeHead(502).end("Bad gateway")
    const headers = { ...from.headers, host: new URL(admin.url).host }
    const onward = request(admin.url + from.url.slice("/ops/jobs".length), { method: from.method, headers }, (answer) =>
      answer.pipe(to.writeHead(answer.statusCode, answer.headers))
    )
    from.pipe(onward.on("error", () => to.destroy()))
  })
  return { state, url: `http://${host}:${port}/ops/jobs` }
})

export const button = (label: string) => `button[aria-label^="${label}"]`
export const FOCUSED = "document.activeElement.ariaLabel ?? document.activeElement.textContent"
