// Replicas in this process, each with its own pool, log, registry and network, on databases of their own.
import { PgClient } from "@effect/sql-pg"
import { assert } from "@effect/vitest"
import { Cause, Context, Effect, Exit, Layer, Logger, Metric, Redacted, Schema, Scope } from "effect"
import { PollingRegistry } from "effect-polling"
import { emptyDatabase } from "effect-polling-harness/postgres/database"
import { makeProxy } from "effect-polling-harness/proxy"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import * as Cursor from "effect-polling/Cursor"
import { SqlClient } from "effect/sql"

export const SHORT = { shardLockExpiration: 3000, shardLockRefreshInterval: 1000, refreshAssignmentsInterval: 200 }

/** For a test in which no replica may lose its lease, however busy the machine is. */
export const STEADY = { refreshAssignmentsInterval: 200 }

export const range = (length: number) => Array.from({ length }, (_, index) => index)

export const eventually = <E, R>(what: string, test: (() => boolean) | Effect.Effect<boolean, E, R>, within = 40_000) =>
  Effect.repeat(Effect.andThen(Effect.sleep(20), Effect.isEffect(test) ? test : Effect.sync(test)), {
    until: (passed) => passed
  }).pipe(Effect.timeoutOrElse({ duration: within, orElse: () => Effect.die(`Gave up waiting for ${what}`) }))

export const connect = (url: Redacted.Redacted) =>
  Effect.map(Layer.build(Layer.fresh(PgClient.layer({ url }))), Context.get(SqlClient.SqlClient))

const changed = (url: Redacted.Redacted, parts: Partial<URL>) =>
  Redacted.make(Object.assign(new URL(Redacted.value(url)), parts).href)

/** An empty database on the shared server, and a superuser's client. */
export const database = Effect.gen(function* () {
  const { bin, name, url } = yield* emptyDatabase
  let roles = 0
  const sql = yield* connect(url)
  /** The URL of a new role that has only these rights. */
  const role = Effect.fnUntraced(function* (...grants: Array<string>) {
    const username = `${name}_role_${++roles}`
    yield* sql.unsafe(`CREATE ROLE ${username} LOGIN PASSWORD 'test'`)
    yield* sql.unsafe("REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    for (const grant of grants) yield* sql.unsafe(`GRANT ${grant} TO ${username}`)
    return changed(url, { username, password: "test" })
  })
  /** The table that the manual knows by this ending. */
  const table = (ending: string) =>
    Effect.map(
      sql`SELECT tablename::text FROM pg_tables WHERE tablename ~ ${`^polling_test_[0-9a-f]+_${ending}$`}`,
      ([row]) => sql(row.tablename)
    )
  return { bin, name, role, sql, table, url }
})

/** Starts a replica of the service "test". `cluster` has options of `layerSql`, and `pool` those of the client. */
export const join = Effect.fnUntraced(function* (
  url: Redacted.Redacted,
  app = Layer.empty,
  { cluster = SHORT, pool = {}, client = PgClient.layer, library = ClusterPolling } = {}
) {
  const logs: Array<string> = []
  const logger = Logger.make(({ cause, logLevel, message }) =>
    logs.push(`${logLevel}: ${message} ${Cause.pretty(cause)}`)
  )
  const network = yield* makeProxy(url)
  const own = yield* Scope.fork(yield* Effect.scope)
  yield* Effect.addFinalizer((exit) =>
    Effect.andThen(
      network.mend,
      Effect.sync(() => Exit.isFailure(exit) && logs.length > 0 && console.log(logs.join("\n")))
    )
  )
  const services = yield* app.pipe(
    Layer.provideMerge(library.layerSql({ service: "test", ...cluster })),
    Layer.provideMerge(client({ url: network.url, maxConnections: 4, ...pool })),
    Layer.provideMerge([
      Logger.layer([logger]),
      PollingRegistry.layer,
      Layer.succeed(Metric.MetricRegistry)(new Map())
    ]),
    Layer.fresh,
    Layer.buildWithScope(own),
    Effect.timeoutOrElse({ duration: 30_000, orElse: () => Effect.die("Gave up waiting for the start") })
  )
  const use = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.provideContext(effect, services)
  const stop = Scope.close(own, Exit.void)
  const sql = Context.get(services, SqlClient.SqlClient)
  return { logs, network, sql, stop, use, report: use(PollingRegistry.report) }
})

/** Keys of the name "job" that note each of their runs. `app(replica)` is that replica's layer. */
export const noted = (keys: ReadonlyArray<number>, options = { schedule: 200 }, work = () => Effect.void) => {
  const runs: Array<{ key: number; replica: string; at: number }> = []
  const app = (replica = "a") =>
    ClusterPolling.layerKeyed(
      "job",
      keys,
      (key) => Effect.map(work(key), () => void runs.push({ key, replica, at: Date.now() })),
      options
    )
  const since = (from: number) => runs.filter(({ at }) => at > from)
  /** Waits until every key has run so often from now on, and gives those runs. */
  const allRun = (times = 1, within?: number) =>
    Effect.suspend(() => {
      const from = Date.now()
      const idle = () => keys.filter((key) => since(from).filter((run) => run.key === key).length < times)
      return eventually("every key to run", () => idle().length === 0, within).pipe(
        Effect.catchDefect(() => Effect.sync(() => assert.fail(`${idle().length} of ${keys.length} keys do not run`))),
        Effect.map(() => since(from))
      )
    })
  return { allRun, app, runs, since }
}

/** Moves a cursor on by one, and gives the position that it found. */
export const advance = (key: string | number) =>
  Cursor.make({ key: `${key}`, schema: Schema.Int, initial: 0 }, (found) =>
    Effect.succeed({ cursor: found + 1, found })
  )
