// The statements behind `awaitIdle`: what a task has in flight, due or asked for, as far as the tables tell.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import { type Database, number, numberOrNull, type Shape, text, textOrNull } from "./database.ts"
import { isCurrent } from "./gone.ts"
import { alive } from "./leases.ts"
import { allReruns, ROW_PAUSED } from "./requests.ts"
import { type NameState, type Query, type Target, WHOLE_NAME, type Workload } from "./tables.ts"

/** A replica of 0.3.0 does not say when it has heard of the pause of a whole name. It is given this long. */
const HEARD_WITHIN = 2000

export const nameState = (db: Database, { key, name }: Target): Query<NameState | undefined> => {
  const { sql } = db
  const ofKey = key === undefined ? sql`` : sql`AND request.key IN (${key}, ${WHOLE_NAME})`
  const unfoldedSince =
    db.requestRights === "none"
      ? sql`NULL`
      : sql`(SELECT MIN(given_at / 1000) FROM ${db.requests} AS request
          WHERE request.name = named.number AND command <> 'runFor' ${ofKey})`
  const rows = db.select<NameState>(
    { now: number(db.now), number: number("number"), unfoldedSince: numberOrNull(unfoldedSince) },
    (fields) => sql`SELECT ${fields} FROM ${db.names} AS named WHERE id = ${name}`
  )
  return Effect.map(rows, ([row]) => row)
}

/** Holds if the name `named` is paused, and the replica of `lease` may not know it yet. */
const pauseIsUnheard = (db: Database): Fragment => {
  const { sql } = db
  const heard = sql.literal(db.added("lease.heard_pauses", "TEXT"))
  return sql`(lease.id IS NOT NULL AND named.paused = 1 AND CASE
    WHEN ${heard} IS NULL THEN ${sql.literal(db.added("named.paused_at"))} / 1000 > ${db.now} - ${db.number(HEARD_WITHIN)}
    ELSE NOT ${db.contains(heard, sql`' ' || named.number || ':' || CAST(named.pause_round AS BIGINT) || ' '`)} END) IS TRUE`
}

const RUNNING = "(lease.id IS NOT NULL AND task.running = 1)"
const ASKED = "task.requests + named.requests"
const UNTIMED = "(task.schedule IS NULL AND task.next_run_at IS NULL AND task.ended_at IS NULL)"

export const workloads = (db: Database, name: number, ids?: ReadonlyArray<string>): Query<ReadonlyArray<Workload>> => {
  const { sql } = db
  const flag = (condition: Fragment | string) =>
    number(sql`CASE WHEN ${typeof condition === "string" ? sql.literal(condition) : condition} THEN 1 ELSE 0 END`)
  const isDue = sql`task.next_run_at <= ${db.now}`
  const mayHaveWork = sql`(
    lease.id IS NULL OR ${sql.literal(`${RUNNING} OR ${UNTIMED} OR task.served < ${ASKED} OR task.seen < task.revision`)}
    OR ${isDue} OR ${allReruns(db)} <> '' OR ${pauseIsUnheard(db)})`
  const shape: Shape<Workload> = {
    id: text("task.id"),
    now: number(db.now),
    gone: flag(sql`NOT ${isCurrent(db)}`),
    owned: flag("lease.id IS NOT NULL"),
    revision: number("task.revision"),
    seen: number("task.seen"),
    pauseIsUnheard: flag(pauseIsUnheard(db)),
    paused: number(ROW_PAUSED),
    pausedAt: number(`COALESCE(CASE WHEN task.pause_round = named.pause_round
      THEN ${db.added("task.paused_at")} ELSE ${db.added("named.paused_at")} END, 0)`),
    running: flag(RUNNING),
    runs: number("task.runs"),
    asked: number(ASKED),
    served: number("task.served"),
    reruns: textOrNull(allReruns(db)),
    untimed: flag(UNTIMED),
    nextRunAt: numberOrNull("task.next_run_at"),
    endedAt: numberOrNull("task.ended_at"),
    succeeded: number("task.succeeded"),
    progress: textOrNull(sql`CASE WHEN ${isDue} THEN ${sql.literal(db.added("task.progress", "TEXT"))} END`)
  }
  return db.select(
    shape,
    (fields) => sql`
      SELECT ${fields} FROM ${db.tasks} AS task JOIN ${db.names} AS named ON named.number = task.name
      LEFT JOIN ${db.leases} AS lease ON lease.id = task.owner AND ${alive(db)}
      WHERE task.name = ${name} AND ${ids === undefined ? sql`${mayHaveWork} AND ${isCurrent(db)}` : db.among("task.id", ids)}`,
    "large"
  )
}
