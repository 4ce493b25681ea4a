// How long polling stands still when its replica goes, beside a plain loop in a bare Singleton.
import { Effect, Option, type Redacted, Schedule, Stream } from "effect"
import * as ClusterPolling from "effect-polling/ClusterPolling"
import { makeFleet } from "effect-polling-harness/cluster/fleet"
import { freePort } from "effect-polling-harness/ports"
import { layerSql } from "effect-polling-harness/cluster/runner"
import { median, type Ratio, ratioOf } from "./figures.ts"

export const FAILOVER_LIMIT = 1.5

const timings = { shardLockRefreshInterval: 500, shardLockExpiration: 2000, refreshAssignmentsInterval: 300 }

export type Subject = "bare singleton" | "own Sharding" | "layerSql"

export interface Trials {
  readonly url: Redacted.Redacted
  readonly signal: "SIGTERM" | "SIGKILL"
  /** Three times as many for SIGTERM, whose time is mostly the wait for the next refresh, and so varies more. */
  readonly trials: number
  readonly subjects: ReadonlyArray<Subject>
  /** Held by the replicas of `layerSql` beside the task that is timed. About half of them move with it. */
  readonly keys: number
}

type Fleet = Effect.Success<ReturnType<typeof makeFleet>>

const eventually = <E>(fleet: Fleet, holds: Effect.Effect<boolean, E, ClusterPolling.Control>) =>
  Effect.repeat(holds, { until: (yes) => yes, schedule: Schedule.spaced(500) }).pipe(
    Effect.timeout("5 minutes"),
    Effect.provide(layerSql(fleet.database))
  )

/** Every key is planned, and each of the two replicas has its share. */
const shared = (keys: number) =>
  Effect.map(Stream.runCollect(ClusterPolling.list({ name: "idle" })), (all) => {
    const shares = new Map<string, number>()
    for (const { nextRunAt, owner } of all) {
      if (Option.isSome(nextRunAt) && Option.isSome(owner)) shares.set(owner.value, (shares.get(owner.value) ?? 0) + 1)
    }
    const [first = 0, second = 0] = shares.values()
    return first + second === keys && Math.min(first, second) > keys / 4
  })

/** Starts two replicas, and gives the Effect that ends one. Runs take no time, and are 20 ms apart. */
const prepare = Effect.fnUntraced(function* (trials: Trials, subject: Subject, ports: ReadonlyArray<number>) {
  const { signal, url } = trials
  const idleKeys = subject === "layerSql" ? trials.keys : 0
  const work = { takes: 0, every: 20, bare: subject === "bare singleton", idleKeys, looks: signal === "SIGTERM" }
  const fleet = yield* makeFleet({ url, timings, work, layerSql: subject === "layerSql" })
  const ready = yield* Effect.forEach(ports, (port) => fleet.start(`${port}`, { port }), { concurrency: "unbounded" })
  if (idleKeys > 0) yield* eventually(fleet, shared(idleKeys))

  /** Gives the milliseconds from the signal to the first run on the other replica. `phase` is from 0 to 1. */
  return Effect.fnUntraced(function* (phase: number) {
    const owner = (yield* fleet.next("start")).replica
    // A survivor learns of a departure at its next look at the runners, and of a crash by the age of the last heartbeat,
    // whose cycle begins when its replica starts. Even steps through either, the same for all subjects, take most of the
    // luck out. Looks drift, since each is a fixed time after the answer to the last.
    const since = Date.now()
    const nextLook = fleet.waitFor("the other replica to look at the runners", () =>
      fleet.events.find(({ at, replica, what }) => what === "look" && replica !== owner && at >= since)
    )
    const [period, watched] =
      signal === "SIGTERM"
        ? [timings.refreshAssignmentsInterval, yield* nextLook]
        : [timings.shardLockRefreshInterval, ready.find(({ replica }) => replica === owner)]
    const into = (Date.now() - (watched?.at ?? 0)) % period
    yield* Effect.sleep((period * (1 + phase) - into) % period)

    const signalledAt = Date.now()
    yield* fleet.stop(owner, signal)
    const first = yield* fleet.waitFor("the other replica to run", () =>
      fleet.events.find(({ at, replica, what }) => what === "start" && replica !== owner && at >= signalledAt)
    )
    return first.at - signalledAt
  })
})

/** The times of each subject. Put one that has keys last: they are still moving when its trial ends. */
export const failovers = Effect.fnUntraced(function* (trials: Trials) {
  const count = trials.signal === "SIGTERM" ? 3 * trials.trials : trials.trials
  const subjects = yield* Effect.forEach(trials.subjects, (subject) =>
    // The ports are the same in every trial, so that the same shards move.
    Effect.promise(async () => ({ subject, ports: [await freePort(), await freePort()], times: [] as Array<number> }))
  )
  for (let index = 0; index < count; index++) {
    yield* Effect.gen(function* () {
      const prepared = yield* Effect.forEach(subjects, ({ ports, subject, times }) =>
        Effect.map(prepare(trials, subject, ports), (end) => ({ end, times }))
      )
      // Sharding rests for a second after it has asked for locks, and that must be over.
      yield* Effect.sleep(3000)
      for (const { end, times } of prepared) times.push(yield* end((index + 0.5) / count))
    }).pipe(Effect.scoped)
  }
  return subjects.map(({ times }) => times)
})

/** A round of SIGTERM has three times, from across the cycle, and their median stands for it. */
export const failoverRatio = (ours: ReadonlyArray<number>, bare: ReadonlyArray<number>, trials: number): Ratio => {
  const byRound = (times: ReadonlyArray<number>): Array<number> =>
    Array.from({ length: trials }, (_, round) => median(times.filter((_, index) => index % trials === round)))
  return { ratio: median(ours) / median(bare), rounds: ratioOf(byRound(ours), byRound(bare)).rounds }
}
