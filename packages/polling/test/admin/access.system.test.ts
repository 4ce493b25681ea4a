import { assert, describe, it } from "@effect/vitest"
import { Context, Effect, Layer } from "effect"
import { HttpServerResponse } from "effect/http"
import { TestClock } from "effect/testing"
import { PollingRegistry } from "../../src/index.ts"
import * as PollingAdmin from "../../src/PollingAdmin.ts"
import { withLogs } from "../support/index.ts"
import { formOf, isPaused, nightly, scene, serve, serveRoutes } from "./support.ts"

const name = "nightly"

/** The status of each route: three that read, and four that steer. */
const statuses = Effect.fnUntraced(function* (admin, headers = {}) {
  const form = formOf((yield* (yield* serve()).get()).text, "Pause")
  const answers = yield* Effect.all([
    ...["", "/api/tasks", "/api/task?name=nightly"].map((to) => admin.get(to, headers)),
    ...["run", "resume", "pause"].map((verb) => admin.command(verb, { name }, headers)),
    admin.post(...form, headers)
  ])
  for (const { status, text } of answers) if (status >= 400) assert.notInclude(text, name)
  return answers.map(({ status }) => status).join(" ")
})

describe("access", () => {
  it.effect("is asked for each request, and too little is a 403 that shows and does nothing", () =>
    scene(function* () {
      const job = yield* nightly()
      const admin = yield* serve((request) => Effect.succeed(request.headers["role"]))
      assert.strictEqual(yield* statuses(admin, { role: "none" }), "403 403 403 403 403 403 403")
      assert.strictEqual(yield* statuses(admin, { role: "read" }), "200 200 200 403 403 403 403")
      assert.strictEqual(yield* statuses(yield* serve("read")), "200 200 200 403 403 403 403")
      yield* TestClock.adjust(0)
      assert.deepStrictEqual([job.runs, yield* isPaused(name)], [[], false])
      assert.strictEqual(yield* statuses(admin, { role: "steer" }), "200 200 200 204 204 204 303")
    })
  )

  for (const [what, access, status] of [
    ["fails", () => Effect.fail("no directory"), 500],
    ["dies", () => Effect.die("no directory"), 500],
    ["throws", () => assert.fail("no directory"), 500],
    ["fails with a response", () => Effect.fail(HttpServerResponse.empty({ status: 401 })), 401],
    ["answers true", () => Effect.succeed(true), 403],
    ["gives no Effect", () => Promise.resolve("steer"), 403]
  ]) {
    it.effect(`that ${what} lets nobody in`, () =>
      scene(function* () {
        yield* nightly()
        assert.strictEqual(yield* statuses(yield* serve(access)), Array(7).fill(status).join(" "))
        assert.isFalse(yield* isPaused(name))
      })
    )
  }

  it.effect("that gives no known answer is logged, and so is a command, as one line", () =>
    scene(function* () {
      yield* nightly("two\nlines")
      yield* withLogs(function* (logs) {
        yield* (yield* serve(() => Effect.succeed("admin"))).get()
        yield* (yield* serve()).command("pause", { name: "two\nlines" })
        assert.deepStrictEqual(
          logs.map(({ text }) => text).filter((text) => !text.startsWith("Listening")),
          [
            `PollingAdmin's access gave "admin". Give an Effect of "none", "read" or "steer".`,
            'Polling task "two\\nlines" was paused'
          ]
        )
      })
    })
  )

  it.effect("has the server's services", () =>
    scene(function* () {
      const Role = Context.Service<string>("Role")
      const serving = serveRoutes(PollingAdmin.layer({ access: () => Role.use(Effect.succeed) }))
      const admin = yield* Effect.provide(serving, Layer.succeed(Role, "read"))
      assert.strictEqual((yield* admin.get()).status, 200)
    })
  )
})

describe("a command", () => {
  const [ours, theirs, inner] = ["https://ops.example", "https://other.example", "10.0.0.7:3000"]

  for (const [from, taken, headers] of [
    ["a program", true, {}],
    ["this site, by the browser's word, whatever the Host", true, { origin: ours, "sec-fetch-site": "same-origin" }],
    ["this Host", true, { origin: ours, host: "OPS.example:443" }],
    ["the X-Forwarded-Host", true, { origin: ours, host: inner, "x-forwarded-host": "ops.example, edge" }],
    ["the Forwarded host", true, { origin: ours, host: inner, forwarded: 'for=10.0.0.1;host="ops.example"' }],
    ["another site, by the browser's word", false, { "sec-fetch-site": "cross-site" }],
    ["a sibling site", false, { origin: ours, host: "ops.example", "sec-fetch-site": "same-site" }],
    ["another Origin", false, { origin: theirs, host: "ops.example" }],
    ["another Origin, through a proxy", false, { origin: theirs, host: inner, "x-forwarded-host": "ops.example" }],
    ["another port", false, { origin: `${ours}:8443`, host: "ops.example" }],
    ["a host that begins like ours", false, { origin: `${ours}.other.example`, host: "ops.example" }],
    ["a sandbox", false, { origin: "null" }]
  ]) {
    it.effect(`from ${from} is ${taken ? "taken" : "refused"}`, () =>
      scene(function* () {
        yield* nightly()
        const expected = `200 200 200 ${taken ? "204 204 204 303" : "403 403 403 403"}`
        assert.strictEqual(yield* statuses(yield* serve(), headers), expected)
        assert.strictEqual(yield* isPaused(name), taken)
      })
    )
  }

  it.effect("through a proxy that hides the host is taken only from a form that repeats the browser's cookie", () =>
    scene(function* () {
      yield* nightly()
      const admin = yield* serve()
      const [page, other] = [yield* admin.get(), yield* admin.get()]
      const cookie = page.headers["set-cookie"][0].split(";")[0]
      const [action, body] = formOf(page.text, "Pause")
      const post = (form: string, headers: object) =>
        Effect.map(admin.post(action, form, { origin: "http://ops.example", ...headers }), ({ status }) => status)
      assert.strictEqual(yield* post(body, {}), 403)
      assert.strictEqual(yield* post(formOf(other.text, "Pause")[1], { cookie }), 403)
      assert.strictEqual(yield* post(body.replace(/&token=.*/, ""), {}), 403)
      assert.strictEqual(yield* post(body, { cookie, "sec-fetch-site": "same-site" }), 403)
      assert.isFalse(yield* isPaused(name))
      assert.strictEqual(yield* post(body, { cookie }), 303)

      yield* PollingRegistry.resume(name)
      assert.strictEqual(formOf((yield* admin.get("", { cookie })).text, "Pause")[1], body)
      assert.notProperty((yield* admin.get("", { "sec-fetch-site": "none" })).headers, "set-cookie")
    })
  )
})
