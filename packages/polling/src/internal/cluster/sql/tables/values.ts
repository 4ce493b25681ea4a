// The statements of the KeyValueStore, and of the move from another one.
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Fragment } from "effect/sql/Statement"
import { type Batch, type Database, number, text } from "./database.ts"
import { markTransaction } from "./leases.ts"
import { claimIn, HELD, stillHeld } from "./rows.ts"
import type { Claim, Query, Value, Write } from "./tables.ts"

const VALUE: Batch<Value> = {
  new_id: ["TEXT", (value) => value.id],
  new_long_key: ["TEXT", (value) => value.longKey],
  new_value: ["TEXT", (value) => value.text]
}

/** A client refuses a row above its `maxMessageSize`, so a value is read in pieces of this many characters. */
const PIECE = 250_000

const PIECES = { id: text("id"), piece: text("piece") }

/** Selects `PIECES` from rows that have an `id` and a `value`. */
const piecesOf = (db: Database, rows: Fragment): Fragment =>
  db.isPostgres
    ? db.sql`SELECT id, at, substr(value, at, ${db.sql.literal(`${PIECE}`)}) AS piece
        FROM ${rows} AS stored, LATERAL (SELECT generate_series(1, octet_length(value) + 1, ${db.sql.literal(`${PIECE}`)})) AS places (at)`
    : db.sql`SELECT id, 1 AS at, value AS piece FROM ${rows} AS stored`

const putTogether = (
  ids: ReadonlyArray<string>,
  pieces: ReadonlyArray<{ readonly id: string; readonly piece: string }>
): Array<string | undefined> => {
  const values = new Map<string, string>()
  for (const { id, piece } of pieces) values.set(id, (values.get(id) ?? "") + piece)
  return ids.map((id) => values.get(id))
}

const lookUp = (db: Database, table: Fragment, ids: ReadonlyArray<string>): Query<Array<string | undefined>> => {
  const rows = db.sql`(SELECT id, value FROM ${table} WHERE ${db.among("id", ids)})`
  return Effect.map(
    db.select(PIECES, (fields) => db.sql`SELECT ${fields} FROM (${piecesOf(db, rows)}) AS pieces ORDER BY at`),
    (pieces) => putTogether(ids, pieces)
  )
}

export const read = (db: Database, ids: ReadonlyArray<string>): Query<Array<string | undefined>> =>
  lookUp(db, db.values, ids)

/**
 * In a serializable transaction, a `SELECT` counts as a read of a whole page or table, so transactions with unrelated keys
 * would fail each other. A transaction can choose its isolation in many ways, so the statement asks, and then reads nothing.
 */
export const readInTransaction = Effect.fnUntraced(function* (db: Database, ids: ReadonlyArray<string>) {
  if (!db.isPostgres) return yield* read(db, ids)
  const { sql } = db
  const isSerializable = sql`current_setting('transaction_isolation') = 'serializable'`
  const rows = sql`(SELECT id, value FROM ${db.values} WHERE NOT ${isSerializable} AND ${db.among("id", ids)}
    UNION ALL SELECT '', '' WHERE ${isSerializable})`
  const pieces = yield* db.select(
    PIECES,
    (fields) => sql`SELECT ${fields} FROM (${piecesOf(db, rows)}) AS pieces ORDER BY at`
  )
  // No key's id is empty.
  return pieces[0]?.id === "" ? yield* readByUpsert(db, ids) : putTogether(ids, pieces)
})

/** An upsert finds its row with no read that serializable transactions keep track of. It is then rolled back. */
const readByUpsert = (db: Database, ids: ReadonlyArray<string>): Query<Array<string | undefined>> => {
  const { sql } = db
  let answer = Option.none<Array<string | undefined>>()
  const upserted = db.select(
    PIECES,
    (fields) => sql`
      WITH upserted AS (
        INSERT INTO ${db.values} AS kept (id, value) SELECT id, 'null' FROM ${db.batch({ id: ["TEXT", (id: string) => id] }, ids)}
        ON CONFLICT (id) DO UPDATE SET value = kept.value RETURNING id, value
      ) SELECT ${fields} FROM (${piecesOf(db, sql`upserted`)}) AS pieces ORDER BY at`
  )
  const undone = Effect.flatMap(upserted, (pieces) => Effect.fail((answer = Option.some(putTogether(ids, pieces)))))
  // A transaction that may not write reads in the usual way.
  return Effect.catch(sql.withTransaction(undone), () =>
    Option.isSome(answer) ? Effect.succeed(answer.value) : read(db, ids)
  )
}

/** Holds for a row of `batch` with no claim, or a good one. */
const fence = (db: Database): Fragment => {
  const marked = db.isPostgres ? db.sql`AND (SELECT 1 FROM ${markTransaction(db, "at_owner")}) = 1` : db.sql``
  return db.sql`(at_owner IS NULL OR (
    EXISTS (SELECT 1 FROM ${db.tasks} AS task WHERE ${db.sql.literal(HELD)} ${db.pg("FOR KEY SHARE")}) ${marked}))`
}

export const write = (db: Database, writes: ReadonlyArray<Write>): Query<Array<boolean>> => {
  const batch = db.batch<Write>({ ...claimIn((write: Write) => write.claim), ...VALUE }, writes)
  const written = db.column(
    text("id"),
    (id) => db.sql`
      INSERT INTO ${db.values} (id, long_key, value)
      SELECT new_id, new_long_key, new_value FROM ${batch} WHERE ${fence(db)} ORDER BY new_id
      ON CONFLICT (id) DO UPDATE SET value = excluded.value
      RETURNING ${id}`
  )
  return Effect.map(written, (ids) => {
    const landed = new Set(ids)
    return writes.map(({ id }) => landed.has(id))
  })
}

export const erase = Effect.fnUntraced(function* (db: Database, id: string | undefined, claim: Claim | undefined) {
  const { sql } = db
  const batch = db.batch(
    claimIn(() => claim),
    [claim]
  )
  const deleted = yield* db.run(sql`
    DELETE FROM ${db.values} WHERE ${id === undefined ? sql`TRUE` : sql`id = ${id}`}
      AND EXISTS (SELECT 1 FROM ${batch} WHERE ${fence(db)})
    RETURNING 1`)
  return deleted > 0 || claim === undefined || (yield* stillHeld(db, [claim])).length > 0
})

export const keys = (db: Database): Query<ReadonlyArray<string>> =>
  db.column(text("COALESCE(long_key, id)"), (key) => db.sql`SELECT ${key} FROM ${db.values}`)

export const count = (db: Database): Query<number> =>
  Effect.map(
    db.column(number("COUNT(*)"), (count) => db.sql`SELECT ${count} FROM ${db.values}`),
    ([count = 0]) => count
  )

/** The row that says that the copy is whole. No key's text is empty. Release 0.2.0 also wrote it for an empty store. */
const DONE = ""

export const hasImported = (db: Database): Query<boolean> =>
  Effect.map(
    db.run(db.sql`
      SELECT 1 FROM ${db.imported}
      WHERE id = ${DONE} AND (value <> '' OR EXISTS (SELECT 1 FROM ${db.imported} WHERE id <> ${DONE}))`),
    (rows) => rows > 0
  )

export const finishImport = (db: Database, count: number): Query<unknown> =>
  db.run(db.sql`
    INSERT INTO ${db.imported} (id, value) VALUES (${DONE}, ${`${count}`})
    ON CONFLICT (id) DO UPDATE SET value = excluded.value`)

export const importSome = Effect.fnUntraced(function* (
  db: Database,
  records: ReadonlyArray<Value>,
  cursors: ReadonlyArray<Value>
) {
  const { imported, sql, values } = db
  yield* db.run(sql`DELETE FROM ${imported} WHERE id = ${DONE} AND value = ''`)
  yield* db.run(sql`
    INSERT INTO ${imported} (id, value) SELECT new_id, new_value FROM ${db.batch(VALUE, records)} WHERE TRUE
    ON CONFLICT DO NOTHING`)
  yield* db.run(sql`
    INSERT INTO ${values} (id, long_key, value) SELECT new_id, new_long_key, new_value FROM ${db.batch(VALUE, cursors)} WHERE TRUE
    ON CONFLICT DO NOTHING`)
  return yield* db.run(
    sql`SELECT 1 FROM ${db.batch(VALUE, cursors)} JOIN ${values} ON id = new_id AND value <> new_value`
  )
})

export const importedRecords = (db: Database, ids: ReadonlyArray<string>): Query<Array<string | undefined>> =>
  lookUp(db, db.imported, ids)
