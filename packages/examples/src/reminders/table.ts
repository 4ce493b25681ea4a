// The table of reminders, and what a user does to it.
import { Clock, Effect } from "effect"
import { SqlClient } from "effect/sql"

export interface Reminder {
  readonly id: string
  /** As the user typed it: a cron or a duration. */
  readonly schedule: string
  readonly zone: string
  readonly message: string
  /** When it was last sent, or else added, in milliseconds since the epoch. */
  readonly last_at: number
}

export const createTable = SqlClient.SqlClient.use(
  (sql) => sql`
    CREATE TABLE IF NOT EXISTS reminders (
      id TEXT PRIMARY KEY, schedule TEXT NOT NULL, zone TEXT NOT NULL, message TEXT NOT NULL, last_at REAL NOT NULL
    )`
)

export const readAll = SqlClient.SqlClient.use((sql) => sql<Reminder>`SELECT * FROM reminders ORDER BY id`)

/** Adds a reminder, or edits the one with this id. */
export const save = Effect.fnUntraced(function* (reminder: Omit<Reminder, "last_at">) {
  const sql = yield* SqlClient.SqlClient
  yield* sql`
    INSERT INTO reminders ${sql.insert({ ...reminder, last_at: yield* Clock.currentTimeMillis })}
    ON CONFLICT (id) DO UPDATE SET schedule = excluded.schedule, zone = excluded.zone, message = excluded.message`
})

export const remove = (id: string) => SqlClient.SqlClient.use((sql) => sql`DELETE FROM reminders WHERE id = ${id}`)

export const markSent = Effect.fnUntraced(function* (id: string) {
  const sql = yield* SqlClient.SqlClient
  yield* sql`UPDATE reminders SET last_at = ${yield* Clock.currentTimeMillis} WHERE id = ${id}`
})
