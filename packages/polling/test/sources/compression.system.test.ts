import { assert, describe } from "@effect/vitest"
import { Effect, Schema } from "effect"
import * as zlib from "node:zlib"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue } from "../../src/index.ts"
import { clients, reply, serve, untilClose } from "../support/server.ts"
import { poll } from "./overHttp.ts"
import { testsWith } from "./support.ts"

const LIST = Array.from({ length: 1000 }, (_, n) => `host-${n * 7919}.example`).join("\n")
const half = (bytes: Uint8Array) => bytes.subarray(0, bytes.length / 2)

describe.each(clients)("with the %s client", (clientName, client) => {
  const test = testsWith(client)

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
})
