// One service's tables, and the few phrases in which PostgreSQL and SQLite differ.
//
// Everything after the start is a single statement. A process that froze inside a transaction would keep its row locks,
// and with them the very tasks that the others must take from it.
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { SafeIntegers, type SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import type { Fragment, Identifier, Statement } from "effect/sql/Statement"
import { InvalidOption } from "../../../../PollingError.ts"

/** The most rows in one statement. */
export const BATCH = 2000

export type Query<A> = Effect.Effect<A, SqlError>

export const batchesOf = <A>(all: ReadonlyArray<A>): Array<ReadonlyArray<A>> =>
  Array.from({ length: Math.ceil(all.length / BATCH) }, (_, at) => all.slice(at * BATCH, (at + 1) * BATCH))

/** The columns of a batch, in the order of each row's values. */
export type Columns = Readonly<Record<string, "TEXT" | "INTEGER" | "DOUBLE PRECISION">>

/** A string in a batch is printable ASCII, as `toText` makes it. */
export type Value = string | number | null

/** One column as the text of a PostgreSQL array. That reads JSON's numbers, its null, and its printable strings. */
const arrayOf = (rows: ReadonlyArray<ReadonlyArray<Value>>, column: number): string =>
  `{${JSON.stringify(rows.map((row) => row[column])).slice(1, -1)}}`

/** The program may ask for bigints in its own statements. */
export const withNumbers = <A, E>(statements: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.provideService(statements, SafeIntegers, false)

export class Database {
  readonly sql: SqlClient
  readonly isPostgres: boolean
  readonly prefix: string
  readonly names: Identifier
  readonly tasks: Identifier
  readonly leases: Identifier
  readonly values: Identifier
  readonly imported: Identifier
  private readonly clock: Clock.Clock

  /** Throws on a database of another kind. */
  constructor(client: SqlClient, prefix: string, clock: Clock.Clock) {
    const sql = (this.sql = client.withoutTransforms())
    const dialect = sql.onDialect({
      pg: () => "PostgreSQL",
      sqlite: () => "SQLite",
      mysql: () => "MySQL",
      mssql: () => "SQL Server",
      clickhouse: () => "ClickHouse"
    })
    if (dialect !== "PostgreSQL" && dialect !== "SQLite") {
      const expected = "ClusterPolling.layerSql a client of PostgreSQL or SQLite"
      throw new InvalidOption({ option: "database", value: dialect, expected })
    }
    this.isPostgres = dialect === "PostgreSQL"
    this.prefix = prefix
    this.clock = clock
    this.names = sql(`${prefix}_names`)
    this.tasks = sql(`${prefix}_tasks`)
    this.leases = sql(`${prefix}_leases`)
    this.values = sql(`${prefix}_values`)
    this.imported = sql(`${prefix}_imported`)
  }

  /** The database's time in epoch milliseconds. SQLite's is this machine's, so a `TestClock` drives it. */
  get now(): Fragment {
    if (this.isPostgres) return this.sql.literal("floor(date_part('epoch', statement_timestamp()) * 1000)")
    return this.number(this.clock.currentTimeMillisUnsafe())
  }

  number(value: number): Fragment {
    return this.sql`CAST(${value} AS DOUBLE PRECISION)`
  }

  /** A row lock. SQLite has one writer at a time, and needs none. */
  lock(clause: string): Fragment {
    return this.sql.literal(this.isPostgres ? clause : "")
  }

  /** `rows` as the table `batch`. The statement is the same for any number. */
  batch(columns: Columns, rows: ReadonlyArray<ReadonlyArray<Value>>): Fragment {
    const { sql } = this
    if (this.isPostgres) {
      // The subqueries hide the number of rows, for which the planner would read a whole table.
      const arrays = Object.values(columns).map(
        (type, at) => sql`CAST((SELECT ${arrayOf(rows, at)}::text) AS ${sql.literal(type)}[])`
      )
      return sql`unnest(${sql.csv(arrays)}) AS batch (${sql.literal(Object.keys(columns).join(", "))})`
    }
    const fields = Object.entries(columns).map(([name, type], at) => `CAST(value ->> ${at} AS ${type}) AS ${name}`)
    return sql`(SELECT ${sql.literal(fields.join(", "))} FROM json_each(${JSON.stringify(rows)})) AS batch`
  }

  /**
   * Runs a statement, and gives each row as the list of its values. It is not prepared, so it passes through any pooler,
   * and a times made for an empty table is not kept for a full one.
   */
  run<Row extends ReadonlyArray<Value> = ReadonlyArray<Value>>(
    statement: () => Statement<unknown>
  ): Query<ReadonlyArray<Row>> {
    // The cast is safe: each caller names the columns that its statement selects.
    const rows = Effect.suspend(() => statement().valuesUnprepared) as Query<ReadonlyArray<Row>>
    // These statements belong to no run, and each would be a trace of its own.
    return Effect.withTracerEnabled(withNumbers(rows), false)
  }
}
