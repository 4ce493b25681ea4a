// The writer's side of the outbox.
import { PgClient } from "@effect/sql-pg"
import { Effect } from "effect"
import { PollingTask } from "effect-polling"

export const createOutbox = PgClient.PgClient.use((sql) =>
  Effect.all([
    sql`CREATE TABLE outbox (id serial PRIMARY KEY, message text NOT NULL)`,
    sql`CREATE FUNCTION notify_outbox() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NOTIFY outbox; RETURN NULL; END'`,
    sql`CREATE TRIGGER notify AFTER INSERT ON outbox EXECUTE FUNCTION notify_outbox()`
  ])
)

/** A service would do this in the transaction that makes the change which the messages tell of. */
export const enqueue = (message: string, count: number = 1) =>
  PgClient.PgClient.use((sql) => sql`INSERT INTO outbox (message) SELECT ${message} FROM generate_series(1, ${count})`)

export const untilEmpty = PgClient.PgClient.use((sql) =>
  PollingTask.waitFor(sql`SELECT 1 FROM outbox LIMIT 1`, {
    until: (rows) => rows.length === 0,
    schedule: "50 millis",
    within: "30 seconds"
  })
)
