// Runs each program of docs/recipes.md as it is printed, against a stand-in for its API and real databases.
import * as fs from "node:fs"
import { join } from "node:path"
import { DatabaseSync } from "node:sqlite"
import { setTimeout } from "node:timers/promises"
import { expect, it, onTestFinished } from "vitest"
import { freePort } from "effect-polling-harness/ports"
import { attempt, postJson, programsOf, startingAt, type Trial } from "./recipe.ts"

const programs = programsOf("docs/recipes.md")

const trials: Record<string, Trial> = {
  "heartbeat.ts": async (run) => {
    const program = await run({ "POST /ping": [503] })
    await program.waitFor(/ERROR[^]*503/)
    await program.stops()
  },
  "nightly.ts": async (run, folder) => {
    /** Starts the program, and stops it once it has the task and has stored that night as the next. */
    const nights = async (start: string, next: string) => {
      const program = await run({}, startingAt(start))
      const stored = () => {
        using db = new DatabaseSync(join(folder, "polling.db"), { readOnly: true, timeout: 10_000 })
        const { name } = db.prepare("SELECT name FROM sqlite_master WHERE name LIKE 'polling%tasks'").get()!
        return db.prepare(`SELECT next_run_at FROM ${name} WHERE owner IS NOT NULL`).get()?.["next_run_at"]
      }
      await expect.poll(stored, { timeout: 30_000 }).toBe(Date.parse(next))
      await program.stops()
      return program.output().match(/report-\S+/g) ?? []
    }
    expect(await nights("2030-01-01T12:00Z", "2030-01-02T02:00Z")).toEqual([])
    expect(await nights("2030-01-02T12:00Z", "2030-01-03T02:00Z")).toEqual(["report-2030-01-02T02:00:00.000Z.csv"])
    expect(await nights("2030-01-02T13:00Z", "2030-01-03T02:00Z")).toEqual([])
  },
  "by-hand.ts": async (run) => {
    const port = await freePort()
    const api = `http://127.0.0.1:${port}/polling/api`
    const program = await run({}, { PORT: `${port}` })
    await program.waitFor(/Listening/)
    const details = async () => (await fetch(`${api}/task?name=reindex`)).json()
    expect(await details()).toMatchObject({ runs: 0, state: "sleeping", healthy: true })
    await postJson(`${api}/run`, { name: "reindex" })
    await program.waitFor(/reindexing/)
    expect(await details()).toMatchObject({ runs: 1, state: "sleeping" })
    expect(await details()).not.toHaveProperty("nextRunAt")
    await program.stops()
  },
  "config.ts": async (run, folder) => {
    fs.writeFileSync(join(folder, "settings.json"), '{"greeting": "bonjour"}')
    const program = await run()
    await program.waitFor(/bonjour/)
    await program.stops()
  },
  "token.ts": async (run) => {
    const grants = ["first", "second"].map((access_token) => ({ access_token, expires_in: 3 }))
    const program = await run({ "POST /token": [...grants, 401], "GET /account": [200] })
    await program.waitFor(/account: 200/)
    await expect.poll(() => program.requests.length, { timeout: 30_000 }).toBeGreaterThan(2)
    expect(program.requests.slice(0, 3)).toEqual(["POST /token", "GET /account Bearer first", "POST /token"])
    await program.waitFor(/Polling ended/)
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
    const program = await run({ "POST /batch": [204, 204, 204, 204] })
    await program.waitFor(/buffered/)
    await program.stops(0)
    const batches = program.requests.map((request) => JSON.parse(request.replace("POST /batch", "")))
    expect(batches.map(({ length }) => length)).toEqual([100, 100, 100, 50])
    expect(batches.flat()).toEqual(Array.from({ length: 350 }, (_, index) => index + 1))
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
  "reminders.ts": async (run, folder) => {
    const table = new DatabaseSync(join(folder, "reminders.db"), { timeout: 10_000 })
    onTestFinished(() => table.close())
    table.exec(`
      CREATE TABLE reminders (id INTEGER PRIMARY KEY, message TEXT, schedule TEXT, zone TEXT, sent_at INTEGER);
      INSERT INTO reminders VALUES
        (1, 'spoilt', 'now and then', 'UTC', NULL), (2, 'just sent', '90m', 'UTC', ${Date.now()}),
        (3, 'missed', '0 9 * * MON', 'Asia/Tokyo', 0), (4, 'tea', '1s', 'UTC', NULL)`)
    const program = await run()
    await program.waitFor(/reminder: tea/)
    table.exec("UPDATE reminders SET message = 'coffee' WHERE id = 4")
    await program.waitFor(/reminder: coffee/)
    await program.stops()
    expect(program.output()).toMatch(/ERROR.*now and then/)
    expect(program.output().match(/reminder: (?!tea|coffee)\w+/g)).toEqual(["reminder: missed"])
  },
  "service.ts": async (run) => {
    const billed = Promise.withResolvers<number>()
    const priced = Promise.withResolvers<Response>()
    const answers = { "GET /price": [priced.promise], "POST /bills?price=7": [billed.promise] }
    const port = await freePort()
    const origin = `http://127.0.0.1:${port}`
    const program = await run(answers, { PORT: `${port}`, BILL_AT: "* * * * * *" })
    const get = (path: string) =>
      fetch(origin + path).then(
        async (answer) => `${answer.status} ${await answer.text()}`,
        () => "closed"
      )
    await program.asks("GET /price")
    expect(await Promise.race([get("/price"), setTimeout(5000, "open")])).toBe("closed")
    priced.resolve(Response.json(7))
    await program.waitFor(/Listening/)
    expect(await get("/price")).toBe("200 7")
    expect(await get("/health")).toMatch(/^200 .*"price".*"billing"/)
    expect(await get("/polling")).toMatch(/^200 [^]*billing/)

    await program.asks("POST /bills?price=7")
    program.child.kill("SIGTERM")
    await expect.poll(() => get("/health"), { timeout: 15_000 }).toBe("closed")
    expect(await Promise.race([program.exited, setTimeout(500, "still billing")])).toBe("still billing")
    billed.resolve(204)
    expect(await program.exited, program.output()).toEqual({ code: 130, signal: null })

    const priceless = await run({ "GET /price": [503] }, { PORT: "0" })
    expect([(await priceless.exited).code, priceless.output()]).toEqual([1, expect.not.stringContaining("Listening")])
  },
  "lock.ts": async (run) => {
    const migrated = Promise.withResolvers<number>()
    const lock = (...renewals: Array<number>) => ({ "POST /lock": [201], "PUT /lock": renewals, "DELETE /lock": [204] })
    const [done, lost, stopped] = await Promise.all([
      run({ ...lock(...Array(20).fill(204)), "POST /migrate": [migrated.promise] }),
      run(lock(409, 409)),
      run(lock(...Array(20).fill(204)))
    ])
    await done.asks("PUT /lock", 2)
    migrated.resolve(204)
    await done.waitFor(/without the lock/)
    await stopped.asks("POST /migrate")
    await stopped.stops()
    expect([(await lost.exited).code, lost.output()]).toEqual([1, expect.not.stringContaining("without the lock")])
    // Longer than the heartbeat's period.
    await setTimeout(3500)
    expect(done.requests.at(-1)).toBe("DELETE /lock")
    await done.stops()
    for (const { requests } of [done, lost, stopped]) expect(requests.indexOf("DELETE /lock")).toBe(requests.length - 1)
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

const onPostgres: Record<string, Trial> = {
  "replicas.ts": async (run) => {
    const program = await run()
    await program.waitFor(/fetching prices/)
    await program.stops()
  },
  "runtime.ts": async (run) => {
    const answers = () => ({ "GET /flags": [{ beta: true }], "GET /devices/door": [{}], "GET /import?after=0": ["41"] })
    const first = await run({ ...answers(), "GET /import?after=41": [503, ...Array(50).fill("41")] })
    await first.waitFor(/flags: \{ beta: true \}/)
    await first.asks("GET /devices/door")
    await first.waitFor(/ERROR[^]*answered 503/)
    await first.stops(0)
    const second = await run(answers())
    await second.asks("GET /import?after=41")
    expect(second.requests).not.toContain("GET /import?after=0")
  }
}

for (const [file, trial] of Object.entries(trials)) it(file, () => attempt(programs, file, trial))

for (const [file, trial] of Object.entries(onPostgres)) {
  it(file, { tags: ["postgres"] }, () => attempt(programs, file, trial, "postgres"))
}

it("no recipe is left out", () => {
  expect([...programs.keys()].filter((file) => !(file in trials || file in onPostgres))).toEqual([])
})
