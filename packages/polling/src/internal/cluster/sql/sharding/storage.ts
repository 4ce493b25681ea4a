// Sharding's `RunnerStorage`, on the service's tables. A runner lives by its replica's lease, and has no heartbeat of its
// own. It is among the runners only while it has a polling layer.
//
// A lock operation never fails here: the replica has said that the database is away, and Sharding would say it again for
// each shard. A lock that cannot be had is one that is not granted.
import { PersistenceError } from "effect/cluster/ClusterError"
import * as RunnerStorage from "effect/cluster/RunnerStorage"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Semaphore from "effect/Semaphore"
import type { Lease } from "../replica/lease.ts"
import type { Environment } from "../replica/environment.ts"
import type { Query, ShardTables } from "../tables/tables.ts"

/** Inside the five seconds that Sharding gives a look at the runners. */
const ABSENT_FOR = 4000

const WHAT = "keep this replica's shards"

export class ShardStorage {
  /** The program has singletons or entities of its own here, whose shards Sharding must let go one by one. */
  hasOwnWork: boolean = false
  private readonly env: Environment<ShardTables>
  private readonly lease: Lease
  private readonly address: string
  private readonly onChange: (shards: ReadonlySet<string>) => void
  private readonly present: Latch.Latch = Latch.makeUnsafe()
  private readonly turn: Semaphore.Semaphore = Semaphore.makeUnsafe(1)
  private runner: string | undefined = undefined
  private machineId: number = 0
  /** The shards that Sharding has been granted, and those that the tables may say are this runner's. */
  private readonly granted: Set<string> = new Set()
  private locked: Set<string> = new Set()
  private listed: boolean = false

  constructor(
    env: Environment<ShardTables>,
    lease: Lease,
    address: string,
    onChange: (shards: ReadonlySet<string>) => void
  ) {
    this.env = env
    this.lease = lease
    this.address = address
    this.onChange = onChange
    lease.afterRenewal = this.turn.withPermit(Effect.andThen(this.keep, this.letGo))
  }

  join(): void {
    this.present.openUnsafe()
  }

  /** The others take this replica's shards at their next look at the runners, whatever it is still doing. Gives the wait. */
  leave(): Effect.Effect<void> {
    this.present.closeUnsafe()
    if (!this.hasOwnWork) this.revoke(Array.from(this.granted))
    return Fiber.join(this.env.fork(this.tidy))
  }

  readonly service: RunnerStorage.RunnerStorage["Service"] = RunnerStorage.makeEncoded({
    register: (_, runner) =>
      Effect.suspend(() => {
        this.runner = runner
        return Effect.map(this.ifPresent(undefined, this.announce), () => this.machineId)
      }),
    // A runner that does not find itself registers again at once, so an absent one is answered slowly.
    getRunners: Effect.suspend(() =>
      this.present.isOpen()
        ? this.ifPresent([], this.env.tables.runners(this.life)).pipe(
            Effect.map((runners) => runners.map((runner) => [runner, true] as const))
          )
        : Effect.as(Effect.timeoutOption(this.present.await, ABSENT_FOR), [])
    ),
    unregister: () => Effect.suspend(() => this.leave()),
    setRunnerHealth: () => Effect.void,
    acquire: (_, shards) =>
      Effect.suspend(() => {
        const locking = Effect.suspend(() => {
          // The answer may be lost.
          for (const shard of shards) this.locked.add(shard)
          return Effect.map(this.env.tables.lockShards(this.address, shards, this.life), (got) => {
            for (const shard of shards) if (!got.includes(shard)) this.locked.delete(shard)
            if (!this.present.isOpen()) return []
            for (const shard of got) this.granted.add(shard)
            this.onChange(this.granted)
            return Array.from(got)
          })
        })
        return Effect.orElseSucceed(this.ifPresent([], locking), () => [])
      }),
    refresh: (_, shards) =>
      Effect.gen({ self: this }, function* () {
        const { lease, env } = this
        // After a freeze, the locks may be another's.
        if (shards.length > 0 && lease.id !== undefined && !lease.renewedOnTime) {
          yield* Effect.timeoutOption(lease.renew, env.timings.shardLockRefreshInterval / 2)
        }
        return this.present.isOpen() && lease.mayContinueRuns ? shards.filter((shard) => this.granted.has(shard)) : []
      }),
    release: (_, shard) => Effect.suspend(() => (this.revoke([shard]), this.tidy)),
    releaseAll: () => Effect.suspend(() => (this.revoke(Array.from(this.granted)), this.tidy))
  })

  private get life(): number {
    return this.env.timings.shardLockExpiration
  }

  private revoke(shards: ReadonlyArray<string>): void {
    for (const shard of shards) this.granted.delete(shard)
    if (shards.length > 0) this.onChange(this.granted)
  }

  /** Sharding says nothing of a failure here, and tries again in a second. */
  private ifPresent<A>(absent: A, query: Query<A>): Effect.Effect<A, PersistenceError> {
    const asked = Effect.suspend(() => (this.present.isOpen() ? query : Effect.succeed(absent)))
    return Effect.gen({ self: this }, function* () {
      if (!this.present.isOpen()) return absent
      if (!this.lease.renewedOnTime && !(yield* this.lease.renew))
        return yield* Effect.fail("This replica has no lease")
      return yield* this.env.outage.watch(WHAT, this.turn.withPermit(asked))
    }).pipe(PersistenceError.refail)
  }

  private readonly announce: Query<void> = Effect.gen({ self: this }, function* () {
    if (this.runner === undefined || !this.present.isOpen()) return
    this.listed = true
    this.machineId = yield* this.env.tables.announce(this.address, this.runner)
  })

  /** Its part of the heartbeat. It also puts back what a failover has lost, and finds what one has brought back. */
  private readonly keep: Query<void> = Effect.gen({ self: this }, function* () {
    yield* this.announce
    if (!this.listed && this.locked.size === 0) return
    this.locked = new Set(yield* this.env.tables.keepShards(this.address))
    this.revoke(Array.from(this.granted).filter((shard) => !this.locked.has(shard)))
  })

  /** The locks go first, or a replica that looks in between would find them held, and ask again only a second later. */
  private readonly letGo: Query<void> = Effect.gen({ self: this }, function* () {
    const { tables } = this.env
    const unused = Array.from(this.locked).filter((shard) => !this.granted.has(shard))
    if (unused.length > 0) yield* tables.unlockShards(this.address, unused)
    for (const shard of unused) this.locked.delete(shard)
    if (!this.listed || this.present.isOpen()) return
    yield* tables.withdraw(this.address, this.life)
    this.listed = false
  })

  /** What is left behind goes at the next heartbeat, or with the lease. Shards that go together take one statement. */
  private readonly tidy: Effect.Effect<void> = Effect.suspend(() => {
    const { outage } = this.env
    if (this.locked.size === this.granted.size && (!this.listed || this.present.isOpen())) return Effect.void
    const work = Effect.andThen(Effect.yieldNow, this.turn.withPermit(this.letGo))
    return outage.tidyUp(outage.watch(WHAT, work))
  })
}
