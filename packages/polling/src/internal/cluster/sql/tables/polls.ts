// The statements by which a replica learns what the rows say.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import { type Batch, type Database, found, number, numberOrNull, type Shape, text, textOrNull } from "./database.ts"
import { hasEnded, isAhead } from "./leases.ts"
import { anyFoldable, ROW_PAUSED, unfoldedSince } from "./requests.ts"
import { CHECKSUM_PRIME } from "./tables.ts"
import type {
  Address,
  Commands,
  FreeRow,
  News,
  OwnedRow,
  Query,
  PollResult,
  Totals,
  UnclaimedRow,
  PollQuery
} from "./tables.ts"

export const ADDRESS: Shape<Address> = { name: number("name"), id: text("id") }

export const AT: Batch<Address> = { at_name: ["INTEGER", (row) => row.name], at_id: ["TEXT", (row) => row.id] }

const commandsIn = (db: Database): Shape<Commands> => ({
  paused: number("paused"),
  pausedAt: number(`COALESCE(${db.added("paused_at")}, 0)`),
  pauseRound: number("pause_round"),
  requests: number("requests")
})

export const newsIn = (db: Database): Shape<News> => ({
  ...commandsIn(db),
  revision: number("revision"),
  wanted: number("wanted"),
  runFor: textOrNull(db.added("run_for", "TEXT"))
})

export const hashOf = ({ isPostgres }: Database): string =>
  isPostgres
    ? "((hashtext(id) # hashint4(name)) & 16777215) + 1"
    : "(rowid % 16777213) * (rowid % 16777213 + 7919) % 16777213 + 1"

/** `checksumOf` in SQL. News that the owner has yet to hear leaves it as it is. */
const checksum = (db: Database): string =>
  `${hashOf(db)} + term + runs + CAST(${db.least}(seen, revision) AS BIGINT) % ${CHECKSUM_PRIME}`

const ofNames = (db: Database, { names }: PollQuery): Fragment =>
  db.sql`name IN (SELECT number FROM ${db.names} WHERE ${db.among("id", names)})`

/** A row that became free in the future did so by a clock that has been set back since. */
const isFromFuture = (db: Database, grace: number): Fragment => db.sql`free_since > ${db.now} + ${db.number(grace)}`

export const poll = (db: Database, { grace, lease, names, seenUpTo }: PollQuery): Query<PollResult> => {
  const { leases, sql, tasks } = db
  const any = (condition: Fragment) => found(sql`(SELECT 1 FROM ${leases} WHERE ${condition} LIMIT 1)`)
  const rows = db.select(
    {
      now: number(db.now),
      leased: any(sql`id = ${lease} AND revoked = 0 AND expires_at > ${db.now}`),
      company: any(sql`id <> ${lease} AND revoked = 0`),
      expired: any(sql`id <> ${lease} AND revoked = 0 AND expires_at <= ${db.now}`),
      ahead: any(sql`id <> ${lease} AND ${isAhead(db)}`),
      abandoned: any(hasEnded(db, grace)),
      news: found(sql`(SELECT 1 FROM ${tasks} WHERE revision > seen AND owner = ${lease} ORDER BY owner LIMIT 1)`),
      freed: found(sql`(
        SELECT 1 FROM ${tasks} WHERE free_since > ${db.number(seenUpTo)} AND free_since <= ${db.now} - ${db.number(grace)}
        ORDER BY free_since LIMIT 1)`),
      foldable: found(anyFoldable(db)),
      unfoldedSince: numberOrNull(unfoldedSince(db, "number")),
      id: textOrNull("id"),
      number: number("number"),
      ...commandsIn(db)
    },
    (fields) => sql`SELECT ${fields} FROM (SELECT 1) AS one LEFT JOIN ${db.names} ON ${db.among("id", names)}`
  )
  return Effect.map(rows, (all) => ({
    // The cast is safe: the join gives at least one row.
    ...(all[0] as (typeof all)[number]),
    names: all.flatMap(({ id, number, pauseRound, paused, pausedAt, requests, unfoldedSince }) =>
      id === null ? [] : [{ id, number, paused, pausedAt, pauseRound, requests, unfoldedSince }]
    )
  }))
}

export const totals = (db: Database, query: PollQuery, since: number): Query<Totals> => {
  const { sql } = db
  const sum = (condition: Fragment, value: string) =>
    number(sql`CAST(COALESCE(SUM(CASE WHEN ${condition} THEN ${sql.literal(value)} END), 0) AS DOUBLE PRECISION)`)
  const seen = db.number(query.seenUpTo)
  const rows = db.select<Totals>(
    {
      owned: sum(sql`owner = ${query.lease}`, checksum(db)),
      adoptable: sum(
        sql`(free_since <= ${seen} OR ${isFromFuture(db, query.grace)}) AND ${ofNames(db, query)}`,
        hashOf(db)
      ),
      rows: sum(ofNames(db, query), "1"),
      newerRows: sum(sql`(free_since IS NULL OR free_since > ${seen}) AND ${ofNames(db, query)}`, "1")
    },
    (fields) => sql`SELECT ${fields} FROM ${db.tasks} WHERE free_since IS NULL OR free_since > ${db.number(since)}`
  )
  // The cast is safe: an aggregate gives one row.
  return Effect.map(rows, ([row]) => row as Totals)
}

export const owned = (db: Database, lease: string, which: "all" | "news"): Query<ReadonlyArray<OwnedRow>> =>
  db.select<OwnedRow>(
    {
      ...ADDRESS,
      ...newsIn(db),
      term: number("term"),
      hash: number(hashOf(db)),
      served: number("served"),
      checksum: number(checksum(db))
    },
    (fields) => db.sql`
      SELECT ${fields} FROM ${db.tasks} WHERE owner = ${lease} ${db.sql.literal(which === "news" ? "AND revision > seen" : "AND free_since IS NULL")}`
  )

export const adoptable = (db: Database, query: PollQuery, upTo: number): Query<ReadonlyArray<FreeRow>> =>
  db.select<FreeRow>(
    { ...ADDRESS, hash: number(hashOf(db)) },
    (fields) => db.sql`
      SELECT ${fields} FROM ${db.tasks}
      WHERE free_since > ${db.number(query.seenUpTo)} AND free_since <= ${db.number(upTo)} AND ${ofNames(db, query)}`
  )

export const adoptableAmong = (
  db: Database,
  { grace, lease }: PollQuery,
  rows: ReadonlyArray<Address>
): Query<ReadonlyArray<UnclaimedRow>> =>
  db.select<UnclaimedRow>(
    { name: number("at_name"), id: text("at_id"), due: number("due") },
    (fields) => db.sql`
      SELECT ${fields} FROM (
        SELECT at_name, at_id, (
          SELECT CASE WHEN ${db.sql.literal(ROW_PAUSED)} = 0
            AND (term = 0 OR next_run_at <= ${db.now} OR served < task.requests + named.requests) THEN 1 ELSE 0 END
          FROM ${db.tasks} AS task JOIN ${db.names} AS named ON named.number = task.name
          WHERE task.name = at_name AND task.id = at_id
            AND (free_since <= ${db.now} - ${db.number(grace)} OR ${isFromFuture(db, grace)} OR owner = ${lease})
        ) AS due FROM ${db.batch(AT, rows)} ${db.pg("OFFSET 0")}
      ) AS asked WHERE due IS NOT NULL`
  )
