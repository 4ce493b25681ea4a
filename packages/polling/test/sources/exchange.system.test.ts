// How HttpSource makes its request, and when it makes it again.
import { assert, describe, it } from "@effect/vitest"
import { Effect, Layer, Schema } from "effect"
import { FetchHttpClient, HttpClient, HttpClientRequest } from "effect/http"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue } from "../../src/index.ts"
import { clients, type Reply, reply, serve } from "../support/server.ts"
import { poll, through } from "./overHttp.ts"
import { testsWith } from "./support.ts"

describe.each(clients)("with the %s client", (_, client) => {
  const test = testsWith(client)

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
})

it.effect("a User-Agent in the RequestInit of fetch wins", () =>
  Effect.gen(function* () {
    const { sent, url } = yield* serve(reply(200, {}, "a"))
    const init = Layer.succeed(FetchHttpClient.RequestInit, { headers: { "User-Agent": "mine" } })
    yield* Effect.provide(HttpSource.text(url), Layer.provide(FetchHttpClient.layer, init))
    assert.deepStrictEqual(sent("user-agent"), ["mine"])
  })
)
