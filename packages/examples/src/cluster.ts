// Three replicas share one poller, which survives a SIGTERM and a SIGKILL. The poller is in cluster/replica.ts.
//
//   npm run demo:cluster                              on a PostgreSQL that it starts and removes
//   DATABASE_URL=postgres://… npm run demo:cluster    on yours, in tables that it creates and drops
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect, Redacted } from "effect"
import { type Event, makeFleet } from "./cluster/fleet.ts"
import { embeddedPostgres } from "./cluster/postgres.ts"

const line = (text: string, at: number = Date.now()): string =>
  `${((at - performance.timeOrigin) / 1000).toFixed(1).padStart(5)} s  ${text}`

const say = (text: string) => Effect.suspend(() => Console.log(line(text)))

const DOES = {
  ready: "joins",
  start: "starts a run",
  end: "ends its run",
  cut: "has its run cut",
  key: "",
  log: "logs"
}

const onEvent = ({ at, replica, text, what }: Event): void =>
  console.log(line(`  replica ${replica} ${DOES[what]} ${text ?? ""}`.trimEnd(), at))

const database = Effect.gen(function* () {
  const own = process.env["DATABASE_URL"]
  yield* say(own ? "Using the database at DATABASE_URL" : "Starting PostgreSQL")
  return own ? Redacted.make(own) : (yield* embeddedPostgres).url
})

const program = Effect.gen(function* () {
  const fleet = yield* makeFleet({
    url: yield* database,
    timings: { shardLockRefreshInterval: 1000, shardLockExpiration: 3000, refreshAssignmentsInterval: 300 },
    work: { takes: 700, every: 1500 },
    onEvent
  })

  yield* say("Starting three replicas. A run takes 0.7 s, and the next is due 1.5 s after it")
  yield* Effect.forEach(["A", "B", "C"], (name) => fleet.start(name), { concurrency: "unbounded" })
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
})

NodeRuntime.runMain(Effect.scoped(program))
