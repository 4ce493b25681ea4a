// Commands on PostgreSQL. One that updated its row would keep that locked until the caller's transaction ends. So it is
// appended to the table of requests, where nobody sees it before the commit, and is then folded into the row.
//
// A request has the number of a name, the id of a key or `WHOLE_NAME`, and its time in microseconds, which gives the order.
// Releases before 0.4.0 know only the rows. Beside one of their replicas, nothing is appended.
import * as Effect from "effect/Effect"
import type { Fragment } from "effect/sql/Statement"
import type { Command } from "../../../telemetry/registry.ts"
import { type Database, found } from "./database.ts"
import { isCurrent, requestOfName } from "./gone.ts"
import { alive } from "./leases.ts"
import { rerunPrefix } from "./runs.ts"
import { BATCH, type Query, type Target, WHOLE_NAME } from "./tables.ts"

/**
 * Each change to a row writes all its reruns again. So a row gets more only while their text is shorter than the first
 * number, and then as many as the second. The others wait here.
 */
const [ROOM_BELOW, RERUNS_AT_ONCE] = [1200, 40]

/** Whether the row `task`, of the name `named`, says that it is paused. */
export const ROW_PAUSED = "CASE WHEN task.pause_round = named.pause_round THEN task.paused ELSE named.paused END"

const WHOLE = `'${WHOLE_NAME}'`

const anyLiveLease = (db: Database, condition: string): Fragment =>
  db.sql`SELECT 1 FROM ${db.leases} AS lease WHERE ${alive(db)} AND ${db.sql.literal(condition)} LIMIT 1`

/** A rerun, as `runs.ts` describes it. */
export const rerunText = ({ sql }: Database, scheduledAt: number, askedAt: Fragment): Fragment =>
  sql`(${`${rerunPrefix(scheduledAt)}${crypto.randomUUID().slice(0, 8)}_`} || CAST(${askedAt} AS BIGINT) || ']')`

/** False if nothing was appended: there is no such task, or the command must update its row. */
export const append = (db: Database, { key, name }: Target, given: Command): Query<boolean> => {
  // Only the lock on its row keeps two such reruns from both being the first.
  if (db.requestRights !== "fold" || (given._tag === "runFor" && given.once)) return Effect.succeed(false)
  const { sql } = db
  const isRerun = given._tag === "runFor"
  const forKeys = key !== undefined || isRerun
  const keys = sql`JOIN ${db.tasks} AS task ON task.name = named.number ${key === undefined ? sql`` : sql`AND task.id = ${key}`}
    ${isRerun || given._tag === "runNow" ? sql`AND ${isCurrent(db)}` : sql``}`
  const appended = db.run(sql`
    WITH appended AS (
      INSERT INTO ${db.requests} (name, key, given_at, id, command, run_for)
      SELECT named.number, ${sql.literal(forKeys ? "task.id" : WHOLE)}, ${db.micros},
        ${crypto.randomUUID().slice(0, 8)}, ${given._tag}, ${isRerun ? rerunText(db, given.scheduledAt, db.micros) : null}
      FROM ${db.names} AS named ${forKeys ? keys : sql``}
      WHERE named.id = ${name} AND NOT EXISTS (${anyLiveLease(db, "folds IS NULL")})
      RETURNING 1
    ) SELECT 1 FROM appended LIMIT 1`)
  return Effect.map(appended, (rows) => rows > 0)
}

/**
 * The commands that are not yet folded, as `name_request` and `key_request` of the rows `named` and `task`. `latest` is odd
 * for a pause and even for a resume, and greater for a later one. `asked_at` is that of the first which may cause a run.
 */
export const joinRequests = (db: Database): Fragment => {
  const pending =
    db.requestRights === "none"
      ? db.sql`(SELECT 0 AS of_name, '' AS of_key, 0 AS latest, 0 AS asked_at WHERE FALSE)`
      : db.sql`(
          SELECT name AS of_name, key AS of_key, MIN(given_at / 1000) FILTER (WHERE command <> 'pause') AS asked_at,
            MAX(2 * given_at + CAST(command = 'pause' AS INTEGER)) FILTER (WHERE command <> 'runNow') AS latest
          FROM ${db.requests} WHERE command <> 'runFor' GROUP BY name, key)`
  return db.sql`
    LEFT JOIN ${pending} AS name_request ON name_request.of_name = named.number AND name_request.of_key = ${db.sql.literal(WHOLE)}
    LEFT JOIN ${pending} AS key_request ON key_request.of_name = task.name AND key_request.of_key = task.id`
}

/** The reruns of the row `task`, in order and as `runs.ts` writes them, with those that are not yet folded. */
export const allReruns = (db: Database): Fragment => {
  const stored = db.sql.literal(`COALESCE(${db.added("task.run_for", "TEXT")}, '')`)
  if (db.requestRights === "none") return stored
  return db.sql`(${stored} || CASE WHEN NOT EXISTS (SELECT 1 FROM ${db.requests}) THEN '' ELSE COALESCE((
    SELECT string_agg(request.run_for, '' ORDER BY given_at) FROM ${db.requests} AS request
    WHERE request.name = task.name AND request.key = task.id), '') END)`
}

/** The number of reruns in the row `task` itself. */
export const foldedReruns = (db: Database): string => {
  const stored = db.added("task.run_for", "TEXT")
  return `COALESCE(length(${stored}) - length(replace(${stored}, '[', '')), 0)`
}

/** The number of reruns in the table of requests that meet `condition`. */
export const unfoldedReruns = (db: Database, condition: string): Fragment =>
  db.requestRights === "none"
    ? db.sql`0`
    : db.sql`(SELECT COUNT(*) FROM ${db.requests} AS request WHERE command = 'runFor' AND ${db.sql.literal(condition)})`

/** When the oldest command that is not yet folded was given for the name with this number. Reruns do not count. */
export const unfoldedSince = (db: Database, name: string): Fragment =>
  db.requestRights !== "fold"
    ? db.sql`NULL`
    : db.sql`(SELECT MIN(given_at / 1000) FROM ${db.requests} AS request
        WHERE request.name = ${db.sql.literal(name)} AND command <> 'runFor')`

/**
 * The keys that have reruns to fold, of those that were asked for `after` a time. The reruns that a pause holds back leave
 * no room, so one that is asked for during the pause gets some more.
 */
const keysWithReruns = (db: Database, all: boolean): Fragment => {
  const isShorter = (than: number): string => (all ? "TRUE" : `COALESCE(octet_length(task.run_for), 0) < ${than}`)
  const after = `CASE WHEN ${isShorter(ROOM_BELOW)} THEN 0
    WHEN ${ROW_PAUSED} = 1 AND ${isShorter(4 * ROOM_BELOW)} THEN GREATEST(task.paused_at, named.paused_at) END`
  return db.sql`
    SELECT name, key, after FROM (
      SELECT name, key, MAX(given_at) AS latest FROM ${db.requests} WHERE command = 'runFor' GROUP BY name, key
    ) AS waiting, LATERAL (
      SELECT ${db.sql.literal(after)} AS after FROM ${db.tasks} AS task JOIN ${db.names} AS named ON named.number = task.name
      WHERE task.name = waiting.name AND task.id = waiting.key OFFSET 0
    ) AS room WHERE latest > after`
}

const anyCommand = (db: Database): Fragment =>
  db.sql`SELECT 1 FROM ${db.requests} WHERE command <> 'runFor' AND name IN (SELECT number FROM ${db.names})`

/** A subquery that finds a row if there is something to fold. */
export const anyFoldable = (db: Database): Fragment =>
  db.requestRights !== "fold"
    ? db.sql`NULL`
    : db.sql`(SELECT 1 WHERE EXISTS (${anyCommand(db)}) OR EXISTS (${keysWithReruns(db, false)}))`

/** A subquery that locks the row of the key of `request`, and finds it unless another transaction has it. */
const lockRow = (db: Database, request: string, clause: string = "FOR NO KEY UPDATE SKIP LOCKED"): Fragment =>
  db.sql`SELECT 1 FROM ${db.tasks} AS task
    WHERE ${db.sql.literal(`task.name = ${request}.name AND task.id = ${request}.key ${clause}`)}`

/**
 * The lock on a name's row keeps its commands in order. A request for a row that is locked stays for the next time. A
 * pause or resume of the whole name supersedes the earlier ones of its keys, and is folded together with the later ones.
 */
const foldCommands = (db: Database): Query<number> => {
  const { names, requests, sql, tasks } = db
  const whole = sql.literal(WHOLE)
  const ofName = Object.entries(requestOfName(db)).map(
    ([column, value]) =>
      sql`${sql.literal(column)} = CASE WHEN requested THEN ${value} ELSE named.${sql.literal(column)} END`
  )
  const folded = sql`
    WITH locked_names AS (
      SELECT number, pause_round FROM ${names} WHERE number IN (SELECT name FROM ${requests} WHERE command <> 'runFor')
      FOR NO KEY UPDATE SKIP LOCKED
    ), pending AS (
      SELECT *, command <> 'runNow' AS pauses,
        (command <> 'runNow' AND
          given_at < MAX(given_at) FILTER (WHERE key = ${whole} AND command <> 'runNow') OVER (PARTITION BY name)
        ) IS TRUE AS superseded,
        (${lockRow(db, "request")}) IS NULL AND (${lockRow(db, "request", "")}) IS NOT NULL AS blocked
      FROM ${requests} AS request WHERE command <> 'runFor' AND name IN (SELECT number FROM locked_names)
    ), held_up AS (
      SELECT name FROM pending WHERE pauses AND NOT superseded GROUP BY name HAVING bool_or(key = ${whole}) AND bool_or(blocked)
    ), taken AS (
      DELETE FROM ${requests} AS request USING pending
      WHERE (request.name, request.key, request.given_at, request.id) = (pending.name, pending.key, pending.given_at, pending.id)
        AND (superseded OR NOT blocked) AND NOT (pauses AND pending.name IN (SELECT name FROM held_up))
      RETURNING pending.*
    ), sums AS (
      SELECT name AS of_name, key AS of_key, bool_or(NOT pauses) AS requested,
        MAX(2 * given_at + CAST(command = 'pause' AS INTEGER)) FILTER (WHERE pauses) % 2 AS new_paused,
        MAX(given_at) FILTER (WHERE command = 'pause') AS new_paused_at
      FROM taken WHERE NOT superseded GROUP BY name, key
    ), new_names AS (
      UPDATE ${names} AS named SET ${sql.csv(ofName)},
        paused = COALESCE(new_paused, paused), paused_at = COALESCE(new_paused_at, paused_at),
        pause_round = pause_round + CAST(new_paused IS NOT NULL AS INTEGER)
      FROM sums WHERE number = of_name AND of_key = ${whole}
      RETURNING number, pause_round
    ), new_tasks AS (
      UPDATE ${tasks} AS task SET revision = ${db.nextCount("revision")},
        requests = CASE WHEN requested THEN ${db.nextCount("requests")} ELSE requests END,
        paused = COALESCE(new_paused, paused), paused_at = COALESCE(new_paused_at, paused_at),
        pause_round = CASE WHEN new_paused IS NULL THEN pause_round ELSE COALESCE(
          (SELECT pause_round FROM new_names WHERE number = of_name),
          (SELECT pause_round FROM locked_names WHERE number = of_name)) END
      FROM sums WHERE task.name = of_name AND task.id = of_key
    ) SELECT 1 FROM taken LIMIT 1`
  return db.run(folded, "hurried")
}

const foldReruns = (db: Database, all: boolean): Query<number> => {
  const { requests, sql, tasks } = db
  const folded = sql`
    WITH chosen AS (
      SELECT * FROM (${keysWithReruns(db, all)} OFFSET 0) AS waiting WHERE (${lockRow(db, "waiting")}) IS NOT NULL
      LIMIT ${sql.literal(`${BATCH}`)}
    ), taken AS (
      DELETE FROM ${requests} WHERE ctid = ANY (ARRAY(
        SELECT first.ctid FROM chosen, LATERAL (
          SELECT ctid FROM ${requests} AS request WHERE (request.name, request.key, command) = (chosen.name, chosen.key, 'runFor')
            AND given_at > chosen.after
          ORDER BY given_at LIMIT ${sql.literal(all ? "ALL" : `${RERUNS_AT_ONCE}`)}
        ) AS first))
      RETURNING *
    )
    UPDATE ${tasks} AS task SET run_for = COALESCE(task.run_for, '') || added, revision = ${db.nextCount("revision")}
    FROM (SELECT name, key, string_agg(run_for, '' ORDER BY given_at) AS added FROM taken GROUP BY name, key) AS reruns
    WHERE task.name = reruns.name AND task.id = reruns.key
    RETURNING 1`
  return db.run(folded, "hurried")
}

export const fold = Effect.fnUntraced(function* (db: Database, stopping: boolean) {
  if (db.requestRights !== "fold") return { changed: false, unattended: false }
  const { sql } = db
  const [state] = yield* db.select(
    {
      commands: found(sql`(${anyCommand(db)} LIMIT 1)`),
      reruns: found(sql`(SELECT 1 FROM ${db.requests} WHERE command = 'runFor' LIMIT 1)`),
      attended: found(sql`(${anyLiveLease(db, "folds = 1")})`)
    },
    (fields) => sql`SELECT ${fields}`
  )
  const { attended = true, commands = false, reruns = false } = state ?? {}
  // The next replica may be of an earlier release.
  const all = stopping && !attended
  const folded = Effect.gen(function* () {
    const first = commands ? yield* foldCommands(db) : 0
    const more = reruns
      ? Effect.repeat(foldReruns(db, all), { while: (keys) => all && keys === BATCH })
      : Effect.succeed(0)
    return first + (yield* more) > 0
  })
  const changed = yield* Effect.catchIf(
    folded,
    ({ reason }) => reason._tag === "LockTimeoutError",
    () => Effect.succeed(false)
  )
  return { changed, unattended: !attended && (commands || reruns) }
})

/** Removes the requests whose name or key has been removed. */
export const sweepRequests = (db: Database): Query<unknown> =>
  db.requestRights !== "fold"
    ? Effect.void
    : db.run(db.sql`
        DELETE FROM ${db.requests} AS request WHERE name NOT IN (SELECT number FROM ${db.names})
          OR (key <> ${db.sql.literal(WHOLE)} AND (${lockRow(db, "request", "")}) IS NULL)`)
