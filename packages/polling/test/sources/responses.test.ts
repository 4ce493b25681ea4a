// What HttpSource makes of a status, a label and a body.
import { assert, describe } from "@effect/vitest"
import { Effect, Fiber, Latch, Option, Schema } from "effect"
import { HttpClientRequest } from "effect/http"
import { TestClock } from "effect/testing"
import { gzipSync } from "node:zlib"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue, PollingTask } from "../../src/index.ts"
import { clients, reply, serve } from "../support/server.ts"
import { onDemand, testsWith } from "./support.ts"

const labelled = (charset: string, body: Uint8Array) =>
  Effect.flatMap(serve(reply(200, { "content-type": `text/plain; charset=${charset}` }, body)), ({ url }) =>
    HttpSource.text(url)
  )

describe.each(clients)("with the %s client", (_, client) => {
  const test = testsWith(client)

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
