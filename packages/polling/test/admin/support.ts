import { NodeHttpServer } from "@effect/platform-node"
import { Data, Effect, Layer, Logger } from "effect"
import { HttpRouter } from "effect/http"
import { TestClock } from "effect/testing"
import { once } from "node:events"
import { createServer, request } from "node:http"
import { text } from "node:stream/consumers"
import { Cadence, PollingGroup, PollingRegistry, PollingTask, TaskChecker } from "../../src/index.ts"
import * as PollingAdmin from "../../src/PollingAdmin.ts"

export const MIDNIGHT = Date.UTC(2027, 0, 15)
export const HOUR = 3_600_000

export class Declined extends Data.TaggedError("Declined")<{ readonly message: string }> {}

/** Texts that mean something to HTML, a URL, a form or JavaScript. */
export const HOSTILE = [
  `<img src=x onerror="document.title='ran'">`,
  `"><script>document.title="ran"</script>`,
  "' autofocus onfocus='document.title=1",
  "a&key=b#c?d=%41+e /../api",
  "two\nlines\r\nand\0nul",
  "half \ud83d",
  "\u202egnp.exe",
  "&amp; $& ${x}",
  "__proto__",
  " spaced ",
  "租户 🙂"
]

/** A test with a registry of its own and no log, at midnight UTC. */
export const scene = (body) =>
  Effect.andThen(TestClock.setTime(MIDNIGHT), Effect.gen(body)).pipe(
    Effect.scoped,
    Effect.provide([PollingRegistry.layer, Logger.layer([])])
  )

/** Runs at 03:00, and fails until it is mended. `runs` has each run's `scheduledAt`. */
export const nightly = Effect.fnUntraced(function* (name = "nightly", message = "the ledger is locked") {
  const job = { runs: [] as Array<number>, broken: true }
  const run = Effect.gen(function* () {
    job.runs.push(yield* TaskChecker.scheduledAt)
    if (job.broken) yield* new Declined({ message })
  })
  yield* PollingTask.make(run, { name, schedule: Cadence.cron("0 3 * * *", { timeZone: "UTC" }) })
  return job
})

/** A group whose keys run hourly. `ran` has the key of each run after the first. */
export const tenants = Effect.fnUntraced(function* (keys, { name = "tenants", fails = () => false, maxAge } = {}) {
  const ran: Array<unknown> = []
  const group = yield* PollingGroup.make({ name })
  yield* PollingGroup.reconcile(group, keys, (key) => ({
    task: Effect.suspend(() => (ran.push(key), fails(key) ? new Declined({ message: `not ${key}` }) : Effect.void)),
    schedule: "1 hour",
    maxAge
  }))
  yield* TestClock.adjust(0)
  ran.length = 0
  return ran
})

/** Unlike `fetch`, it sends the headers that it is given and no others. */
const send = (url: string, method: string, headers = {}, body?: string) =>
  Effect.promise(async () => {
    const [response] = await once(request(url, { method, headers, agent: false }).end(body), "response")
    const content = await text(response)
    const json = response.headers["content-type"]?.includes("json") ? JSON.parse(content) : undefined
    return { status: response.statusCode, headers: response.headers, text: content, json }
  })

/** Serves routes on loopback until the scope closes. */
export const serveRoutes = Effect.fnUntraced(function* (routes, path = "/polling") {
  const server = createServer()
  const listener = NodeHttpServer.layer(() => server, { host: "127.0.0.1", port: 0 })
  yield* Layer.build(HttpRouter.serve(routes, { disableLogger: true }).pipe(Layer.provide(listener)))
  yield* Effect.addFinalizer(() => Effect.sync(() => server.closeAllConnections()))
  const origin = `http://127.0.0.1:${server.address().port}`
  const url = origin + path
  const post = (to: string, body: string, headers = {}) => send(url + to, "POST", headers, body)
  return {
    origin,
    url,
    post,
    get: (to = "", headers = {}) => send(url + to, "GET", headers),
    command: (verb: string, body: unknown, headers = {}) =>
      post(`/api/${verb}`, JSON.stringify(body), { "content-type": "application/json", ...headers })
  }
})

export const serve = (access = "steer", path?: string) => serveRoutes(PollingAdmin.layer({ access, path }), path)

export const unescape = (html: string) => html.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code))

/** What a page says, as one line. */
export const words = (html: string) =>
  unescape(
    html
      .replace(/<(style|script|title)\b[^]*?<\/\1>|<\/?(b|bdi|a|time)\b[^>]*>/g, "")
      .replace(/<[^>]*>/g, " ")
      .replace(/\s+/g, " ")
  )

/** The action and the body of the form whose button has this label. */
export const formOf = (html: string, label: string) => {
  const form = html.match(/<form method="post"[^]*?<\/form>/g)?.find((one) => one.includes(`aria-label="${label}`))
  if (form === undefined) throw new Error(`There is no button ${label} in: ${words(html)}`)
  const fields = Array.from(form.matchAll(/name="(\w+)" value="(.*?)"/g), ([, name, value]) => [name, value])
  return [unescape(/action="(.*?)"/.exec(form)[1]), String(new URLSearchParams(fields))] as const
}

/** The link in each row's heading. */
export const rowLinks = (html: string) =>
  Array.from(html.matchAll(/<th scope="row"><a href="(.*?)"/g), ([, href]) => unescape(href))

export const isPaused = (name: string, key?: unknown) =>
  Effect.map(PollingRegistry.inspect(name, key), ({ paused }) => paused)
