import { NodeHttpClient } from "@effect/platform-node"
import { assert, describe, it } from "@effect/vitest"
import { Cause, Clock, Effect, Fiber, Latch, Option, Schedule, Schema, Stream, Tracer } from "effect"
import { FetchHttpClient, HttpClient, HttpClientRequest } from "effect/http"
import { TestClock } from "effect/testing"
import * as http from "node:http"
import type { AddressInfo } from "node:net"
import { inspect } from "node:util"
import { gzipSync } from "node:zlib"
import * as HttpSource from "../../src/HttpSource.ts"
import { Cadence, PolledValue, PollingTask, Shutdown } from "../../src/index.ts"
import { defectOf, owned, shape, withLogs } from "../support/index.ts"

type Reply = (response: http.ServerResponse, request: http.IncomingMessage) => void

const reply =
  (status: number, headers: http.OutgoingHttpHeaders = {}, body?: string | Uint8Array): Reply =>
  (response) =>
    response.writeHead(status, headers).end(body)
const ok = (n: number, headers?: http.OutgoingHttpHeaders) => reply(200, headers, JSON.stringify({ n }))

/** A server on loopback that gives these replies in turn, and then the last one again. */
const serve = Effect.fnUntraced(function* (...replies: Array<Reply>) {
  const requests: Array<http.IncomingMessage> = []
  const server = http.createServer((request, response) => {
    requests.push(request)
    replies[Math.min(requests.length, replies.length) - 1]!(response, request)
  })
  yield* Effect.callback<void>((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void)))
  yield* Effect.addFinalizer(() => Effect.sync(() => server.close().closeAllConnections()))
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  return { origin, url: `${origin}/value`, requests, sent: (header: string) => requests.map((r) => r.headers[header]) }
})

/** A reply that begins as `begin` says and never ends. */
const stall = (begin: Reply = () => {}) => {
  const [arrived, aborted] = [Latch.makeUnsafe(), Latch.makeUnsafe()]
  const stalled: Reply = (response, request) => {
    response.on("close", () => aborted.openUnsafe())
    begin(response, request)
    arrived.openUnsafe()
  }
  return { arrived: arrived.await, aborted: aborted.await, stalled }
}

const N = Schema.Struct({ n: Schema.Int })
const poll = <A, E, R>(source: Effect.Effect<A, E, R>) =>
  PolledValue.make(source, { schedule: "1 second", onFailure: () => Effect.void })

const pollOnce = (value: PolledValue.PolledValue) =>
  Effect.andThen(TestClock.adjust("1 second"), PollingTask.awaitIdle(value.task))

const secondsToNext = Effect.fnUntraced(function* ({ task }: PolledValue.PolledValue) {
  yield* PollingTask.awaitIdle(task)
  return (Option.getOrThrow((yield* PollingTask.status(task)).nextRunAt) - (yield* Clock.currentTimeMillis)) / 1000
})

const MONDAY = "Mon, 05 Jan 2026 10:00:00 GMT"
const LATER = "Mon, 05 Jan 2026 10:00:07 GMT"

describe.each([
  ["fetch", FetchHttpClient.layer],
  ["undici", NodeHttpClient.layerUndici],
  ["node:http", NodeHttpClient.layerNodeHttp]
] as const)("with the %s client", (_, client) => {
  const test = (name: string, body: () => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>) =>
    it.effect(name, () => Effect.provide(Effect.scoped(Effect.gen(body)), client) as Effect.Effect<void>)

  describe("conditional requests", () => {
    test("an ETag is sent back, a 304 is a good load, and changes stays quiet", function* () {
      const server = yield* serve(ok(1, { etag: 'W/"a"' }), reply(304), reply(304, { etag: 'W/"a"' }), ok(2), ok(2))
      const value = yield* PolledValue.make(HttpSource.json(server.url, N), { schedule: "1 second", maxAge: 1500 })
      const reader = yield* Effect.forkChild(Stream.runCollect(PolledValue.changes(value)), { startImmediately: true })
      for (const n of [1, 1, 2, 2]) {
        yield* pollOnce(value)
        assert.deepStrictEqual(yield* PolledValue.get(value), { n })
      }
      yield* PollingTask.cancel(value.task)
      assert.deepStrictEqual(yield* Fiber.join(reader), [{ n: 1 }, { n: 2 }])
      assert.deepStrictEqual(server.sent("if-none-match"), [undefined, 'W/"a"', 'W/"a"', 'W/"a"', undefined])
      assert.strictEqual(server.sent("cache-control")[1], "max-age=0")
    })

    test("Last-Modified is sent back as it came", function* () {
      const server = yield* serve(ok(1, { "last-modified": MONDAY, date: LATER }), reply(304))
      const value = yield* poll(HttpSource.json(server.url, N))
      assert.deepStrictEqual(yield* PolledValue.refresh(value), { n: 1 })
      assert.deepStrictEqual(server.sent("if-modified-since"), [undefined, MONDAY])
    })

    test("a second write within the second of Last-Modified is not missed for good", function* () {
      const at = (date: string) => ({ "last-modified": MONDAY, date })
      const unchanged = reply(304, at(LATER))
      const server = yield* serve(ok(1, at(MONDAY)), reply(304, at(MONDAY)), unchanged, ok(2, at(LATER)), unchanged)
      const value = yield* poll(HttpSource.json(server.url, N))
      for (const n of [1, 2, 2]) assert.deepStrictEqual(yield* PolledValue.refresh(value), { n })
      assert.deepStrictEqual(server.sent("if-modified-since"), [undefined, MONDAY, MONDAY, undefined, MONDAY])
    })

    test("a redirect is followed, and a 304 from a new place is not believed", function* () {
      let release = 2
      const server = yield* serve((response, request) => {
        if (request.url === "/value") reply(302, { location: `/${release}` })(response, request)
        else if (request.headers["if-modified-since"]) reply(304)(response, request)
        else ok(Number(request.url?.slice(1)), { "last-modified": MONDAY })(response, request)
      })
      const value = yield* poll(HttpSource.json(server.url, N))
      assert.deepStrictEqual([yield* PolledValue.refresh(value), server.requests.length], [{ n: 2 }, 4])
      release = 1
      assert.deepStrictEqual(yield* PolledValue.refresh(value), { n: 1 })
    })

    test("the ETag of a bad body is not kept", function* () {
      const server = yield* serve(ok(1, { etag: '"good"' }), reply(200, { etag: '"bad"' }, "{}"))
      const value = yield* poll(HttpSource.json(server.url, N))
      for (const _ of [1, 2]) assert.strictEqual((yield* Effect.flip(PolledValue.refresh(value))).reason, "Schema")
      assert.deepStrictEqual(server.sent("if-none-match"), [undefined, '"good"', '"good"'])
    })

    test("two values of one source share neither validators nor delays", function* () {
      const server = yield* serve(ok(1, { etag: '"a"', "x-poll-interval": 60 }), ok(2))
      const source = HttpSource.json(server.url, N)
      const values = [yield* poll(source), yield* poll(source)]
      assert.deepStrictEqual(server.sent("if-none-match"), [undefined, undefined])
      assert.deepStrictEqual(yield* Effect.forEach(values, secondsToNext), [60, 1])
    })

    test("sources in one Effect each keep their validators, and the longest delay holds", function* () {
      const a = yield* serve(ok(1, { etag: '"a"' }), reply(304, { "x-poll-interval": 60 }))
      const b = yield* serve(ok(2, { etag: '"b"' }), reply(304, { "x-poll-interval": 5 }))
      const value = yield* poll(Effect.all([HttpSource.json(a.url, N), HttpSource.json(b.url, N)]))
      assert.deepStrictEqual(yield* PolledValue.refresh(value), [{ n: 1 }, { n: 2 }])
      assert.deepStrictEqual([a.sent("if-none-match")[1], b.sent("if-none-match")[1]], ['"a"', '"b"'])
      assert.strictEqual(yield* secondsToNext(value), 60)
    })

    test("a POST is never made conditional", function* () {
      const server = yield* serve(ok(1, { etag: '"a"' }))
      yield* PolledValue.refresh(yield* poll(HttpSource.json(HttpClientRequest.post(server.url), N)))
      assert.deepStrictEqual([server.requests[1]?.method, server.sent("if-none-match")[1]], ["POST", undefined])
    })

    test("a client with a base URL and filterStatusOk still sees 304 and Retry-After", function* () {
      const server = yield* serve(ok(1, { etag: '"a"' }), reply(304), reply(429, { "retry-after": 30 }))
      const strict = (yield* HttpClient.HttpClient).pipe(
        HttpClient.mapRequest(HttpClientRequest.prependUrl(server.origin)),
        HttpClient.filterStatusOk
      )
      const value = yield* Effect.provideService(
        poll(HttpSource.json("/value?key=1", N)),
        HttpClient.HttpClient,
        strict
      )
      assert.deepStrictEqual(yield* PolledValue.refresh(value), { n: 1 })
      const error = yield* Effect.flip(PolledValue.refresh(value))
      assert.strictEqual(error.message, "Cannot load /value: the server answered 429.")
      assert.strictEqual(yield* secondsToNext(value), 30)
    })
  })

  describe("a server's delay", () => {
    const delayAfter = Effect.fnUntraced(function* (answer: Reply, options?: HttpSource.Options) {
      const server = yield* serve(ok(1), answer)
      const value = yield* poll(HttpSource.json(server.url, N, options))
      yield* Effect.exit(PolledValue.refresh(value))
      return yield* secondsToNext(value)
    })
    const busy = (retryAfter: string) => reply(503, { "retry-after": retryAfter, date: MONDAY })

    test("Retry-After is read as seconds and as each form of date, by the server's clock", function* () {
      const dates = ["Mon, 05 Jan 2026 10:02:00 GMT", "Monday, 05-Jan-26 10:02:00 GMT", "Mon Jan  5 10:02:00 2026"]
      for (const text of ["120", ...dates]) assert.strictEqual(yield* delayAfter(busy(text)), 120, text)
    })

    test("without a Date header, a date counts by Effect's Clock", function* () {
      yield* TestClock.setTime(Date.parse(MONDAY))
      const undated: Reply = (response, request) => {
        response.sendDate = false
        reply(429, { "retry-after": LATER })(response, request)
      }
      assert.strictEqual(yield* delayAfter(undated), 7)
    })

    test("a Retry-After that cannot be read, or is past, leaves the schedule's interval", function* () {
      const dates = ["Mon, 05 Foo 2027 10:00:00 GMT", "Mon, 05 Jan 2026 09:00:00 GMT", "May 2099"]
      for (const text of ["soon", "", "-5", "0", "1e3", "0x10", "12.5.2099", ...dates]) {
        assert.strictEqual(yield* delayAfter(busy(text)), 1, text)
      }
    })

    test("the delay is capped at an hour, or at maxServerDelay", function* () {
      assert.strictEqual(yield* delayAfter(busy("9".repeat(400))), 3600)
      assert.strictEqual(yield* delayAfter(ok(1, { "x-poll-interval": 600 }), { maxServerDelay: "1 minute" }), 60)
    })

    test("X-Poll-Interval holds through a 304, and ends with a response that lacks it", function* () {
      const server = yield* serve(ok(1, { etag: '"a"', "x-poll-interval": 60 }), reply(304), ok(2))
      const value = yield* poll(HttpSource.json(server.url, N))
      for (const [requests, next] of [
        [2, 60],
        [3, 1]
      ]) {
        yield* TestClock.adjust("59 seconds")
        assert.strictEqual(yield* secondsToNext(value), 1)
        yield* pollOnce(value)
        assert.deepStrictEqual([server.requests.length, yield* secondsToNext(value)], [requests, next])
      }
    })

    test("it holds under every schedule and through reschedule, and never shortens an interval", function* () {
      const server = yield* serve(ok(1), reply(429, { "retry-after": 90 }))
      const value = yield* poll(HttpSource.json(server.url, N))
      yield* pollOnce(value)
      for (const schedule of [0, Cadence.fixedRate(10), Cadence.backoff(10, Schedule.exponential(1))]) {
        yield* PollingTask.reschedule(value.task, schedule)
        assert.strictEqual(yield* secondsToNext(value), 90)
      }
      yield* PollingTask.reschedule(value.task, "5 minutes")
      assert.strictEqual(yield* secondsToNext(value), 300)
    })
  })

  describe("a failing server", () => {
    test("a status that gives no value is a failed load, and polling goes on", function* () {
      for (const status of [404, 500, 206, 304]) {
        const server = yield* serve(ok(1), reply(status, {}, '{"n": 9}'), ok(2))
        const value = yield* poll(HttpSource.json(server.url, N))
        const error = yield* Effect.flip(PolledValue.refresh(value))
        assert.deepStrictEqual(
          [error.reason, error.status, yield* PolledValue.get(value)],
          ["Status", status, { n: 1 }]
        )
        yield* pollOnce(value)
        assert.deepStrictEqual(yield* PolledValue.get(value), { n: 2 })
        yield* PollingTask.cancel(value.task)
      }
    })

    test("no content is a failure", function* () {
      for (const status of [200, 204]) {
        assert.strictEqual((yield* Effect.flip(HttpSource.text((yield* serve(reply(status))).url))).reason, "Empty")
      }
    })

    const midBody: Reply = (response) => response.writeHead(200).write('{"n":')
    for (const [where, begin] of [
      ["before its headers", undefined],
      ["in mid-body", midBody]
    ] as const) {
      test(`a stall ${where} is given up after 10 seconds, and the next poll works`, function* () {
        const { aborted, arrived, stalled } = stall(begin)
        const value = yield* poll(HttpSource.json((yield* serve(ok(1), stalled, ok(2))).url, N))
        const refresh = yield* Effect.forkChild(Effect.flip(PolledValue.refresh(value)))
        yield* arrived
        yield* TestClock.adjust(9999)
        assert.isUndefined(refresh.pollUnsafe())
        yield* TestClock.adjust(1)
        assert.strictEqual((yield* Fiber.join(refresh)).reason, "Timeout")
        yield* aborted
        yield* pollOnce(value)
        assert.deepStrictEqual(yield* PolledValue.get(value), { n: 2 })
      })

      test(`a stop aborts a request that has stalled ${where}, and that is no failure`, function* () {
        const { aborted, arrived, stalled } = stall(begin)
        const source = HttpSource.json((yield* serve(ok(1), stalled)).url, N)
        const { close, task: value } = yield* owned(PolledValue.make(source, { schedule: 10, shutdown: Shutdown.wait }))
        yield* PollingTask.runNow(value.task)
        yield* arrived
        yield* close
        yield* aborted
        assert.include(yield* PollingTask.status(value.task), { state: "stopped", failures: 0 })
      })
    }

    test("a torn connection is a failed load even if what came would parse, and the next poll works", function* () {
      for (const headers of [{}, { "content-length": 100 }]) {
        const torn: Reply = (response) => response.writeHead(200, headers).write('{"n": 9}', () => response.destroy())
        const value = yield* poll(HttpSource.json((yield* serve(ok(1), torn, ok(2))).url, N))
        assert.strictEqual((yield* Effect.flip(PolledValue.refresh(value))).reason, "Transport")
        assert.deepStrictEqual(yield* PolledValue.refresh(value), { n: 2 })
      }
    })

    test("an HTML page with status 200 is a failure that names the content type, in every format", function* () {
      const page = "\n<!DOCTYPE html><title>Sign in</title>"
      for (const type of ["text/html", "text/plain"]) {
        const server = yield* serve(reply(200, { "content-type": `${type}; charset=utf-8` }, page))
        for (const source of [HttpSource.json, HttpSource.yaml, HttpSource.toml, HttpSource.text]) {
          const error = yield* Effect.flip(source(server.url, Schema.Unknown))
          assert.strictEqual(error.reason, "ContentType")
          assert.include(error.message, `(${type})`)
        }
        const wanted = HttpClientRequest.get(server.url, { accept: "text/html" })
        assert.strictEqual(yield* HttpSource.text(wanted), page)
      }
    })
  })

  describe("a body", () => {
    test("gives the same value with a byte-order mark, a declared charset, a wrong type or gzip", function* () {
      const text = '"café €5"'
      const type = (charset: string) => ({ "content-type": `application/json; ${charset}` })
      for (const answer of [
        reply(200, {}, `\uFEFF${text}`),
        reply(200, { "content-type": "text/html" }, text),
        reply(200, type("charset=iso-8859-1"), `\uFEFF${text}`),
        reply(200, type('Charset="Windows-1252"'), Buffer.from(text.replace("€", "\x80"), "latin1")),
        reply(200, type("charset=iso-8859-15"), Buffer.from(text.replace("€", "\xa4"), "latin1")),
        reply(200, type("charset=utf-16le"), Buffer.from(text, "utf16le")),
        reply(200, type("charset=UTF-16"), Buffer.from(text, "utf16le").swap16()),
        reply(200, {}, Buffer.from(`\uFEFF${text}`, "utf16le").swap16()),
        reply(200, { "content-encoding": "gzip" }, gzipSync(text))
      ]) {
        assert.strictEqual(yield* HttpSource.json((yield* serve(answer)).url, Schema.String), "café €5")
      }
    })

    test("in an undeclared or unknown charset is refused", function* () {
      for (const type of ["text/plain", "text/plain; charset=klingon"]) {
        const server = yield* serve(reply(200, { "content-type": type }, Buffer.from("café!", "latin1")))
        assert.strictEqual((yield* Effect.flip(HttpSource.text(server.url))).reason, "Encoding")
      }
    })

    test("is read as YAML, as TOML or by your own parser", function* () {
      const server = yield* serve(reply(200, {}, "n: 1"), reply(200, {}, "n = 1"), reply(200, {}, "1"))
      for (const source of [HttpSource.yaml, HttpSource.toml, HttpSource.make((text) => ({ n: Number(text) }))]) {
        assert.deepStrictEqual(yield* source(new URL(server.url), N), { n: 1 })
      }
    })

    test("that has no end is given up at the limit", function* () {
      let sent = 0
      const { aborted, stalled } = stall((response) => {
        const chunk = Buffer.alloc(65_536, " ")
        const pump = () => {
          while (sent < 2 ** 27 && response.write(chunk, () => (sent += chunk.length)));
        }
        response.on("drain", pump)
        pump()
      })
      const error = yield* Effect.flip(HttpSource.json((yield* serve(stalled)).url, N))
      yield* aborted
      assert.include(error.message, "limit of 16 MiB")
      assert.isBelow(sent, 2 ** 26)
    })

    test("that is declared too large is not waited for, and size counts after decompression", function* () {
      const { stalled } = stall((response) => response.writeHead(200, { "content-length": 2 ** 30 }).flushHeaders())
      for (const answer of [
        stalled,
        reply(200, { "content-encoding": "gzip" }, gzipSync(Buffer.alloc(2 ** 21, " ")))
      ]) {
        const source = HttpSource.json((yield* serve(answer)).url, N, { maxSize: "1 MiB" })
        assert.strictEqual((yield* Effect.flip(source)).reason, "TooLarge")
      }
    })
  })

  describe("secrets", () => {
    test("credentials in the URL are sent as basic authentication, and the query as it is written", function* () {
      const server = yield* serve(ok(1))
      yield* HttpSource.json(new URL(`${server.url.replace("//", "//zoë:p%40ss@")}?sig=a%20b~&flag`), N)
      assert.deepStrictEqual(server.sent("authorization"), [`Basic ${Buffer.from("zoë:p@ss").toString("base64")}`])
      assert.strictEqual(server.requests[0]?.url, "/value?sig=a%20b~&flag")
    })

    test("none appears in an error, its cause, a log or a span, however the load fails", function* () {
      const echo =
        (status: number): Reply =>
        (response, request) =>
          reply(status, { "content-type": request.url }, `url = ${request.url}`)(response, request)
      const torn: Reply = (response) => response.write("a", () => response.destroy())
      const failing = [echo(500), echo(200), torn, (response) => response.destroy()] satisfies Array<Reply>
      const urls = (yield* Effect.forEach(failing, (answer) => serve(answer))).map(({ url }) => url)
      const withSecrets = (url: string, header = "SECRET") =>
        HttpClientRequest.get(`${url.replace("//", "//SECRET:SECRET@")}?q=SECRET#SECRET`, {
          urlParams: { p: "SECRET" },
          headers: { "x-custom": header }
        })
      const requests = [
        ...urls.map((url) => withSecrets(url)),
        withSecrets(urls[0]!, "SECRET\nSECRET"),
        withSecrets("http://127.0.0.1:no-port/"),
        "/relative?q=SECRET"
      ]

      const spans: Array<Tracer.NativeSpan> = []
      const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1]! })
      yield* withLogs(function* (logs) {
        for (const request of requests) {
          const options = { schedule: "1 hour", name: "secret", initial: { n: 0 }, maxAge: 0 } as const
          const value = yield* PolledValue.make(HttpSource.toml(request, N), options)
          yield* PollingTask.awaitIdle(value.task)
          const stale = yield* Effect.flip(PolledValue.get(value))
          const cause = Option.getOrThrow(stale.lastCause)
          assert.strictEqual(shape(Effect.failCause(cause) as never), "Fail:SourceError")
          const shown = [stale.message, Cause.pretty(cause), JSON.stringify(stale), logs.at(-1)?.text]
          const inspected = inspect([stale, spans], { depth: 8, showHidden: true, customInspect: false })
          assert.notMatch(shown.join() + inspected, /SECRET|U0VDUkVU/)
        }
        assert.deepStrictEqual([logs.length, spans.length], [requests.length, requests.length])
      }).pipe(Effect.withTracer(tracer))
    })
  })

  test("a bad option is a defect that names it", function* () {
    const { url } = yield* serve(ok(1))
    for (const option of ["timeout", "maxServerDelay"]) {
      assert.include((yield* defectOf(HttpSource.json(url, N, { [option]: "5s" }))).message, `Invalid ${option}:`)
    }
    assert.include((yield* defectOf(HttpSource.json(undefined as never, N))).message, "Invalid url:")
  })
})
