// The statements that remove a name or a key which no live replica has.
import * as Effect from "effect/Effect"
import type { Database } from "./database.ts"
import { isCurrent, liveNames } from "./gone.ts"
import { alive } from "./leases.ts"
import { sweepRequests } from "./requests.ts"
import type { Target } from "./tables.ts"

/** Each statement checks for itself that the task is not in use. A replica that comes meanwhile makes its rows anew. */
export const forget = Effect.fnUntraced(function* (db: Database, { key, name }: Target) {
  const { leases, names, sql, tasks } = db
  const number = sql`(SELECT number FROM ${names} WHERE id = ${name})`
  const liveLeases = sql`(SELECT lease.id FROM ${leases} AS lease WHERE ${alive(db)})`
  const nameIsLive = sql`${number} IN ${liveNames(db)}`
  let [removed, left] = [0, 0]
  if (key === undefined) {
    const anyRow = sql`SELECT 1 FROM ${tasks} AS held WHERE held.name = ${number}`
    const inUse = sql`(${nameIsLive} OR EXISTS (${anyRow} AND held.owner IN ${liveLeases}))`
    yield* db.run(sql`DELETE FROM ${tasks} WHERE name = ${number} AND NOT ${inUse}`)
    removed = yield* db.run(sql`
      DELETE FROM ${names} WHERE id = ${name} AND NOT ${nameIsLive} AND NOT EXISTS (${anyRow}) RETURNING 1`)
    left = yield* db.run(sql`SELECT 1 FROM ${names} WHERE id = ${name}`)
  } else {
    const row = sql`${tasks} AS task WHERE task.name = ${number} AND task.id = ${key}`
    const inUse = sql`(task.owner IN ${liveLeases} OR (${nameIsLive} AND ${isCurrent(db)}))`
    removed = yield* db.run(sql`DELETE FROM ${row} AND ${inUse} IS NOT TRUE RETURNING 1`)
    left = yield* db.run(sql`SELECT 1 FROM ${row}`)
  }
  if (removed === 0) return left > 0 ? ("in use" as const) : undefined
  yield* sweepRequests(db)
  return "forgotten" as const
})
