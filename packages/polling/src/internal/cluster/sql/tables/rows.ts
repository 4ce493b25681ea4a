// The statements by which replicas take, write and give up the rows of tasks.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import {
  type Batch,
  type Cell,
  type ColumnType,
  type Database,
  number,
  numberOrNull,
  text,
  textOrNull
} from "./database.ts"
import { passByRequests } from "./gone.ts"
import { countCrash, revoked } from "./leases.ts"
import { ADDRESS, AT, hashOf, newsIn } from "./polls.ts"
import { addressText, NO_MATCH } from "./tables.ts"
import type { Address, Claim, Notes, OwnerColumns, Query, Row, RowToSave } from "./tables.ts"

/** A batch with more rows than this is worth a try at the quicker statement. */
const MANY = 200

/** The columns of a batch for the claim that `of` finds in each item. */
export const claimIn = <A>(of: (item: A) => Claim | undefined): Batch<A> => ({
  at_name: ["INTEGER", (item) => of(item)?.name ?? null],
  at_id: ["TEXT", (item) => of(item)?.id ?? null],
  at_owner: ["TEXT", (item) => of(item)?.owner ?? null],
  at_term: ["INTEGER", (item) => of(item)?.term ?? null]
})

const CLAIM = claimIn((claim: Claim) => claim)

/** Holds for the row `task` if `batch` has its claim. */
export const HELD = "(task.name, task.id, task.owner, task.term) = (at_name, at_id, at_owner, at_term)"

/** The end of an update of those rows of a batch that meet `condition`, and are not locked. */
const pick = (db: Database, batch: Fragment, condition: Fragment, lock: "UPDATE" | "NO KEY UPDATE"): Fragment =>
  // A subquery for each row goes by the primary key, whatever the planner believes about the table.
  db.sql`FROM (
    SELECT * FROM ${batch} WHERE EXISTS (
      SELECT 1 FROM ${db.tasks} AS task WHERE task.name = at_name AND task.id = at_id AND (${condition}) IS TRUE
      ${db.pg(`FOR ${lock} SKIP LOCKED`)}
    )
  ) AS picked WHERE name = at_name AND id = at_id`

const NUMBER = "DOUBLE PRECISION"

const OWNER_COLUMNS: Readonly<Record<keyof OwnerColumns, readonly [column: string, type: ColumnType]>> = {
  served: ["served", NUMBER],
  serving: ["serving", NUMBER],
  crashes: ["crashes", "INTEGER"],
  runs: ["runs", NUMBER],
  failures: ["failures", NUMBER],
  lastSuccessAt: ["last_success_at", NUMBER],
  endedAt: ["ended_at", NUMBER],
  succeeded: ["succeeded", "INTEGER"],
  nextRunAt: ["next_run_at", NUMBER],
  match: ["for_match", NUMBER],
  schedule: ["schedule", "TEXT"],
  nextMatch: ["next_match", NUMBER],
  failuresInARow: ["failures_in_row", NUMBER],
  failingSince: ["failing_since", NUMBER],
  lostBy: ["lost_by", "TEXT"],
  runningSince: ["running_since", NUMBER],
  troubleAt: ["trouble_at", NUMBER]
}

const NOTES: Readonly<Record<keyof Notes, readonly [column: string, type: ColumnType]>> = {
  progress: ["progress", "TEXT"],
  missed: ["missed", NUMBER],
  missedAt: ["missed_at", NUMBER],
  words: ["words", "TEXT"],
  lastRun: ["last_run", "TEXT"],
  lastFailure: ["last_failure", "TEXT"],
  failedAt: ["failed_at", NUMBER],
  recent: ["recent", "TEXT"],
  trouble: ["trouble", "TEXT"],
  troubleKind: ["trouble_kind", "INTEGER"],
  finishedRerun: ["run_for", "TEXT"]
}

// The casts are safe: those are their keys.
const FIELDS = Object.keys(OWNER_COLUMNS) as ReadonlyArray<keyof OwnerColumns>
const NOTED = Object.keys(NOTES) as ReadonlyArray<keyof Notes>

/** The assignments of a claim to the columns that came after release 0.2.0. */
const claimAdded = (db: Database): Fragment => db.sql`,
  noted_term = term + 1, watched_since = COALESCE(watched_since, ${db.now}), trouble_at = NULL, dropped = NULL,
  serving = CASE WHEN noted_term = term THEN serving END,
  next_match = CASE WHEN noted_term = term THEN next_match END,
  failures_in_row = CASE WHEN noted_term = term THEN failures_in_row END`

export const claim = (db: Database, lease: string, rows: ReadonlyArray<Address>): Query<ReadonlyArray<Row>> => {
  const { leases, sql, tasks } = db
  const free = sql`task.owner IS NULL OR task.owner = ${lease} OR task.owner IN ${revoked(db)}`
  const progress = FIELDS.map((field) => {
    const [column, type] = OWNER_COLUMNS[field]
    return [field, (type === "TEXT" ? textOrNull : numberOrNull)(db.added(column, type))]
  })
  // The lock on the lease keeps it from being revoked until these rows can be seen to be its own.
  return db.select<Row>(
    {
      ...ADDRESS,
      ...newsIn(db),
      ...Object.fromEntries(progress),
      owner: text("owner"),
      term: number("term"),
      hash: number(hashOf(db)),
      heldUntil: numberOrNull("held_until"),
      since: numberOrNull(db.added("watched_since")),
      progress: textOrNull(db.added("progress", "TEXT")),
      words: textOrNull(db.added("words", "TEXT")),
      recent: textOrNull(db.added("recent", "TEXT"))
    },
    (fields) => sql`
      UPDATE ${tasks} SET owner = ${lease}, term = term + 1, free_since = NULL, wanted = 0, seen = revision, ${countCrash(db)},
        ${passByRequests(db)}
        ${db.has("noted_term") ? claimAdded(db) : sql``}
      ${pick(db, db.batch(AT, rows), free, "UPDATE")}
        AND EXISTS (SELECT 1 FROM ${leases} WHERE id = ${lease} AND revoked = 0 ${db.pg("FOR SHARE")})
      RETURNING ${fields}`
  )
}

export const askFor = (db: Database, rows: ReadonlyArray<Address>): Query<unknown> =>
  db.run(db.sql`
    UPDATE ${db.tasks} SET wanted = 1, revision = ${db.nextCount("revision")}
    ${pick(db, db.batch(AT, rows), db.sql`task.owner IS NOT NULL AND task.wanted = 0`, "NO KEY UPDATE")}`)

export const release = (db: Database, claims: ReadonlyArray<Claim>): Query<unknown> =>
  db.run(db.sql`
    UPDATE ${db.tasks} SET owner = NULL, free_since = ${db.now}, running = 0
    ${pick(db, db.batch(CLAIM, claims), db.sql.literal(HELD), "NO KEY UPDATE")}`)

/** The batch of a save, and its assignments. */
const saving = (db: Database, saved: ReadonlyArray<RowToSave>): readonly [batch: Fragment, assignments: Fragment] => {
  const columns = { ...claimIn(({ row }: RowToSave) => row) }
  /** Gives the SQL for a value. A null or a flag that is the same throughout the batch is not sent for each row. */
  const send = (name: string, type: ColumnType, of: (saved: RowToSave) => Cell): string => {
    const first = saved[0] === undefined ? null : of(saved[0])
    if (
      (first === null || first === 0 || first === 1 || first === NO_MATCH) &&
      saved.every((each) => of(each) === first)
    ) {
      return `CAST(${first ?? "NULL"} AS ${type})`
    }
    columns[`new_${name}`] = [type, of]
    return `new_${name}`
  }
  const seen = send("seen", NUMBER, ({ row }) => row.revision)
  const leaving = send("leaving", "INTEGER", (each) => Number(each.leaving))
  const assignments = [
    `seen = ${seen}`,
    `running = ${send("running", "INTEGER", ({ running }) => Number(running))}`,
    `wanted = CASE WHEN revision = ${seen} THEN 0 ELSE wanted END`,
    `owner = CASE WHEN ${leaving} = 0 THEN at_owner END`
  ]
  for (const field of FIELDS) {
    const [column, type] = OWNER_COLUMNS[field]
    if (db.has(column)) assignments.push(`${column} = ${send(column, type, ({ row }) => row[field])}`)
  }
  for (const field of NOTED) {
    const [column, type] = NOTES[field]
    if (!db.has(column) || saved.every(({ notes }) => notes?.[field] === undefined)) continue
    const value = send(column, type, ({ notes }) => notes?.[field] ?? null)
    assignments.push(
      `${column} = COALESCE(${field === "finishedRerun" ? `replace(run_for, ${value}, '')` : value}, ${column})`
    )
  }
  if (db.has("noted_term"))
    assignments.push(`noted_term = at_term, dropped = ${send("dropped", "INTEGER", (each) => Number(each.dropped))}`)
  const freeSince = db.sql`free_since = CASE WHEN ${db.sql.literal(leaving)} = 1 THEN ${db.now} END`
  return [db.batch(columns, saved), db.sql`${db.sql.literal(assignments.join(", "))}, ${freeSince}`]
}

/** Does not lock each row before it writes it. True if it wrote them all. A row that stays locked makes it give up. */
const saveQuickly = (db: Database, batch: Fragment, assignments: Fragment, size: number): Query<boolean> => {
  const counted = db.column(
    number("CAST(COUNT(*) AS INTEGER)"),
    (count) => db.sql`
      WITH written AS (
        UPDATE ${db.tasks} AS task SET ${assignments} FROM (SELECT * FROM ${batch}) AS picked
        WHERE (SELECT set_config('lock_timeout', '50ms', TRUE)) IS NOT NULL AND ${db.sql.literal(HELD)}
        RETURNING 1
      ) SELECT ${count} FROM written`
  )
  return Effect.matchEffect(counted, {
    onSuccess: ([written]) => Effect.succeed(written === size),
    onFailure: (error) => (error.reason._tag === "LockTimeoutError" ? Effect.succeed(false) : Effect.fail(error))
  })
}

export const stillHeld = (db: Database, claims: ReadonlyArray<Claim>): Query<ReadonlyArray<Address>> =>
  db.select(
    ADDRESS,
    (fields) =>
      db.sql`SELECT ${fields} FROM ${db.batch(CLAIM, claims)} JOIN ${db.tasks} AS task ON ${db.sql.literal(HELD)}`
  )

export const save = Effect.fnUntraced(function* (db: Database, read: () => ReadonlyArray<RowToSave>) {
  const saved = read()
  const [batch, assignments] = saving(db, saved)
  const allSaved = (): Array<"saved"> => saved.map(() => "saved")
  if (db.isPostgres && saved.length > MANY && (yield* saveQuickly(db, batch, assignments, saved.length))) {
    return allSaved()
  }
  const written = yield* db.select(
    ADDRESS,
    (fields) => db.sql`
      UPDATE ${db.tasks} SET ${assignments} ${pick(db, batch, db.sql.literal(HELD), "NO KEY UPDATE")} RETURNING ${fields}`
  )
  if (written.length === saved.length) return allSaved()
  const landed = new Set(written.map(addressText))
  const others = saved.flatMap(({ row }) => (landed.has(addressText(row)) ? [] : [row]))
  const held = new Set((yield* stillHeld(db, others)).map(addressText))
  return saved.map(({ row }) =>
    landed.has(addressText(row)) ? "saved" : held.has(addressText(row)) ? "locked" : "lost"
  )
})
