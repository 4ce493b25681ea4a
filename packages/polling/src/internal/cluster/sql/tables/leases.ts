// The statements on leases. A lease is what a replica's claims last for, and is renewed with Sharding's heartbeat.
//
// A lease that has expired is still good until another replica revokes it. Only then can its rows be claimed, so a
// renewal that succeeds proves that the replica still has every one of them.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import { BATCH, type Database, type Query } from "./database.ts"

/** The values of `revoked` beside 0. Neither is ever taken back. */
const EXPIRED = "1"
const GIVEN_UP = "2"

/** The most rows that one statement sets free. */
const FREED_AT_ONCE = 2 * BATCH

export const open = (db: Database, id: string, replica: string, life: number): Query<unknown> =>
  db.run(
    () => db.sql`
      INSERT INTO ${db.leases} (id, replica, expires_at) VALUES (${id}, ${replica}, ${db.now} + ${db.number(life)})`
  )

/** False if the lease has been revoked. */
export const renew = (db: Database, id: string, life: number): Query<boolean> =>
  Effect.map(
    db.run(
      () => db.sql`
        UPDATE ${db.leases} SET expires_at = ${db.now} + ${db.number(life)} WHERE id = ${id} AND revoked = 0
        RETURNING id`
    ),
    (rows) => rows.length > 0
  )

/** Gives a lease up, and with it all its rows at once. */
export const close = (db: Database, id: string): Query<unknown> =>
  db.run(
    () => db.sql`
      UPDATE ${db.leases} SET revoked = ${db.sql.literal(GIVEN_UP)}, expires_at = ${db.now} WHERE id = ${id} AND revoked = 0`
  )

export const revokeExpired = (db: Database, own: string): Query<unknown> =>
  db.run(
    () => db.sql`
      UPDATE ${db.leases} SET revoked = ${db.sql.literal(EXPIRED)}
      WHERE revoked = 0 AND expires_at <= ${db.now} AND id <> ${own}`
  )

export const revoked = (db: Database): Fragment => db.sql`(SELECT id FROM ${db.leases} WHERE revoked > 0)`

/**
 * The wait after a second crash in a row is 5 seconds, and doubles with each further one. It grows to the task's own
 * interval, but at least to a minute and at most to an hour. Up to a quarter more, at random, parts the run that does
 * the harm from those that were only in flight beside it.
 */
const crashDelay = ({ isPostgres, sql }: Database): Fragment => {
  const [min, max, random] = isPostgres
    ? ["LEAST", "GREATEST", "random()"]
    : ["MIN", "MAX", "abs(random() % 1000) / 1e3"]
  const interval = `${max}(60000, COALESCE(next_run_at - ended_at, 3600000))`
  return sql.literal(`round(${min}(2500 * (1 << ${min}(crashes, 11)), ${interval}, 3600000) * (1 + ${random} / 4))`)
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
  return sql`
    running = 0,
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

/**
 * Frees a batch of the rows that nobody has claimed from leases which ended at least `age` ago, as if it had done so
 * `backdated` ago. Then it removes the leases that have no row left. True if there may be more.
 */
export const freeAbandoned = Effect.fnUntraced(function* (db: Database, age: number, backdated: number) {
  const { leases, sql, tasks } = db
  const ended = (): Fragment => sql`revoked > 0 AND expires_at <= ${db.now} - ${db.number(age)}`
  const freed = yield* db.run(
    () => sql`
      UPDATE ${tasks} SET owner = NULL, free_since = ${db.now} - ${db.number(backdated)}, ${countCrash(db)}
      WHERE (name, id) IN (
        SELECT name, id FROM ${tasks} WHERE owner IN (SELECT id FROM ${leases} WHERE ${ended()})
        LIMIT ${sql.literal(`${FREED_AT_ONCE}`)} ${db.lock("FOR UPDATE SKIP LOCKED")}
      )
      RETURNING 1`
  )
  if (freed.length === FREED_AT_ONCE) return true
  yield* db.run(
    () => sql`DELETE FROM ${leases} WHERE ${ended()} AND NOT EXISTS (SELECT 1 FROM ${tasks} WHERE owner = ${leases}.id)`
  )
  return false
})
