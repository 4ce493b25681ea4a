// Watching and steering tasks through their rows, from any process.
//
// A command is one write, which the owner finds at its next look, or the next owner in its claim. Requests are counted,
// and a row says how many of them its runs have served. Each pause or resume of a whole name begins a new round, and a
// key's own pause or resume counts only in the round in which it was given. So the latest command wins.
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { SqlError } from "effect/sql/SqlError"
import type { Fragment } from "effect/sql/Statement"
import * as Stream from "effect/Stream"
import { UnknownTask } from "../../../PollingError.ts"
import { type Key, readKey, readName } from "../options.ts"
import { BATCH, type Database } from "./tables/database.ts"
import { idOf, keyOf, keyText, toText } from "./tables/text.ts"

/** `ClusterPolling.Status` describes the fields. */
export interface Status {
  readonly name: string
  readonly key: Key | undefined
  readonly paused: boolean
  readonly runs: number
  readonly failures: number
  readonly lastSuccessAt: Option.Option<number>
  readonly nextRunAt: Option.Option<number>
  readonly owner: Option.Option<string>
}

type Answer<A> = Effect.Effect<A, UnknownTask | SqlError>

type Figures = readonly [
  paused: number,
  runs: number,
  failures: number,
  lastSuccessAt: number | null,
  nextRunAt: number | null,
  owner: string | null
]

const toStatus = (name: string, key: Key | undefined, figures: Figures): Status => {
  const [paused, runs, failures, lastSuccessAt, nextRunAt, owner] = figures
  return {
    name,
    key,
    paused: paused === 1,
    runs,
    failures,
    lastSuccessAt: Option.fromNullOr(lastSuccessAt),
    nextRunAt: Option.fromNullOr(nextRunAt),
    owner: Option.fromNullOr(owner)
  }
}

/** Whether the row `task`, of the name `named`, is paused. */
export const PAUSED = "CASE WHEN task.pause_round = named.pause_round THEN task.paused ELSE named.paused END"

const NEXT_RUN_AT = `CASE WHEN ${PAUSED} = 1 THEN NULL
  WHEN task.crashes > 1 AND task.held_until > COALESCE(task.next_run_at, 0) THEN task.held_until
  ELSE task.next_run_at END`

const FIGURES = `${PAUSED}, task.runs, task.failures, task.last_success_at, ${NEXT_RUN_AT}, lease.replica`

/**
 * A name's keys, taken together. It is paused if all of them are, and has an owner if one replica has them all. Only the
 * rows for which `current` holds have a say in those, and in the next run.
 */
const totals = ({ sql }: Database, current: Fragment): Fragment => {
  const of = (value: string): Fragment => sql`CASE WHEN ${current} THEN ${sql.literal(value)} END`
  return sql`
    COALESCE(MIN(${of(PAUSED)}), named.paused),
    COALESCE(SUM(task.runs), 0), COALESCE(SUM(task.failures), 0), MAX(task.last_success_at), MIN(${of(NEXT_RUN_AT)}),
    CASE WHEN COUNT(lease.replica) = COUNT(${of("1")}) AND MIN(lease.replica) = MAX(lease.replica)
      THEN MIN(lease.replica) END`
}

export class Control {
  private readonly db: Database
  private readonly service: string
  /** The milliseconds within which a replica takes a free row whose key it has. */
  private readonly adoptedWithin: number
  /** Has this process look for the command at once, should it be the owner. */
  private readonly commanded: () => void

  constructor(db: Database, service: string, adoptedWithin: number, commanded: () => void) {
    this.adoptedWithin = adoptedWithin
    this.db = db
    this.service = service
    this.commanded = commanded
  }

  status(name: string, key: Key | undefined): Answer<Status> {
    const { sql } = this.db
    const figures = this.ask<Figures>(name, key, (named, id) =>
      key === undefined
        ? sql`SELECT ${totals(this.db, this.current(named))} FROM ${this.joined("LEFT")} WHERE named.id = ${named} GROUP BY named.paused`
        : sql`SELECT ${sql.literal(FIGURES)} FROM ${this.joined("INNER")} WHERE named.id = ${named} AND task.id = ${id}`
    )
    return Effect.map(figures, (found) => toStatus(name, key, found))
  }

  /** Page by page, so that it holds no connection and little memory. */
  list(name: string | undefined): Stream.Stream<Status, UnknownTask | SqlError> {
    const { db } = this
    const { sql } = db
    const chosen: Answer<ReadonlyArray<readonly [number: number, name: string]>> =
      name === undefined
        ? db.run(() => sql`SELECT number, name FROM ${db.names} ORDER BY name`)
        : Effect.map(
            this.ask<[number, string]>(
              name,
              undefined,
              (id) => sql`SELECT number, name FROM ${db.names} WHERE id = ${id}`
            ),
            (row) => [row]
          )
    return Stream.flatMap(Stream.fromIterableEffect(chosen), ([number, text]) =>
      Stream.paginate(sql`task.id >= ''`, (from: Fragment) => {
        const page = db.run<readonly [id: string, key: string, ...Figures]>(
          () => sql`
            SELECT task.id, COALESCE(task.long_key, task.id), ${sql.literal(FIGURES)} FROM ${this.joined("INNER")}
            WHERE task.name = ${number} AND ${from} ORDER BY task.id LIMIT ${sql.literal(`${BATCH}`)}`
        )
        return Effect.map(page, (rows) => [
          rows.map(([, key, ...figures]) => toStatus(JSON.parse(text), keyOf(key), figures)),
          Option.map(Option.fromUndefinedOr(rows[BATCH - 1]), ([id]): Fragment => sql`task.id > ${id}`)
        ])
      })
    )
  }

  runNow(name: string, key: Key | undefined): Answer<void> {
    return this.command(name, key, "requests = requests + 1", "requests = requests + 1")
  }

  setPaused(name: string, key: Key | undefined, paused: boolean): Answer<void> {
    const flag = `paused = ${Number(paused)}`
    const round = `(SELECT named.pause_round FROM "${this.db.prefix}_names" AS named WHERE named.number = task.name)`
    return this.command(name, key, `${flag}, pause_round = pause_round + 1`, `${flag}, pause_round = ${round}`)
  }

  private command(name: string, key: Key | undefined, onName: string, onKey: string): Answer<void> {
    const { names, sql, tasks } = this.db
    const written = this.ask(name, key, (named, id) =>
      key === undefined
        ? sql`UPDATE ${names} SET ${sql.literal(onName)} WHERE id = ${named} RETURNING 1`
        : sql`
            UPDATE ${tasks} AS task SET ${sql.literal(onKey)}, revision = revision + 1
            WHERE name = (SELECT number FROM ${names} WHERE id = ${named}) AND id = ${id}
            RETURNING 1`
    )
    return Effect.map(written, this.commanded)
  }

  /** Holds for a row unless its key is evidently gone: it has stayed free while a replica has other keys of the name. */
  private current(named: string): Fragment {
    const { db } = this
    return db.sql`(task.id IS NOT NULL AND (
      task.free_since IS NULL OR task.free_since > ${db.now} - ${db.number(this.adoptedWithin)} OR NOT EXISTS (
        SELECT 1 FROM ${db.tasks} WHERE name = (SELECT number FROM ${db.names} WHERE id = ${named}) AND owner IS NOT NULL
      )
    ))`
  }

  private joined(kind: "LEFT" | "INNER"): Fragment {
    const { leases, names, now, sql, tasks } = this.db
    return sql`${names} AS named ${sql.literal(kind)} JOIN ${tasks} AS task ON task.name = named.number
      LEFT JOIN ${leases} AS lease ON lease.id = task.owner AND lease.expires_at > ${now}`
  }

  /** The one row that a statement gives for the ids of a name and a key. */
  private ask<Row extends ReadonlyArray<string | number | null>>(
    name: string,
    key: Key | undefined,
    statement: (named: string, id: string) => ReturnType<Parameters<Database["run"]>[0]>
  ): Answer<Row> {
    return Effect.gen({ self: this }, function* () {
      const named = yield* idOf(toText(readName(name)))
      const id = yield* idOf(keyText(key === undefined ? key : readKey(key)))
      const [row] = yield* this.db.run<Row>(() => statement(named, id))
      return row ?? (yield* new UnknownTask({ service: this.service, task: name, key }))
    })
  }
}
