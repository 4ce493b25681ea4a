// One task's record, for the life of the layer: this replica may own the task several times.
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import { announceChange } from "../idle.ts"
import type { StoredRecord } from "../record.ts"
import { retryDelay, type Store } from "./store.ts"

/** The time from when this replica gains a shard until it has handed it over. */
export interface Ownership {
  /** Runs `effect` in the background. The shard is not handed over until it has ended, or has taken too long. */
  fork(effect: Effect.Effect<void>): void
  /** Opens when the shard's tasks have stopped. */
  readonly leaving: Latch.Latch
}

const endOf = (record: StoredRecord | undefined): number => record?.lastRun?.endedAt ?? -Infinity

export class TaskRecord {
  private readonly store: Store
  readonly key: string
  /**
   * The record that is yet to be written. It is kept when the shard goes: an outage loses both the lock and the last
   * write, and the shard often comes back here.
   */
  private unsaved: StoredRecord | undefined = undefined
  private writingFor: Ownership | undefined = undefined
  /** What the store held when this replica last took the task. A later release's record is never replaced. */
  private found: "unknown" | "ours" | "newer" = "unknown"

  constructor(store: Store, key: string) {
    this.store = store
    this.key = key
  }

  get hasUnsaved(): boolean {
    return this.unsaved !== undefined
  }

  /** What the store holds now, whoever has the task. */
  get peek(): Effect.Effect<StoredRecord | undefined | "newer", unknown> {
    return this.store.read(this.key)
  }

  /** Asks until the store answers. */
  load(ownership: Ownership): Effect.Effect<StoredRecord | undefined> {
    return Effect.gen({ self: this }, function* () {
      this.found = "unknown"
      for (let failures = 1; ; failures++) {
        const stored = yield* Effect.exit(this.read())
        if (Exit.isSuccess(stored)) return this.newerOfStoredAndUnsaved(stored.value, ownership)
        yield* Effect.sleep(retryDelay(failures))
      }
    })
  }

  /** Returns at once. Writes go one at a time, and a newer record takes the place of one that still waits. */
  save(record: StoredRecord, ownership: Ownership): void {
    this.unsaved = record
    if (this.writingFor === ownership) return
    this.writingFor = ownership
    ownership.fork(this.drain(ownership))
  }

  private read(): Effect.Effect<StoredRecord | undefined, unknown> {
    return Effect.map(this.store.read(this.key), (stored) => {
      this.found = stored === "newer" ? "newer" : "ours"
      return stored === "newer" ? undefined : stored
    })
  }

  private write(record: StoredRecord): Effect.Effect<void, unknown> {
    if (this.found === "unknown") return Effect.flatMap(this.read(), () => this.write(record))
    return this.found === "newer" ? Effect.void : this.store.write(this.key, record)
  }

  private newerOfStoredAndUnsaved(stored: StoredRecord | undefined, ownership: Ownership): StoredRecord | undefined {
    const own = this.unsaved
    this.unsaved = undefined
    if (own === undefined || endOf(own) <= endOf(stored)) return stored
    this.save(own, ownership)
    return own
  }

  private drain(ownership: Ownership): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      let failures = 0
      for (let record = this.unsaved; record !== undefined; record = this.unsaved) {
        const lastTry = Latch.isOpen(ownership.leaving)
        if (Exit.isSuccess(yield* Effect.exit(this.write(record)))) {
          failures = 0
          if (this.unsaved === record) this.unsaved = undefined
          announceChange(this.key)
        } else if (lastTry && this.unsaved === record) {
          break
        } else {
          yield* Effect.timeoutOption(ownership.leaving.await, retryDelay(++failures))
        }
      }
      this.writingFor = undefined
    })
  }
}
