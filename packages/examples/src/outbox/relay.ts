// The relay: it publishes each row of the table `outbox` at least once. Any number of them may share the table.
import { PgClient } from "@effect/sql-pg"
import { Console, Effect, Stream } from "effect"
import { Cadence, PollingTask, Shutdown } from "effect-polling"

const BATCH = 50

interface Row {
  readonly id: number
  readonly message: string
}

/** Stands in for a message broker. */
const publish = (row: Row) =>
  Effect.andThen(Effect.sleep("10 millis"), Console.log(`relayed ${row.id}: ${row.message}`))

/** The rows are deleted only if the transaction commits, which is after the last of them has been published. */
const relayBatch = PgClient.PgClient.use((sql) =>
  Effect.gen(function* () {
    const rows = yield* sql<Row>`SELECT id, message FROM outbox ORDER BY id LIMIT ${BATCH} FOR UPDATE SKIP LOCKED`
    for (const row of rows) yield* publish(row)
    const ids = rows.map((row) => row.id)
    if (ids.length > 0) yield* sql`DELETE FROM outbox WHERE ${sql.in("id", ids)}`
    return rows.length
  }).pipe(sql.withTransaction)
)

/** The first element stands for whatever was inserted before PostgreSQL confirmed the LISTEN. */
const inserts = PgClient.PgClient.use((sql) => sql.listen("outbox")).pipe(
  Effect.tap(Console.log("listening")),
  Effect.map((queue) => Stream.prepend(Stream.fromQueue(queue), ["listening"])),
  Stream.unwrap
)

export const Relay = PollingTask.layer(relayBatch, {
  name: "outbox",
  // At once after a full batch, in a minute after any other, and ever more slowly while the database is away.
  schedule: Cadence.backoff(
    Cadence.drain("1 minute", (relayed) => relayed === BATCH),
    { initial: "250 millis", max: "10 seconds", jitter: true }
  ),
  wakeOn: inserts,
  shutdown: Shutdown.waitWithin("10 seconds")
})
