// Runs each program of docs/recipes.md as it is printed, against a stand-in for its API and a real PostgreSQL.
// @module-tag postgres
import { PgClient } from "@effect/sql-pg"
import { Effect, Exit, Redacted, Scope } from "effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { afterAll, beforeAll, expect, it } from "vitest"
import { embeddedPostgres } from "effect-polling-harness/postgres"
import { type Answers, launchWithApi } from "effect-polling-harness/standIns/api"
import { createOutbox, enqueue } from "../../../examples/src/outbox/table.ts"

const root = join(import.meta.dirname, "../../../..")
const page = fs.readFileSync(join(root, "docs/recipes.md"), "utf8")
const programs = new Map(
  Array.from(page.matchAll(/^```ts file=(\S+)\n([^]*?)^```$/gm), ([, file, code]) => [file!, code!])
)

const scope = Scope.makeUnsafe()
let folder: string
let database: Redacted.Redacted

beforeAll(async () => {
  fs.mkdirSync(join(root, ".tmp"), { recursive: true })
  folder = fs.mkdtempSync(join(root, ".tmp/recipes-"))
  for (const [file, code] of programs) fs.writeFileSync(join(folder, file), code)
  database = (await Effect.runPromise(Scope.provide(embeddedPostgres, scope))).url
})
afterAll(async () => {
  fs.rmSync(folder, { recursive: true, force: true })
  await Effect.runPromise(Scope.close(scope, Exit.void))
})

const start = (file: string, answers?: Answers, env?: Record<string, string>) =>
  launchWithApi(pathToFileURL(join(folder, file)), answers, {
    cwd: folder,
    env: { DATABASE_URL: Redacted.value(database), ...env }
  })

const trials: Record<string, (run: (answers?: Answers) => ReturnType<typeof start>) => Promise<unknown>> = {
  "heartbeat.ts": async (run) => {
    const program = await run({ "POST /ping": [503] })
    await program.waitFor(/ERROR[^]*503/)
    await program.stops()
  },
  "config.ts": async (run) => {
    fs.writeFileSync(join(folder, "settings.json"), '{"greeting": "bonjour"}')
    const program = await run()
    await program.waitFor(/bonjour/)
    await program.stops()
  },
  "token.ts": async (run) => {
    const grants = ["first", "second"].map((access_token) => ({ access_token, expires_in: 3 }))
    const program = await run({ "POST /token": grants, "GET /account": [200] })
    await program.waitFor(/account: 200/)
    await expect.poll(() => program.requests.length, { timeout: 30_000 }).toBeGreaterThan(2)
    expect(program.requests.slice(0, 3)).toEqual(["POST /token", "GET /account Bearer first", "POST /token"])
    await program.stops()
  },
  "outbox.ts": async (run) => {
    const connected = Effect.provide(PgClient.layer({ url: database }))
    await Effect.runPromise(connected(Effect.andThen(createOutbox, enqueue("backlog", 250))))
    const program = await run()
    await program.waitFor(/id: 250,/)
    await Effect.runPromise(connected(enqueue("woken")))
    await program.waitFor(/woken/)
    await program.stops()
  },
  "feed.ts": async (run) => {
    const first = await run({
      "GET /events?after=": [{ events: ["one"], next: "a", more: true }],
      "GET /events?after=a": [{ events: ["two"], next: "b", more: false }]
    })
    await first.waitFor(/event two/)
    await first.stops()
    await (await run()).asks("GET /events?after=b")
  },
  "buffer.ts": async (run) => {
    const program = await run({ "POST /batch": [204] })
    await program.waitFor(/buffered/)
    await program.stops(0)
    expect(program.requests).toEqual(['POST /batch ["signed up","logged in"]'])
  },
  "wait.ts": async (run) => {
    const program = await run({ "GET /exports/1": [{ state: "pending" }, { state: "done", url: "/1.csv" }] })
    expect([(await program.exited).code, program.output()]).toEqual([0, expect.stringContaining("ready at /1.csv")])
  },
  "tenants.ts": async (run) => {
    const program = await run()
    await program.waitFor(/syncing acme[^]*syncing globex/)
    await program.stops()
  },
  "replicas.ts": async (run) => {
    const program = await run()
    await program.waitFor(/fetching prices/)
    await program.stops()
  },
  "consumer.ts": async (run) => {
    const program = await run({
      "GET /messages?wait=20": [503, [{ id: 7, body: "mail" }]],
      "DELETE /messages/7": [204]
    })
    await program.asks("DELETE /messages/7")
    await expect.poll(() => program.requests.length, { timeout: 30_000 }).toBe(4)
    await program.stops()
  },
  "metrics.ts": async (run) => {
    const program = await run({ "PUT /metrics": [204, 204] })
    await program.waitFor(/took an order/)
    await program.stops()
    expect(program.requests.at(-1)).toMatch(/^orders_total 1$/m)
  },
  "operation.ts": async (run) => {
    const program = await run({ "GET /operations/1": [503, { status: "DONE", address: "db-1" }] })
    expect([(await program.exited).code, program.output()]).toEqual([0, "up at db-1\n"])
    const refused = await run({ "GET /operations/1": [403] })
    expect([(await refused.exited).code, refused.requests.length]).toEqual([1, 1])
  }
}

for (const [file, trial] of Object.entries(trials)) it(file, () => trial((answers) => start(file, answers)))

it("no recipe is left out, but the nightly job, whose test is on the page", () => {
  expect([...programs.keys()].filter((file) => !(file in trials))).toEqual(["nightly.ts"])
})
