// The cluster: `layerSql` on SQLite in memory, and a Sharding of the user's own. Each restart is a new process.
import { SqliteClient } from "@effect/sql-sqlite-node"
import { Context, Effect, Exit, Layer, Queue, Scope, Stream } from "effect"
import { MessageStorage, RunnerHealth, Runners, RunnerStorage, Sharding, ShardingConfig } from "effect/cluster"
import { KeyValueStore } from "effect/persistence"
import { SqlClient, Statement } from "effect/sql"
import * as ClusterPolling from "../../src/ClusterPolling.ts"
import type { HandOver, Host, Started } from "./host.ts"
import { EPOCH } from "./machine.ts"
import type { ScheduleSpec } from "./program.ts"
import { NAME, type Stage } from "./stage.ts"

/** After a move, the new replica has the task within this many milliseconds. */
export const MOVE_TAKES = 10_000

/** Heartbeats are rare, since they are most of a play's cost. */
const SETTINGS = { shardLockExpiration: "3 hours", shardLockRefreshInterval: "1 hour" } as const

/** Replicas that follow one another. `layerFor` gives all of a replica's layers. */
const replicas = async (
  stage: Stage,
  layerFor: (spec: ScheduleSpec) => Layer.Layer<never, unknown>,
  edit?: (spec: ScheduleSpec) => void
): Promise<Started> => {
  const start = async (spec: ScheduleSpec) => {
    const [scope, process] = [Scope.makeUnsafe(), stage.process()]
    const built = await stage.run(process, Layer.buildWithScope(layerFor(spec), scope))
    const stop = async () => {
      const { machine } = stage
      const { now, putsOff } = machine
      // A replica does not rest while it waits for a run to end.
      machine.putsOff = ({ at, millis }) => millis <= 5000 && at - millis > now + 2000 && stage.inFlight !== undefined
      await stage.run(process, Scope.close(scope, Exit.void), true)
      machine.putsOff = putsOff
    }
    return { services: Context.merge(process, built), stop }
  }
  let replica = await start(stage.program.schedule)
  return {
    get services() {
      return replica.services
    },
    stop: () => replica.stop(),
    handOver: async ({ down, to, way }: HandOver) => {
      const old = replica
      if (way === "edit") return edit!(to)
      if (way === "move") replica = await start(to)
      await old.stop()
      await stage.machine.advance(stage.machine.now + (way === "move" ? MOVE_TAKES : down))
      if (way === "restart") replica = await start(to)
    }
  }
}

let database: SqlClient.SqlClient | undefined

/** The plays share one, since making the tables and preparing the statements would cost more than a play does. */
const emptyDatabase = async (stage: Stage): Promise<SqlClient.SqlClient> => {
  const client = Layer.buildWithScope(
    SqliteClient.layer({ filename: ":memory:", prepareCacheSize: 1000, prepareCacheTTL: Infinity }),
    Scope.makeUnsafe()
  )
  const sql = (database ??= Context.get(await stage.run(stage.process(), client), SqlClient.SqlClient))
  const tables = sql`SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE '%migrations'`
  await stage.run(
    stage.process(),
    Effect.flatMap(
      tables,
      Effect.forEach(({ name }) => sql`DELETE FROM ${sql(name)}`)
    )
  )
  return sql
}

export const cluster: Host = {
  ways: ["restart", "edit", "move"],
  key: "key",
  usesPromises: true,
  isCluster: true,
  start: async (stage) => {
    const sql = await emptyDatabase(stage)
    // Sharding's tables go by SQLite's own clock, which is replaced by the machine's.
    const transformer: Statement.Transformer = (statement) =>
      Effect.sync(() => {
        const [text, values] = statement.compile()
        if (!text.includes("CURRENT_TIMESTAMP") || text.includes("CREATE")) return statement
        const now = `datetime(${(EPOCH + stage.machine.now) / 1000}, 'unixepoch')`
        return sql.unsafe(text.replaceAll("CURRENT_TIMESTAMP", now), values)
      })

    let edits = 0
    let lists: Queue.Queue<Array<{ spec: ScheduleSpec; edit: number }>>
    const edit = (spec: ScheduleSpec) => void Queue.offerUnsafe(lists, [{ spec, edit: edits++ }])
    const layerFor = (spec: ScheduleSpec) => {
      lists = Effect.runSync(Queue.unbounded())
      edit(spec)
      const entry = (row: { spec: ScheduleSpec }) => ({ task: stage.task, ...stage.options(row.spec) })
      return ClusterPolling.layerKeyedBy(NAME, Stream.fromQueue(lists), () => "key", entry, {
        shutdown: stage.shutdown
      }).pipe(
        Layer.provideMerge(ClusterPolling.layerSql({ service: "laws", ...SETTINGS })),
        Layer.provide([
          Layer.succeed(SqlClient.SqlClient)(sql),
          Layer.succeed(Statement.CurrentTransformer)(transformer)
        ])
      )
    }
    return replicas(stage, layerFor, edit)
  }
}

export const sharding: Host = {
  ways: ["restart"],
  isCluster: true,
  refusesCommands: true,
  start: async (stage) => {
    // A replica counts its shards each second. A push may wait for a second too, and must not be put off.
    stage.machine.putsOff = ({ millis }) => millis === 1000 && !stage.program.wakeOn
    const store = await stage.run(stage.process(), Effect.scoped(Layer.build(KeyValueStore.layerMemory)))
    const config = ShardingConfig.layer({
      ...SETTINGS,
      shardsPerGroup: 1,
      refreshAssignmentsInterval: "1 hour",
      entityMessagePollInterval: "1 hour",
      runnerHealthCheckInterval: "1 hour"
    })
    return replicas(stage, (spec) =>
      ClusterPolling.layer(NAME, stage.task, { ...stage.options(spec), shutdown: stage.shutdown }).pipe(
        Layer.provide([Sharding.layer, Layer.succeedContext(store)]),
        Layer.provide(Runners.layerNoop),
        Layer.provide([MessageStorage.layerNoop, RunnerHealth.layerNoop, RunnerStorage.layerMemory, config])
      )
    )
  }
}
