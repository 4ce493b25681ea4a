// What HttpSource makes of a status, a label and a body.
import { assert, describe } from "@effect/vitest"
import { Effect, Fiber, Latch, Option, Schema } from "effect"
import { HttpClientRequest } from "effect/http"
import { TestClock } from "effect/testing"
import { gzipSync } from "node:zlib"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue, PollingTask } from "../../src/index.ts"
import { clients, reply, serve } from "../support/server.ts"
import { chunked, N, stall } from "./overHttp.ts"
import { onDemand, testsWith } from "./support.ts"

const labelled = (charset: string, body: Uint8Array) =>
  Effect.flatMap(serve(reply(200, { "content-type": `text/plain; charset=${charset}` }, body)), ({ url }) =>
    HttpSource.text(url)
  )

describe.each(clients)("with the %s client", (_, client) => {
  const test = testsWith(client)

  describe("a body", () => {
    test("gives the same value with a byte-order mark, a declared charset, a wrong type or gzip", function* () {
      const text = '"café €5"'
      const type = (charset: string) => ({ "content-type": `application/json; ${charset}` })
      for (const answer of [
        chunked(200, {}, `\uFEFF${text}`),
        chunked(200, { "content-type": "text/html" }, text),
        chunked(200, type("charset=iso-8859-1"), `\uFEFF${text}`),
        chunked(200, type('Charset="Windows-1252"'), Buffer.from(text.replace("€", "\x80"), "latin1")),
        chunked(200, type("charset=iso-8859-15"), Buffer.from(text.replace("€", "\xa4"), "latin1")),
        chunked(200, type("charset=utf-16le"), Buffer.from(text, "utf16le")),
        chunked(200, type("charset=UTF-16"), Buffer.from(text, "utf16le").swap16()),
        chunked(200, {}, Buffer.from(`\uFEFF${text}`, "utf16le").swap16()),
        chunked(200, { "content-encoding": "gzip" }, gzipSync(text))
      ]) {
        assert.strictEqual(yield* HttpSource.json((yield* serve(answer)).url, Schema.String), "café €5")
      }
    })

    test("in an undeclared or unknown charset is refused", function* () {
      for (const type of ["text/plain", "text/plain; charset=klingon"]) {
        const server = yield* serve(chunked(200, { "content-type": type }, Buffer.from("café!", "latin1")))
        assert.strictEqual((yield* Effect.flip(HttpSource.text(server.url))).reason, "Encoding")
      }
    })

    test("is read as YAML, as TOML or by your own parser", function* () {
      const server = yield* serve(chunked(200, {}, "n: 1"), chunked(200, {}, "n = 1"), chunked(200, {}, "1"))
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
        chunked(200, { "content-encoding": "gzip" }, gzipSync(Buffer.alloc(2 ** 21, " ")))
      ]) {
        const source = HttpSource.json((yield* serve(answer)).url, N, { maxSize: "1 MiB" })
        assert.strictEqual((yield* Effect.flip(source)).reason, "TooLarge")
      }
    })
  })

  test("a 202 is a failed load that leaves the value and the server's interval", function* () {
    const { url } = yield* serve(reply(200, { "x-poll-interval": 60 }, '{"a": 1}'), reply(202, {}, "{}"))
    const value = yield* PolledValue.make(HttpSource.json(url, Schema.Unknown), {
      schedule: 10,
      onFailure: () => Effect.void
    })
    assert.include(yield* Effect.flip(PolledValue.refresh(value)), { reason: "Status", status: 202 })
    assert.deepStrictEqual(yield* PolledValue.get(value), { a: 1 })
    yield* PollingTask.awaitIdle(value.task)
    assert.deepStrictEqual((yield* PollingTask.status(value.task)).nextRunAt, Option.some(60_000))
  })

  test("a 201 and a 203 are content", function* () {
    for (const status of [201, 203]) {
      assert.strictEqual(
        yield* HttpSource.text(HttpClientRequest.post((yield* serve(reply(status, {}, "a"))).url)),
        "a"
      )
    }
  })

  test("a redirect loop is named", function* () {
    const { url } = yield* serve(reply(302, { location: "/value" }))
    assert.include((yield* Effect.flip(HttpSource.text(url))).message, "too many redirects")
  })

  test("UTF-8 is read as UTF-8 under a server's default label", function* () {
    for (const charset of ["ISO-8859-1", "us-ascii", "windows-1252", "iso-8859-15", "windows-1251", "koi8-r"]) {
      for (const text of ["Zürich", "東京 🙂 €"]) assert.strictEqual(yield* labelled(charset, Buffer.from(text)), text)
    }
    for (const charset of ["gbk", "shift_jis", "euc-kr"]) {
      assert.strictEqual(yield* labelled(charset, Buffer.from("東京都の天気は晴れです")), "東京都の天気は晴れです")
    }
  })

  test("damaged UTF-8 under the label of Latin-1 is refused", function* () {
    const cut = Buffer.from("Zürich, Genève, Neuchâ").subarray(0, -1)
    assert.strictEqual((yield* Effect.flip(labelled("ISO-8859-1", cut))).reason, "Encoding")
  })

  test("text that is in its label's encoding is read so, even where a part of it could be UTF-8", function* () {
    for (const text of ["Zürich", "«CAFÉ»"])
      assert.strictEqual(yield* labelled("ISO-8859-1", Buffer.from(text, "latin1")), text)
    assert.strictEqual(yield* labelled("windows-1251", Uint8Array.of(0xcc, 0xe8, 0xf0)), "Мир")
    assert.strictEqual(yield* labelled("gbk", Uint8Array.of(0xd2, 0xbb)), "一")
  })

  test("gzip of several members is read whole, declared or not, and counts whole against maxSize", function* () {
    const members = Buffer.concat([gzipSync("a".repeat(100)), gzipSync("b".repeat(100))])
    for (const headers of [{ "content-encoding": "gzip" }, {}]) {
      const { url } = yield* serve(reply(200, headers, members))
      assert.strictEqual(yield* HttpSource.text(url), "a".repeat(100) + "b".repeat(100))
      assert.strictEqual((yield* Effect.flip(HttpSource.text(url, { maxSize: 150 }))).reason, "TooLarge")
    }
    const cut = yield* serve(reply(200, {}, members.subarray(0, -9)))
    assert.include((yield* Effect.flip(HttpSource.text(cut.url))).message, "cut short")
  })

  test("the timeout does not count the parser's time", function* () {
    const parsing = Latch.makeUnsafe()
    const slow = HttpSource.make((text) => Effect.andThen(parsing.open, Effect.as(Effect.sleep("1 minute"), text)))
    const loading = yield* Effect.forkChild(slow((yield* serve(reply(200, {}, "a"))).url, Schema.String))
    yield* parsing.await
    yield* TestClock.adjust("1 minute")
    assert.strictEqual(yield* Fiber.join(loading), "a")
  })

  test("YAML of several documents is a list with allDocuments", function* () {
    const { url } = yield* serve(reply(200, {}, "1\n---\n2"))
    const value = yield* onDemand(HttpSource.yaml(url, Schema.Array(Schema.Int), { allDocuments: true }))
    assert.deepStrictEqual(yield* PolledValue.get(value), [1, 2])
  })
})
