// A streaming standby that can be made to lag, and promoted.
import { PgClient } from "@effect/sql-pg"
import { Effect, type Redacted, Schedule } from "effect"
import { SqlClient } from "effect/sql"
import { type Postgres, startPostgres } from "../postgres.ts"
import { makeProxy } from "../proxy.ts"

const ask = <A>(url: Redacted.Redacted, query: string) =>
  SqlClient.SqlClient.use((sql) => sql.unsafe<{ readonly answer: A }>(`SELECT ${query} AS answer`)).pipe(
    Effect.map(([row]) => row?.answer),
    Effect.provide(PgClient.layer({ url }), { local: true }),
    Effect.orDie
  )

/** Follows `primary` until it is promoted, and lives until the scope closes. */
export const standbyOf = Effect.fnUntraced(function* (primary: Postgres) {
  const stream = yield* makeProxy(primary.url)
  const standby = yield* startPostgres({ url: stream.url, bin: primary.bin })

  const catchUp = Effect.gen(function* () {
    const written = yield* ask<string>(primary.url, "pg_current_wal_flush_lsn()::text")
    const replayed = ask<boolean>(standby.url, `pg_last_wal_replay_lsn() >= '${written}'`)
    yield* Effect.repeat(replayed, { until: (yes) => yes === true, schedule: Schedule.spaced(50) })
  }).pipe(Effect.timeout("1 minute"), Effect.orDie)

  return {
    ...standby,
    /** Waits until it has all that the primary has committed so far. */
    catchUp,
    /** Catches up, and from then on receives nothing. */
    lag: Effect.andThen(catchUp, stream.cut),
    promote: Effect.flatMap(ask<boolean>(standby.url, "pg_promote()"), (done) =>
      done ? Effect.void : Effect.die(new Error("The standby was not promoted within a minute"))
    )
  }
})
