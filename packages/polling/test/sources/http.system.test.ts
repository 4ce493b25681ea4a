import { assert, describe } from "@effect/vitest"
import { Cause, Effect, Fiber, Option, Schema, Tracer } from "effect"
import { HttpClientRequest } from "effect/http"
import { TestClock } from "effect/testing"
import { inspect } from "node:util"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue, PollingTask, Shutdown } from "../../src/index.ts"
import { defectOf, owned, shape, withLogs } from "../support/index.ts"
import { clients, type Reply, serve } from "../support/server.ts"
import { chunked, N, ok, poll, pollOnce, stall } from "./overHttp.ts"
import { testsWith } from "./support.ts"

describe.each(clients)("with the %s client", (_, client) => {
  const test = testsWith(client)

  describe("a failing server", () => {
    test("a status that gives no value is a failed load, and polling goes on", function* () {
      for (const status of [404, 500, 206, 304]) {
        const server = yield* serve(ok(1), chunked(status, {}, '{"n": 9}'), ok(2))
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
        assert.strictEqual((yield* Effect.flip(HttpSource.text((yield* serve(chunked(status))).url))).reason, "Empty")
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
        const server = yield* serve(chunked(200, { "content-type": `${type}; charset=utf-8` }, page))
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
          chunked(status, { "content-type": request.url }, `url = ${request.url}`)(response, request)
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
