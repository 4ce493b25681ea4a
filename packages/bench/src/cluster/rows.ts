// The rows of the benchmark. Each starts its own processes on empty databases, and gives ratios with their limits.
import { Effect, Layer, Schedule } from "effect"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import * as PollingAdmin from "effect-polling/PollingAdmin"
import { HttpRouter } from "effect/http"
import { fileURLToPath } from "node:url"
import { freePort } from "effect-polling-harness/ports"
import { makeProcesses } from "effect-polling-harness/processes"
import { createTables, layerSql } from "effect-polling-harness/cluster/runner"
import { judge, type Outcome, spreadOf } from "../verdict.ts"
import { timeCalls } from "./exit.ts"
import { FAILOVER_LIMIT, failoverRatio, failovers } from "./failover.ts"
import { median, ratioOf, summary, whole } from "./figures.ts"
import type * as Poller from "./poller.ts"
import type * as Queue from "./queue.ts"
import type { Server, Usage } from "./server.ts"
import type * as Week from "./week.ts"

export interface Setting {
  readonly server: Server
  readonly keys: number
  readonly trials: number
}

export interface Result {
  readonly what: string
  readonly measured: string
  readonly against: string
  readonly ratio: number
  /** The ratio in each round, for a figure that is timed. One that is counted is taken once. */
  readonly rounds?: ReadonlyArray<number>
  readonly limit: { readonly atLeast: number } | { readonly atMost: number }
}

type Row = (setting: Setting) => Effect.Effect<ReadonlyArray<Result>, unknown>

const path = (file: string): string => fileURLToPath(new URL(file, import.meta.url))

/** Long enough for the slowest subject on a busy machine. */
const PATIENCE = 900_000

/** Long enough to hold the pass in which a replica compares what it runs with its rows. */
const IDLE_SECONDS = 60

const startPoller = Effect.fnUntraced(function* (server: Server, settings: Omit<Poller.Settings, "service">) {
  const { bytes, during, url } = yield* server.database
  const database = { url, service: "bench" }
  if (settings.port !== undefined) yield* createTables(database)
  const empty = yield* bytes
  const processes = yield* makeProcesses<Poller.Report>({ url, patience: PATIENCE })
  const ready = yield* processes.start("poller", path("poller.ts"), { ...settings, service: database.service })

  const ask = (what: "heap" | "runs") =>
    Effect.suspend(() => {
      const answer = processes.next(what, Date.now() - 1)
      return Effect.andThen(processes.signal("poller", what === "heap" ? "SIGUSR2" : "SIGHUP"), answer)
    })
  const round = (number: number) =>
    processes.waitFor("every key to run", () => processes.events.filter(({ what }) => what === "round")[number - 1])
  /** Waits until the database has counted `number` runs of every key, and gives the time of the question that saw it. */
  const stored = Effect.fnUntraced(function* (number: number) {
    const counted = (runs: number, key?: string) =>
      Effect.all([Effect.sync(Date.now), ClusterPolling.status("tenants", key)]).pipe(
        Effect.repeat({ until: ([, status]) => status.runs >= runs, schedule: Schedule.spaced(10) }),
        Effect.timeout(PATIENCE)
      )
    // The sum reads every row, and would slow the writes down. So it is first asked for when the last key is stored.
    yield* counted(number, (yield* round(number)).key)
    return (yield* counted(number * settings.keys))[0]
  })
  const steering = layerSql(database)
  const freeze = processes.signal("poller", "SIGSTOP")
  return { ask, during, freeze, grown: Effect.map(bytes, (now) => now - empty), ready, round, steering, stored }
})

const start: Row = Effect.fnUntraced(function* ({ keys, server, trials }) {
  const time = Effect.fnUntraced(function* (settings: { readonly port?: number }) {
    const { during, ready, round } = yield* startPoller(server, { keys, ...settings })
    const { queries, result } = yield* during(round(1))
    return { seconds: (result.at - ready.at) / 1000, queries }
  }, Effect.scoped)
  const round = Effect.all({ ours: time({}), own: Effect.flatMap(Effect.promise(freePort), (port) => time({ port })) })
  const all = yield* Effect.replicateEffect(round, trials)
  const of = (subject: "ours" | "own", figure: "seconds" | "queries") => all.map((each) => each[subject][figure])
  const text = (subject: "ours" | "own"): string =>
    `${median(of(subject, "seconds")).toFixed(1)} s, ${whole(median(of(subject, "queries")))} queries`
  const [what, against] = ["From the start until every key has run", `own Sharding: ${text("own")}`]
  return [
    {
      what,
      measured: text("ours"),
      against,
      ...ratioOf(of("own", "seconds"), of("ours", "seconds")),
      limit: { atLeast: 5 }
    }
  ]
})

/** Each key runs once in a round, so no record stands for two runs. The two subjects take turns. */
const throughput: Row = Effect.fnUntraced(function* ({ keys, server, trials }) {
  const poller = yield* startPoller(server, { keys })
  const queue = yield* makeProcesses<Queue.Report>({ url: (yield* server.database).url, patience: PATIENCE })
  yield* queue.start("queue", path("queue.ts"), { jobs: keys } satisfies Queue.Settings)

  const [runs, jobs]: [Array<number>, Array<number>] = [[], []]
  yield* Effect.gen(function* () {
    yield* poller.stored(1)
    for (let number = 2; number < 2 + trials; number++) {
      yield* ClusterPolling.runNow("tenants")
      const storedAt = yield* poller.stored(number)
      runs.push((1000 * keys) / (storedAt - (yield* poller.round(number)).value))
      yield* queue.signal("queue", "SIGHUP")
      jobs.push((1000 * keys) / (yield* queue.next("drained")).millis)
    }
  }).pipe(Effect.provide(poller.steering))
  const [measured, against] = [summary(runs, "a second"), `graphile-worker: ${summary(jobs, "a second")}`]
  return [{ what: "Runs, with their records stored", measured, against, ...ratioOf(runs, jobs), limit: { atLeast: 1 } }]
}, Effect.scoped)

/** 100,000 keys, each once a minute. Fewer keys come round sooner, so that the rate is the same. */
const load: Row = Effect.fnUntraced(function* ({ keys, server }) {
  const { ask, during, steering } = yield* startPoller(server, { keys, every: 0.6 * keys })
  const allHeld = Effect.retry(ClusterPolling.status("tenants"), { schedule: Schedule.spaced(500), times: 600 }).pipe(
    Effect.repeat({ until: ({ owner, runs }) => owner._tag === "Some" && runs > 0, schedule: Schedule.spaced(500) })
  )
  yield* Effect.provide(Effect.timeout(allHeld, PATIENCE), steering)
  yield* Effect.sleep("3 seconds")
  const { millis, queries, result, walBytes } = yield* during(
    Effect.all([ask("runs"), Effect.delay(ask("runs"), "10 seconds")])
  )
  const [from, to] = result
  const runs = to.value - from.value
  const each = `${whole((1000 * (to.cpu - from.cpu)) / runs)} µs of the replica, ${whole((1000 * millis) / runs)} µs of the database, ${whole(walBytes / runs)} B of WAL`
  const [measured, against] = [`${whole(runs)} runs in 10 s, each ${each}`, `${whole(queries)} queries`]
  return [{ what: "Runs for each query, under load", measured, against, ratio: runs / queries, limit: { atLeast: 50 } }]
}, Effect.scoped)

/** A replica with all the keys and one with a hundredth of them, once every record is stored. */
const atRest = Effect.fnUntraced(function* ({ keys, server }: Setting) {
  const settle = Effect.fnUntraced(function* (count: number) {
    const poller = yield* startPoller(server, { keys: count })
    yield* Effect.provide(poller.stored(1), poller.steering)
    return { ...poller, keys: count }
  })
  const [few, many] = [yield* settle(keys / 100), yield* settle(keys)]
  yield* Effect.sleep("3 seconds")
  return { few, many }
})

/** The window is a whole number of each of a replica's cycles, but a query at its edge falls on either side. */
const idle: Row = Effect.fnUntraced(function* (setting) {
  const { few, many } = yield* atRest(setting)
  const window = Effect.sleep(1000 * IDLE_SECONDS)
  const [small, large] = yield* Effect.all([few.during(window), many.during(window)], { concurrency: 2 })
  const result = (what: string, figure: "queries" | "rows", text: (usage: Usage) => string): Result => ({
    what,
    measured: text(large),
    against: `${whole(few.keys)} keys: ${text(small)}`,
    ratio: large[figure] / small[figure],
    limit: { atMost: 1.05 }
  })
  return [
    result(
      "Queries when idle",
      "queries",
      ({ millis, queries }) => `${queries} queries in ${IDLE_SECONDS} s, which take ${whole(millis)} ms`
    ),
    result("Rows sent or written when idle", "rows", ({ rows }) => `${whole(rows)} rows`)
  ]
}, Effect.scoped)

/** The difference between the two leaves out what Node, Effect and Sharding cost with no key. */
const heap: Row = Effect.fnUntraced(function* (setting) {
  const { few, many } = yield* atRest(setting)
  const perKey = (large: number, small: number): number => (large - small) / (many.keys - few.keys)
  const bytes = perKey((yield* many.ask("heap")).value, (yield* few.ask("heap")).value)
  const measured = `${whole(bytes)} B, and ${whole(perKey(yield* many.grown, yield* few.grown))} B in the database`
  return [{ what: "Heap for each key", measured, against: "2,500 B", ratio: bytes / 2500, limit: { atMost: 1 } }]
}, Effect.scoped)

const failover: Row = ({ keys, server: { url }, trials }) =>
  Effect.forEach(["SIGTERM", "SIGKILL"] as const, (signal) =>
    Effect.map(
      failovers({ url, signal, trials, keys, subjects: ["bare singleton", "layerSql"] }),
      ([bare = [], ours = []]): Result => ({
        what: `Failover after ${signal}`,
        measured: summary(ours, "ms"),
        against: `bare singleton: ${summary(bare, "ms")}`,
        ...failoverRatio(ours, bare, trials),
        limit: { atMost: FAILOVER_LIMIT }
      })
    )
  )

/** Each round has a new process, as a test has. A night without its run misses the target. */
const week: Row = Effect.fnUntraced(function* ({ server: { url }, trials }) {
  const round = Effect.flatMap(makeProcesses<Week.Report>({ url, patience: PATIENCE }), (processes) =>
    processes.start("week", path("week.ts"), {})
  )
  const all = yield* Effect.replicateEffect(Effect.scoped(round), trials)
  const [weeks, setUps] = [all.map(({ week }) => week), all.map(({ setUp }) => setUp)]
  const nights = Math.min(...all.map(({ nights }) => nights))
  return [
    {
      what: "CPU for a week of `TestClock` on SQLite",
      measured: `${summary(weeks, "ms")}, ${nights} of 7 nightly runs`,
      against: `the set-up: ${summary(setUps, "ms")}`,
      ...(nights === 7 ? ratioOf(weeks, setUps) : { ratio: NaN }),
      limit: { atMost: 5 }
    }
  ]
})

/** From a process that runs no task. The replica is frozen meanwhile, so that its statements are not counted. */
const page: Row = Effect.fnUntraced(function* ({ keys, server }) {
  const { during, freeze, steering, stored } = yield* startPoller(server, { keys })
  yield* Effect.provide(stored(1), steering)
  const { handler } = yield* Effect.acquireRelease(
    Effect.sync(() =>
      HttpRouter.toWebHandler(Layer.provide(PollingAdmin.layer({ access: "read" }), steering), { disableLogger: true })
    ),
    ({ dispose }) => Effect.promise(dispose)
  )
  const get = (path: string) =>
    Effect.promise(async () => {
      const response = await handler(new Request(`http://127.0.0.1/polling${path}`))
      if (!response.ok) throw new Error(`${path} gave ${response.status}: ${await response.text()}`)
      return response.text()
    })
  yield* Effect.all([get(""), freeze, Effect.sleep(500)])

  const inTables = (html: string): number => html.split("<tbody").length - 1
  const views: ReadonlyArray<readonly [what: string, path: string, shows: (body: string) => number]> = [
    ["the list of tasks", "", inTables],
    // It shows the task itself above its tables.
    ["a task's page", "?name=tenants", (html) => 1 + inTables(html)],
    // Where no key is found, one more row tells that from a name that does not exist.
    ["its failing keys", "?name=tenants&failing=true", (html) => 1 + Math.max(1, inTables(html))],
    ["a search among its keys", "?name=tenants&search=NANT-9999", (html) => 1 + Math.max(1, inTables(html))],
    ["a page of the API", "/api/tasks?name=tenants", (json) => JSON.parse(json).tasks.length]
  ]
  return yield* Effect.forEach(views, ([what, path, shows]) =>
    Effect.map(during(get(path)), ({ millis, queries, result, rows }): Result => ({
      what: `Rows fetched for ${what}`,
      measured: `${whole(rows)} in ${queries} queries, which take ${whole(millis)} ms`,
      against: `${shows(result)} shown`,
      ratio: rows / shows(result),
      limit: { atMost: 1 }
    }))
  )
}, Effect.scoped)

const exit: Row = Effect.fnUntraced(function* ({ server, trials }) {
  const { bare, calls } = yield* timeCalls((yield* server.database).url, trials)
  const [what, measured] = ["A call with nothing due, from its start to its exit", summary(calls, "ms")]
  const allowed = calls.map(() => 2000)
  return [
    {
      what,
      measured,
      against: `a bare connect and query: ${summary(bare, "ms")}`,
      ...ratioOf(calls, bare),
      limit: { atMost: 3 }
    },
    { what, measured, against: "two seconds", ...ratioOf(calls, allowed), limit: { atMost: 1 } }
  ]
}, Effect.scoped)

export const rows: Readonly<Record<string, Row>> = { start, throughput, load, idle, heap, failover, week, page, exit }

/** A ratio that could not be measured meets nothing. A lower limit is an upper one on the negated figures. */
export const outcomeOf = ({ limit, ratio, rounds = [ratio] }: Pick<Result, "limit" | "ratio" | "rounds">): Outcome => {
  const [sign, bound] = "atLeast" in limit ? [-1, limit.atLeast] : [1, limit.atMost]
  const signed = (value: number): number => (Number.isFinite(value) ? sign * value : NaN)
  return judge(sign * bound, [spreadOf(signed(ratio), rounds.map(signed))])
}

export const isMet = (result: Result): boolean => outcomeOf(result) !== "missed"
