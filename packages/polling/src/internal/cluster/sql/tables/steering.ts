// The statements that watch and steer tasks.
//
// A command is one write, which the owner finds at its next look, or the next owner in its claim. A row says which
// requests its runs have served. Each pause or resume of a whole name begins a new round, and a key's own pause or resume
// counts only in the round in which it was given. So the latest command wins.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import { SqlError, UnknownError } from "effect/sql/SqlError"
import type { Command } from "../../../telemetry/registry.ts"
import { type Database, number, numberOrNull, type Shape, text, textOrNull } from "./database.ts"
import { alive } from "./leases.ts"
import { toRequest } from "./runs.ts"
import { BATCH, type Figures, type KeyFigures, type Name, type Query, type Target } from "./tables.ts"

/** Whether the row `task`, of the name `named`, is paused. */
export const PAUSED = "CASE WHEN task.pause_round = named.pause_round THEN task.paused ELSE named.paused END"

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

export const joined = (db: Database, kind: "LEFT" | "INNER"): Fragment =>
  db.sql`${db.names} AS named ${db.sql.literal(kind)} JOIN ${db.tasks} AS task ON task.name = named.number
    LEFT JOIN ${db.leases} AS lease ON lease.id = task.owner AND ${alive(db)}`

/** Holds for a row unless its key is evidently gone: it has stayed free while a replica has other keys of the name. */
export const isCurrent = (db: Database, goneAfter: number): Fragment =>
  db.sql`(task.id IS NOT NULL AND (
    task.free_since IS NULL OR task.free_since > ${db.now} - ${db.number(goneAfter)} OR task.name NOT IN (
      SELECT one.number FROM ${db.names} AS one
      WHERE (SELECT 1 FROM ${db.tasks} AS kept WHERE kept.name = one.number AND kept.owner IS NOT NULL LIMIT 1) = 1
    )
  ))`

/** A name's keys, taken together. It is paused if all of them are, and has an owner if one replica has them all. */
export const together = ({ sql }: Database, current: Fragment): Shape<Figures> => {
  const of = (value: string): Fragment => sql`CASE WHEN ${current} THEN ${sql.literal(value)} END`
  return {
    paused: number(sql`COALESCE(MIN(${of(PAUSED)}), named.paused)`),
    runs: number("COALESCE(SUM(task.runs), 0)"),
    failures: number("COALESCE(SUM(task.failures), 0)"),
    lastSuccessAt: numberOrNull("MAX(task.last_success_at)"),
    nextRunAt: numberOrNull(sql`MIN(${of(NEXT_RUN_AT)})`),
    owner: textOrNull(sql`CASE WHEN COUNT(lease.replica) = COUNT(${of("1")}) AND MIN(lease.replica) = MAX(lease.replica)
      THEN MIN(lease.replica) END`)
  }
}

export const figures = (db: Database, { key, name }: Target, goneAfter: number): Query<Figures | undefined> => {
  const { sql } = db
  const rows =
    key === undefined
      ? db.select(
          together(db, isCurrent(db, goneAfter)),
          (fields) => sql`SELECT ${fields} FROM ${joined(db, "LEFT")} WHERE named.id = ${name} GROUP BY named.paused`,
          "large"
        )
      : db.select(
          FIGURES,
          (fields) => sql`SELECT ${fields} FROM ${joined(db, "INNER")} WHERE named.id = ${name} AND task.id = ${key}`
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
      SELECT ${fields} FROM ${joined(db, "INNER")}
      WHERE task.name = (SELECT number FROM ${db.names} WHERE id = ${name})
        AND task.id ${db.sql.literal(after === undefined ? ">=" : ">")} ${after ?? ""}
      ORDER BY task.id LIMIT ${db.sql.literal(`${BATCH}`)}`
  )

const NO_COLUMN = "runFor needs columns that the polling tables lack. Start the service once as their owner."

export const command = Effect.fnUntraced(function* (db: Database, { key, name }: Target, given: Command) {
  const { names, sql, tasks } = db
  const ofName = (column: string): Fragment => sql`(SELECT ${sql.literal(column)} FROM ${names} WHERE id = ${name})`
  const onKeys = (change: Fragment): Query<number> =>
    db.run(sql`
      UPDATE ${tasks} SET ${change}, ${db.counted("revision")}
      WHERE name = ${ofName("number")} ${key === undefined ? sql`` : sql`AND id = ${key} RETURNING 1`}`)

  if (given._tag === "runFor") {
    if (!db.extended) return yield* new SqlError({ reason: new UnknownError({ message: NO_COLUMN, cause: undefined }) })
    const written = yield* onKeys(sql`run_for = COALESCE(run_for, '') || ${toRequest(given.scheduledAt)}`)
    return (key === undefined ? yield* db.run(sql`SELECT 1 FROM ${names} WHERE id = ${name}`) : written) > 0
  }
  const round = key === undefined ? sql`pause_round + 1` : ofName("pause_round")
  const change =
    given._tag === "runNow"
      ? db.counted("requests")
      : sql`paused = ${sql.literal(given._tag === "pause" ? "1" : "0")}, pause_round = ${round}`
  const onName = sql`UPDATE ${names} SET ${change} WHERE id = ${name} RETURNING 1`
  return (yield* key === undefined ? db.run(onName) : onKeys(change)) > 0
})
