// One service's tables, and the few phrases in which PostgreSQL and SQLite differ.
//
// Everything after the start is a single statement. A process that froze inside a transaction would keep its row locks,
// and with them the very tasks that the others must take from it.
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { SafeIntegers, type SqlClient } from "effect/sql/SqlClient"
import type { Fragment, Statement } from "effect/sql/Statement"
import { InvalidOption } from "../../../../PollingError.ts"
import { Autocommit } from "../connection/pool.ts"
import { hasFile, sendWithoutWaiting } from "../connection/sqlite.ts"
import type { Query } from "./tables.ts"

export type ColumnType = "TEXT" | "INTEGER" | "DOUBLE PRECISION"

/** A string in a batch is printable ASCII, as `toText` makes it. */
export type Cell = string | number | null

/** The columns of a batch, each with its value in an item. */
export type Batch<A> = Readonly<Record<string, readonly [type: ColumnType, of: (item: A) => Cell]>>

/** An expression to select. A client may be set to give numbers in any form, so each says what it is. */
export type Field<A> = readonly [expression: string | Fragment, read: (cell: unknown) => A]

export type Shape<A> = { readonly [K in keyof A]-?: Field<A[K]> }

const field =
  <A>(read: (cell: unknown) => A) =>
  (expression: string | Fragment): Field<A> => [expression, read]

export const number = field(Number)
export const text = field(String)
export const numberOrNull = field((cell) => (cell === null ? null : Number(cell)))
export const textOrNull = field((cell) => (cell === null ? null : String(cell)))
/** Whether a subquery has found a row. */
export const found = field((cell) => cell !== null)

/** A `large` statement may read all rows, in many ways. A `hurried` one gives up on a lock that it does not get at once. */
type Manner = "large" | "hurried"

export const quoted = (identifier: string): string => `"${identifier.replaceAll('"', '""')}"`

/** In milliseconds, as `decide.ts` describes them. */
export interface Limits {
  readonly goneAfter: number
  readonly stalledAfter: number
}

export class Database {
  readonly sql: SqlClient
  readonly isPostgres: boolean
  readonly prefix: string
  readonly limits: Limits
  /** Where the tables are, on PostgreSQL. Without the option it is found at the start, and then stays. */
  schema: string | undefined
  /** The columns of later releases that this process must work without, since it could not add them. */
  lacking: ReadonlySet<string> = new Set()
  /** What this role may do with the table of requests, which only PostgreSQL has. */
  requestRights: "none" | "read" | "fold" = "none"
  /** Sessions begin their transactions as serializable. */
  serializable: boolean = false
  private readonly onFile: boolean
  private readonly clock: Clock.Clock

  /** Throws on a database of another kind. */
  constructor(client: SqlClient, prefix: string, clock: Clock.Clock, limits: Limits, schema?: string) {
    const sql = (this.sql = client.withoutTransforms())
    const dialect = sql.onDialect({
      pg: () => "PostgreSQL",
      // D1 has no transactions.
      sqlite: () => (sql.driver === "d1" ? "D1" : "SQLite"),
      mysql: () => "MySQL",
      mssql: () => "SQL Server",
      clickhouse: () => "ClickHouse"
    })
    if (dialect !== "PostgreSQL" && dialect !== "SQLite") {
      const expected = "ClusterPolling.layerSql a client of PostgreSQL or SQLite"
      throw new InvalidOption({ option: "database", value: dialect, expected })
    }
    this.isPostgres = dialect === "PostgreSQL"
    if (schema !== undefined && !this.isPostgres) {
      throw new InvalidOption({ option: "schema", value: schema, expected: "no schema on SQLite, which has none" })
    }
    this.prefix = prefix
    this.limits = limits
    this.schema = schema
    this.clock = clock
    this.onFile = !this.isPostgres && hasFile(sql)
  }

  get names(): Fragment {
    return this.table("names")
  }

  get tasks(): Fragment {
    return this.table("tasks")
  }

  get requests(): Fragment {
    return this.table("requests")
  }

  get leases(): Fragment {
    return this.table("leases")
  }

  get values(): Fragment {
    return this.table("values")
  }

  get imported(): Fragment {
    return this.table("imported")
  }

  get runners(): Fragment {
    return this.table("runners")
  }

  get locks(): Fragment {
    return this.table("locks")
  }

  tableName(ending: string): string {
    return `${this.schema === undefined ? "" : `${quoted(this.schema)}.`}${quoted(`${this.prefix}_${ending}`)}`
  }

  table(ending: string): Fragment {
    return this.sql.literal(this.tableName(ending))
  }

  /** The database's time in epoch milliseconds. SQLite's is this machine's, so a `TestClock` drives it. */
  get now(): Fragment {
    if (this.isPostgres) return this.sql.literal("floor(date_part('epoch', statement_timestamp()) * 1000)")
    return this.number(this.clock.currentTimeMillisUnsafe())
  }

  /** The same in microseconds, which tell the order of commands. */
  get micros(): Fragment {
    if (this.isPostgres) return this.sql.literal("round(date_part('epoch', statement_timestamp()) * 1e6)")
    return this.number(1000 * this.clock.currentTimeMillisUnsafe())
  }

  number(value: number): Fragment {
    return this.sql`CAST(${value} AS DOUBLE PRECISION)`
  }

  get least(): string {
    return this.isPostgres ? "LEAST" : "MIN"
  }

  get greatest(): string {
    return this.isPostgres ? "GREATEST" : "MAX"
  }

  /** A new value for a counter. Being a time, it is none that the counter had in a future which a failover has undone. */
  nextCount(column: string): Fragment {
    return this.sql`${this.sql.literal(`${this.greatest}(${column} + 1,`)} ${this.now})`
  }

  /** Whether a column can be used. If so, all that came with it or before it can. It may be written as `task.column`. */
  has(column: string): boolean {
    return !this.lacking.has(column.replace(/^\w+\./, ""))
  }

  /** A column that came after release 0.2.0, or NULL if the tables lack it. */
  added(column: string, type: ColumnType = "DOUBLE PRECISION"): string {
    return this.has(column) ? column : `CAST(NULL AS ${type})`
  }

  /** Holds if the text `whole` contains `part`. */
  contains(whole: Fragment, part: Fragment): Fragment {
    return this.sql`${this.sql.literal(this.isPostgres ? "strpos" : "instr")}(${whole}, ${part}) > 0`
  }

  /** A clause that only PostgreSQL needs, such as a row lock: SQLite has one writer at a time. */
  pg(clause: string): Fragment {
    return this.sql.literal(this.isPostgres ? clause : "")
  }

  /** `items` as the table `batch`. The statement is the same for any number. */
  batch<A>(columns: Batch<A>, items: ReadonlyArray<A>): Fragment {
    const { sql } = this
    const all = Object.entries(columns)
    if (this.isPostgres) {
      // An array's text reads JSON's numbers, its null, and its printable strings.
      const arrayOf = (of: (item: A) => Cell): string => `{${JSON.stringify(items.map(of)).slice(1, -1)}}`
      // The subqueries hide the number of rows, for which the planner would read a whole table.
      const arrays = all.map(([, [type, of]]) => sql`CAST((SELECT ${arrayOf(of)}::text) AS ${sql.literal(type)}[])`)
      return sql`unnest(${sql.csv(arrays)}) AS batch (${sql.literal(Object.keys(columns).join(", "))})`
    }
    const fields = all.map(([name, [type]], at) => `CAST(value ->> ${at} AS ${type}) AS ${name}`)
    const rows = items.map((item) => all.map(([, [, of]]) => of(item)))
    return sql`(SELECT ${sql.literal(fields.join(", "))} FROM json_each(${JSON.stringify(rows)})) AS batch`
  }

  /** Holds if `expression` is one of `texts`. */
  among(expression: string, texts: ReadonlyArray<string>): Fragment {
    const batch = this.batch({ listed: ["TEXT", (each: string) => each] }, texts)
    return this.sql`${this.sql.literal(expression)} IN (SELECT listed FROM ${batch})`
  }

  /**
   * Runs a statement, and gives the number of rows that it returns. It is not prepared, so it passes through any pooler,
   * and a plan made for an empty table is not kept for a full one.
   */
  run(statement: Statement<unknown>, manner?: Manner): Query<number> {
    return Effect.map(this.send(statement, manner), (rows) => rows.length)
  }

  /** Runs a statement that selects or returns `fields`. */
  select<A>(shape: Shape<A>, statement: (fields: Fragment) => Statement<unknown>, manner?: Manner): Query<Array<A>> {
    const { sql } = this
    const fields = Object.entries<Field<unknown>>(shape)
    const list = sql.csv(
      fields.map(
        ([, [each]], at) => sql`${typeof each === "string" ? sql.literal(each) : each} AS ${sql.literal(`field_${at}`)}`
      )
    )
    // Copies of one object share its layout.
    const blank: Record<string, unknown> = Object.fromEntries(fields.map(([name]) => [name, null]))
    const read = (cells: ReadonlyArray<unknown>): A => {
      const row = { ...blank }
      fields.forEach(([name, [, read]], at) => (row[name] = read(cells[at])))
      // The cast is safe: every field has been read by its own function.
      return row as A
    }
    return Effect.map(this.send(statement(list), manner), (rows) => rows.map(read))
  }

  /** Runs a statement that selects or returns one field. */
  column<A>(only: Field<A>, statement: (field: Fragment) => Statement<unknown>): Query<Array<A>> {
    return Effect.map(this.select<{ only: A }>({ only }, statement), (rows) => rows.map((row) => row.only))
  }

  private send(statement: Statement<unknown>, manner?: Manner): Query<ReadonlyArray<ReadonlyArray<unknown>>> {
    const { sql } = this
    const sent = Effect.withFiber((fiber) => {
      if (this.onFile && Context.getOrUndefined(fiber.context, sql.transactionService) === undefined) {
        return sendWithoutWaiting(sql, statement)
      }
      const settings: Array<Statement<unknown>> = []
      // Serializable statements of ours could make PostgreSQL abort a transaction of the program's that gives a command.
      if (this.serializable && fiber.getRef(Autocommit))
        settings.push(sql`SET transaction_isolation = 'read committed'`)
      // PostgreSQL would take seconds to compile it to machine code.
      if (manner === "large") settings.push(sql`SELECT 1 FROM set_config('jit', 'off', TRUE) AS jit WHERE jit <> 'off'`)
      if (manner === "hurried") settings.push(sql`SELECT 1 FROM set_config('lock_timeout', '100ms', TRUE)`)
      if (settings.length === 0 || sql.driver !== "pg") return statement.valuesUnprepared
      // A batch is one message and one transaction.
      return Effect.map(sql.batch([...settings, statement]), (answers) =>
        (answers.at(-1) ?? []).map((row) => Object.values(Object(row)))
      )
    })
    // These statements belong to no run, and each would be a trace of its own.
    return Effect.withTracerEnabled(Effect.provideService(sent, SafeIntegers, false), false)
  }
}
