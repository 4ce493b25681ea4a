import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Queue } from "effect"
import { HttpRouter } from "effect/http"
import { SqlError } from "effect/sql"
import { TestClock } from "effect/testing"
import { PollingRegistry, PollingTask } from "../../src/index.ts"
import { addDirectory } from "../../src/internal/telemetry/addresses.ts"
import * as PollingAdmin from "../../src/PollingAdmin.ts"
import { defectOf } from "../support/index.ts"
import { HOSTILE, HOUR, isPaused, MIDNIGHT, nightly, scene, serve, serveRoutes, tenants, words } from "./support.ts"

const pagesOf = Effect.fnUntraced(function* (admin, query: string) {
  const pages = []
  for (let after = ""; ;) {
    const { json } = yield* admin.get(`/api/tasks?${query}${after}`)
    pages.push(json.tasks.map(({ key, name }) => key ?? name))
    if (json.next === undefined) return pages
    after = `&after=${json.next}`
  }
})

describe("reading", () => {
  it.effect("gives the registry's details, for every name, one name and one key", () =>
    scene(function* () {
      yield* nightly()
      yield* tenants(["acme", 7])
      yield* TestClock.adjust("9 hours")
      const admin = yield* serve("read")
      const all = [yield* PollingRegistry.inspect("nightly"), yield* PollingRegistry.inspect("tenants")]
      assert.strictEqual(all[0].lastFailure.error, "Declined: the ledger is locked")
      assert.deepStrictEqual((yield* admin.get("/api/tasks")).json, { tasks: all })
      assert.deepStrictEqual((yield* admin.get("/api/task?name=nightly")).json, all[0])
      const seven = yield* admin.get("/api/task?name=tenants&key=7")
      assert.deepStrictEqual(seven.json, yield* PollingRegistry.inspect("tenants", 7))
      assert.deepStrictEqual((yield* admin.get("/api/tasks?name=nightly")).json, { tasks: [] })
    })
  )

  it.effect("pages of 200 give each key once, whatever a page ends on, and can be of the unhealthy alone", () =>
    scene(function* () {
      const numbers = Array.from({ length: 250 }, (_, index) => index)
      const texts = numbers.map((index) => `${HOSTILE[index % HOSTILE.length]}${index}`).toSorted()
      yield* tenants([...texts, ...numbers].toReversed(), { fails: (key) => key !== 3, maxAge: "2 hours" })
      yield* nightly()
      yield* TestClock.adjust("3 hours")
      const admin = yield* serve("read")
      const pages = yield* pagesOf(admin, "name=tenants")
      assert.deepStrictEqual(pages, [
        numbers.slice(0, 200),
        [...numbers.slice(200), ...texts.slice(0, 150)],
        texts.slice(150)
      ])
      const unhealthy = yield* pagesOf(admin, "name=tenants&unhealthy=true")
      assert.deepStrictEqual(unhealthy.flat(), pages.flat().toSpliced(3, 1))
      assert.deepStrictEqual(yield* pagesOf(admin, "unhealthy=true"), [["tenants"]])
    })
  )

  it.effect("takes the filters of list, and pages past a key that is too long for an address", () =>
    scene(function* () {
      const keys = Array.from({ length: 201 }, (_, index) => `${"鍵".repeat(5000)}${100 + index}`)
      yield* tenants(["Acme", "acme-eu", ...keys], { fails: (key) => key === "Acme" })
      yield* Effect.all([nightly(), PollingRegistry.pause("tenants", "acme-eu")])
      const admin = yield* serve("read")
      for (const [query, found] of [
        ["failing=true", ["tenants"]],
        ["search=NIGHT", ["nightly"]],
        ["name=tenants&search=ACME", ["Acme", "acme-eu"]],
        ["name=tenants&search=acme&paused=true", ["acme-eu"]],
        ["name=tenants&failing=true", ["Acme"]]
      ]) {
        assert.deepStrictEqual(yield* pagesOf(admin, query), [found], query)
      }
      assert.isTrue((yield* pagesOf(admin, "name=tenants")).flat().slice(2).join() === keys.join())
    })
  )

  it.effect("names are paged too", () =>
    scene(function* () {
      const names = Array.from({ length: 400 }, (_, index) => `task ${1000 + index}`)
      for (const name of names) yield* PollingTask.make(Effect.void, { name, schedule: "1 hour" })
      assert.deepStrictEqual(yield* pagesOf(yield* serve("read"), ""), [names.slice(0, 200), names.slice(200)])
    })
  )

  it.effect("without the database the API is a 503, and the page shows what it can and says so", () =>
    scene(function* () {
      yield* nightly()
      const reason = new SqlError.ConnectionError({ cause: undefined, message: "connection refused" })
      const away = Effect.fail(new SqlError.SqlError({ reason }))
      yield* addDirectory({ names: away, details: () => away, keys: () => away, obey: () => away })
      const admin = yield* serve()
      for (const ask of [admin.get("/api/tasks"), admin.get("?name=other"), admin.command("run", { name: "other" })]) {
        const { status, text } = yield* ask
        assert.strictEqual(status, 503)
        assert.include(text, "connection refused")
      }
      assert.match(words((yield* admin.get()).text), /database cannot be read.*connection refused.*nightly/)
    })
  )
})

it.effect("a database that stays silent is given ten seconds, and the page then shows the rest", () =>
  scene(function* () {
    yield* nightly()
    const asked = yield* Queue.unbounded()
    const silent = Effect.andThen(Queue.offer(asked, 0), Effect.never)
    yield* addDirectory({ names: silent, details: () => silent, keys: () => silent, obey: () => silent })
    const admin = yield* serve()
    const reads = ["", "?name=a", "/api/tasks", "/api/tasks?name=a", "/api/task?name=a"].map((to) => admin.get(to))
    const all = yield* Effect.forkChild(Effect.all([...reads, admin.command("run", { name: "a" })], { concurrency: 6 }))
    yield* Queue.takeN(asked, 6)
    yield* TestClock.adjust("10 seconds")
    const [page, ...others] = yield* Fiber.join(all)
    assert.match(words(page.text), /database cannot be read.*within 10 seconds.*nightly/)
    assert.deepStrictEqual(
      others.map(({ status }) => status),
      [503, 503, 503, 503, 503]
    )
  })
)

describe("commands", () => {
  it.effect("run, pause and resume reach a task, one key, or all keys, and scheduledAt does a night again", () =>
    scene(function* () {
      const [job, ran, admin] = [yield* nightly(), yield* tenants([1, "1", ""]), yield* serve()]
      const give = (verb: string, body: object) =>
        Effect.flatMap(
          admin.command(verb, body),
          ({ status }) => (assert.strictEqual(status, 204), TestClock.adjust(0))
        )
      yield* give("run", { name: "nightly", scheduledAt: MIDNIGHT - 21 * HOUR })
      yield* give("run", { name: "nightly" })
      assert.deepStrictEqual(job.runs, [MIDNIGHT - 21 * HOUR, MIDNIGHT])
      for (const key of ["1", "", 1]) yield* give("run", { name: "tenants", key })
      assert.deepStrictEqual(ran, ["1", "", 1])
      yield* give("pause", { name: "tenants" })
      yield* give("resume", { name: "tenants", key: 1 })
      assert.deepStrictEqual([yield* isPaused("tenants", 1), yield* isPaused("tenants", "1")], [false, true])
    })
  )

  it.effect("what is not there is a 404 that names it", () =>
    scene(function* () {
      yield* tenants(["acme"])
      const admin = yield* serve()
      for (const ask of [
        admin.get("/api/task?name=nobody"),
        admin.get("/api/task?name=tenants&key=nobody"),
        admin.get("/api/tasks?name=nobody"),
        admin.get("?name=tenants&key=nobody"),
        admin.command("pause", { name: "nobody" }),
        admin.command("run", { name: "tenants", key: "nobody" })
      ]) {
        const { status, text } = yield* ask
        assert.deepStrictEqual([status, /There is no task.*nobody/.test(text)], [404, true])
      }
    })
  )
})

describe("a bad request", () => {
  it.effect("is a 400 that names the field, and does nothing", () =>
    scene(function* () {
      const [ran, admin] = [yield* tenants(["acme"]), yield* serve()]
      const [name, json] = ["tenants", { "content-type": "application/json" }]
      for (const [field, ask] of [
        ["name", admin.get("/api/task")],
        ["name", admin.get("/api/task?name=a&name=b")],
        ["unhealthy", admin.get("/api/tasks?unhealthy=yes")],
        ["failing", admin.get("/api/tasks?failing=1")],
        ["search", admin.get("/api/tasks?search=a&search=b")],
        ["after", admin.get("/api/tasks?after=%7B")],
        ["name", admin.command("pause", {})],
        ["name", admin.command("pause", { name: 5 })],
        ["key", admin.command("pause", { name, key: null })],
        ["key", admin.command("run", { name, key: ["acme"] })],
        ["key", admin.post("/api/pause", '{"name":"tenants","key":1e999}', json)],
        ["tenant", admin.command("pause", { name, tenant: "acme" })],
        ["scheduledAt", admin.command("pause", { name, scheduledAt: 0 })],
        ["scheduledAt", admin.command("run", { name, scheduledAt: "2027-01-01" })],
        ["scheduledAt", admin.command("run", { name, scheduledAt: 1e17 })],
        ["body", admin.command("run", [name])],
        ["body", admin.command("run", null)],
        ["body", admin.post("/api/run", "", json)],
        ["body", admin.post("/api/run", '{"name":', json)],
        ["name", admin.post("/api/run", `{"name":${"[".repeat(30_000)}${"]".repeat(30_000)}}`, json)],
        ["content-type", admin.post("/api/pause", JSON.stringify({ name }), { "content-type": "text/plain" })]
      ]) {
        const { json: answer, status } = yield* ask
        assert.deepStrictEqual([status, answer?.field], [400, field])
        assert.include(answer.error, field)
      }
      for (const [field, ask] of [
        ["name", admin.get("?key=acme")],
        ["skip", admin.get("?skip=-1")],
        ["key64", admin.get("?name=tenants&key64=!")],
        ["order", admin.post("", "order=delete")]
      ]) {
        const { status, text } = yield* ask
        assert.deepStrictEqual([status, /(?:Invalid|Missing) (\w+)/.exec(words(text))?.[1]], [400, field])
      }
      yield* TestClock.adjust(0)
      assert.deepStrictEqual([ran, yield* isPaused(name)], [[], false])
    })
  )

  it.effect("a body of 64 KiB is taken, and a byte more is a 413, with or without a Content-Length", () =>
    scene(function* () {
      yield* nightly()
      const admin = yield* serve()
      for (const more of [{}, { "transfer-encoding": "chunked" }]) {
        const headers = { "content-type": "application/json", ...more }
        const sized = (path: string, size: number) =>
          Effect.map(admin.post(path, '{"name":"nightly"}'.padEnd(size), headers), ({ status }) => status)
        const statuses = yield* Effect.all([sized("/api/run", 65_536), sized("/api/run", 65_537), sized("", 65_537)])
        assert.deepStrictEqual(statuses, [204, 413, 413])
      }
    })
  )
})

describe("the layer", () => {
  for (const [path, at] of [
    ["/ops/jobs", "/ops/jobs"],
    ["/jobs/", "/jobs"],
    ["/", ""]
  ]) {
    it.effect(`serves under the path ${path}, and nowhere else`, () =>
      scene(function* () {
        const admin = yield* serveRoutes(PollingAdmin.layer({ access: "read", path }), "")
        const asked = yield* Effect.forEach([at, `${at}/`, `${at}/api/tasks`, "/polling"], (to) => admin.get(to))
        assert.deepStrictEqual(
          asked.map(({ status }) => status),
          [200, 200, 200, 404]
        )
      })
    )
  }

  it.effect("refuses to be built without access, or with a path that is none", () =>
    scene(function* () {
      for (const [options, message] of [
        [undefined, /Invalid options/],
        [{}, /Invalid access: undefined\. Give "read", "steer"/],
        [{ access: "write" }, /Invalid access/],
        [{ access: "read", path: "polling" }, /Invalid path/]
      ]) {
        assert.match((yield* defectOf(serveRoutes(PollingAdmin.layer(options)))).message, message)
      }
    })
  )

  it("shows the registry that was provided to it, also as a web handler", async () => {
    const Task = PollingTask.layer(Effect.void, { name: "own", schedule: "1 hour" })
    const Admin = PollingAdmin.layer({ access: "read" }).pipe(Layer.provide(Task), Layer.provide(PollingRegistry.layer))
    const { dispose, handler } = HttpRouter.toWebHandler(Admin, { disableLogger: true })
    const { status } = await handler(new Request("http://127.0.0.1/polling/api/task?name=own")).finally(dispose)
    assert.strictEqual(status, 200)
  })
})
