// The statements that give names and keys their rows, and remove what no replica has had for a long time.
import * as Effect from "effect/Effect"
import type { Database } from "./database.ts"
import { ROW_PAUSED, sweepRequests } from "./requests.ts"
import { BATCH, type KeyId, type Name } from "./tables.ts"

/** How long the row of a key outlasts the last replica that had the key. */
const KEPT_FOR = 30 * 86_400_000

/** An insert that meets a row waits for whoever has that row in a transaction. So these leave out what is there. */
export const insertKeys = Effect.fnUntraced(function* (db: Database, name: Name, keys: ReadonlyArray<KeyId>) {
  const { names, sql, tasks } = db
  const isThere = sql`SELECT 1 FROM ${names} WHERE id = ${name.id}`
  const insert = db.run(sql`
    INSERT INTO ${names} (id, name, seen_at) SELECT ${name.id}, ${name.text}, ${db.now} WHERE NOT EXISTS (${isThere})
    ON CONFLICT DO NOTHING RETURNING 1`)
  // Logical replication leaves a sequence behind, so that it gives numbers which are taken. Each try moves it on by one.
  while ((yield* db.run(isThere)) === 0) if ((yield* insert) > 0) break
  if (keys.length === 0) return 0
  const batch = db.batch<KeyId>({ id: ["TEXT", (key) => key.id], long_key: ["TEXT", (key) => key.longKey] }, keys)
  // A new key owes nothing to requests that were made for its name before it came.
  return yield* db.run(sql`
    INSERT INTO ${tasks} (name, id, long_key, free_since, served)
    SELECT named.number, batch.id, batch.long_key, ${db.now}, named.requests FROM ${names} AS named CROSS JOIN ${batch}
    WHERE named.id = ${name.id}
      AND (SELECT 1 FROM ${tasks} AS task WHERE task.name = named.number AND task.id = batch.id) IS NULL
    ON CONFLICT DO NOTHING
    RETURNING 1`)
})

/** A row that a live replica has is never free for long, since that replica adopts it. */
export const sweep = Effect.fnUntraced(function* (db: Database, numbers: ReadonlyArray<number>) {
  const { names, sql, tasks } = db
  const longAgo = sql`${db.now} - ${db.number(KEPT_FOR)}`
  yield* db.run(sql`
    UPDATE ${names} SET seen_at = ${db.now}
    WHERE number IN (SELECT number FROM ${names} WHERE ${sql.in("number", numbers)} ${db.pg("FOR UPDATE SKIP LOCKED")})`)
  const removeSome = db.run(sql`
    DELETE FROM ${tasks} WHERE (name, id) IN (
      SELECT task.name, task.id FROM ${tasks} AS task JOIN ${names} AS named ON named.number = task.name
      WHERE task.free_since < ${longAgo} AND ${sql.literal(ROW_PAUSED)} = 0
      LIMIT ${sql.literal(`${BATCH}`)} ${db.pg("FOR UPDATE OF task SKIP LOCKED")}
    )
    RETURNING 1`)
  yield* Effect.repeat(removeSome, { while: (removed) => removed === BATCH })
  yield* db.run(sql`
    DELETE FROM ${names} WHERE seen_at < ${longAgo} AND paused = 0
      AND NOT EXISTS (SELECT 1 FROM ${tasks} AS task WHERE task.name = number)`)
  yield* sweepRequests(db)
})
