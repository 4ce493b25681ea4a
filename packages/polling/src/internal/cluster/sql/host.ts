// Puts a layer's keys on a replica of `layerSql`.
import * as EntityId from "effect/cluster/EntityId"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import type { Job } from "../job.ts"
import type { Entry, KeyList } from "../keys.ts"
import { BATCH } from "./tables/database.ts"
import type { Named, Member } from "./replica/heldRow.ts"
import { enrol } from "./tables/names.ts"
import { inBatches, type Replica } from "./replica/replica.ts"
import type { Membership } from "./sharding/membership.ts"
import { idOf, isOwnId, keyText, sha256, toText } from "./tables/text.ts"

/** How long the stop of a large layer may be put off. It begins no run meanwhile. */
const OTHERS_WITHIN = 100

export class SqlHost {
  readonly replica: Replica
  private readonly membership: Membership
  /** That of `layerSql`. It has one singleton for each shard that has had a key, of whichever layer. */
  private readonly scope: Scope.Scope
  private readonly registered: Set<number> = new Set()
  private layers: number = 0
  private left: Effect.Effect<void> = Effect.void
  /** Stopping many tasks takes the thread for a while. The replica's departure and its small layers go first. */
  private readonly letOthersLeave: Effect.Effect<unknown> = Effect.yieldNow.pipe(
    Effect.andThen(() =>
      Effect.andThen(
        this.left,
        this.replica.writer.until(() => this.replica.releasing === 0)
      )
    ),
    Effect.timeoutOption(OTHERS_WITHIN)
  )

  constructor(replica: Replica, membership: Membership, scope: Scope.Scope) {
    this.replica = replica
    this.membership = membership
    this.scope = scope
  }

  /** The layer's scope closes from the bottom up: the replica leaves, the tasks stop, and their rows are set free. */
  open(job: Job): Effect.Effect<KeyList, never, Scope.Scope> {
    const { membership, replica } = this
    return Effect.gen({ self: this }, function* () {
      const layer = { job, schedule: (yield* sha256(job.estimates.fingerprint())).slice(0, 12) }
      const number = yield* replica.link.outage.insist("enter a polling task", enrol(replica.link.db, job.name))
      const named: Named = replica.names.get(number) ?? {
        holder: replica,
        number,
        members: new Map(),
        commands: undefined,
        layer
      }
      named.layer = layer
      named.commands = undefined
      replica.names.set(number, named)

      yield* Effect.addFinalizer(() =>
        Effect.suspend(() => {
          this.unlist(Array.from(named.members.values()))
          return Effect.andThen(replica.handOver, this.left)
        })
      )
      yield* job.attach
      yield* Effect.acquireRelease(
        Effect.sync(() => (this.layers++, membership.join())),
        () =>
          Effect.suspend(() => {
            if (--this.layers === 0) this.left = membership.leave()
            return named.members.size > BATCH ? this.letOthersLeave : Effect.void
          })
      )
      return {
        add: (entries) => this.add(named, entries),
        remove: (keys) =>
          Effect.map(
            Effect.forEach(keys, (key) => idOf(keyText(key))),
            (ids) => this.unlist(ids.flatMap((id) => named.members.get(id) ?? []))
          )
      }
    })
  }

  private add(named: Named, entries: ReadonlyArray<Entry>): Effect.Effect<void> {
    const { membership, registered, replica } = this
    const { sharding } = membership
    return Effect.gen({ self: this }, function* () {
      const { job } = named.layer
      const name = toText(job.name)
      const singletons = new Map<number, string>()
      const members: Array<Member> = []
      for (const { effect, key } of entries) {
        const text = keyText(key)
        const id = isOwnId(text) ? text : yield* idOf(text)
        // A singleton is on the shard that its name hashes to, so that of any key in the shard will do.
        const singleton = `effect-polling:${name}:${id}`
        const shard = sharding.getShardId(EntityId.make(singleton), "default").id
        singletons.set(shard, singleton)
        members.push({ named, key, id, shard, effect, row: undefined })
      }
      for (const [shard, singleton] of singletons) {
        if (registered.has(shard)) continue
        const register = membership.registerSingleton(singleton, replica.hold(shard))
        registered.add(shard)
        yield* Effect.uninterruptible(Scope.provide(register, this.scope))
      }
      // The first batch is claimed while the next is entered.
      for (const some of inBatches(members)) {
        yield* replica.link.outage.insist("enter the keys of a polling task", replica.offer(some))
        if (!job.open) return
        for (const member of some) {
          // The row of a key that has come back may still be held for its last run.
          const known = named.members.get(member.id)
          if (known === undefined) named.members.set(member.id, member)
          else known.effect = member.effect
        }
        replica.changed(true)
      }
    })
  }

  private unlist(members: ReadonlyArray<Member>): void {
    for (const member of members) {
      member.effect = undefined
      if (member.row === undefined) member.named.members.delete(member.id)
    }
    this.replica.stop(
      members.flatMap((member) => member.row ?? []),
      (row) => row.leave()
    )
  }
}
