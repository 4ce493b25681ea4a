// The statements behind `PollingRegistry`. Each gives one row for each name or key that is shown, and no more.
import type { Fragment } from "effect/sql/Statement"
import { RUNS_KEPT } from "../../../telemetry/history.ts"
import { type ColumnType, type Database, number, numberOrNull, type Shape, text, textOrNull } from "./database.ts"
import { isCurrent } from "./gone.ts"
import { isStalled } from "./leases.ts"
import { allReruns, foldedReruns, unfoldedReruns } from "./requests.ts"
import { RERUNS_SHOWN, RERUNS_TEXT } from "./runs.ts"
import { likePattern } from "./search.ts"
import { FIGURES, joined, joinedCurrent, overAllKeys, PAUSED, together } from "./steering.ts"
import { type KeyPage, type KeyView, type NameView, type Query, TROUBLE } from "./tables.ts"

const KEYS_SHOWN = 5

/** What is worked out for the row `task`, of the name `named`, whose live owner is `lease`. */
const terms = (db: Database, grace: number, current: Fragment = isCurrent(db)) => {
  const { sql } = db
  const added = (column: string, type?: ColumnType): string => db.added(`task.${column}`, type)
  const noted = `${added("noted_term")} = task.term`
  const kind = added("trouble_kind")
  const troubled = sql`${sql.literal(`${noted} AND (${kind} <> ${TROUBLE.old} OR ${PAUSED} = 0) AND ${added("trouble_at")}`)} <= (SELECT ${db.now})`
  // A row is free for a moment at every move.
  const orphaned = sql`lease.id IS NULL AND ${sql.literal(PAUSED)} = 0
    AND COALESCE(task.next_run_at, CASE WHEN task.term = 0 THEN task.free_since END) <= ${db.now}
    AND (task.free_since IS NULL OR task.free_since <= ${db.now} - ${db.number(grace)})`
  const running = "CASE WHEN lease.id IS NULL THEN 0 ELSE task.running END"
  // Requests are counted in times. Its replica knows of one that has been folded, and of the rest of the schedule.
  const askedAt = `CASE WHEN lease.id IS NULL AND task.served < task.requests + named.requests
    THEN ${db.greatest}(task.requests, named.requests) WHEN ${running} = 0 THEN COALESCE(key_request.asked_at, name_request.asked_at) END`
  const stalled = sql`(${isStalled(db)} OR ${sql.literal(askedAt)} <= (SELECT ${db.now} - ${db.number(db.limits.stalledAfter)}))
    AND ${sql.literal(PAUSED)} = 0`
  const failuresInARow = `CASE WHEN ${noted} THEN ${added("failures_in_row")} END`
  // Release 0.2.0 says only how the last run ended.
  const fails = `COALESCE(${failuresInARow} > 0, task.ended_at IS NOT NULL AND task.succeeded = 0)`
  const firstFailure = `CASE WHEN ${added("failing_since")} >= COALESCE(task.last_success_at, 0) THEN ${added("failing_since")} END`
  return {
    added,
    current,
    /** One of `TROUBLE`, or NULL. */
    trouble: sql`CASE WHEN NOT ${current} THEN NULL WHEN ${orphaned} THEN ${sql.literal(`${TROUBLE.orphaned}`)}
      WHEN ${troubled} THEN ${sql.literal(kind)} WHEN ${stalled} THEN ${sql.literal(`${TROUBLE.stalled}`)} END`,
    stuck: sql`CASE WHEN ${sql.literal(`${kind} = ${TROUBLE.stuck} AND ${running} = 1`)} AND ${troubled} THEN 1 ELSE 0 END`,
    running,
    failuresInARow,
    fails,
    failingSince: `CASE WHEN ${fails} THEN COALESCE(${firstFailure}, ${added("failed_at")}, task.ended_at) END`
  }
}

const KEY = "COALESCE(task.long_key, task.id)"

const firstReruns = (db: Database): Fragment => db.sql`substr(${allReruns(db)}, 1, ${db.sql.literal(`${RERUNS_TEXT}`)})`

export const keyViews = (db: Database, name: string, page: KeyPage, grace: number): Query<ReadonlyArray<KeyView>> => {
  const { sql } = db
  const { added, current, failingSince, fails, failuresInARow, running, stuck, trouble } = terms(db, grace)
  const stored = (column: string) => textOrNull(added(column, "TEXT"))
  const conditions = (query: Exclude<KeyPage, { ids: unknown }>): Array<Fragment | string | false | undefined> => [
    sql`task.id > ${query.after}`,
    query.unhealthy ? sql`${trouble} IS NOT NULL` : current,
    query.failing && fails,
    query.paused && `${PAUSED} = 1`,
    query.unpaused && `${PAUSED} = 0`,
    query.search && sql`lower(${sql.literal(KEY)}) LIKE ${likePattern(query.search)} ESCAPE '!'`
  ]
  const chosen = "ids" in page ? db.among("task.id", page.ids) : sql.and(conditions(page).flatMap((each) => each || []))
  const [limit, skip] = "ids" in page ? [page.ids.length, 0] : [page.limit, page.skip ?? 0]
  const shape: Shape<KeyView> = {
    ...FIGURES,
    id: text("task.id"),
    key: text(KEY),
    gone: number(sql`CASE WHEN ${current} THEN 0 ELSE 1 END`),
    trouble: numberOrNull(trouble),
    problem: stored("trouble"),
    stuck: number(stuck),
    failingSince: numberOrNull(failingSince),
    missed: numberOrNull(added("missed")),
    missedAt: numberOrNull(added("missed_at")),
    running: number(running),
    runningSince: numberOrNull(added("running_since")),
    failuresInARow: numberOrNull(failuresInARow),
    rerunCount: number(
      sql`${sql.literal(foldedReruns(db))} + ${unfoldedReruns(db, "request.name = task.name AND request.key = task.id")}`
    ),
    reruns: textOrNull(firstReruns(db)),
    words: stored("words"),
    lastRun: stored("last_run"),
    lastFailure: stored("last_failure"),
    recent: textOrNull(`CASE WHEN task.id = '' THEN ${added("recent", "TEXT")} END`)
  }
  return db.select(
    shape,
    (fields) => sql`
      SELECT ${fields} FROM ${joined(db)}
      WHERE task.name = (SELECT number FROM ${db.names} WHERE id = ${name}) AND ${chosen}
      ORDER BY task.id ${sql.literal(`LIMIT ${Math.max(0, Math.floor(limit))} OFFSET ${Math.max(0, Math.floor(skip))}`)}`,
    "large"
  )
}

/** For a name without keys, the maximum over its rows is what its one row says. */
export const nameViews = (db: Database, id: string | undefined, grace: number): Query<ReadonlyArray<NameView>> => {
  const { sql } = db
  const { added, failingSince, fails, failuresInARow, running, stuck, trouble } = terms(
    db,
    grace,
    sql`(task.id IS NOT NULL)`
  )
  const ofAnyKey = terms(db, grace)
  const count = (condition: string) => number(`COUNT(CASE WHEN ${condition} THEN task.id END)`)
  const ofSingle = (value: string): string => `MAX(CASE WHEN task.id = '' THEN ${value} END)`
  const words = added("words", "TEXT")
  /** A JSON array of `[key, value]` for the first rows of the name that meet `condition`, or NULL. */
  const listOf = (value: Fragment | string, condition: Fragment | string, order: string, limit: number): Fragment => {
    const part = (each: Fragment | string): Fragment => (typeof each === "string" ? sql.literal(each) : each)
    return sql`(
      SELECT '[' || ${sql.literal(db.isPostgres ? "string_agg" : "group_concat")}(item, ',') || ']' FROM (
        SELECT '[' || ${sql.literal(KEY)} || ',' || ${part(value)} || ']' AS item FROM ${joined(db)}
        WHERE named.number = whole.number AND task.id <> '' AND ${part(condition)}
        ORDER BY ${sql.literal(order)} LIMIT ${sql.literal(`${limit}`)}
      ) AS items)`
  }
  const [lastRun, recent] = [added("last_run", "TEXT"), added("recent", "TEXT")]
  const troubles = listOf(
    sql`${ofAnyKey.trouble} || ',' || COALESCE(${sql.literal(added("trouble", "TEXT"))}, 'null')`,
    sql`${ofAnyKey.trouble} IS NOT NULL`,
    "task.id",
    KEYS_SHOWN
  )
  const failures = listOf(recent, `${added("failed_at")} IS NOT NULL`, `${added("failed_at")} DESC`, RUNS_KEPT)
  const rerunCount = sql`(COALESCE(SUM(${sql.literal(foldedReruns(db))}), 0)
    + ${unfoldedReruns(db, "request.name = whole.number")})`
  const reruns = sql`(
    SELECT ${sql.literal(db.isPostgres ? "string_agg" : "group_concat")}(item, '') FROM (
      SELECT ${firstReruns(db)} AS item FROM ${db.tasks} AS task
      WHERE task.name = whole.number AND ${allReruns(db)} <> '' AND ${ofAnyKey.current}
      ORDER BY task.id LIMIT ${sql.literal(`${RERUNS_SHOWN}`)}
    ) AS items)`
  const shape: Shape<NameView> = {
    ...together(db),
    name: text("whole.name"),
    single: count("task.id = ''"),
    size: number("COUNT(task.id)"),
    unhealthy: number(sql`COUNT(${trouble})`),
    failing: count(fails),
    pausedKeys: count(`${PAUSED} = 1`),
    failingSince: numberOrNull(`MIN(CASE WHEN task.id = '' OR ${PAUSED} = 0 THEN ${failingSince} END)`),
    missed: numberOrNull(overAllKeys(db, `SUM(${added("missed")})`)),
    missedAt: numberOrNull(overAllKeys(db, `MAX(${added("missed_at")})`)),
    stuck: number(sql`COALESCE(MAX(${stuck}), 0)`),
    trouble: numberOrNull(sql`MAX(${trouble})`),
    problem: textOrNull(ofSingle(added("trouble", "TEXT"))),
    running: number(`COALESCE(MAX(${running}), 0)`),
    owned: number("COUNT(lease.id)"),
    runningSince: numberOrNull(ofSingle(added("running_since"))),
    failuresInARow: numberOrNull(ofSingle(failuresInARow)),
    rerunCount: number(rerunCount),
    reruns: textOrNull(sql`CASE WHEN ${rerunCount} > 0 THEN ${reruns} END`),
    words: textOrNull(`MIN(${words})`),
    otherWords: textOrNull(`MAX(${words})`),
    lastRun: textOrNull(ofSingle(lastRun)),
    lastFailure: textOrNull(ofSingle(added("last_failure", "TEXT"))),
    recent: textOrNull(ofSingle(recent)),
    keysInTrouble: textOrNull(sql`CASE WHEN COUNT(${trouble}) > 0 THEN ${troubles} END`),
    keysLastRun: textOrNull(listOf(lastRun, `${lastRun} IS NOT NULL`, "COALESCE(task.ended_at, 0) DESC", 1)),
    keysFailures: textOrNull(failures)
  }
  return db.select(
    shape,
    (fields) => sql`
      SELECT ${fields} FROM ${joinedCurrent(db)} JOIN ${db.names} AS whole ON whole.number = named.number
      ${id === undefined ? sql`` : sql`WHERE named.id = ${id}`} GROUP BY whole.number, named.number, whole.name, named.paused`,
    "large"
  )
}
