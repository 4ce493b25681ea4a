// The statements by which replicas take, write and give up the rows of tasks.
//
// A task runs where its row says. A claim writes the replica's lease into `owner` and counts `term` up, and every later
// write names both, so a replica that has lost the row changes nothing. No update here waits long for a row's lock: it
// leaves that row out, and its caller asks again. So replicas cannot deadlock.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import type { Columns, Database, Query, Value } from "./database.ts"
import { countCrash, revoked } from "./leases.ts"

/** The number of the task's name, and the id of its key. */
export type Address = readonly [name: number, id: string]

const ADDRESS: Columns = { name: "INTEGER", id: "TEXT" }

/** What other processes write to a row for its owner. */
export interface News {
  /** Counts their writes. The owner answers with the last that it has seen. */
  readonly revision: number
  /** Another replica has the row's shard, and its key. */
  readonly wanted: boolean
  readonly paused: boolean
  readonly pauseRound: number
  readonly requests: number
}

const NEWS = "revision, wanted, paused, pause_round, requests"

type NewsRow = readonly [revision: number, wanted: number, paused: number, pauseRound: number, requests: number]

const toNews = ([revision, wanted, paused, pauseRound, requests]: NewsRow): News => ({
  revision,
  wanted: wanted === 1,
  paused: paused === 1,
  pauseRound,
  requests
})

/** What an owner writes to its row. */
export interface Progress {
  /** How many of the requests, for the key and for its name, a run that has ended began after. */
  served: number
  /** The runs in a row that ended with their process. */
  crashes: number
  runs: number
  failures: number
  lastSuccessAt: number | null
  endedAt: number | null
  succeeded: number
  nextRunAt: number | null
  match: number | null
  /** The fingerprint of the schedule that chose `nextRunAt`. */
  schedule: string | null
}

/** Each field's column. */
const PROGRESS: ReadonlyArray<readonly [keyof Progress, column: string, type: Columns[string]]> = [
  ["served", "served", "DOUBLE PRECISION"],
  ["crashes", "crashes", "INTEGER"],
  ["runs", "runs", "DOUBLE PRECISION"],
  ["failures", "failures", "DOUBLE PRECISION"],
  ["lastSuccessAt", "last_success_at", "DOUBLE PRECISION"],
  ["endedAt", "ended_at", "DOUBLE PRECISION"],
  ["succeeded", "succeeded", "INTEGER"],
  ["nextRunAt", "next_run_at", "DOUBLE PRECISION"],
  ["match", "for_match", "DOUBLE PRECISION"],
  ["schedule", "schedule", "TEXT"]
]

const PROGRESS_COLUMNS: Columns = Object.fromEntries(PROGRESS.map(([, column, type]) => [column, type]))

const toProgress = (values: ReadonlyArray<Value>): Progress => {
  const progress: Partial<Record<keyof Progress, Value | undefined>> = {}
  PROGRESS.forEach(([field], at) => (progress[field] = values[at]))
  // The cast is safe: every field has been given the value of its own column.
  return progress as Progress
}

/** The proof that a replica holds a row. */
export type Claim = readonly [...Address, owner: string, term: number]

export const CLAIM: Columns = { ...ADDRESS, owner: "TEXT", term: "INTEGER" }

export interface Claimed {
  readonly address: Address
  readonly term: number
  /** The end of the wait after repeated crashes. */
  readonly heldUntil: number | null
  readonly news: News
  readonly progress: Progress
}

/** No owner has stored anything for it. */
export const isNew = ({ progress }: Claimed): boolean =>
  progress.schedule === null && progress.endedAt === null && progress.nextRunAt === null

export interface Saved {
  readonly claim: Claim
  readonly seen: number
  readonly running: boolean
  /** Sets the row free. */
  readonly leaving: boolean
  readonly progress: Progress
}

/** A row's address as the key of a Map. */
export const addressText = ([name, id]: Address | Claim): string => `${name} ${id}`

/** Holds for the row `task` if `batch` has its claim. */
export const HELD = "task.owner = batch.owner AND task.term = batch.term"

/** The rows of a batch whose task meets `condition` and is not locked, as the table `picked`. */
const pick = (
  db: Database,
  columns: Columns,
  rows: ReadonlyArray<ReadonlyArray<Value>>,
  condition: Fragment,
  lock: "UPDATE" | "NO KEY UPDATE"
): Fragment => {
  const { sql, tasks } = db
  // A subquery for each row goes by the primary key, whatever the planner believes about the table.
  return sql`(
    SELECT * FROM ${db.batch(columns, rows)} WHERE EXISTS (
      SELECT 1 FROM ${tasks} AS task WHERE task.name = batch.name AND task.id = batch.id AND (${condition}) IS TRUE
      ${db.lock(`FOR ${lock} SKIP LOCKED`)}
    )
  ) AS picked WHERE ${tasks}.name = picked.name AND ${tasks}.id = picked.id`
}

/** The columns of an updated row, told apart from those of `picked`. */
const own = (db: Database, columns: string): Fragment =>
  db.sql.literal(columns.replace(/\w+/g, (column) => `"${db.prefix}_tasks".${column}`))

/** Makes sure that tasks have rows, and brings those that nobody holds to the notice of all replicas. */
export const offer = (
  db: Database,
  rows: ReadonlyArray<readonly [...Address, longKey: string | null]>
): Query<void> => {
  const { names, sql, tasks } = db
  const noticed = db.run(
    () =>
      sql`UPDATE ${tasks} SET free_since = ${db.now} FROM ${pick(db, ADDRESS, rows, sql`task.owner IS NULL`, "NO KEY UPDATE")}`
  )
  // A new key owes nothing to requests that were made for its name before it came.
  const inserted = db.run(
    () => sql`
      INSERT INTO ${tasks} (name, id, long_key, free_since, served)
      SELECT batch.name, batch.id, batch.long_key, ${db.now},
        COALESCE((SELECT requests FROM ${names} WHERE number = batch.name), 0)
      FROM ${db.batch({ ...ADDRESS, long_key: "TEXT" }, rows)} WHERE TRUE
      ON CONFLICT DO NOTHING
      RETURNING 1`
  )
  return Effect.flatMap(inserted, (fresh) => (fresh.length === rows.length ? Effect.void : Effect.asVoid(noticed)))
}

/** Takes the rows that are free, those of a revoked lease, and those that an earlier claim took without its answer arriving. */
export const claim = (db: Database, lease: string, rows: ReadonlyArray<Address>): Query<ReadonlyArray<Claimed>> => {
  const { leases, sql, tasks } = db
  const free = sql`task.owner IS NULL OR task.owner = ${lease} OR task.owner IN ${revoked(db)}`
  // The lock on the lease keeps it from being revoked until these rows can be seen to be its own.
  const claimed = db.run<readonly [...Address, term: number, heldUntil: number | null, ...NewsRow, ...Array<Value>]>(
    () => sql`
      UPDATE ${tasks} SET owner = ${lease}, term = term + 1, free_since = NULL, wanted = 0, seen = revision,
        ${countCrash(db)}
      FROM ${pick(db, ADDRESS, rows, free, "UPDATE")}
        AND EXISTS (SELECT 1 FROM ${leases} WHERE id = ${lease} AND revoked = 0 ${db.lock("FOR SHARE")})
      RETURNING ${own(db, `name, id, term, held_until, ${NEWS}, ${Object.keys(PROGRESS_COLUMNS).join(", ")}`)}`
  )
  return Effect.map(claimed, (all) =>
    all.map(([name, id, term, heldUntil, revision, wanted, paused, pauseRound, requests, ...progress]) => ({
      address: [name, id],
      term,
      heldUntil,
      news: toNews([revision, wanted, paused, pauseRound, requests]),
      progress: toProgress(progress)
    }))
  )
}

/** Asks the owners of rows to give them up. */
export const askFor = (db: Database, rows: ReadonlyArray<Address>): Query<unknown> => {
  const { sql, tasks } = db
  const unasked = sql`task.owner IS NOT NULL AND task.wanted = 0`
  return db.run(
    () =>
      sql`UPDATE ${tasks} SET wanted = 1, revision = revision + 1 FROM ${pick(db, ADDRESS, rows, unasked, "NO KEY UPDATE")}`
  )
}

const SAVED: Columns = {
  ...CLAIM,
  seen: "DOUBLE PRECISION",
  running: "INTEGER",
  leaving: "INTEGER",
  ...PROGRESS_COLUMNS
}

const savedValues = ({ claim, leaving, progress, running, seen }: Saved): ReadonlyArray<Value> => {
  const row: Array<Value> = [...claim, seen, Number(running), Number(leaving)]
  for (const [field] of PROGRESS) row.push(progress[field])
  return row
}

/** The assignments of a save, from the table `picked`. */
const saving = ({ now, sql }: Database): Fragment => {
  const copied = ["seen", "running", ...Object.keys(PROGRESS_COLUMNS)].map((column) => `${column} = picked.${column}`)
  return sql`${sql.literal(copied.join(", "))},
    wanted = CASE WHEN revision = picked.seen THEN 0 ELSE wanted END,
    owner = CASE WHEN leaving = 0 THEN picked.owner END,
    free_since = CASE WHEN leaving = 1 THEN ${now} END`
}

/** Gives the rows that it wrote. */
export const save = (db: Database, saved: ReadonlyArray<Saved>): Query<ReadonlyArray<Address>> =>
  db.run(
    () => db.sql`
      UPDATE ${db.tasks} SET ${saving(db)}
      FROM ${pick(db, SAVED, saved.map(savedValues), db.sql.literal(HELD), "NO KEY UPDATE")}
      RETURNING ${own(db, "name, id")}`
  )

/**
 * A quicker `save` for PostgreSQL, which does not lock each row before it writes it. True if it wrote them all. A row that
 * stays locked for a moment makes it give up.
 */
export const saveAll = (db: Database, saved: ReadonlyArray<Saved>): Query<boolean> => {
  const { sql, tasks } = db
  const counted = db.run<[number]>(
    () => sql`
      WITH written AS (
        UPDATE ${tasks} AS task SET ${saving(db)}
        FROM (SELECT * FROM ${db.batch(SAVED, saved.map(savedValues))}) AS picked
        WHERE (SELECT set_config('lock_timeout', '50ms', TRUE)) IS NOT NULL
          AND (task.name, task.id, task.owner, task.term) = (picked.name, picked.id, picked.owner, picked.term)
        RETURNING 1
      ) SELECT CAST(COUNT(*) AS INTEGER) FROM written`
  )
  return Effect.matchEffect(counted, {
    onSuccess: (rows) => Effect.succeed(rows[0]?.[0] === saved.length),
    onFailure: (error) => (error.reason._tag === "LockTimeoutError" ? Effect.succeed(false) : Effect.fail(error))
  })
}

/** Tells a row that was left out for its lock from one that is lost. */
export const stillHeld = (db: Database, claims: ReadonlyArray<Claim>): Query<ReadonlyArray<Address>> =>
  db.run(
    () => db.sql`
      SELECT batch.name, batch.id FROM ${db.batch(CLAIM, claims)}
      JOIN ${db.tasks} AS task ON task.name = batch.name AND task.id = batch.id AND ${db.sql.literal(HELD)}`
  )

/** What has been written for a lease's rows since their owner last saved them. */
export const news = (db: Database, lease: string): Query<ReadonlyArray<readonly [Address, News]>> =>
  Effect.map(
    db.run<readonly [...Address, ...NewsRow]>(
      () => db.sql`SELECT name, id, ${db.sql.literal(NEWS)} FROM ${db.tasks} WHERE revision > seen AND owner = ${lease}`
    ),
    (rows) => rows.map(([name, id, ...told]) => [[name, id], toNews(told)])
  )

/** The rows that became free in a span of time, and still are. */
export const freedBetween = (db: Database, after: number, upTo: number): Query<ReadonlyArray<Address>> =>
  db.run(
    () => db.sql`
      SELECT name, id FROM ${db.tasks} WHERE free_since > ${db.number(after)} AND free_since <= ${db.number(upTo)}`
  )
