// How long polling stands still when its replica goes: ClusterPolling beside a plain loop in a bare Singleton.
//
//   npm run bench:failover [-- trials]
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect, type Redacted } from "effect"
import { availableParallelism, loadavg } from "node:os"
import { makeFleet } from "../../examples/src/cluster/fleet.ts"
import { freePort } from "../../examples/src/cluster/ports.ts"
import { embeddedPostgres } from "../../examples/src/cluster/postgres.ts"

const LIMIT = 1.5
const timings = { shardLockRefreshInterval: 500, shardLockExpiration: 2000, refreshAssignmentsInterval: 300 }

const trials = Number(process.argv[2] ?? 10)
if (!Number.isInteger(trials) || trials < 1) {
  console.error(`Invalid number of trials: ${JSON.stringify(process.argv[2])}. Give a whole number from 1.`)
  process.exit(2)
}

interface Trial {
  readonly url: Redacted.Redacted
  /** The same in every trial, so that the same shards move. */
  readonly ports: ReadonlyArray<number>
  readonly signal: NodeJS.Signals
  /** From 0 to 1: where in the replicas' cycle of refreshes the signal falls. */
  readonly phase: number
}

/** Milliseconds from the signal to the first run on the other replica. Runs take no time, and are 20 ms apart. */
const failover = Effect.fnUntraced(function* ({ phase, ports, signal, url }: Trial, bare: boolean) {
  const fleet = yield* makeFleet({ url, timings, work: { takes: 0, every: 20, bare } })
  const ready = yield* Effect.forEach(ports, (port) => fleet.start(`${port}`, { port }), { concurrency: "unbounded" })
  // Sharding rests for a second after it has asked for locks, and that must be over.
  yield* Effect.sleep(3000)
  const owner = (yield* fleet.next("start")).replica

  // A survivor learns of a departure at its next refresh, and of a crash by the age of the last heartbeat. Each cycle
  // begins when its replica starts. Even steps through it, the same for both subjects, take most of the luck out.
  const [period, watched] =
    signal === "SIGTERM"
      ? [timings.refreshAssignmentsInterval, ready.find(({ replica }) => replica !== owner)]
      : [timings.shardLockRefreshInterval, ready.find(({ replica }) => replica === owner)]
  const into = (Date.now() - (watched?.at ?? 0)) % period
  yield* Effect.sleep((period * (1 + phase) - into) % period)

  const signalledAt = Date.now()
  yield* fleet.stop(owner, signal)
  const first = yield* fleet.waitFor("the other replica to run", () =>
    fleet.events.find(({ at, replica, what }) => what === "start" && replica !== owner && at >= signalledAt)
  )
  return first.at - signalledAt
}, Effect.scoped)

const median = (times: ReadonlyArray<number>): number => {
  const sorted = times.toSorted((a, b) => a - b)
  return ((sorted[(sorted.length - 1) >> 1] ?? NaN) + (sorted[sorted.length >> 1] ?? NaN)) / 2
}

const summary = (times: ReadonlyArray<number>): string =>
  `${median(times).toFixed(0)} ms (${Math.min(...times)} to ${Math.max(...times)})`

const program = Effect.gen(function* () {
  const { url } = yield* embeddedPostgres
  const ports = yield* Effect.promise(() => Promise.all([freePort(), freePort()]))
  yield* Console.log(`Medians, with the range. Node ${process.version}, ${availableParallelism()} cores.`)

  for (const signal of ["SIGTERM", "SIGKILL"] as const) {
    const times = { bare: [] as Array<number>, polling: [] as Array<number> }
    // After SIGTERM the wait for the next refresh is most of the time, so its median needs more trials to settle.
    const count = signal === "SIGTERM" ? 3 * trials : trials
    for (let index = 0; index < count; index++) {
      const trial: Trial = { url, ports, signal, phase: (index + 0.5) / count }
      for (const bare of index % 2 === 0 ? [true, false] : [false, true]) {
        times[bare ? "bare" : "polling"].push(yield* failover(trial, bare))
      }
    }
    const ratio = median(times.polling) / median(times.bare)
    if (ratio > LIMIT) process.exitCode = 1
    yield* Console.log(
      `${signal} ×${count}  bare singleton ${summary(times.bare)}  ClusterPolling ${summary(times.polling)}  ` +
        `ratio ${ratio.toFixed(2)}, ${ratio > LIMIT ? "over" : "within"} ${LIMIT}  load ${loadavg()[0]?.toFixed(1)}`
    )
  }
})

NodeRuntime.runMain(Effect.scoped(program))
