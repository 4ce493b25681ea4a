// The tables, and their version. A change that an older release could not work beside is a new version. A column that
// it can ignore is only added.
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import { AuthorizationError, SqlError } from "effect/sql/SqlError"
import { NewerTables } from "../../../../PollingError.ts"
import { transactionWithoutWaiting } from "../connection/sqlite.ts"
import { type ColumnType, type Database, number, quoted, text, textOrNull } from "./database.ts"
import type { Query } from "./tables.ts"

const VERSION = 1

/** By the ending of each table's name, what makes it. Counts are doubles, which hold any that can occur. */
const version1 = (db: Database): Readonly<Record<string, ReadonlyArray<string>>> => {
  const pg = (clause: string, otherwise: string = ""): string => (db.isPostgres ? clause : otherwise)
  const serial = pg("SERIAL PRIMARY KEY", "INTEGER PRIMARY KEY AUTOINCREMENT")
  const timestamp = pg("TIMESTAMP", "DATETIME")
  const table = (ending: string, columns: string, constraints: string = ""): string => {
    const later = RELEASES.flatMap((added) => Object.entries(added[ending] ?? {}).map((column) => column.join(" ")))
    return `CREATE TABLE ${db.tableName(ending)} (${[columns, ...later].join(", ")}${constraints})`
  }
  const index = (ending: string, on: string): string =>
    `CREATE INDEX ${quoted(`${db.prefix}_${ending}`)} ON ${db.tableName("tasks")} ${on}`
  // As Effect's `Migrator` keeps it, which release 0.2.0 uses.
  const history = (ending: string): Array<string> => [
    table(
      ending,
      `migration_id INTEGER PRIMARY KEY NOT NULL,
      created_at ${pg("TIMESTAMP WITH TIME ZONE", "DATETIME")} NOT NULL DEFAULT CURRENT_TIMESTAMP,
      name TEXT NOT NULL`
    ),
    `INSERT INTO ${db.tableName(ending)} (migration_id, name) VALUES (1, 'create_tables')`
  ]
  const names = `number ${serial},
    id TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    paused INTEGER NOT NULL DEFAULT 0,
    pause_round INTEGER NOT NULL DEFAULT 0,
    requests DOUBLE PRECISION NOT NULL DEFAULT 0,
    seen_at DOUBLE PRECISION NOT NULL`
  const tasks = `name INTEGER NOT NULL,
    id TEXT ${pg('COLLATE "C"')} NOT NULL,
    long_key TEXT,
    owner TEXT,
    term INTEGER NOT NULL DEFAULT 0,
    free_since DOUBLE PRECISION,
    wanted INTEGER NOT NULL DEFAULT 0,
    paused INTEGER NOT NULL DEFAULT 0,
    pause_round INTEGER NOT NULL DEFAULT -1,
    requests DOUBLE PRECISION NOT NULL DEFAULT 0,
    served DOUBLE PRECISION NOT NULL,
    revision DOUBLE PRECISION NOT NULL DEFAULT 0,
    seen DOUBLE PRECISION NOT NULL DEFAULT 0,
    running INTEGER NOT NULL DEFAULT 0,
    crashes INTEGER NOT NULL DEFAULT 0,
    held_until DOUBLE PRECISION,
    runs DOUBLE PRECISION NOT NULL DEFAULT 0,
    failures DOUBLE PRECISION NOT NULL DEFAULT 0,
    last_success_at DOUBLE PRECISION,
    ended_at DOUBLE PRECISION,
    succeeded INTEGER NOT NULL DEFAULT 0,
    next_run_at DOUBLE PRECISION,
    for_match DOUBLE PRECISION,
    schedule TEXT`
  const leases = `id TEXT PRIMARY KEY,
    replica TEXT NOT NULL,
    expires_at DOUBLE PRECISION NOT NULL,
    revoked INTEGER NOT NULL DEFAULT 0`
  const runners = `machine_id ${serial},
    address ${pg("VARCHAR(255)", "TEXT")} NOT NULL UNIQUE,
    runner TEXT NOT NULL,
    healthy ${pg("BOOLEAN", "INTEGER")} NOT NULL DEFAULT TRUE,
    last_heartbeat ${timestamp} NOT NULL DEFAULT CURRENT_TIMESTAMP`
  const locks = `shard_id ${pg("VARCHAR(50)", "TEXT")} PRIMARY KEY,
    address ${pg("VARCHAR(255)", "TEXT")} NOT NULL,
    acquired_at ${timestamp} NOT NULL`
  return {
    migrations: history("migrations"),
    names: [table("names", names)],
    tasks: [
      // Half of each page stays free, so that a batch which rewrites all its rows touches no index.
      `${table("tasks", tasks, ", PRIMARY KEY (name, id)")} ${pg("WITH (fillfactor = 50)")}`,
      index("free", "(free_since) WHERE free_since IS NOT NULL"),
      index("news", "(owner) WHERE revision > seen")
    ],
    leases: [table("leases", leases)],
    values: [table("values", "id TEXT PRIMARY KEY, long_key TEXT, value TEXT NOT NULL")],
    imported: [table("imported", "id TEXT PRIMARY KEY, value TEXT NOT NULL")],
    runners: [table("runners", runners)],
    locks: [table("locks", locks)],
    runner_migrations: history("runner_migrations")
  }
}

/** By the ending of each table's name. */
type Columns = Readonly<Record<string, Readonly<Record<string, ColumnType>>>>

/** Earlier releases leave these alone. */
const ADDED_IN_0_3: Columns = {
  tasks: {
    // The term in which these were last written. Under another, release 0.2.0 has had the row, and some are out of date.
    noted_term: "INTEGER",
    serving: "DOUBLE PRECISION",
    next_match: "DOUBLE PRECISION",
    failures_in_row: "DOUBLE PRECISION",
    watched_since: "DOUBLE PRECISION",
    running_since: "DOUBLE PRECISION",
    trouble_at: "DOUBLE PRECISION",
    trouble_kind: "INTEGER",
    trouble: "TEXT",
    dropped: "INTEGER",
    run_for: "TEXT",
    words: "TEXT",
    last_run: "TEXT",
    last_failure: "TEXT",
    failed_at: "DOUBLE PRECISION",
    recent: "TEXT"
  },
  leases: { renewed_at: "DOUBLE PRECISION", backend: "INTEGER" }
}

const ADDED_IN_0_4: Columns = {
  tasks: {
    progress: "TEXT",
    missed: "DOUBLE PRECISION",
    missed_at: "DOUBLE PRECISION",
    failing_since: "DOUBLE PRECISION",
    lost_by: "TEXT",
    paused_at: "DOUBLE PRECISION"
  },
  names: { paused_at: "DOUBLE PRECISION", gone_before: "DOUBLE PRECISION" },
  leases: {
    listed_names: "TEXT",
    claimed_up_to: "DOUBLE PRECISION",
    heard_pauses: "TEXT",
    stalled: "TEXT",
    folds: "INTEGER"
  }
}

const RELEASES = [ADDED_IN_0_3, ADDED_IN_0_4]

/** The table and the index that came with release 0.4.0. */
const laterRelations = (db: Database): Readonly<Record<string, string>> => ({
  // No statement that finds a row by its key can use this one, however few rows the planner believes it to have.
  held: `CREATE INDEX ${quoted(`${db.prefix}_held`)} ON ${db.tableName("tasks")} (name) WHERE free_since IS NULL`,
  ...(db.isPostgres && {
    requests: `CREATE TABLE ${db.tableName("requests")} (
      name INTEGER NOT NULL,
      key TEXT COLLATE "C" NOT NULL,
      given_at BIGINT NOT NULL,
      id TEXT NOT NULL,
      command TEXT NOT NULL,
      run_for TEXT,
      PRIMARY KEY (name, key, given_at, id)
    )`
  })
})

/**
 * The schema of the tables: the first on the session's `search_path` that has them. The program may have left a path of
 * its own on this connection, so the one that sessions begin with comes next. New tables go where the session puts them.
 */
const findSchema = Effect.fnUntraced(function* (db: Database) {
  const rows = yield* db.select(
    {
      current: textOrNull("CAST(current_schema() AS TEXT)"),
      role: text("CAST(current_user AS TEXT)"),
      initialPath: text("reset_val"),
      schema: textOrNull("CAST(nspname AS TEXT)"),
      visible: number("CAST(pg_table_is_visible(pg_class.oid) AS INTEGER)")
    },
    (fields) => db.sql`
      SELECT ${fields} FROM pg_settings
      LEFT JOIN pg_class ON relname = ${`${db.prefix}_tasks`} LEFT JOIN pg_namespace ON pg_namespace.oid = relnamespace
      WHERE name = 'search_path'`
  )
  const { current, initialPath = "", role } = rows[0] ?? {}
  const initial = Array.from(initialPath.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g), ([bare, inQuotes]) => {
    const name = inQuotes?.replaceAll('""', '"') ?? bare.toLowerCase()
    return name === "$user" ? role : name
  })
  const visible = rows.find((row) => row.visible === 1)?.schema
  return visible ?? initial.find((name) => rows.some(({ schema }) => schema === name)) ?? current ?? undefined
})

/** The statements that would make what is missing. It only reads, and takes no lock that a reader holds up. */
const survey = Effect.fnUntraced(function* (db: Database, service: string) {
  const { sql } = db
  const wanted = Object.entries(version1(db))
  const later = Object.entries(laterRelations(db))
  const batch = db.batch<string>(
    {
      ending: ["TEXT", (ending) => ending],
      relation: ["TEXT", (ending) => `${db.prefix}_${ending}`]
    },
    [...wanted, ...later].map(([ending]) => ending)
  )
  const inSchema = db.schema === undefined ? "" : `${quoted(db.schema)}.`
  const present = new Set(
    yield* db.column(text(`ending || '.' || ${db.isPostgres ? "attname" : "name"}`), (column) =>
      db.isPostgres
        ? sql`SELECT ${column} FROM ${batch} JOIN pg_attribute ON attrelid = to_regclass(${inSchema} || quote_ident(relation))`
        : sql`SELECT ${column} FROM (
            SELECT ending, name FROM ${batch}, pragma_table_info(relation)
            UNION ALL SELECT ending, name FROM ${batch}, pragma_index_info(relation))`
    )
  )
  const endings = new Set(Array.from(present, (column) => column.split(".")[0]))
  if (endings.has("migrations")) {
    const [version = 0] = yield* db.column(
      number("MAX(migration_id)"),
      (latest) => sql`SELECT ${latest} FROM ${db.table("migrations")}`
    )
    if (version > VERSION) return yield* Effect.die(new NewerTables({ service, version, known: VERSION }))
  }
  const lacking = (added: Columns, ending: string): Array<string> =>
    Object.entries((endings.has(ending) && added[ending]) || {})
      .filter(([column]) => !present.has(`${ending}.${column}`))
      .map(([column, type]) => `ALTER TABLE ${db.tableName(ending)} ADD COLUMN ${column} ${type}`)
  const altered = Object.keys(ADDED_IN_0_4)
  const firstLacking = RELEASES.findIndex((added) => altered.some((ending) => lacking(added, ending).length > 0))
  const unusable = firstLacking < 0 ? [] : RELEASES.slice(firstLacking)
  return {
    tables: wanted.flatMap(([ending, statements]) => (endings.has(ending) ? [] : statements)),
    /** The library works without these. Each list locks one table. */
    additions: [
      ...altered.map((ending) => RELEASES.flatMap((added) => lacking(added, ending))),
      ...later.map(([ending, statement]) => (endings.has(ending) ? [] : [statement]))
    ],
    /** The columns of a release are used all together or not at all, and only with those of the releases before it. */
    lacking: new Set(unusable.flatMap((added) => Object.values(added).flatMap(Object.keys))),
    hasRequests: endings.has("requests")
  }
})

const requestRights = (db: Database): Query<Database["requestRights"]> => {
  const may = (right: string, ending: string) => db.sql`has_table_privilege(${db.tableName(ending)}, ${right})`
  const toFold = [may("INSERT", "requests"), may("DELETE", "requests"), may("UPDATE", "tasks"), may("UPDATE", "names")]
  const rights = text(
    db.sql`CASE WHEN NOT ${may("SELECT", "requests")} THEN 'none' WHEN ${db.sql.and(toFold)} THEN 'fold' ELSE 'read' END`
  )
  return Effect.map(
    db.column(rights, (field) => db.sql`SELECT ${field}`),
    ([found]) => (found === "fold" || found === "read" ? found : "none")
  )
}

type Missing = Effect.Success<ReturnType<typeof survey>>

const isDuplicate = ({ reason }: SqlError): boolean =>
  reason._tag === "UniqueViolation" || (hasProperty(reason.cause, "code") && reason.cause.code === "42P06")

/** Any number of processes may do this at once. */
const make = (
  db: Database,
  service: string,
  choose: (missing: Missing) => ReadonlyArray<string>,
  hurried: boolean
): Query<void> => {
  const { schema, sql } = db
  const run = (statement: string): Query<unknown> => db.run(sql`${sql.literal(statement)}`)
  return Effect.gen(function* () {
    if (db.isPostgres) {
      yield* run("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
      // A process that freezes in here must not keep the others from starting.
      yield* run("SET LOCAL idle_in_transaction_session_timeout = '30s'")
      yield* db.run(sql`SELECT 1 FROM pg_advisory_xact_lock(hashtext(${db.prefix}))`)
      // While this waits for a table, so does every replica.
      if (hurried) yield* run("SET LOCAL lock_timeout = '250ms'")
      // A timeout that is meant for the program's queries may be too short to build an index.
      yield* run("SET LOCAL statement_timeout = '30s'")
    }
    const missing = yield* survey(db, service)
    if (schema !== undefined && (yield* db.run(sql`SELECT 1 FROM pg_namespace WHERE nspname = ${schema}`)) === 0) {
      yield* run(`CREATE SCHEMA ${quoted(schema)}`)
    }
    yield* Effect.forEach(choose(missing), run)
  }).pipe(
    (statements) => transactionWithoutWaiting(sql, statements),
    // Another service, or the program, has made the schema meanwhile.
    Effect.retry({ while: isDuplicate, times: 2 }),
    Effect.withTracerEnabled(false)
  )
}

/** The database's own words. */
export const causeOf = ({ message, reason: { cause } }: SqlError): string =>
  hasProperty(cause, "message") ? String(cause.message) : message

/** What a process does without, while it cannot add to the tables. */
export const whatIsLost = (db: Database): string => {
  const lost = [
    !db.has("recent") && "no history of runs is stored, and runFor fails",
    !db.has("progress") &&
      "a restart or move forgets missed matches and the count of retries, and may not repeat a run that it cut short",
    !db.has("paused_at") && "a pause does not hold reruns back, and awaitIdle may end before a pause takes effect",
    !db.has("stalled") && "other processes do not see that a task is held up",
    db.isPostgres && db.requestRights !== "fold" && "a command in a transaction locks its task until the commit"
  ].filter((each) => each !== false)
  return `Tasks run, but ${lost.length > 0 ? lost.join("; ") : "keys that have gone slow the replicas down"}.`
}

const nameTheRight = (service: string, error: SqlError): SqlError => {
  if (error.reason._tag !== "AuthorizationError") return error
  const message =
    `Could not make the polling tables of the service ${JSON.stringify(service)}: ${causeOf(error)}. ` +
    "Grant this role CREATE there, or start the service once as a role that has it."
  return new SqlError({ reason: new AuthorizationError({ message, cause: error.reason.cause }) })
}

export const prepare = Effect.fnUntraced(function* (db: Database, service: string) {
  if (db.isPostgres) {
    const level = text("current_setting('default_transaction_isolation')")
    db.serializable = (yield* db.column(level, (setting) => db.sql`SELECT ${setting}`))[0] === "serializable"
    db.schema ??= yield* findSchema(db)
  }
  const before = yield* survey(db, service)
  const isNew = before.tables.length === Object.values(version1(db)).flat().length
  if (before.tables.length > 0) {
    const made = make(db, service, (now) => [...now.tables, ...(isNew ? now.additions.flat() : [])], false)
    yield* Effect.mapError(made, (error) => nameTheRight(service, error))
  }
  // One table at a time. A replica's statement may hold either and wait for the other, as this would.
  const addTo = (lacking: ReadonlyArray<string>, at: number): Query<void> =>
    isNew || lacking.length === 0
      ? Effect.void
      : Effect.retry(
          make(db, service, (now) => now.additions[at] ?? [], true),
          { while: ({ reason }) => reason._tag === "LockTimeoutError", times: 2 }
        )
  const refusal = yield* Effect.match(Effect.forEach(before.additions, addTo), {
    onSuccess: () => undefined,
    onFailure: (error) => error
  })
  const whole = { lacking: new Set<string>(), hasRequests: db.isPostgres }
  const { hasRequests, lacking } = refusal === undefined ? whole : yield* survey(db, service)
  db.requestRights = lacking.size === 0 && hasRequests ? yield* requestRights(db) : "none"
  db.lacking = lacking
  return refusal
})
