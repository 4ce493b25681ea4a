// The statements on leases. A lease is what a replica's claims last for, and is renewed with Sharding's heartbeat.
//
// A lease that has expired is still good until another replica revokes it. Only then are its rows set free, so a
// renewal that succeeds proves that the replica still has every one of them.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import { BATCH, type Database, type Query } from "./database.ts"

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

/** Gives a lease up. Rows that it still has are set free as after a crash. */
export const close = (db: Database, id: string): Query<unknown> =>
  db.run(() => db.sql`UPDATE ${db.leases} SET revoked = 1, expires_at = 0 WHERE id = ${id}`)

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
 * Revokes the other replicas' expired leases, and frees a batch of their rows. True if there may be more.
 *
 * A run whose start was stored has failed. One that was merely due may have, too: it counts as a first crash, after
 * which each start is stored before the run begins.
 */
export const reap = Effect.fnUntraced(function* (db: Database, own: string) {
  const { leases, names, sql, tasks } = db
  yield* db.run(
    () => sql`UPDATE ${leases} SET revoked = 1 WHERE revoked = 0 AND expires_at <= ${db.now} AND id <> ${own}`
  )
  const freed = yield* db.run(
    () => sql`
      UPDATE ${tasks} SET owner = NULL, free_since = ${db.now}, running = 0,
        runs = runs + running,
        failures = failures + running,
        held_until = CASE WHEN running = 1 AND crashes > 0 THEN ${db.now} + ${crashDelay(db)} ELSE held_until END,
        crashes = CASE
          WHEN running = 1 OR crashes > 0 THEN crashes + running
          WHEN next_run_at <= ${db.now} OR runs = 0 THEN 1
          WHEN served < requests + (SELECT named.requests FROM ${names} AS named WHERE number = ${tasks}.name) THEN 1
          ELSE 0 END
      WHERE (name, id) IN (
        SELECT name, id FROM ${tasks} WHERE owner IN (SELECT id FROM ${leases} WHERE revoked = 1)
        LIMIT ${sql.literal(`${5 * BATCH}`)} ${db.lock("FOR UPDATE SKIP LOCKED")}
      )
      RETURNING 1`
  )
  if (freed.length === 5 * BATCH) return true
  yield* db.run(
    () =>
      sql`DELETE FROM ${leases} WHERE revoked = 1 AND NOT EXISTS (SELECT 1 FROM ${tasks} WHERE owner = ${leases}.id)`
  )
  return false
})
