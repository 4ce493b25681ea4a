import { PgClient } from "@effect/sql-pg"
import { Effect, Layer, Random, Redacted, Schema } from "effect"
import * as Cursor from "effect-polling/Cursor"
import { KeyValueStore } from "effect/persistence"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { expect, it, onTestFinished } from "vitest"
import { emptyDatabase } from "effect-polling-harness/postgres/database"
import { launch } from "effect-polling-harness/launch"

const KILLS = Number(process.env["CURSOR_KILLS"] ?? 6)
const timeout = 60_000 + KILLS * 5000

const survivesKills = async (store: (folder: string) => string) => {
  const folder = fs.mkdtempSync(join(tmpdir(), "cursor-"))
  onTestFinished(() => fs.rmSync(folder, { recursive: true, force: true }))
  const env = { HANDLED: join(folder, "handled"), STORE: store(folder) }
  const lives = Effect.runSync(Random.withSeed(Effect.replicateEffect(Random.nextIntBetween(0, 60), KILLS), "cursor"))
  let highest = 0
  let torn = 0

  for (const life of lives) {
    fs.writeFileSync(env.HANDLED, "")
    const follower = launch(new URL("follower.ts", import.meta.url), [], { env })
    await follower.waitFor(/stepped[^]*stepped/)
    await setTimeout(life)
    follower.child.kill("SIGKILL")
    expect((await follower.exited).signal, follower.output()).toBe("SIGKILL")
    if (follower.output().includes("cut off")) torn++

    const handled = fs.readFileSync(env.HANDLED, "utf8").trimEnd().split("\n").map(Number)
    const first = handled[0]!
    expect(first, "a gap").toBeLessThanOrEqual(highest + 1)
    expect(first, "more than one step is repeated").toBeGreaterThan(highest - 3)
    expect(handled).toEqual(handled.map((_, index) => first + index))
    highest = handled.at(-1)!
  }
  if (process.env["CURSOR_KILLS"]) console.log(`${KILLS} kills, ${torn} torn records, ${highest} items`)
}

it("a cursor in a folder leaves no gap when its process is killed", { timeout }, () =>
  survivesKills((folder) => join(folder, "store"))
)

it("a cursor in PostgreSQL leaves no gap when its process is killed", { tags: ["postgres"], timeout }, () =>
  Effect.flatMap(emptyDatabase, ({ url }) => Effect.promise(() => survivesKills(() => Redacted.value(url)))).pipe(
    Effect.scoped,
    Effect.runPromise
  )
)

it("a transaction commits a step's work and its position together", { tags: ["postgres"] }, () => {
  const Database = Layer.unwrap(Effect.map(emptyDatabase, ({ url }) => PgClient.layer({ url })))
  return Effect.gen(function* () {
    const sql = yield* PgClient.PgClient
    yield* sql`CREATE TABLE handled (id int)`
    const step = Cursor.make({ key: "numbers", schema: Schema.Int, initial: 0 }, (cursor) =>
      Effect.as(sql`INSERT INTO handled VALUES (${cursor + 1})`, { cursor: cursor + 1 })
    )
    yield* sql.withTransaction(step)
    yield* Effect.flip(sql.withTransaction(Effect.andThen(step, Effect.fail("before the commit"))))
    yield* sql.withTransaction(step)
    expect(yield* sql`SELECT id FROM handled ORDER BY id`).toEqual([{ id: 1 }, { id: 2 }])
  }).pipe(Effect.provide(Layer.provideMerge(KeyValueStore.layerSql(), Database)), Effect.runPromise)
})
