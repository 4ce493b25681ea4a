// The statements that watch and steer tasks.
//
// A command ends up in a row, where the owner finds it at its next poll, or the next owner in its claim. A row says which
// requests its runs have served. Each pause or resume of a whole name begins a new round, and a key's own pause or resume
// counts only in the round in which it was given. So the latest command wins.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import { SqlError, UnknownError } from "effect/sql/SqlError"
import type { Command } from "../../../telemetry/registry.ts"
import { type Database, number, numberOrNull, type Shape, text, textOrNull } from "./database.ts"
import { isCurrent, requestOfName } from "./gone.ts"
import { alive } from "./leases.ts"
import { allReruns, append, joinRequests, rerunText, ROW_PAUSED } from "./requests.ts"
import { rerunPrefix } from "./runs.ts"
import { BATCH, type Figures, type KeyFigures, type Name, type Query, type Target } from "./tables.ts"

/** Whether the row `task` of `joined` is paused, with the commands that are not yet folded. */
export const PAUSED = `CASE WHEN key_request.latest > COALESCE(name_request.latest, 0) THEN key_request.latest % 2
  ELSE COALESCE(name_request.latest % 2, ${ROW_PAUSED}) END`

const NEXT_RUN_AT = `CASE WHEN ${PAUSED} = 1 THEN NULL
  WHEN task.crashes > 1 AND task.held_until > COALESCE(task.next_run_at, 0) THEN task.held_until
  ELSE task.next_run_at END`

export const FIGURES: Shape<Figures> = {
  paused: number(PAUSED),
  runs: number("task.runs"),
  failures: number("task.failures"),
  lastSuccessAt: numberOrNull("task.last_success_at"),
  nextRunAt: numberOrNull(NEXT_RUN_AT),
  owner: textOrNull("lease.replica")
}

const leaseAndRequests = (db: Database): Fragment =>
  db.sql`LEFT JOIN ${db.leases} AS lease ON lease.id = task.owner AND ${alive(db)} ${joinRequests(db)}`

/** Each key as `task`, with its name as `named`, its live owner as `lease`, and the requests for both. */
export const joined = (db: Database): Fragment =>
  db.sql`${db.names} AS named JOIN ${db.tasks} AS task ON task.name = named.number ${leaseAndRequests(db)}`

/** The same without the keys that have gone. A name that has no other keys gets one row, whose `task` is NULL. */
export const joinedCurrent = (db: Database): Fragment =>
  db.sql`${db.names} AS named LEFT JOIN ${db.tasks} AS task ON task.name = named.number AND ${isCurrent(db)}
    ${leaseAndRequests(db)}`

/** An aggregate over all the keys of the name `named`, also those that have gone. */
export const overAllKeys = (db: Database, aggregate: string): Fragment =>
  db.sql`(SELECT ${db.sql.literal(aggregate)} FROM ${db.tasks} AS task WHERE task.name = named.number)`

/** A name's keys in `joinedCurrent`, taken together. It is paused if all are, and has an owner if one replica has them all. */
export const together = (db: Database): Shape<Figures> => ({
  paused: number(
    `COALESCE(MIN(CASE WHEN task.id IS NOT NULL THEN ${PAUSED} END), MAX(name_request.latest) % 2, named.paused)`
  ),
  runs: number(overAllKeys(db, "COALESCE(SUM(task.runs), 0)")),
  failures: number(overAllKeys(db, "COALESCE(SUM(task.failures), 0)")),
  lastSuccessAt: numberOrNull(overAllKeys(db, "MAX(task.last_success_at)")),
  nextRunAt: numberOrNull(`MIN(${NEXT_RUN_AT})`),
  owner: textOrNull(`CASE WHEN COUNT(lease.replica) = COUNT(task.id) AND MIN(lease.replica) = MAX(lease.replica)
    THEN MIN(lease.replica) END`)
})

export const figures = (db: Database, { key, name }: Target): Query<Figures | undefined> => {
  const { sql } = db
  const rows =
    key === undefined
      ? db.select(
          together(db),
          (fields) =>
            sql`SELECT ${fields} FROM ${joinedCurrent(db)} WHERE named.id = ${name} GROUP BY named.number, named.paused`,
          "large"
        )
      : db.select(
          FIGURES,
          (fields) => sql`SELECT ${fields} FROM ${joined(db)} WHERE named.id = ${name} AND task.id = ${key}`
        )
  return Effect.map(rows, ([row]) => row)
}

export const names = (db: Database, id: string | undefined): Query<ReadonlyArray<Name>> =>
  db.select<Name>(
    { id: text("id"), text: text("name") },
    (fields) =>
      db.sql`SELECT ${fields} FROM ${db.names} ${id === undefined ? db.sql`ORDER BY name` : db.sql`WHERE id = ${id}`}`
  )

export const keys = (db: Database, name: string, after: string | undefined): Query<ReadonlyArray<KeyFigures>> =>
  db.select<KeyFigures>(
    { id: text("task.id"), key: text("COALESCE(task.long_key, task.id)"), ...FIGURES },
    (fields) => db.sql`
      SELECT ${fields} FROM ${joined(db)}
      WHERE task.name = (SELECT number FROM ${db.names} WHERE id = ${name})
        AND task.id ${db.sql.literal(after === undefined ? ">=" : ">")} ${after ?? ""}
      ORDER BY task.id LIMIT ${db.sql.literal(`${BATCH}`)}`
  )

const NO_COLUMN = "runFor needs columns that the polling tables lack. Start the service once as their owner."

/** Locks the rows until the caller's transaction ends. On SQLite that has the whole file locked anyway. */
const updateRows = Effect.fnUntraced(function* (db: Database, { key, name }: Target, given: Command) {
  const { names, sql, tasks } = db
  const ofName = (column: string): Fragment => sql`(SELECT ${sql.literal(column)} FROM ${names} WHERE id = ${name})`
  const onName = (change: Fragment) =>
    db.run(sql`UPDATE ${names} AS named SET ${change} WHERE id = ${name} RETURNING 1`)
  const onKeys = (change: Fragment, condition: Fragment = sql`TRUE`) =>
    db.run(sql`
      UPDATE ${tasks} AS task SET ${change}, revision = ${db.nextCount("revision")}
      WHERE name = ${ofName("number")} AND ${condition} ${key === undefined ? sql`` : sql`AND id = ${key} RETURNING 1`}`)

  switch (given._tag) {
    case "runFor": {
      if (!db.has("run_for"))
        return yield* new SqlError({ reason: new UnknownError({ message: NO_COLUMN, cause: undefined }) })
      const known = key === undefined ? yield* db.run(sql`SELECT 1 FROM ${names} WHERE id = ${name}`) : 0
      // It comes after a pause that was given at the same time.
      const after = (pausedAt: Fragment) => sql`COALESCE(${pausedAt}, 0) + 1`
      const askedAt = db.has("paused_at")
        ? sql`${sql.literal(db.greatest)}(${db.micros}, ${after(sql`paused_at`)}, ${after(ofName("paused_at"))})`
        : db.micros
      const added = sql`COALESCE(run_for, '') || ${rerunText(db, given.scheduledAt, askedAt)}`
      const waits = db.contains(allReruns(db), sql`${rerunPrefix(given.scheduledAt)}`)
      const change = sql`run_for = ${given.once ? sql`CASE WHEN ${waits} THEN run_for ELSE ${added} END` : added}`
      return known + (yield* onKeys(change, isCurrent(db)))
    }
    case "runNow": {
      if (key !== undefined) return yield* onKeys(sql`requests = ${db.nextCount("requests")}`, isCurrent(db))
      const changes = Object.entries(requestOfName(db))
      return yield* onName(sql.csv(changes.map(([column, value]) => sql`${sql.literal(column)} = ${value}`)))
    }
    default: {
      const pausedAt = sql`, paused_at = ${sql.literal(db.greatest)}(${db.micros}, COALESCE(paused_at, 0) + 1)`
      const paused =
        given._tag === "resume" ? sql`paused = 0` : sql`paused = 1 ${db.has("paused_at") ? pausedAt : sql``}`
      if (key === undefined) return yield* onName(sql`${paused}, pause_round = pause_round + 1`)
      return yield* onKeys(sql`${paused}, pause_round = ${ofName("pause_round")}`)
    }
  }
})

export const command = Effect.fnUntraced(function* (db: Database, target: Target, given: Command) {
  return (yield* append(db, target, given)) || (yield* updateRows(db, target, given)) > 0
})
