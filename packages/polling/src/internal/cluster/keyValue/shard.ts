// One layer's tasks in one shard. While this replica owns the shard it runs them, and it holds the shard until they have
// stopped and are stored.
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import type { AnyEffect } from "../../task/hooks.ts"
import { announceChange } from "../idle.ts"
import type { Job } from "../job.ts"
import type { Key } from "../options.ts"
import { makeRecord, type StoredRecord } from "../record.ts"
import { ClusterTask } from "../clusterTask.ts"
import { readProgress, type StoredTimes } from "../storedProgress.ts"
import type { Snapshot } from "../../schedule/snapshot.ts"
import type { TaskSpec } from "../taskSpec.ts"
import type { Store } from "./store.ts"
import type { Ownership, TaskRecord } from "./taskRecord.ts"

/** How long a hand-over waits for a store that hangs. */
const SAVE_WITHIN = 5000

/** How long one task's record may keep the shard's other tasks from starting. After that none is waited for. */
const PACE_WITHIN = 5000

/** How long a task without a fixed interval waits for a record that cannot be read. */
const READ_WITHIN = 300_000

type AnyFiber = Fiber.Fiber<unknown, unknown>

export interface Member {
  readonly key: Key | undefined
  readonly record: TaskRecord
  /** Nothing once the key has left its list. */
  effect: AnyEffect | undefined
  /** The key's latest task on this replica, which may have ended. */
  latest: RecordedTask | undefined
}

class RecordedTask extends ClusterTask {
  protected leaving: boolean = false
  private readonly member: Member
  private readonly ownership: Ownership
  /** What `maxAge` counts from. */
  private freshAt: number | undefined = undefined
  private loading: AnyFiber | undefined = undefined
  /** Opens when this task has ended. The next task of the key makes it, if it has to wait. */
  private done: Latch.Latch | undefined = undefined
  private previous: RecordedTask | undefined

  constructor(job: Job, spec: TaskSpec, member: Member, ownership: Ownership) {
    super(job, spec)
    this.member = member
    this.ownership = ownership
    this.previous = member.latest
    member.latest = this
  }

  get gone(): boolean {
    return this.leaving && (this.task === undefined || this.hasEnded) && (this.previous?.gone ?? true)
  }

  /** This replica has started the task, or has failed to, and is not giving it up. */
  get isHere(): boolean {
    return (this.hasFirstTime || this.hasEnded) && !this.leaving
  }

  /**
   * Loads the record and starts the task. It first waits for the key's earlier tasks here: a run may outlive its
   * deadline, and the shard or the key may come back before it has ended.
   */
  begin(effect: AnyEffect): Effect.Effect<AnyFiber> {
    const started = Effect.gen({ self: this }, function* () {
      this.loading = yield* Effect.fiber
      for (; this.previous !== undefined; this.previous = this.previous.previous) {
        const { previous } = this
        if (previous.task !== undefined && !previous.hasEnded) yield* (previous.done ??= Latch.makeUnsafe()).await
      }
      const times = yield* this.load()
      const record = typeof times === "object" ? times : undefined
      let stored = record && readProgress(record.progress, record)
      // On this set-up, a backoff whose policy is a Schedule of the user's keeps the time of its next retry after a
      // move, and then starts that Schedule from the beginning.
      if (stored?.failing?.nextRetry === "awaited" && this.spec.estimates.hasForeignPolicy)
        stored = { ...stored, failing: { ...stored.failing, backoffStep: -1 } }
      this.loading = undefined
      const lastSuccessAt = record?.lastRun?.succeeded ? record.lastRun.endedAt : undefined
      const since = lastSuccessAt ?? record?.freshAt
      this.freshAt = since ?? (yield* Clock.currentTimeMillis)
      const consecutiveFailures = stored?.failing?.count ?? Number(record?.lastRun?.succeeded === false)
      const failingSince =
        record?.lastRun?.succeeded === false ? (record.failingSince ?? record.lastRun.endedAt) : undefined
      const past = since === undefined ? undefined : { consecutiveFailures, failingSince, lastSuccessAt, since }
      const same = stored && record?.schedule === this.spec.digest
      const chosenBy = same === undefined ? "unknown" : same ? "same schedule" : "other schedule"
      const { key } = this.member
      yield* Effect.uninterruptible(
        this.start({ key, effect, times, stored, chosenBy, past, paused: false, moved: true })
      )
      announceChange(this.member.record.key)
    })
    return Effect.forkChild(started, { startImmediately: true })
  }

  /** Gives the task, for the caller to stop. */
  leave(): ReadonlyArray<NonNullable<ClusterTask["task"]>> {
    this.leaving = true
    this.loading?.interruptUnsafe()
    if (this.hasEnded) this.finished()
    return this.task === undefined ? [] : [this.task]
  }

  protected store(progress: Snapshot, { lastRun, nextRunAt }: StoredTimes): void {
    if (lastRun?.succeeded) this.freshAt = lastRun.endedAt
    const record = { ...makeRecord(nextRunAt, lastRun, this.freshAt), progress, schedule: this.spec.digest }
    const failingSince = this.task?.failingSince
    this.member.record.save(failingSince === undefined ? record : { ...record, failingSince }, this.ownership)
  }

  protected finished(): void {
    if (this.leaving && this.task !== undefined) this.job.forget(this.task)
    this.done?.openUnsafe()
  }

  protected fork(work: Effect.Effect<void>): void {
    this.ownership.fork(work)
  }

  /** Once a whole interval has passed the task is due whatever its record says, so it waits no longer for it. */
  private load(): Effect.Effect<StoredRecord | undefined | "overdue"> {
    const surelyDue = Effect.gen({ self: this }, function* () {
      const endedAt = yield* Clock.currentTimeMillis
      // A store that works answers within this second, and the schedule is then not asked.
      yield* Effect.sleep(1000)
      const delay = this.spec.estimates.fixedAfter({ endedAt, succeeded: true })
      yield* Effect.sleep(Math.max(0, (delay ?? READ_WITHIN) - 1000))
      return "overdue" as const
    })
    return Effect.raceFirst(this.member.record.load(this.ownership), surelyDue)
  }
}

export class Shard {
  readonly members: Map<Key | undefined, Member> = new Map()
  private readonly job: Job
  private readonly spec: TaskSpec
  private readonly store: Store
  /** While this replica owns the shard: the members that are yet to be started. */
  private ownership: (Ownership & { readonly waiting: Set<Member>; readonly arrived: Latch.Latch }) | undefined =
    undefined

  constructor(job: Job, spec: TaskSpec, store: Store) {
    this.job = job
    this.spec = spec
    this.store = store
  }

  add(member: Member): void {
    this.members.set(member.key, member)
    this.ownership?.waiting.add(member)
    this.ownership?.arrived.openUnsafe()
  }

  /** A member is kept until its run has ended and its record is stored, in case the key comes back. */
  remove(keys: ReadonlyArray<Key>): void {
    const leaving = keys.flatMap((key) => this.members.get(key) ?? [])
    for (const member of leaving) member.effect = undefined
    const tasks = leaving.flatMap((member) => member.latest?.leave() ?? [])
    if (tasks.length > 0) this.ownership?.fork(this.job.stop(tasks))
    for (const { effect, key, record, latest } of this.members.values()) {
      if (effect === undefined && !record.hasUnsaved && (latest?.gone ?? true)) this.members.delete(key)
    }
  }

  /** The body of the shard's singleton. Sharding interrupts it when the shard moves, and keeps the lock until it has ended. */
  readonly runWhileOwned: Effect.Effect<never> = Effect.uninterruptibleMask((restore) =>
    Effect.gen({ self: this }, function* () {
      const backgroundScope = yield* Scope.make()
      const background = yield* Scope.provide(FiberSet.make(), backgroundScope)
      const ownership = (this.ownership = {
        waiting: new Set(this.members.values()),
        arrived: Latch.makeUnsafe(),
        leaving: Latch.makeUnsafe(),
        fork: yield* FiberSet.runtime(background)()
      })

      // One after another. A task that waits for its record is heavy, and a runner may be given 100,000 at once.
      const startAll = Effect.gen({ self: this }, function* () {
        for (let paced = true; ; paced = true) {
          for (const member of ownership.waiting) {
            ownership.waiting.delete(member)
            if (member.effect === undefined) continue
            const starting = yield* new RecordedTask(this.job, this.spec, member, ownership).begin(member.effect)
            if (paced) paced = Option.isSome(yield* Effect.timeoutOption(Fiber.await(starting), PACE_WITHIN))
          }
          yield* Effect.andThen(ownership.arrived.await, ownership.arrived.close)
        }
      })

      const handOver = Effect.gen({ self: this }, function* () {
        this.ownership = undefined
        yield* this.job.stop(Array.from(this.members.values()).flatMap(({ latest }) => latest?.leave() ?? []))
        yield* ownership.leaving.open
        const saved = yield* Effect.timeoutOption(Effect.interruptible(FiberSet.awaitEmpty(background)), SAVE_WITHIN)
        if (Option.isNone(saved)) yield* this.store.warnOfHandOver
        // Not awaited: a query that ignores interruption must not keep the shard here.
        yield* Effect.forkDetach(Scope.close(backgroundScope, Exit.void), { startImmediately: true })
      })
      return yield* Effect.ensuring(restore(startAll), handOver)
    })
  )
}
