// The move from a KeyValueStore of the user's to the tables of `layerSql`.
//
// A record's key does not always say whose it is: a long one is a digest. So records wait in a table of their own,
// where each task that has never run here looks for its own.
import * as Effect from "effect/Effect"
import { KeyValueStore } from "effect/persistence/KeyValueStore"
import { PREFIX as CURSOR } from "../../cursor/record.ts"
import { decode, PREFIX as RECORD, type Stored } from "../record.ts"
import { batchesOf, type Database, type Query } from "./tables/database.ts"
import { idOf, isOwnId, toText } from "./tables/text.ts"

/** The row that says that the copy is whole. No key's text is empty. */
const DONE = ""

export const hasImported = (db: Database): Query<boolean> =>
  Effect.map(
    db.run(() => db.sql`SELECT 1 FROM ${db.imported} WHERE id = ${DONE}`),
    (rows) => rows.length > 0
  )

/** Copies every record and cursor. It overwrites nothing, so replicas may do it together, and again after a crash. */
export const importAll = Effect.fnUntraced(function* (db: Database) {
  const old = yield* KeyValueStore
  const keys = (yield* old.keys).filter((key) => key.startsWith(RECORD) || key.startsWith(CURSOR)).toSorted()
  const read = Effect.fnUntraced(function* (key: string) {
    const [text, value] = [toText(key), yield* old.get(key)]
    const row = [yield* idOf(text), isOwnId(text) ? null : text, toText(value ?? ""), Number(key.startsWith(CURSOR))]
    return value === undefined ? [] : [row]
  })
  const { sql } = db
  for (const some of batchesOf(keys)) {
    const rows = (yield* Effect.forEach(some, read, { concurrency: 8 })).flat()
    const batch = db.batch({ id: "TEXT", long_key: "TEXT", text: "TEXT", is_cursor: "INTEGER" }, rows)
    yield* db.run(
      () => sql`
        INSERT INTO ${db.values} (id, long_key, value) SELECT id, long_key, text FROM ${batch} WHERE is_cursor = 1
        ON CONFLICT DO NOTHING`
    )
    yield* db.run(
      () =>
        sql`INSERT INTO ${db.imported} (id, value) SELECT id, text FROM ${batch} WHERE is_cursor = 0 ON CONFLICT DO NOTHING`
    )
  }
  yield* db.run(() => sql`INSERT INTO ${db.imported} (id, value) VALUES (${DONE}, '') ON CONFLICT DO NOTHING`)
  yield* Effect.logInfo(`Imported ${keys.length} polling records and cursors`)
})

/** The record under each of the old store's `keys`, where there is one that can be read. */
export const importedRecords = Effect.fnUntraced(function* (db: Database, keys: ReadonlyArray<string>) {
  const ids = yield* Effect.forEach(keys, (key) => idOf(toText(key)))
  const batch = db.batch(
    { id: "TEXT" },
    ids.map((id) => [id])
  )
  const found = new Map(
    yield* db.run<[string, string]>(
      () => db.sql`SELECT id, value FROM ${db.imported} WHERE id IN (SELECT id FROM ${batch})`
    )
  )
  return yield* Effect.forEach(ids, (id): Effect.Effect<Stored | undefined> => {
    const text = found.get(id)
    return text === undefined ? Effect.undefined : Effect.orElseSucceed(decode(JSON.parse(text)), () => undefined)
  })
})
