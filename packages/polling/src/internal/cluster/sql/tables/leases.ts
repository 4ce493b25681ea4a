// The statements on leases, and on what a lease that has ended leaves behind.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import { type Database, text } from "./database.ts"
import { BATCH, type LeaseNotes, type Query, WHOLE_NAME } from "./tables.ts"

/** The values of `revoked` beside 0. */
const EXPIRED = "1"
const GIVEN_UP = "2"

/** The most rows that one statement sets free. */
const FREED_AT_ONCE = 2 * BATCH

/**
 * A replica with a single connection cannot renew its lease while a run has that connection in a transaction. If no
 * pooler is in between, its lease names the session, and lasts while that is in one.
 */
const inTransaction = (db: Database): Fragment =>
  db.sql.literal(
    db.isPostgres && db.has("backend")
      ? `(lease.backend IS NOT NULL AND lease.backend IN (
          SELECT pid FROM pg_locks WHERE locktype = 'virtualxid' AND pid <> pg_backend_pid()))`
      : "FALSE"
  )

/** Holds for the row `lease` while its replica counts as alive. */
export const alive = (db: Database): Fragment =>
  db.sql`(lease.revoked = 0 AND (lease.expires_at > ${db.now} OR ${inTransaction(db)}))`

/** Holds for a lease that was renewed in the future. A statement that began a moment after this one is no such case. */
export const isAhead = (db: Database): Fragment => db.sql`${db.sql.literal(db.added("renewed_at"))} > ${db.now} + 1000`

export const revoked = (db: Database): Fragment => db.sql`(SELECT id FROM ${db.leases} WHERE revoked > 0)`

/** The columns in which a replica speaks of itself. Each list has its separator at both ends too. */
const noteColumns = (
  db: Database,
  { heardPauses, listedNames, stalled }: LeaseNotes
): Array<readonly [string, Fragment]> =>
  db.has("listed_names")
    ? [
        ["listed_names", db.sql`${` ${listedNames.join(" ")} `}`],
        ["heard_pauses", db.sql`${` ${heardPauses.join(" ")} `}`],
        ["stalled", db.sql`${stalled.length === 0 ? null : `\n${stalled.join("\n")}\n`}`],
        ["folds", db.sql.literal(db.requestRights === "fold" ? "1" : "NULL")]
      ]
    : []

/** Holds for the row `task` if a live replica says that it could begin, and has not. It is NULL while none says so of any. */
export const isStalled = (db: Database): Fragment => {
  if (!db.has("stalled")) return db.sql`FALSE`
  const { literal } = db.sql
  const all = db.sql`(
    SELECT ${literal(db.isPostgres ? "string_agg" : "group_concat")}(stalled, '') FROM ${db.leases} AS lease WHERE ${alive(db)})`
  const lists = (id: string): Fragment => db.contains(all, literal(`'\n' || task.name || ' ' || ${id} || '\n'`))
  return db.sql`(CASE WHEN ${all} IS NOT NULL THEN ${lists("task.id")} OR (
    task.free_since IS NULL AND ${lists(`'${WHOLE_NAME}'`)}) END)`
}

export const renew = (
  db: Database,
  bySession: boolean,
  id: string,
  life: number,
  ahead: number,
  notes: LeaseNotes
): Query<boolean> => {
  const { sql } = db
  const from = sql`${db.now} + ${db.number(ahead)}`
  const assignments = [
    sql`expires_at = ${from} + ${db.number(life)}`,
    ...(db.has("renewed_at")
      ? [sql`renewed_at = ${from}, backend = ${sql.literal(bySession ? "pg_backend_pid()" : "NULL")}`]
      : []),
    ...(db.has("claimed_up_to") && notes.claimedUpTo !== null
      ? [sql`claimed_up_to = ${db.number(notes.claimedUpTo)}`]
      : []),
    ...noteColumns(db, notes).map(([column, value]) => sql`${sql.literal(column)} = ${value}`)
  ]
  const renewed = db.run(
    sql`UPDATE ${db.leases} SET ${sql.csv(assignments)} WHERE id = ${id} AND revoked = 0 RETURNING 1`
  )
  return Effect.map(renewed, (rows) => rows > 0)
}

/** A lease without its notes would pass for that of an earlier release, so they go in with it. */
export const open = (db: Database, bySession: boolean, id: string, replica: string, life: number): Query<unknown> => {
  const { sql } = db
  const notes: LeaseNotes = { listedNames: [], claimedUpTo: null, heardPauses: [], stalled: [] }
  const columns = noteColumns(db, notes)
  return Effect.andThen(
    db.run(sql`
      INSERT INTO ${db.leases} (${sql.literal(["id, replica, expires_at", ...columns.map(([column]) => column)].join(", "))})
      VALUES (${sql.csv([sql`${id}, ${replica}, ${db.now} + ${db.number(life)}`, ...columns.map(([, value]) => value)])})
      ON CONFLICT DO NOTHING`),
    renew(db, bySession, id, life, 0, notes)
  )
}

export const close = (db: Database, id: string): Query<unknown> =>
  db.run(db.sql`
    UPDATE ${db.leases} SET revoked = ${db.sql.literal(GIVEN_UP)}, expires_at = ${db.now} WHERE id = ${id} AND revoked = 0`)

export const retime = (db: Database, own: string): Query<unknown> =>
  db.run(db.sql`
    UPDATE ${db.leases} SET renewed_at = ${db.now},
      expires_at = CASE WHEN revoked = 0 THEN ${db.now} + (expires_at - renewed_at) ELSE ${db.now} END
    WHERE ${isAhead(db)} AND id <> ${own}`)

/** Marks the transaction of a fenced write with its lease, by a lock that keeps nobody waiting. */
export const markTransaction = (db: Database, lease: string): Fragment =>
  db.sql`pg_advisory_xact_lock_shared(hashtext(${db.prefix}) & 2147483647, hashtext(${db.sql.literal(lease)}) & 2147483647)`

/**
 * A replica that froze after a fenced write keeps its task's row locked. This ends those sessions, if the role may.
 * Otherwise `holdUps` names them.
 */
const endTransactions = (db: Database): Query<unknown> => {
  const { leases, sql } = db
  const ended = db.run(sql`
    SELECT pg_terminate_backend(pid) FROM pg_locks
    WHERE locktype = 'advisory' AND objsubid = 2 AND classid = CAST(hashtext(${db.prefix}) & 2147483647 AS oid)
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
      AND objid IN (SELECT CAST(hashtext(id) & 2147483647 AS oid) FROM ${leases} WHERE revoked = ${sql.literal(EXPIRED)})`)
  return Effect.catchIf(
    ended,
    (error) => error.reason._tag === "AuthorizationError",
    () => Effect.void
  )
}

export const revokeExpired = Effect.fnUntraced(function* (db: Database, own: string) {
  const { leases, sql } = db
  const count = yield* db.run(sql`
    UPDATE ${leases} AS lease SET revoked = ${sql.literal(EXPIRED)} WHERE revoked = 0 AND id <> ${own} AND NOT ${alive(db)}
    RETURNING 1`)
  if (count > 0 && db.isPostgres) yield* endTransactions(db)
})

export const holdUps = Effect.fnUntraced(function* (db: Database, age: number) {
  if (!db.isPostgres) return []
  const { leases, sql } = db
  yield* endTransactions(db)
  return yield* db.column(
    text("concat_ws(', ', 'pid ' || pid, 'role ' || usename, 'client ' || host(client_addr), state)"),
    (session) => sql`
      SELECT ${session} FROM pg_stat_activity
      WHERE pid <> pg_backend_pid() AND COALESCE(date_part('epoch', xact_start) * 1000, 0) < ${db.now} - ${db.number(age)}
        AND (
          pid IN (
            SELECT pid FROM pg_locks
            WHERE relation = to_regclass(${db.tableName("tasks")}) AND mode IN ('RowShareLock', 'RowExclusiveLock')
          ) OR pid IN (
            SELECT ${sql.literal(db.added("backend", "INTEGER"))} FROM ${leases} WHERE revoked = 0 AND expires_at <= ${db.now}
          )
        )
      ORDER BY pid LIMIT 5`
  )
})

/**
 * The wait after a second crash in a row is 5 seconds, and doubles with each further one. It grows to the task's own
 * interval, but at least to a minute and at most to an hour. Up to a quarter more, at random, parts the run that does
 * the harm from those that were only in flight beside it.
 */
const crashDelay = ({ greatest, isPostgres, least, sql }: Database): Fragment => {
  const random = isPostgres ? "random()" : "abs(random() % 1000) / 1e3"
  const interval = `${greatest}(60000, COALESCE(next_run_at - ended_at, 3600000))`
  return sql.literal(`round(${least}(2500 * (1 << ${least}(crashes, 11)), ${interval}, 3600000) * (1 + ${random} / 4))`)
}

/**
 * The assignments for a row that is taken from its last owner. If that one's lease expired, a run whose start was stored
 * has failed. One that was merely due may have, too: that counts as a first crash, after which each start is stored
 * before the run begins. A run that outlived an orderly stop is no crash.
 */
export const countCrash = (db: Database): Fragment => {
  const { leases, names, sql, tasks } = db
  const expired = sql`owner IN (SELECT lease.id FROM ${leases} AS lease WHERE revoked = ${sql.literal(EXPIRED)})`
  const crashed = sql`running = 1 AND ${expired}`
  const lostBy = sql`lost_by = CASE WHEN ${crashed}
    THEN (SELECT lease.replica FROM ${leases} AS lease WHERE lease.id = owner) ELSE lost_by END,`
  return sql`
    running = 0, ${db.has("lost_by") ? lostBy : sql``}
    runs = runs + running,
    failures = CASE WHEN ${crashed} THEN failures + 1 ELSE failures END,
    held_until = CASE WHEN crashes > 0 AND ${crashed} THEN ${db.now} + ${crashDelay(db)} ELSE held_until END,
    crashes = CASE
      WHEN owner IS NULL OR NOT ${expired} THEN crashes
      WHEN running = 1 OR crashes > 0 THEN crashes + running
      WHEN next_run_at <= ${db.now} OR (next_run_at IS NULL AND runs = 0) THEN 1
      WHEN served < requests + (SELECT named.requests FROM ${names} AS named WHERE number = ${tasks}.name) THEN 1
      ELSE 0 END`
}

/** Holds for a lease that ended at least `age` ago. */
export const hasEnded = (db: Database, age: number): Fragment =>
  db.sql`revoked > 0 AND expires_at <= ${db.now} - ${db.number(age)}`

export const freeAbandoned = Effect.fnUntraced(function* (db: Database, age: number, backdated: number) {
  const { leases, sql, tasks } = db
  const freed = yield* db.run(sql`
    UPDATE ${tasks} SET owner = NULL, free_since = ${db.now} - ${db.number(backdated)}, ${countCrash(db)}
    WHERE (name, id) IN (
      SELECT name, id FROM ${tasks} WHERE free_since IS NULL AND owner IN (SELECT id FROM ${leases} WHERE ${hasEnded(db, age)})
      LIMIT ${sql.literal(`${FREED_AT_ONCE}`)} ${db.pg("FOR UPDATE SKIP LOCKED")}
    )
    RETURNING 1`)
  if (freed === FREED_AT_ONCE) return true
  yield* db.run(sql`
    DELETE FROM ${leases} WHERE ${hasEnded(db, age)} 
      AND NOT EXISTS (SELECT 1 FROM ${tasks} WHERE free_since IS NULL AND owner = ${leases}.id)`)
  return false
})
