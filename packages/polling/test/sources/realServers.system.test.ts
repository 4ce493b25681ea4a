// Conditional requests against the real nginx, Apache and Caddy.
import { assert, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { webServer } from "effect-polling-harness/webServers"
import { HttpClient, HttpClientRequest, type HttpClientResponse } from "effect/http"
import * as fs from "node:fs"
import { join } from "node:path"
import * as HttpSource from "../../src/HttpSource.ts"
import { PolledValue } from "../../src/index.ts"
import { clients } from "../support/server.ts"
import { onDemand, refreshed, testsWith, using } from "./support.ts"

/** Long enough to be compressed, and of one size in every version. */
const version = (n: number) => `version ${n}\n`.repeat(200).trim()

const cases = clients.flatMap(([name, layer]) => ["plain", "gzip"].map((coding) => ({ name, layer, coding })))

describe.each(["nginx", "apache", "caddy"] as const)("behind %s", (server) => {
  describe.concurrent.each(cases)("with $name, $coding", ({ coding, layer }) => {
    const test = testsWith(layer, it.live, { tags: [server] })

    const site = Effect.map(webServer(server), ({ origin, root }) => {
      const path = join(root, coding)
      const responses: Array<HttpClientResponse.HttpClientResponse> = []
      const request = HttpClientRequest.get(`${origin}/${coding}`, { headers: { "accept-encoding": "gzip" } })
      const record = HttpClient.tap((response) => Effect.sync(() => responses.push(response)))
      const write = (n: number, date?: Date) => {
        fs.writeFileSync(path, version(n))
        fs.chmodSync(path, 0o644)
        if (date) fs.utimesSync(path, date, date)
        return new Date(fs.statSync(path).mtimeMs).toUTCString()
      }
      const source = using(record, HttpSource.text(request))
      return { responses, source, write, statuses: () => responses.splice(0).map(({ status }) => status) }
    })

    test("an unchanged file costs one 304 a poll, before and after an edit", function* () {
      const { responses, source, statuses, write } = yield* site
      write(1, new Date(Date.now() - 120_000))
      const value = yield* onDemand(source)
      assert.strictEqual(responses[0]!.headers["content-encoding"] ?? "plain", coding)
      assert.deepStrictEqual(yield* refreshed(value, 3), Array(3).fill(version(1)))
      // One full answer shows that mod_deflate does not match its own tag.
      assert.deepStrictEqual(statuses(), [200, server === "apache" && coding === "gzip" ? 200 : 304, 304, 304])

      write(2, new Date(Date.now() - 60_000))
      assert.deepStrictEqual(yield* refreshed(value, 3), Array(3).fill(version(2)))
      assert.deepStrictEqual(statuses(), [200, 304, 304])
    })

    test("an edit within the same second is seen once that second is over", function* () {
      const { responses, source, statuses, write } = yield* site
      // A busy machine may not fit two writes and a load into the first second that it tries.
      const inOneSecond = Effect.gen(function* () {
        yield* Effect.sleep(1020 - (Date.now() % 1000))
        const first = write(1)
        const value = yield* onDemand(source)
        return { value, fits: write(2) === first && responses.at(-1)!.headers["date"] === first }
      })
      const { fits, value } = yield* Effect.repeat(inOneSecond, { until: ({ fits }) => fits, times: 20 })
      assert.isTrue(fits)
      assert.strictEqual(yield* PolledValue.get(value), version(1))

      yield* Effect.sleep(1100)
      assert.deepStrictEqual(yield* refreshed(value, 2), Array(2).fill(version(2)))
      statuses()
      yield* refreshed(value, 2)
      assert.deepStrictEqual(statuses(), [304, 304])
    })

    test("an edit of a file that is always dated 1970 is seen within two polls", function* () {
      const { source, write } = yield* site
      for (const date of [new Date(0), new Date(1000)]) {
        write(1, date)
        const value = yield* onDemand(source)
        for (const n of [2, 3, 4]) {
          yield* refreshed(value, n)
          write(n, date)
          assert.strictEqual((yield* refreshed(value, 2))[1], version(n))
        }
      }
    })
  })
})
