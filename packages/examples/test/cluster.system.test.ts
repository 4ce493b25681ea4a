// @module-tag postgres
import { PgClient } from "@effect/sql-pg"
import { Effect, Redacted } from "effect"
import { emptyDatabase } from "effect-polling-harness/postgres/database"
import { alive } from "effect-polling-harness/processes"
import { SqlClient } from "effect/sql"
import { chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { assert, describe, it, onTestFinished } from "vitest"
import { launch } from "./support.ts"

it("the cluster's demonstration pauses, runs and lists its tasks from a process that polls nothing", async () => {
  const demo = launch("cluster.ts", [], { env: { DATABASE_URL: undefined } })
  await demo.waitFor(/resume\("job"\)[^]*starts a run/)
  const [, asked, listed] = demo.output().split(/runNow\(|list\(|resume\(/)
  assert.match(asked, /replica \w polls tenant-1/, demo.output())
  assert.match(listed, /job +runs: \d+ +paused/)
  assert.match(listed, /tenants tenant-0 +runs: 1 +due in 3\d{3} s[^]*tenants tenant-1 +runs: 2 /)
}, 180_000)

describe("the demonstration", { timeout: 180_000 }, () => {
  /** A temporary folder that the database's own user can reach. */
  const emptyFolder = () => {
    const folder = mkdtempSync(join(process.getuid?.() === 0 ? "/tmp" : tmpdir(), "effect-polling-demo-"))
    chmodSync(folder, 0o755)
    onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
    return folder
  }

  it("on the user's database, polling survives both signals and no table is left", async () => {
    const postgres = await Effect.runPromise(emptyDatabase)
    const demo = launch("cluster.ts", [], { env: { DATABASE_URL: Redacted.value(postgres.url) } })
    assert.strictEqual((await demo.exited).code, 0, demo.output())
    assert.match(demo.output(), /DATABASE_URL[^]*SIGTERM[^]*ends its run[^]*SIGKILL[^]*ends its run[^]*Done/)
    const tables = SqlClient.SqlClient.use((sql) => sql`SELECT 1 FROM pg_tables WHERE tablename LIKE 'polling_demo%'`)
    assert.isEmpty(await Effect.runPromise(Effect.provide(tables, PgClient.layer({ url: postgres.url }))))
  })

  it("on its own database, even SIGKILL leaves no server and no folder", async () => {
    const folder = emptyFolder()
    const demo = launch("cluster.ts", [], { env: { DATABASE_URL: undefined, TMPDIR: folder } })
    await demo.waitFor(/replica \w ends its run/)
    const pid = parseInt(readFileSync(join(folder, readdirSync(folder)[0], "data", "postmaster.pid"), "utf8"))
    assert.isTrue(alive(pid))
    demo.child.kill("SIGKILL")
    // The keeper of the database shares the demonstration's standard error, so this waits for it too.
    await demo.exited
    assert.isFalse(alive(pid))
    assert.isEmpty(readdirSync(folder))
  })
})

it("it serves the page of tasks that it does not run, steers them, and with --stay goes on until Ctrl-C", async () => {
  const demo = launch("cluster.ts", ["--stay"], { env: { DATABASE_URL: undefined, PORT: undefined } })
  const [, page] = await demo.waitFor(/Steer it at (http:\/\/127\.0\.0\.1:\d+\/polling)/)
  assert.match(await (await fetch(page)).text(), /<bdi>job<\/bdi>[^]*Succeeded after/)
  assert.match(
    await (await fetch(`${page}?name=job`)).text(),
    /<bdi>[ABC]\/\d+/,
    "it calls the replicas as the story does"
  )
  const body = JSON.stringify({ name: "tenants", key: "tenant-2" })
  const asked = await fetch(`${page}/api/run`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body
  })
  assert.strictEqual(asked.status, 204)
  await demo.waitFor(/Steer it at[^]*polls tenant-2/)
  demo.child.kill("SIGINT")
  assert.isNull((await demo.exited).signal)
}, 180_000)
