// Which keys have gone. Their rows stay for a while, so that a key which comes back keeps its next run and its pause.
import type { Fragment } from "effect/sql/Statement"
import type { Database } from "./database.ts"
import { alive, isStalled } from "./leases.ts"

/**
 * The numbers of the names of which a live replica has taken up its whole list of keys. A replica of an earlier release
 * does not say which those are, so beside one it is enough that a key of the name has an owner.
 */
export const liveNames = (db: Database): Fragment => {
  const { leases, names, sql, tasks } = db
  const listed = db.added("lease.listed_names", "TEXT")
  const anyLease = (condition: Fragment) =>
    sql`EXISTS (SELECT 1 FROM ${leases} AS lease WHERE ${alive(db)} AND ${condition})`
  return sql`(
    SELECT one.number FROM ${names} AS one WHERE CASE
      WHEN ${anyLease(db.contains(sql.literal(listed), sql`' ' || one.number || ' '`))} THEN TRUE
      WHEN ${anyLease(sql.literal(`${listed} IS NULL`))} THEN
        (SELECT 1 FROM ${tasks} AS kept WHERE kept.name = one.number AND kept.free_since IS NULL LIMIT 1) = 1
      END)`
}

/**
 * A row that was free by this time, and still is, belongs to no live replica's key. A replica may be kept from claiming
 * rows for any length of time, so each says how far it has got. One of an earlier release does not, and is given `goneAfter`.
 */
const goneBefore = (db: Database): Fragment => {
  const { literal } = db.sql
  const listed = db.added("lease.listed_names", "TEXT")
  const claimedUpTo = db.sql`MIN(CASE WHEN ${literal(listed)} IS NULL THEN ${db.now}
    WHEN ${literal(`trim(${listed}) <> '' THEN ${db.added("lease.claimed_up_to")}`)} END)`
  return db.sql`(
    SELECT ${literal(db.least)}(${db.now} - ${db.number(db.limits.goneAfter)}, COALESCE(${claimedUpTo}, 0))
    FROM ${db.leases} AS lease WHERE ${alive(db)})`
}

/** Its last owner gave the row up because the key had left the list. */
const wasDropped = (db: Database, row: string): string =>
  `${db.added(`${row}noted_term`)} = ${row}term AND ${db.added(`${row}dropped`)} = 1`

/** Holds for the row `task` unless it was dropped, or has stayed free since `goneBefore` while its name is live. */
export const isCurrent = (db: Database): Fragment =>
  db.sql`(task.id IS NOT NULL AND (task.free_since IS NULL OR ${isStalled(db)} IS TRUE OR (
    (${db.sql.literal(wasDropped(db, "task."))}) IS NOT TRUE
    AND (task.free_since > ${goneBefore(db)} OR task.name NOT IN ${liveNames(db)})
  )))`

/** The assignments for a `runNow` of the name `named`. It notes which rows the request passes by. */
export const requestOfName = (db: Database): Readonly<Record<string, Fragment>> => ({
  requests: db.nextCount("named.requests"),
  ...(db.has("gone_before") && {
    gone_before: db.sql`CASE WHEN named.number IN ${liveNames(db)} THEN ${goneBefore(db)} END`
  })
})

/**
 * The assignment for a row that is claimed: if its key had gone at the last `runNow` of its name, that counts as served.
 * Requests are counted in times, which also shows whether the key has a request of its own since its last run.
 */
export const passByRequests = (db: Database): Fragment => {
  const { names, sql, tasks } = db
  const passedBy = `CASE WHEN ${wasDropped(db, "")} THEN named.requests ELSE ${db.added("named.gone_before")} END`
  return sql`served = CASE WHEN term = 0 OR free_since IS NULL OR requests > COALESCE(ended_at, 0) THEN served ELSE COALESCE(
    requests + (SELECT named.requests FROM ${names} AS named WHERE number = ${tasks}.name AND free_since < ${sql.literal(passedBy)}),
    served) END`
}
