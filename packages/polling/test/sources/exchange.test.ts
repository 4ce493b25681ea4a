// HttpSource against what real servers and clients do.
import { assert, describe, it } from "@effect/vitest"
import { Cause, Clock, Duration, Effect, Fiber, Layer, Option, Schedule, Schema } from "effect"
import { FetchHttpClient, HttpClient, HttpClientError, HttpClientRequest } from "effect/http"
import { TestClock } from "effect/testing"
import { inspect } from "node:util"
import * as zlib from "node:zlib"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue, PollingTask, Shutdown } from "../../src/index.ts"
import { owned } from "../support/index.ts"
import { clients, type Reply, reply, serve, untilClose } from "../support/server.ts"

const poll = <A, E, R>(source: Effect.Effect<A, E, R>) =>
  PolledValue.make(source, { schedule: "1 second", onFailure: () => Effect.void })

const secondsToNext = Effect.fnUntraced(function* ({ task }: PolledValue.PolledValue) {
  yield* PollingTask.awaitIdle(task)
  return (Option.getOrThrow((yield* PollingTask.status(task)).nextRunAt) - (yield* Clock.currentTimeMillis)) / 1000
})

const through =
  (change: (client: HttpClient.HttpClient) => HttpClient.HttpClient) =>
  <A, E, R>(effect: Effect.Effect<A, E, R>) =>
    Effect.updateService(effect, HttpClient.HttpClient, change)

/** Real time, in which a request that should not be made would arrive. */
const settle = TestClock.withLive(Effect.sleep(60))
const until = (holds: () => boolean) => TestClock.withLive(Effect.repeat(Effect.sleep(2), { until: holds }))

const MONDAY = "Mon, 05 Jan 2026 10:00:00 GMT"
const LATER = "Mon, 05 Jan 2026 10:00:07 GMT"
const LIST = Array.from({ length: 1000 }, (_, n) => `host-${n * 7919}.example`).join("\n")
const half = (bytes: Uint8Array) => bytes.subarray(0, bytes.length / 2)

/** Answers 304 to any validator, as a server does whose tags are version numbers. */
const versioned =
  (body: (request: Parameters<Reply>[1]) => unknown, headers = {}): Reply =>
  (response, request) =>
    request.headers["if-none-match"]
      ? reply(304, { etag: '"1"' })(response, request)
      : reply(200, { etag: '"1"', ...headers }, String(body(request)))(response, request)

describe.each(clients)("with the %s client", (clientName, client) => {
  const test = (name: string, body: () => Generator<Effect.Effect<unknown, unknown, unknown>, void, never>) =>
    it.effect(name, () => Effect.provide(Effect.scoped(Effect.gen(body)), client) as Effect.Effect<void>)

  describe("validators", () => {
    test("a second edit under an ETag of time and size is seen, with one plain request", function* () {
      const etag = `"${(Date.parse(MONDAY) / 1000).toString(16)}-3"`
      for (const validators of [
        { etag, "last-modified": MONDAY },
        { etag },
        { etag: '"x"', "last-modified": MONDAY }
      ]) {
        let [date, content] = [MONDAY, "old"]
        const server = yield* serve((response, request) => {
          const headers = { ...validators, date }
          ;(request.headers["if-none-match"] ? reply(304, headers) : reply(200, headers, content))(response, request)
        })
        const value = yield* poll(HttpSource.text(server.url))
        content = "new"
        assert.strictEqual(yield* PolledValue.refresh(value), "old")
        date = LATER
        for (const _ of [1, 2]) assert.strictEqual(yield* PolledValue.refresh(value), "new")
        assert.deepStrictEqual(server.sent("if-none-match").map(Boolean), [false, true, true, false, true])
      }
    })

    test("where the server sends no Date, that second is timed by the Clock", function* () {
      yield* TestClock.setTime(Date.parse(LATER))
      let content = "old"
      const server = yield* serve((response, request) => {
        response.sendDate = false
        versioned(() => content, { "last-modified": MONDAY })(response, request)
      })
      const value = yield* PolledValue.make(HttpSource.text(server.url), { schedule: "1 hour" })
      content = "new"
      for (const _ of [1, 2]) {
        yield* TestClock.adjust("1 second")
        assert.strictEqual(yield* PolledValue.refresh(value), "new")
      }
      assert.deepStrictEqual(server.sent("if-none-match").map(Boolean), [false, true, false, true])
    })

    test("a 304 that names other content is followed by a plain request", function* () {
      for (const [first, then] of [
        [{ etag: '"a"' }, { etag: '"b"' }],
        [{ "last-modified": MONDAY }, { "last-modified": LATER }],
        [{ "last-modified": MONDAY }, { etag: '"b"' }]
      ]) {
        const server = yield* serve(reply(200, first, "old"), reply(304, then), reply(200, then, "new"))
        assert.strictEqual(yield* PolledValue.refresh(yield* poll(HttpSource.text(server.url))), "new")
        assert.doesNotHaveAnyKeys(server.requests[2]!.headers, ["if-none-match", "if-modified-since"])
      }
    })

    test("the weak and the strong form of a tag are the same", function* () {
      for (const [first, then] of [
        ['W/"a"', '"a"'],
        ['"a"', 'W/"a"']
      ]) {
        const server = yield* serve(reply(200, { etag: first }, "old"), reply(304, { etag: then }))
        assert.strictEqual(yield* PolledValue.refresh(yield* poll(HttpSource.text(server.url))), "old")
        assert.strictEqual(server.requests.length, 2)
      }
    })

    const changes: Record<string, (request: HttpClientRequest.HttpClientRequest, to: string) => typeof request> = {
      path: (request, to) => HttpClientRequest.appendUrl(request, `/${to}`),
      query: (request, to) => HttpClientRequest.setUrlParam(request, "tenant", to),
      language: (request, to) => HttpClientRequest.setHeader(request, "accept-language", to),
      token: (request, to) => HttpClientRequest.bearerToken(request, to),
      "tenant header": (request, to) => HttpClientRequest.setHeader(request, "x-tenant", to),
      "header named in Vary": (request, to) => HttpClientRequest.setHeader(request, "x-as-of-date", to)
    }
    for (const [what, change] of Object.entries(changes)) {
      test(`a validator is not sent once the client has changed the ${what}`, function* () {
        let tenant = "acme"
        const echo = versioned(({ rawHeaders, url }) => /acme|globex/.exec(url + rawHeaders.join()), {
          vary: "Accept-Language, X-As-Of-Date"
        })
        const server = yield* serve(echo)
        const mapped = through(HttpClient.mapRequest((request) => change(request, tenant)))
        const value = yield* poll(mapped(HttpSource.text(server.url)))
        tenant = "globex"
        for (const _ of [1, 2]) assert.strictEqual(yield* PolledValue.refresh(value), "globex")
        assert.deepStrictEqual(server.sent("if-none-match"), [undefined, undefined, '"1"'])
      })
    }

    test("a request id or a signature leaves a request conditional, and a signed one to a new target is doubted", function* () {
      let [count, tenant] = [0, "acme"]
      const server = yield* serve(versioned(({ url }) => url))
      const sign = HttpClient.mapRequest((request) =>
        HttpClientRequest.setHeaders(HttpClientRequest.appendUrl(request, `/${tenant}`), {
          "x-request-id": `${++count}`,
          "x-amz-date": `${count}`,
          authorization: `AWS4-HMAC-SHA256 Credential=me, Signature=${count}`
        })
      )
      const value = yield* poll(through(sign)(HttpSource.text(server.url)))
      yield* PolledValue.refresh(value)
      tenant = "globex"
      assert.strictEqual(yield* PolledValue.refresh(value), "/value/globex")
      assert.deepStrictEqual(server.sent("if-none-match"), [undefined, '"1"', '"1"', undefined])
    })

    test("a 304 is not believed when a redirect now leads to another query", function* () {
      let release = 1
      const server = yield* serve((response, request) =>
        (request.url === "/value" ? reply(302, { location: `/get?v=${release}` }) : versioned(({ url }) => url))(
          response,
          request
        )
      )
      const value = yield* poll(HttpSource.text(server.url))
      release = 2
      assert.strictEqual(yield* PolledValue.refresh(value), "/get?v=2")
    })
  })

  describe("a compressed body", () => {
    const packers = { gzip: zlib.gzipSync, deflate: zlib.deflateSync, br: zlib.brotliCompressSync }

    test("is decoded, whatever its coding", function* () {
      for (const [coding, body] of [
        ...Object.entries(packers).map(([name, pack]) => [name, pack(LIST)] as const),
        ["deflate", zlib.deflateRawSync(LIST)],
        ["X-GZIP", zlib.gzipSync(LIST)],
        ["deflate, gzip", zlib.gzipSync(zlib.deflateSync(LIST))],
        ["UTF-8", LIST]
      ] as const) {
        const { url } = yield* serve(reply(200, { "content-encoding": coding }, body))
        assert.strictEqual(yield* HttpSource.text(url), LIST, coding)
        assert.strictEqual(yield* HttpSource.bytes(url, (bytes) => Buffer.from(bytes).toString()), LIST, coding)
      }
    })

    test("in a coding that cannot be decoded is an error that names it", function* () {
      for (const coding of ["compress", "lz4"]) {
        const { url } = yield* serve(reply(200, { "content-encoding": coding }, Uint8Array.of(0x1f, 0x9d, 0x90, 0xff)))
        for (const source of [HttpSource.text(url), HttpSource.bytes(url)] as const) {
          assert.include(
            (yield* Effect.flip<unknown, Error, unknown>(source)).message,
            `Content-Encoding is "${coding}"`
          )
        }
      }
    })

    test("that ends halfway, with the connection, is a failure", function* () {
      for (const [coding, pack] of Object.entries(packers)) {
        const { url } = yield* serve(untilClose(`content-encoding: ${coding}`, half(pack(LIST))))
        assert.strictEqual((yield* Effect.flip(HttpSource.text(url))).reason, "Transport", coding)
        assert.strictEqual((yield* Effect.flip(HttpSource.bytes(url))).reason, "Transport", coding)
      }
    })

    test("that is whole and has no length loads, and fetch asks for it uncompressed from then on", function* () {
      const server = yield* serve((response, request) =>
        (request.headers["accept-encoding"] === "identity"
          ? reply(200, {}, LIST)
          : untilClose("content-encoding: gzip", zlib.gzipSync(LIST)))(response, request)
      )
      assert.strictEqual(yield* PolledValue.refresh(yield* poll(HttpSource.text(server.url))), LIST)
      const identity = server.sent("accept-encoding").map((asked) => asked === "identity")
      assert.deepStrictEqual(identity, clientName === "fetch" ? [false, true, true] : [false, false])
    })

    test("of JSON, which shows a cut by itself, is asked for once", function* () {
      const server = yield* serve(untilClose("content-encoding: gzip", zlib.gzipSync("[1]")))
      assert.deepStrictEqual([yield* HttpSource.json(server.url, Schema.Unknown), server.requests.length], [[1], 1])
    })

    test("stays packed for bytes if it is an archive, and not a coding", function* () {
      const archive = new Uint8Array(zlib.gzipSync(LIST))
      for (const answer of [
        reply(200, {}, archive),
        reply(200, { "content-encoding": "gzip" }, zlib.gzipSync(archive))
      ]) {
        assert.deepStrictEqual(yield* HttpSource.bytes((yield* serve(answer)).url), archive)
      }
    })
  })

  describe("a load that should work", () => {
    const hangUp: Reply = (_, { socket }) => socket.destroy()

    test("a GET on a connection that the server closes is sent once more, and no more", function* () {
      const server = yield* serve(reply(200, {}, "a"), hangUp, reply(200, {}, "b"), hangUp)
      const value = yield* poll(HttpSource.text(server.url))
      assert.strictEqual(yield* PolledValue.refresh(value), "b")
      assert.strictEqual((yield* Effect.flip(PolledValue.refresh(value))).reason, "Transport")
      assert.strictEqual(server.requests.length, 5)
    })

    test("a POST is never sent again", function* () {
      const server = yield* serve(reply(200, {}, "a"), hangUp, reply(200, {}, "b"))
      const value = yield* poll(HttpSource.text(HttpClientRequest.post(server.url)))
      assert.strictEqual((yield* Effect.flip(PolledValue.refresh(value))).reason, "Transport")
      assert.strictEqual(server.requests.length, 2)
    })

    test("a redirect is followed under filterStatusOk, and no token goes to another origin", function* () {
      const there = yield* serve(reply(200, {}, "moved"))
      const here = yield* serve(reply(302, { location: there.url }))
      const strict = through((client) =>
        HttpClient.filterStatusOk(HttpClient.mapRequest(client, HttpClientRequest.bearerToken("SECRET")))
      )
      assert.strictEqual(yield* strict(HttpSource.text(here.url)), "moved")
      assert.deepStrictEqual(
        [here.sent("authorization"), there.sent("authorization")],
        [["Bearer SECRET"], [undefined]]
      )
    })

    test("there is a User-Agent, and that of the request or the client wins", function* () {
      const { sent, url } = yield* serve(reply(200, {}, "a"))
      yield* HttpSource.text(url)
      yield* HttpSource.text(HttpClientRequest.get(url, { headers: { "User-Agent": "request" } }))
      yield* through(HttpClient.mapRequest(HttpClientRequest.setHeader("user-agent", "client")))(HttpSource.text(url))
      assert.deepStrictEqual(sent("user-agent"), ["effect-polling", "request", "client"])
    })

    test("with allowEmpty, a list that is now empty replaces the old one", function* () {
      const lines = HttpSource.make((text) => text.split("\n").filter(Boolean))
      for (const status of [200, 204]) {
        const { url } = yield* serve(reply(200, {}, "a\nb"), reply(status))
        const value = yield* poll(lines(url, Schema.Array(Schema.String), { allowEmpty: true }))
        assert.deepStrictEqual(yield* PolledValue.refresh(value), [])
        assert.strictEqual(yield* HttpSource.text(url, { allowEmpty: true }), "")
        assert.deepStrictEqual(yield* HttpSource.bytes(url, { allowEmpty: true }), new Uint8Array())
        assert.include((yield* Effect.flip(HttpSource.bytes(url))).message, "set allowEmpty")
      }
    })
  })

  describe("a server's delay", () => {
    const hangUp: Reply = (_, { socket }) => socket.destroy()

    test("stands when a refresh fails, whatever response it came on", function* () {
      for (const asking of [
        reply(200, { "x-poll-interval": 60 }, "a"),
        reply(200, { "retry-after": 60 }, "a"),
        reply(429, { "retry-after": 60 }),
        reply(503, { "x-poll-interval": 60 })
      ]) {
        for (const failing of [reply(502), reply(503, { "retry-after": 2 }), hangUp]) {
          const value = yield* poll(HttpSource.text((yield* serve(reply(200, {}, "a"), asking, failing)).url))
          yield* Effect.exit(PolledValue.refresh(value))
          yield* TestClock.adjust("10 seconds")
          yield* Effect.flip(PolledValue.refresh(value))
          assert.strictEqual(yield* secondsToNext(value), 50)
          yield* PollingTask.cancel(value.task)
        }
      }
    })

    test("X-Poll-Interval holds through an outage, and for the 304 after it", function* () {
      const server = yield* serve(reply(200, { etag: '"a"', "x-poll-interval": 60 }, "a"), reply(502), reply(304))
      const value = yield* poll(HttpSource.text(server.url))
      for (const requests of [2, 3]) {
        yield* TestClock.adjust("60 seconds")
        assert.deepStrictEqual([yield* secondsToNext(value), server.requests.length], [60, requests])
      }
    })

    test("ends with a good answer that asks for none", function* () {
      const server = yield* serve(reply(200, {}, "a"), reply(503, { "retry-after": 600 }), reply(200, {}, "b"))
      const value = yield* poll(HttpSource.text(server.url))
      yield* Effect.flip(PolledValue.refresh(value))
      yield* PolledValue.refresh(value)
      assert.strictEqual(yield* secondsToNext(value), 1)
    })

    const retried = <A, E, R>(source: Effect.Effect<A, E, R>) => Effect.retry(source, Schedule.spaced(50))
    const ways: Record<string, (url: string) => Effect.Effect<unknown, unknown, unknown>> = {
      "in a value": (url) => poll(retried(HttpSource.text(url))),
      "that is made anew each time": (url) => poll(retried(Effect.suspend(() => HttpSource.text(url)))),
      "on its own": (url) => retried(HttpSource.text(url))
    }
    for (const [how, run] of Object.entries(ways)) {
      test(`holds back a retry around a source ${how}, for longer than its timeout`, function* () {
        const server = yield* serve(reply(429, { "retry-after": 30 }), reply(200, {}, "a"))
        const loading = yield* Effect.forkChild(run(server.url))
        yield* until(() => server.requests.length === 1)
        yield* settle
        yield* TestClock.adjust(29_999)
        yield* settle
        assert.strictEqual(server.requests.length, 1)
        yield* TestClock.adjust("1 second")
        yield* Fiber.join(loading)
      })
    }

    test("a stop ends the wait of a retry", function* () {
      const server = yield* serve(reply(429, { "retry-after": 600 }))
      const options = { schedule: 10, initial: "", shutdown: Shutdown.wait }
      const { close } = yield* owned(PolledValue.make(Effect.retry(HttpSource.text(server.url), { times: 1 }), options))
      yield* until(() => server.requests.length === 1)
      yield* settle
      yield* close
      assert.strictEqual(server.requests.length, 1)
    })

    test("is in the error as retryAfter, up to maxServerDelay", function* () {
      const { url } = yield* serve(reply(429, { "retry-after": 7 }), reply(429, { "retry-after": 600 }), reply(429))
      const failure = Effect.flip(HttpSource.text(url, { maxServerDelay: "1 minute" }))
      const waits = (yield* Effect.replicateEffect(failure, 3)).map(({ retryAfter }) => retryAfter)
      assert.deepStrictEqual(
        waits.map((wait) => wait && Duration.toSeconds(wait)),
        [7, 60, undefined]
      )
    })
  })

  describe("a client that cannot get its token", () => {
    const failureWith = Effect.fnUntraced(function* (
      getToken: (
        request: HttpClientRequest.HttpClientRequest
      ) => Effect.Effect<unknown, HttpClientError.HttpClientError>
    ) {
      const server = yield* serve(reply(200, {}, "a"))
      const authorized = HttpClient.mapRequestEffect((request) => Effect.as(getToken(request), request))
      const error = yield* Effect.flip(through(authorized)(HttpSource.text(`${server.url}?key=SECRET`)))
      assert.deepStrictEqual([error.reason, error.status, server.requests.length], ["Transport", undefined, 0])
      const inspected = inspect(error, { depth: 8, showHidden: true, customInspect: false })
      assert.notInclude(inspected + JSON.stringify(error) + Cause.pretty(Cause.fail(error)), "SECRET")
      return error
    })
    const wrapped = (cause: unknown) => (request: HttpClientRequest.HttpClientRequest) =>
      Effect.fail(
        new HttpClientError.HttpClientError({ reason: new HttpClientError.TransportError({ request, cause }) })
      )

    test("blames the token server for its 401, also when that is wrapped or a defect", function* () {
      const { url } = yield* serve(reply(401, {}, "SECRET"))
      const strict = HttpClient.filterStatusOk(yield* HttpClient.HttpClient)
      const token = strict.post(`${url}?s=SECRET`, { headers: { "x-secret": "SECRET" } })
      for (const getToken of [() => token, () => Effect.orDie(token), wrapped(yield* Effect.flip(token))]) {
        assert.include((yield* failureWith(getToken)).message, `the request to ${url} was answered 401`)
      }
    })

    test("gives the words of your own error, less its credentials", function* () {
      const own = new Error("The vault is sealed: https://me:SECRET@vault/a?b=SECRET, Bearer SECRET, token=SECRET")
      const error = yield* failureWith(wrapped(Object.assign(own, { password: "SECRET" })))
      assert.include(error.message, "The vault is sealed: https://vault/a")
      assert.include(String(error.cause), "The vault is sealed")
    })

    test("says why a polled token is stale", function* () {
      const { url } = yield* serve(reply(503))
      const token = yield* PolledValue.make(HttpSource.text(url), {
        schedule: "1 hour",
        initial: "SECRET",
        maxAge: 0,
        onFailure: () => Effect.void
      })
      yield* PollingTask.awaitIdle(token.task)
      const { message } = yield* failureWith(wrapped(yield* Effect.flip(PolledValue.get(token))))
      assert.include(message, `stale: Cannot load ${url}: the server answered 503.`)
    })
  })
})

it.effect("a User-Agent in the RequestInit of fetch wins", () =>
  Effect.gen(function* () {
    const { sent, url } = yield* serve(reply(200, {}, "a"))
    const init = Layer.succeed(FetchHttpClient.RequestInit, { headers: { "User-Agent": "mine" } })
    yield* Effect.provide(HttpSource.text(url), Layer.provide(FetchHttpClient.layer, init))
    assert.deepStrictEqual(sent("user-agent"), ["mine"])
  })
)
