// Puts a layer's keys on a replica of `layerSql`.
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Directory } from "../../telemetry/addresses.ts"
import type { Job } from "../job.ts"
import type { KeyEntry, KeyList } from "../keys.ts"
import type { Key } from "../options.ts"
import type { LocalName } from "./replica/heldRow.ts"
import type { Environment } from "./replica/environment.ts"
import type { Replica } from "./replica/replica.ts"
import { SqlJob, RowTask } from "./replica/rowTask.ts"
import type { Membership } from "./sharding/membership.ts"
import { BATCH } from "./tables/tables.ts"
import { idOf, isOwnId, keyText, sha256, toText } from "./text.ts"

/** How long the stop of a large layer may be put off. It begins no run meanwhile. */
const OTHERS_WITHIN = 100

export class SqlHost {
  readonly env: Environment
  private readonly replica: Replica
  private readonly membership: Membership
  private readonly directory: Directory
  /** Holds while the caller's transaction has the client's only connection. */
  private readonly blocksTheClient: Effect.Effect<boolean>
  private layers: number = 0
  private left: Effect.Effect<void> = Effect.void
  /** Stopping many tasks takes the thread for a while. The replica's departure and its small layers go first. */
  private readonly letOthersLeave: Effect.Effect<unknown> = Effect.yieldNow.pipe(
    Effect.andThen(() =>
      Effect.andThen(
        this.left,
        this.replica.writer.until(() => this.replica.rowsToFree === 0)
      )
    ),
    Effect.timeoutOption(OTHERS_WITHIN)
  )

  constructor(replica: Replica, membership: Membership, directory: Directory, blocksTheClient: Effect.Effect<boolean>) {
    this.env = replica.env
    this.replica = replica
    this.membership = membership
    this.directory = directory
    this.blocksTheClient = blocksTheClient
  }

  /** The layer's scope closes from the bottom up: the replica leaves, the tasks stop, and their rows are set free. */
  open(job: Job): Effect.Effect<KeyList, never, Scope.Scope> {
    const { env, replica } = this
    const { storage } = this.membership
    return Effect.gen({ self: this }, function* () {
      const sharedFingerprint = job.spec && (yield* sha256(job.spec.estimates.fingerprint())).slice(0, 12)
      const sqlJob = new SqlJob(job, env, sharedFingerprint)
      const text = toText(job.name)
      const localName = replica.names.openJob({ id: yield* idOf(text), text }, sqlJob)
      job.hindrance = () => replica.hindranceOf(localName)

      yield* Effect.addFinalizer(() =>
        Effect.suspend(() => {
          replica.names.unlist(Array.from(localName.members.values()))
          return Effect.andThen(replica.handOver(!storage.hasOwnWork), this.left)
        })
      )
      yield* job.attach
      yield* Effect.acquireRelease(
        Effect.sync(() => (this.layers++, storage.join(), replica.pollNow())),
        () =>
          Effect.suspend(() => {
            if (--this.layers === 0) this.left = storage.leave()
            return localName.members.size > BATCH ? this.letOthersLeave : Effect.void
          })
      )
      yield* this.add(localName, [], sqlJob)
      const membersOf = (keys: ReadonlyArray<Key>) =>
        Effect.map(
          Effect.forEach(keys, (key) => idOf(keyText(key))),
          (ids) => ids.flatMap((id) => localName.members.get(id) ?? [])
        )
      return {
        add: (entries) =>
          Effect.map(entries.length === 0 ? Effect.void : this.add(localName, entries, sqlJob), () => {
            if (localName.firstList !== "awaited" || localName.job !== sqlJob) return
            localName.firstList = "given"
            replica.pollNow()
          }),
        awaitIdle: (key) => this.directory.awaitIdle(job.name, key),
        remove: (keys) => Effect.map(membersOf(keys), (members) => replica.names.unlist(members)),
        faultsChanged: (keys) => Effect.map(membersOf(keys), (members) => members.forEach(({ held }) => held?.write()))
      }
    })
  }

  private add(localName: LocalName, entries: ReadonlyArray<KeyEntry>, { job }: SqlJob): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      const keys = []
      for (const entry of entries) {
        const { key } = entry
        const text = keyText(key)
        const id = isOwnId(text) ? text : yield* idOf(text)
        const task = localName.members.get(id)?.held?.taskHandle
        if (task instanceof RowTask) yield* task.edit(entry)
        keys.push({ key, id, shard: this.membership.shardOf(localName, id), definition: entry })
      }
      if (!job.open) return
      const hasRow = this.replica.list(localName, keys)
      if (!(yield* this.blocksTheClient)) yield* hasRow
    })
  }
}
