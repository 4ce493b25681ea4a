// When a 304 is believed, with servers that have one habit each.
import { assert, describe } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { HttpClient, HttpClientRequest } from "effect/http"
import { TestClock } from "effect/testing"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue, PollingTask } from "../../src/index.ts"
import { clients, reply, type Reply, serve } from "../support/server.ts"
import { chunked, LATER, MONDAY, N, ok, poll, pollOnce, secondsToNext, through } from "./overHttp.ts"
import { onDemand, refreshed, testsWith } from "./support.ts"

const NOW = "Mon, 05 Jan 2026 10:00:00 GMT"
const dated = (year: number) => ({ "last-modified": new Date(Date.UTC(year, 0, 1, 0, 0, 1)).toUTCString() })

/** Its validators stay the same through every edit. */
const frozen = Effect.fnUntraced(function* (validators: object) {
  const file = { content: "old", date: NOW }
  const server = yield* serve((response, request) => {
    const asked = request.headers["if-none-match"] ?? request.headers["if-modified-since"]
    reply(asked ? 304 : 200, { ...validators, date: file.date }, asked ? "" : file.content)(response, request)
  })
  return { file, server, value: yield* onDemand(HttpSource.text(server.url)) }
})

/** Answers 304 to any validator, as a server does whose tags are version numbers. */
const versioned =
  (body: (request: Parameters<Reply>[1]) => unknown, headers = {}): Reply =>
  (response, request) =>
    request.headers["if-none-match"]
      ? reply(304, { etag: '"1"' })(response, request)
      : reply(200, { etag: '"1"', ...headers }, String(body(request)))(response, request)

describe.each(clients)("with the %s client", (_, client) => {
  const test = testsWith(client)

  describe("conditional requests", () => {
    test("an ETag is sent back, a 304 is a good load, and changes stays quiet", function* () {
      const server = yield* serve(ok(1, { etag: 'W/"a"' }), chunked(304), chunked(304, { etag: 'W/"a"' }), ok(2), ok(2))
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
      const server = yield* serve(ok(1, { "last-modified": MONDAY, date: LATER }), chunked(304))
      const value = yield* poll(HttpSource.json(server.url, N))
      assert.deepStrictEqual(yield* PolledValue.refresh(value), { n: 1 })
      assert.deepStrictEqual(server.sent("if-modified-since"), [undefined, MONDAY])
    })

    test("a second write within the second of Last-Modified is not missed for good", function* () {
      const at = (date: string) => ({ "last-modified": MONDAY, date })
      const unchanged = chunked(304, at(LATER))
      const server = yield* serve(ok(1, at(MONDAY)), chunked(304, at(MONDAY)), unchanged, ok(2, at(LATER)), unchanged)
      const value = yield* poll(HttpSource.json(server.url, N))
      for (const n of [1, 2, 2]) assert.deepStrictEqual(yield* PolledValue.refresh(value), { n })
      assert.deepStrictEqual(server.sent("if-modified-since"), [undefined, MONDAY, MONDAY, undefined, MONDAY])
    })

    test("a redirect is followed, and a 304 from a new place is not believed", function* () {
      let release = 2
      const server = yield* serve((response, request) => {
        if (request.url === "/value") chunked(302, { location: `/${release}` })(response, request)
        else if (request.headers["if-modified-since"]) chunked(304)(response, request)
        else ok(Number(request.url?.slice(1)), { "last-modified": MONDAY })(response, request)
      })
      const value = yield* poll(HttpSource.json(server.url, N))
      assert.deepStrictEqual([yield* PolledValue.refresh(value), server.requests.length], [{ n: 2 }, 4])
      release = 1
      assert.deepStrictEqual(yield* PolledValue.refresh(value), { n: 1 })
    })

    test("the ETag of a bad body is not kept", function* () {
      const server = yield* serve(ok(1, { etag: '"good"' }), chunked(200, { etag: '"bad"' }, "{}"))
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
      const a = yield* serve(ok(1, { etag: '"a"' }), chunked(304, { "x-poll-interval": 60 }))
      const b = yield* serve(ok(2, { etag: '"b"' }), chunked(304, { "x-poll-interval": 5 }))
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
      const server = yield* serve(ok(1, { etag: '"a"' }), chunked(304), chunked(429, { "retry-after": 30 }))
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

  test("an edit under a date that no clock gave is seen within two polls, at one request each", function* () {
    for (const validators of [
      ...[1970, 1980, 1985, 2000, 2038].map(dated),
      { ...dated(1970), etag: '"9e107d9d372bb6826bd81d3542a419d6"' },
      ...['"1-3"', 'W/"0-3"', '"3-f4240-gzip"', 'W/"3-3e8"', '"03"'].map((etag) => ({ etag }))
    ]) {
      const { file, server, value } = yield* frozen(validators)
      for (const content of ["one", "two"]) {
        file.content = content
        assert.strictEqual((yield* refreshed(value, 2))[1], content, JSON.stringify(validators))
      }
      assert.strictEqual(server.requests.length, 5)
    }
  })

  test("under any other validator, every hundredth poll is a plain one", function* () {
    const { file, value } = yield* frozen({ ...dated(2020), etag: '"a"' })
    file.content = "new"
    assert.strictEqual((yield* refreshed(value, 100)).indexOf("new"), 99)
  })

  test("a second edit under a tag of Caddy's is seen where Last-Modified is left out", function* () {
    const { file, value } = yield* frozen({ etag: `"${(Date.parse(NOW) / 1000).toString(36)}3"` })
    Object.assign(file, { content: "new", date: NOW.replace(":00 ", ":01 ") })
    assert.strictEqual(yield* PolledValue.refresh(value), "new")
  })

  test("a 304 that names the tag without its coding is the only request", function* () {
    for (const etag of ['"a1-gzip"', 'W/"a1-br"', '"a1--gzip"', '"a1-zstd"']) {
      const server = yield* serve(reply(200, { etag }, "a"), reply(304, { etag: '"a1"' }))
      assert.deepStrictEqual(yield* refreshed(yield* onDemand(HttpSource.text(server.url)), 2), ["a", "a"])
      assert.deepStrictEqual(server.sent("if-none-match"), [undefined, etag, etag])
    }
  })

  test("a tag is sent in the form that the server matches, also after an edit and when that form changes", function* () {
    let [tag, matches] = ["a1", ""]
    const statuses: Array<number> = []
    const server = yield* serve((response, request) => {
      statuses.push(request.headers["if-none-match"] === `"${tag}${matches}"` ? 304 : 200)
      reply(statuses.at(-1)!, { etag: `"${tag}-gzip"` }, statuses.at(-1) === 200 ? tag : "")(response, request)
    })
    const value = yield* onDemand(HttpSource.text(server.url))
    yield* refreshed(value, 3)
    assert.deepStrictEqual(statuses.splice(0), [200, 200, 304, 304])
    tag = "a2"
    assert.deepStrictEqual(yield* refreshed(value, 2), ["a2", "a2"])
    assert.deepStrictEqual(statuses.splice(0), [200, 304])
    matches = "-gzip"
    yield* refreshed(value, 2)
    assert.deepStrictEqual(statuses, [200, 304])
  })
})
