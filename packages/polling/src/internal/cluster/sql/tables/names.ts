// The statements on names, and the removal of what no replica has had for a long time.
import * as Effect from "effect/Effect"
import { PAUSED } from "../control.ts"
import { BATCH, type Database, type Query } from "./database.ts"
import { idOf, toText } from "./text.ts"

/** How long the row of a key outlasts the last replica that had the key. */
const KEPT_FOR = 30 * 86_400_000

/** The commands for a whole name. */
export interface NameCommands {
  readonly paused: boolean
  readonly pauseRound: number
  readonly requests: number
}

/** Gives the name's number. */
export const enrol = Effect.fnUntraced(function* (db: Database, name: string) {
  const text = toText(name)
  const id = yield* idOf(text)
  const [row] = yield* db.run<[number]>(
    () => db.sql`
      INSERT INTO ${db.names} (id, name, seen_at) VALUES (${id}, ${text}, ${db.now})
      ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at
      RETURNING number`
  )
  return row?.[0] ?? NaN
})

/** The flags say which further statements are worth sending. */
export interface Sight {
  readonly now: number
  readonly expired: boolean
  /** A lease ended more than `grace` ago. */
  readonly abandoned: boolean
  readonly news: boolean
  readonly freed: boolean
  /** By the number of the name. */
  readonly commands: ReadonlyArray<readonly [number, NameCommands]>
}

type Flag = 1 | null

/** All that an idle replica asks, in one statement. `freed` is about the span from `after` to `grace` ago. */
export const look = (
  db: Database,
  lease: string,
  numbers: ReadonlyArray<number>,
  after: number,
  grace: number
): Query<Sight | undefined> => {
  const { leases, names, sql, tasks } = db
  const rows = db.run<
    readonly [now: number, Flag, Flag, Flag, Flag, name: number, paused: number, pauseRound: number, requests: number]
  >(
    () => sql`
      SELECT ${db.now},
        (SELECT 1 FROM ${leases} WHERE revoked = 0 AND expires_at <= ${db.now} AND id <> ${lease} LIMIT 1),
        (SELECT 1 FROM ${leases} WHERE revoked > 0 AND expires_at <= ${db.now} - ${db.number(grace)} LIMIT 1),
        (SELECT 1 FROM ${tasks} WHERE revision > seen AND owner = ${lease} ORDER BY owner LIMIT 1),
        (SELECT 1 FROM ${tasks} WHERE free_since > ${db.number(after)} AND free_since <= ${db.now} - ${db.number(grace)}
          ORDER BY free_since LIMIT 1),
        number, paused, pause_round, requests
      FROM ${names} WHERE ${sql.in("number", numbers)}`
  )
  return Effect.map(rows, (all) => {
    if (all[0] === undefined) return undefined
    const [now, expired, abandoned, news, freed] = all[0]
    const commands = all.map((row) => [row[5], { paused: row[6] === 1, pauseRound: row[7], requests: row[8] }] as const)
    return { now, expired: expired === 1, abandoned: abandoned === 1, news: news === 1, freed: freed === 1, commands }
  })
}

/** A row that a live replica has is never free for long, since that replica adopts it. */
export const sweep = Effect.fnUntraced(function* (db: Database, numbers: ReadonlyArray<number>) {
  const { names, sql, tasks } = db
  const longAgo = () => sql`${db.now} - ${db.number(KEPT_FOR)}`
  yield* db.run(() => sql`UPDATE ${names} SET seen_at = ${db.now} WHERE ${sql.in("number", numbers)}`)
  const removeSome = db.run(
    () => sql`
      DELETE FROM ${tasks} WHERE (name, id) IN (
        SELECT task.name, task.id FROM ${tasks} AS task JOIN ${names} AS named ON named.number = task.name
        WHERE task.free_since < ${longAgo()} AND ${sql.literal(PAUSED)} = 0
        LIMIT ${sql.literal(`${BATCH}`)} ${db.lock("FOR UPDATE OF task SKIP LOCKED")}
      )
      RETURNING 1`
  )
  yield* Effect.repeat(removeSome, { while: (rows) => rows.length === BATCH })
  yield* db.run(
    () => sql`
      DELETE FROM ${names} WHERE seen_at < ${longAgo()} AND paused = 0
        AND NOT EXISTS (SELECT 1 FROM ${tasks} AS task WHERE task.name = number)`
  )
})
