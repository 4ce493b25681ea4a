// When a 304 is believed, with servers that have one habit each.
import { assert, describe } from "@effect/vitest"
import { Effect } from "effect"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue } from "../../src/index.ts"
import { clients, reply, serve } from "../support/server.ts"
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

describe.each(clients)("with the %s client", (_, client) => {
  const test = testsWith(client)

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
