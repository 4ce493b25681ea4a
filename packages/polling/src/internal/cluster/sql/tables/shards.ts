// The statements on runners and the locks of shards.
//
// The two tables are those of Effect's `SqlRunnerStorage`, which replicas of release 0.2.0 use, so that both kinds share
// one ring. Those replicas go by timestamps in the session's time zone. This release keeps the timestamps fresh for them,
// and goes by them only for an address of theirs.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import { type Database, number, text } from "./database.ts"
import { alive } from "./leases.ts"
import type { Query } from "./tables.ts"

/** A runner's address is its replica's name and this port. In release 0.2.0 the port is 0. */
export const PORT = 1

const timestamp = (db: Database, ago: number = 0): Fragment =>
  db.isPostgres
    ? db.sql`(NOW() - ${db.number(ago)} * INTERVAL '1 millisecond')`
    : db.sql`datetime((${db.now} - ${db.number(ago)}) / 1000, 'unixepoch')`

const isAlive = (db: Database, table: string, stamp: string, life: number): Fragment => {
  const { sql } = db
  const [address, port] = [sql.literal(`${table}.address`), sql.literal(`':${PORT}'`)]
  return sql`CASE WHEN ${address} LIKE '%:0' THEN ${sql.literal(`${table}.${stamp}`)} > ${timestamp(db, life + 1000)}
    ELSE EXISTS (SELECT 1 FROM ${db.leases} AS lease WHERE lease.replica || ${port} = ${address} AND ${alive(db)}) END`
}

/** All runners lock rows in this order, so none can deadlock. */
const IN_ORDER = 'ORDER BY shard_id COLLATE "C"'

const locksOf = (db: Database, address: string): Fragment =>
  db.sql`address = ${address} AND shard_id IN (
    SELECT shard_id FROM ${db.locks} WHERE address = ${address} ${db.pg(`${IN_ORDER} FOR UPDATE`)})`

export const announce = Effect.fnUntraced(function* (db: Database, address: string, runner: string) {
  const { runners, sql } = db
  const id = number("machine_id")
  // A sequence that logical replication has left behind gives ids which are taken. Each try moves it on by one.
  while (true) {
    const [known] = yield* db.column(
      id,
      (field) =>
        sql`UPDATE ${runners} SET last_heartbeat = ${timestamp(db)} WHERE address = ${address} RETURNING ${field}`
    )
    if (known !== undefined) return known
    const [inserted] = yield* db.column(
      id,
      (field) => sql`
        INSERT INTO ${runners} (address, runner, last_heartbeat) VALUES (${address}, ${runner}, ${timestamp(db)})
        ON CONFLICT DO NOTHING RETURNING ${field}`
    )
    if (inserted !== undefined) return inserted
  }
})

/** It takes the rows of dead runners along. */
export const withdraw = (db: Database, address: string, life: number): Query<unknown> =>
  db.run(db.sql`
    DELETE FROM ${db.runners} AS listed WHERE address = ${address} OR NOT ${isAlive(db, "listed", "last_heartbeat", life)}`)

export const runners = (db: Database, life: number): Query<ReadonlyArray<string>> =>
  db.column(
    text("runner"),
    (runner) =>
      db.sql`SELECT ${runner} FROM ${db.runners} AS listed WHERE ${isAlive(db, "listed", "last_heartbeat", life)}`
  )

export const lock = (
  db: Database,
  address: string,
  shards: ReadonlyArray<string>,
  life: number
): Query<ReadonlyArray<string>> =>
  db.column(
    text("shard_id"),
    (shard) => db.sql`
      INSERT INTO ${db.locks} AS held (shard_id, address, acquired_at)
      SELECT shard_id, ${address}, ${timestamp(db)} FROM ${db.batch({ shard_id: ["TEXT", (id: string) => id] }, shards)}
      WHERE TRUE ${db.pg(IN_ORDER)}
      ON CONFLICT (shard_id) DO UPDATE SET address = excluded.address, acquired_at = excluded.acquired_at
      WHERE held.address = excluded.address OR NOT ${isAlive(db, "held", "acquired_at", life)}
      RETURNING ${shard}`
  )

export const keep = (db: Database, address: string): Query<ReadonlyArray<string>> =>
  db.column(
    text("shard_id"),
    (shard) =>
      db.sql`UPDATE ${db.locks} SET acquired_at = ${timestamp(db)} WHERE ${locksOf(db, address)} RETURNING ${shard}`
  )

export const unlock = (db: Database, address: string, shards: ReadonlyArray<string>): Query<unknown> =>
  db.run(db.sql`DELETE FROM ${db.locks} WHERE ${locksOf(db, address)} AND ${db.among("shard_id", shards)}`)
