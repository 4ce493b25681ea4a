// Three replicas share their pollers through `ClusterPolling.layerSql`. This process, which polls nothing, lists and
// steers them, serves their page, and then ends two of the replicas. In a terminal, or with --stay, it goes on until
// Ctrl-C, so that there is time to try the page.
// The pollers are in packages/harness/src/cluster/replica.ts.
//
//   npm run demo:cluster                              on a PostgreSQL that it starts and removes
//   DATABASE_URL=postgres://… npm run demo:cluster    on yours, in tables that it creates and drops
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect, Layer, Option, Redacted, Schedule, Stream } from "effect"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { type Event, makeFleet } from "effect-polling-harness/cluster/fleet"
import { embeddedPostgres } from "effect-polling-harness/postgres"
import { layerSql } from "effect-polling-harness/cluster/runner"
import { servePage } from "./service/page.ts"

const line = (text: string, at: number = Date.now()): string =>
  `${((at - performance.timeOrigin) / 1000).toFixed(1).padStart(5)} s  ${text}`

const say = (text: string) => Effect.suspend(() => Console.log(line(text)))

const DOES = {
  ready: "joins",
  start: "starts a run",
  end: "ends its run",
  cut: "has its run cut",
  key: "polls",
  look: "looks at the runners",
  log: "logs"
}

/** Once the story is told, the job's runs would only push the page's address off the screen. */
let quiet = false

const onEvent = ({ at, replica, text, what }: Event): void => {
  if (quiet && (what === "start" || what === "end")) return
  console.log(line(`  replica ${replica} ${DOES[what]} ${text ?? ""}`.trimEnd(), at))
}

const database = Effect.gen(function* () {
  const own = process.env["DATABASE_URL"]
  yield* say(own ? "Using the database at DATABASE_URL" : "Starting PostgreSQL")
  return own ? Redacted.make(own) : (yield* embeddedPostgres).url
})

const list = Stream.runForEach(ClusterPolling.list(), ({ key, name, nextRunAt, owner, paused, runs }) => {
  const next = Option.match(nextRunAt, {
    onNone: () => (paused ? "paused" : "not planned"),
    onSome: (at) => (at > Date.now() ? `due in ${Math.ceil((at - Date.now()) / 1000)} s` : "running")
  })
  const task = `${name} ${key ?? ""}`
  return say(`  ${task.padEnd(17)} runs: ${runs}  ${next.padEnd(13)}  on ${Option.getOrElse(owner, () => "nobody")}`)
})

/** Waits until the database has counted so many runs of one tenant, or of all together. */
const hasRun = (runs: number, tenant?: string) =>
  Effect.repeat(ClusterPolling.status("tenants", tenant), {
    until: (status) => status.runs >= runs,
    schedule: Schedule.spaced(100)
  })

const program = Effect.gen(function* () {
  const fleet = yield* makeFleet({
    url: yield* database,
    timings: { shardLockRefreshInterval: 1000, shardLockExpiration: 3000, refreshAssignmentsInterval: 300 },
    work: { takes: 700, every: 1500, keys: { count: 3, every: 3_600_000 } },
    layerSql: true,
    onEvent
  })

  yield* say("Starting three replicas. The job takes 0.7 s and is due 1.5 s later. Each tenant is polled hourly")
  yield* Effect.forEach(["A", "B", "C"], (name) => fleet.start(name), { concurrency: "unbounded" })
  yield* fleet.next("end")

  const services = yield* Layer.build(layerSql(fleet.database))
  const page = yield* Effect.provide(servePage, services)
  yield* say(`This process runs no task. It serves the cluster's page at ${page}`)

  yield* Effect.gen(function* () {
    yield* hasRun(3)
    yield* say(`pause("job"), from this process: the job rests for longer than its interval`)
    yield* ClusterPolling.pause("job")
    yield* Effect.sleep("3 seconds")

    yield* say(`runNow("tenants", "tenant-1"): its owner polls it, an hour early`)
    yield* ClusterPolling.runNow("tenants", "tenant-1")
    yield* hasRun(2, "tenant-1")

    yield* say("list():")
    yield* list
    yield* say(`resume("job")`)
    yield* ClusterPolling.resume("job")
  }).pipe(Effect.provide(services))
  yield* fleet.next("end")

  const first = yield* fleet.next("start")
  yield* say(`SIGTERM to ${first.replica} in mid-run: it finishes the run, and another keeps the rhythm`)
  yield* fleet.stop(first.replica, "SIGTERM")
  yield* fleet.next("end")

  const second = yield* fleet.next("start")
  yield* say(`SIGKILL to ${second.replica} in mid-run: when its 3 s lock has expired, the last one repeats the run`)
  yield* fleet.stop(second.replica, "SIGKILL")
  yield* fleet.next("end")
  yield* say("Done")

  if (!process.stdout.isTTY && !process.argv.includes("--stay")) return
  quiet = true
  yield* say(`The last replica goes on. Steer it at ${page}, and end it with Ctrl-C`)
  return yield* Effect.never
})

NodeRuntime.runMain(Effect.scoped(program))
