// HttpSource under clients that people have configured.
import { assert, describe, it } from "@effect/vitest"
import { Cause, Effect, Fiber, Latch, Layer, Schedule, Schema, Stream, Tracer } from "effect"
import { FetchHttpClient, HttpClient, HttpClientError, HttpClientRequest, type HttpClientResponse } from "effect/http"
import { TestClock } from "effect/testing"
import { inspect } from "node:util"
import { gzipSync } from "node:zlib"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue, PollingTask } from "../../src/index.ts"
import { clients, type Reply, reply, serve } from "../support/server.ts"
import { through } from "./overHttp.ts"
import { type Change, onDemand, refreshed, testsWith, using } from "./support.ts"

const tagged: Reply = (response, request) =>
  (request.headers["if-none-match"] ? reply(304, { etag: '"a"' }) : reply(200, { etag: '"a"' }, "a"))(response, request)

const retrying =
  (delay: number): Change =>
  (client) =>
    client.pipe(HttpClient.filterStatusOk, HttpClient.retry(Schedule.spaced(delay)))
const limited: Change = HttpClient.timeout("1 minute")

describe.each(clients)("with the %s client", (_, client) => {
  const test = testsWith(client)
  const live = testsWith(client, it.live)

  describe("a client that retries every status but 2xx", () => {
    const untraced = HttpClient.transformResponse(Effect.withTracerEnabled(false)) as Change
    const ways: Record<string, Change> = {
      "at once": retrying(0),
      "after a wait that outlasts the timeout": retrying(60_000),
      "under a limit of its own": (client) => limited(retrying(0)(client)),
      "and turns tracing off": (client) => untraced(retrying(0)(client))
    }
    for (const [how, change] of Object.entries(ways)) {
      live(`${how} gets one 304, and no poll fails`, function* () {
        const server = yield* serve(tagged)
        const source = Effect.withTracerEnabled(using(change, HttpSource.text(server.url)), false)
        assert.deepStrictEqual(yield* refreshed(yield* onDemand(source), 3), ["a", "a", "a"])
        assert.strictEqual(server.sent("if-none-match").filter(Boolean).length, 1)
        assert.isAtMost(server.requests.length, 5)
      })
    }

    live("around a second retry gets two 304s, and no poll fails", function* () {
      const server = yield* serve(tagged)
      const change: Change = (client) => retrying(0)(HttpClient.retryTransient(client, { times: 2 }))
      const value = yield* onDemand(using(change, HttpSource.text(server.url)))
      assert.deepStrictEqual(yield* refreshed(value, 3), ["a", "a", "a"])
      assert.strictEqual(server.sent("if-none-match").filter(Boolean).length, 2)
    })

    live("follows redirects", function* () {
      for (const change of [retrying(0), ways["under a limit of its own"]!]) {
        const { url } = yield* serve(
          reply(302, { location: "/b" }),
          reply(307, { location: "/c" }),
          (response, { url }) => response.end(url)
        )
        assert.strictEqual(yield* using(change, HttpSource.text(url)), "/c")
      }
    })
  })

  live("a client that retries only real failures does so, and stays conditional", function* () {
    const server = yield* serve(tagged, reply(503), tagged)
    const change: Change = (client) =>
      client.pipe(
        HttpClient.filterStatusOk,
        HttpClient.retry({ times: 2, while: ({ response }) => response?.status === 503 })
      )
    yield* refreshed(yield* onDemand(using(change, HttpSource.text(server.url))), 3)
    assert.deepStrictEqual(server.sent("if-none-match"), [undefined, '"a"', '"a"', '"a"', '"a"'])
  })

  test("a client that is slow over a 304 is sent validators again: soon at first, and later each time", function* () {
    const server = yield* serve(tagged)
    let slow = 0
    const tap: Change = HttpClient.tap(({ status }) =>
      status === 304 && slow-- > 0
        ? Effect.andThen(Effect.forkDetach(Effect.andThen(Effect.yieldNow, TestClock.adjust(1200))), Effect.never)
        : Effect.void
    )
    const value = yield* onDemand(using(tap, HttpSource.text(server.url)))
    /** For each load, whether it began with a conditional request. */
    const loads = Effect.fnUntraced(function* (count: number) {
      let marks = ""
      while (marks.length < count) {
        const { length } = server.requests
        assert.strictEqual(yield* PolledValue.refresh(value), "a")
        marks += server.sent("if-none-match")[length] ? "C" : "."
      }
      return marks
    })
    slow = 2
    assert.strictEqual(yield* loads(10), "C..C....CC")
    slow = 1
    assert.strictEqual(yield* loads(5), "C..CC")
  })

  test("requests stay conditional after one that the server never answered", function* () {
    const arrived = Latch.makeUnsafe()
    const server = yield* serve(tagged, () => arrived.openUnsafe(), tagged)
    const value = yield* onDemand(HttpSource.text(server.url))
    const stalled = yield* Effect.forkChild(Effect.flip(PolledValue.refresh(value)))
    yield* arrived.await
    yield* TestClock.adjust("10 seconds")
    assert.strictEqual((yield* Fiber.join(stalled)).reason, "Timeout")
    yield* PolledValue.refresh(value)
    assert.strictEqual(server.sent("if-none-match")[2], '"a"')
  })

  test("a conditional request leaves the client's own spans, adds none, and sends no trace header", function* () {
    const names: Array<string> = []
    const tracer = Tracer.make({ span: (options) => (names.push(options.name), new Tracer.NativeSpan(options)) })
    const spanned = HttpClient.transformResponse(Effect.withSpan("mine")) as Change
    const ownTracer = HttpClient.transformResponse(Effect.withTracer(tracer)) as Change
    const server = yield* serve(tagged)
    yield* Effect.withTracer(
      Effect.flatMap(onDemand(using(spanned, HttpSource.text(server.url))), PolledValue.refresh),
      tracer
    )
    yield* PolledValue.refresh(yield* onDemand(using(ownTracer, HttpSource.text(server.url))))
    assert.deepStrictEqual(names, ["mine", "mine"])
    assert.deepStrictEqual(server.sent("traceparent"), Array(4).fill(undefined))
  })

  describe("a client that reads each body", () => {
    type Read = (response: HttpClientResponse.HttpClientResponse) => Effect.Effect<unknown, unknown>
    const reading = (read: Read): Change => HttpClient.tap((response) => Effect.ignore(read(response)))

    test("leaves the content for the source", function* () {
      const reads: Array<Read> = [(r) => r.text, (r) => r.json, (r) => r.arrayBuffer, (r) => Effect.forkDetach(r.text)]
      for (const change of reads.map(reading)) {
        for (const answer of [reply(200, {}, "[1]"), reply(200, { "content-encoding": "gzip" }, gzipSync("[1]"))]) {
          const { url } = yield* serve(answer)
          assert.strictEqual(yield* using(change, HttpSource.text(url, { allowEmpty: true })), "[1]")
          assert.deepStrictEqual(yield* using(change, HttpSource.json(url, Schema.Unknown)), [1])
          assert.strictEqual(
            (yield* Effect.flip(using(change, HttpSource.bytes(url, { maxSize: 2 })))).reason,
            "TooLarge"
          )
        }
        const empty = yield* serve(reply(204))
        assert.strictEqual(yield* using(change, HttpSource.text(empty.url, { allowEmpty: true })), "")
      }
    })

    test("as a stream is a failure that names the fix, never an empty value", function* () {
      const source = HttpSource.text((yield* serve(reply(200, {}, "a"))).url, { allowEmpty: true })
      const error = yield* Effect.flip(
        using(
          reading((response) => Stream.runDrain(response.stream)),
          source
        )
      )
      assert.include(error.message, "Have the client read response.text")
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

describe("the headers in the RequestInit of fetch", () => {
  const mine = { accept: "text/html", "user-agent": "mine", "cache-control": "no-cache" }
  const init = Layer.succeed(FetchHttpClient.RequestInit, { headers: new Headers(mine) })
  const test = testsWith(Layer.provide(FetchHttpClient.layer, init))

  test("win over the source's own, also under a transform", function* () {
    for (const change of [(client) => client, limited] satisfies Array<Change>) {
      const server = yield* serve(reply(200, { etag: '"a"' }, "<html>"), reply(304))
      assert.strictEqual(
        yield* PolledValue.refresh(yield* onDemand(using(change, HttpSource.text(server.url)))),
        "<html>"
      )
      assert.include(server.requests[0]!.headers, mine)
      assert.include(server.requests[1]!.headers, { ...mine, "if-none-match": '"a"' })
    }
  })

  test("give way to those of the request and of the client", function* () {
    const { sent, url } = yield* serve(reply(200, {}, "a"))
    yield* HttpSource.text(HttpClientRequest.get(url, { accept: "text/csv" }))
    yield* using(HttpClient.mapRequest(HttpClientRequest.accept("text/x-list")), HttpSource.text(url))
    assert.deepStrictEqual(sent("accept"), ["text/csv", "text/x-list"])
  })
})
