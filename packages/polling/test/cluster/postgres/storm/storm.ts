// Deals a plan's blows to real replicas on a real PostgreSQL. After each round it waits for every run that is owed.
import { PgClient } from "@effect/sql-pg"
import { Context, Effect, Fiber, Layer, Logger, Option, Schedule, Semaphore, Stream } from "effect"
import { PollingRegistry } from "effect-polling"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { SqlClient } from "effect/sql"
import { fileURLToPath } from "node:url"
import { embeddedPostgres } from "effect-polling-harness/postgres"
import { makeProcesses } from "effect-polling-harness/processes"
import { pgbouncer } from "effect-polling-harness/postgres/pgbouncer"
import { standbyOf } from "effect-polling-harness/postgres/standby"
import { makeProxy } from "effect-polling-harness/proxy"
import { owed, pausedTasks, wrongs } from "./checks.ts"
import { type History, record, type Report } from "./history.ts"
import type { Blow, Order, Round } from "./plan.ts"
import { KEYS, SECONDS, SERVICE, taskOf, TIMINGS } from "./tasks.ts"

export const REPLICA = fileURLToPath(new URL("replica.ts", import.meta.url))
const COMMANDS = { runNow: ClusterPolling.runNow, pause: ClusterPolling.pause, resume: ClusterPolling.resume }
const [FEWEST, MOST] = [3, 4]

/** Under the minute between a cron's matches. */
const GIVE_UP = 50_000

export interface StormOptions {
  /** The replicas connect through PgBouncer. */
  readonly pooler?: boolean
  /** The program of each replica, from the first on. With it there is no application, which a release may not bear. */
  readonly programs?: ReadonlyArray<string>
}

/** Gives the history, all that the replicas reported, and the promises that were broken. It ends at the first of those. */
export const storm = Effect.fnUntraced(
  function* (
    rounds: ReadonlyArray<Round>,
    say: (line: string) => void,
    { pooler = false, programs }: StormOptions = {}
  ) {
    let postgres = yield* embeddedPostgres
    /** The database's address for the replicas, and for this process, whose connections never go silent. */
    const ownAddress = yield* makeProxy(postgres.url)
    const address = yield* makeProxy(pooler ? yield* pgbouncer(ownAddress.url, 20) : postgres.url)
    const alone = programs !== undefined
    /** What the application has seen go wrong. */
    const complaints: Array<string> = []
    /** A command waits for a failover, so that none which the checks know of is lost. */
    const [server, commands] = [Semaphore.makeUnsafe(1), Semaphore.makeUnsafe(1)]
    const history: History = { runs: new Map(), commands: [], stalls: [], losses: [] }
    const fleet = yield* makeProcesses<Report>({
      url: address.url,
      onEvent: (event) => record(history, event),
      isRoutine: (event) => "run" in event
    })

    /** The replicas that are ready, and that no blow has in hand. */
    const free = new Set<string>()
    let [started, alive] = [0, 0]

    const join = Effect.gen(function* () {
      const replica = `r${++started}`
      const program = programs?.[started - 1] ?? REPLICA
      alive++
      say(`${replica} starts`)
      yield* fleet.start(replica, program, { alone, replica })
      free.add(replica)
    })

    const take = (aim: number) =>
      fleet.waitFor("a replica to hit", () => {
        const replica = [...free][Math.floor(aim * free.size)]
        return free.delete(replica) && replica
      })

    const end = Effect.fnUntraced(function* (aim: number, signal: NodeJS.Signals) {
      const replica = yield* take(aim)
      say(`${signal} to ${replica}`)
      yield* Effect.orDie(Effect.timeout(fleet.stop(replica, signal), GIVE_UP))
      if (--alive < FEWEST) yield* join
    })

    const stall = Effect.fnUntraced(function* (what: string, steps: ReadonlyArray<Effect.Effect<unknown>>) {
      const from = Date.now()
      say(what)
      yield* Effect.all(steps)
      say(`${what} is over`)
      history.stalls.push([from, Date.now()])
    })

    const suspend = (replica: string, wait: Effect.Effect<unknown>) =>
      stall(`SIGSTOP to ${replica}`, [
        fleet.signal(replica, "SIGSTOP"),
        wait,
        fleet.signal(replica, "SIGCONT"),
        Effect.sync(() => free.add(replica))
      ])

    const runsSince = (at: number) => [...history.runs.values()].filter((run) => run.beganAt > at)

    /** In mid-run, and until another replica has moved that run's cursor on. The write that follows is stale. */
    const freeze = Effect.gen(function* () {
      const from = Date.now()
      const { replica, task } = yield* fleet.waitFor("a run to freeze", () =>
        runsSince(from).findLast(
          (run) => run.task.startsWith("feeds") && run.read && !run.outcome && free.delete(run.replica)
        )
      )
      const moves = () => runsSince(from).filter((run) => run.task === task && run.replica !== replica && run.outcome)
      const takenOver = fleet.waitFor(`${task} to leave ${replica}`, () => moves().length > 1)
      yield* suspend(replica, takenOver)
    })

    const replace = (aim: number) =>
      Effect.suspend(() => (alive < MOST ? join : Effect.andThen(end(aim, "SIGTERM"), join)))

    const restart = (lasts: number) =>
      Effect.suspend(() => stall("database restart", [postgres.stop, Effect.sleep(lasts), postgres.start]))

    const failover = Effect.fnUntraced(function* ({ aim, lasts }: Blow) {
      const [old, standby] = [postgres, yield* standbyOf(postgres)]
      const from = Date.now()
      yield* standby.lag
      say("the standby lags")
      yield* ask(
        Effect.andThen(
          ClusterPolling.pause("paused", Math.floor(aim * KEYS.paused.length)),
          ClusterPolling.runNow("asked")
        )
      )
      yield* Effect.all([replace(aim), Effect.sleep(lasts)])
      const moves = (pooler ? [ownAddress] : [address, ownAddress]).flatMap((each) => [
        each.cut,
        each.leadTo(standby.url),
        each.mend
      ])
      yield* stall("failover", [standby.promote, ...moves])
      history.losses.push([from, Date.now()])
      postgres = standby
      yield* old.stop
    })

    /** Keeps a lock on the table of tasks while `meanwhile` lasts, unless a fault of the database ends the transaction. */
    const lock = Effect.fnUntraced(function* (statement: (tasks: string) => string, meanwhile: Effect.Effect<unknown>) {
      const [{ name }] = yield* ask(sql`SELECT tablename::text AS name FROM pg_tables WHERE tablename LIKE '%tasks'`)
      yield* Effect.ignoreCause(sql.withTransaction(Effect.andThen(sql.unsafe(statement(name)), meanwhile)))
    })

    const lockRow = Effect.suspend(() => {
      say("the application locks a row")
      const ticks = (tasks: string) => `SELECT number FROM ${tasks.replace(/tasks$/, "names")} WHERE id = '"ticks"'`
      const runsOrIsUnhealthy = Effect.gen(function* () {
        const from = Date.now()
        const hasRun = () => runsSince(from + 1000).some(({ task }) => task === taskOf("ticks", 0))
        while (!hasRun() && (yield* ask(PollingRegistry.inspect("ticks", 0))).healthy) {
          if (Date.now() > from + GIVE_UP) return complaints.push("Silent stop: ticks 0 is healthy, and does not run")
          yield* Effect.sleep(250)
        }
      })
      return lock(
        (tasks) => `SELECT 1 FROM ${tasks} WHERE id = '0' AND name = (${ticks(tasks)}) FOR UPDATE`,
        runsOrIsUnhealthy
      )
    })

    const fillPool = (replica: string) =>
      Effect.map(fleet.signal(replica, "SIGUSR2"), () => (say(`${replica}'s pool is full`), free.add(replica)))

    const strike = (blow: Blow) => {
      const { aim, kind, lasts } = blow
      if (kind === "freeze") return freeze
      if (kind === "stutter") return Effect.flatMap(take(aim), (replica) => suspend(replica, Effect.sleep(lasts)))
      if (kind === "join") return replace(aim)
      if (kind === "database restart") return server.withPermit(restart(lasts))
      if (kind === "failover") return server.withPermit(commands.withPermit(failover(blow)))
      if (kind === "silence") return Effect.map(address.silence, () => say("the open connections go silent"))
      if (kind === "row lock") return lockRow
      if (kind === "table lock")
        return stall("table lock", [lock((tasks) => `LOCK ${tasks} IN SHARE MODE`, Effect.sleep(lasts))])
      if (kind === "full pool") return Effect.flatMap(take(aim), fillPool)
      return end(aim, kind)
    }

    yield* Effect.replicateEffect(join, FEWEST, { concurrency: "unbounded" })
    const control = yield* ClusterPolling.layerSql({ service: SERVICE, ...TIMINGS }).pipe(
      Layer.provideMerge([PgClient.layer({ url: ownAddress.url }), PollingRegistry.layer]),
      Layer.build
    )
    const sql = Context.get(control, SqlClient.SqlClient)
    yield* sql`CREATE SCHEMA acme`
    const ask = <A, E extends { readonly _tag: string }>(question: Effect.Effect<A, E, ClusterPolling.Control>) =>
      question.pipe(
        Effect.retry({ while: (error) => error._tag === "SqlError", schedule: Schedule.spaced(100) }),
        Effect.timeout(GIVE_UP),
        Effect.provide(control),
        Effect.orDie
      )
    const statuses = Stream.runCollect(ClusterPolling.list())

    const inTransaction = (command, openFor: number) =>
      sql.withTransaction(Effect.all([sql`SET LOCAL lock_timeout = '10ms'`, command, Effect.sleep(openFor)])).pipe(
        Effect.tapError(({ reason }) =>
          Effect.sync(
            () => !alone && reason?._tag === "LockTimeoutError" && complaints.push("Wait: a command met a lock")
          )
        ),
        // A rollback on a connection that has been cut is a defect.
        Effect.catchDefect(Effect.fail)
      )

    /** Commands of every kind, in a transaction that is never committed. It is begun again when a fault has ended it. */
    const uncommitted = Effect.all([
      ...["feeds", "asked", "paused"].flatMap((name) =>
        Object.values(COMMANDS).flatMap((each) => [each(name), each(name, 0)])
      ),
      ClusterPolling.pause("feeds"),
      Effect.repeat(sql`SELECT 1`, Schedule.spaced(200))
    ])
    const application = yield* Effect.ignore(inTransaction(uncommitted, 0)).pipe(
      Effect.repeat(Schedule.spaced(200)),
      Effect.when(Effect.succeed(!alone)),
      Effect.provide(control),
      Effect.forkScoped
    )

    const give = Effect.fnUntraced(function* ({ key, name, openFor, verb }: Order) {
      const sentAt = Date.now()
      const command = COMMANDS[verb](name, key)
      yield* ask(openFor === undefined ? command : inTransaction(command, openFor))
      const tasks = (key === undefined ? KEYS[name] : [key]).map((each) => taskOf(name, each))
      history.commands.push({ verb, tasks, sentAt, acknowledgedAt: Date.now() })
    })

    const misreported = Effect.map(ask(statuses), (all) => {
      const told = pausedTasks(history)
      return all
        .filter(({ key, name, paused }) => paused !== told.has(taskOf(name, Number(key))))
        .map(({ key, name, paused }) => `Command lost: the status of ${name} ${key} has paused: ${paused}`)
    })

    // A match is owed only once its task has been planned.
    const count = SECONDS.length + Object.values(KEYS).flat().length
    const planned = Effect.map(statuses, (all) => all.filter(({ nextRunAt }) => Option.isSome(nextRunAt)).length)
    yield* ask(Effect.repeat(planned, { until: (found) => found === count, schedule: Schedule.spaced(100) }))
    const from = Date.now()

    let broken: Array<string> = []
    for (const { blows, orders } of rounds) {
      const strikes = blows.map((blow) => Effect.delay(strike(blow), blow.after))
      const given = Effect.forEach(orders, (order) => Effect.delay(commands.withPermit(give(order)), order.after))
      yield* Effect.all([...strikes, given], { concurrency: "unbounded" })
      const to = Date.now()
      while (owed(history, from, to).length > 0 && Date.now() < to + GIVE_UP) yield* Effect.sleep(250)
      say(`calm after ${Date.now() - to} ms`)
      broken = [...owed(history, from, to), ...wrongs(history), ...(yield* misreported), ...complaints]
      if (broken.length > 0) break
    }
    yield* Fiber.interrupt(application)
    return { broken, events: fleet.events, history }
  },
  Effect.scoped,
  // This process only steers, and would warn of each outage.
  Effect.provide(Logger.layer([]))
)
