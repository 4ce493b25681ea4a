// One layer's use of the KeyValueStore. A store that fails or hangs costs warnings and retries, and nothing else.
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { KeyValueStore } from "effect/persistence/KeyValueStore"
import * as Semaphore from "effect/Semaphore"
import { decode, encode, isNewer, type StoredRecord } from "../record.ts"

/** Sharding's heartbeat needs the same connection pool, so a thousand keys that move together must not fill it. */
const CONCURRENCY = 4
const TIMEOUT = 5000
const WARN_EVERY = 10_000

/** The pause in milliseconds after a number of failures in a row. */
export const retryDelay = (failures: number): number => Math.min(5000, 50 * 2 ** failures)

type Warning = "read" | "write" | "hand-over"

export class Store {
  private readonly backing: KeyValueStore
  private readonly permits: Semaphore.Semaphore = Semaphore.makeUnsafe(CONCURRENCY)
  private readonly warnedAt: Record<Warning, number> = { read: -Infinity, write: -Infinity, "hand-over": -Infinity }
  readonly warnOfHandOver: Effect.Effect<void> = this.warn(
    "hand-over",
    "Handing over before every polling record is stored; a run may be repeated"
  )

  constructor(backing: KeyValueStore) {
    this.backing = backing
  }

  /** A damaged record counts as none. Fails, after a warning, if the store gives no answer. */
  read(key: string): Effect.Effect<StoredRecord | undefined | "newer", Cause.Cause<unknown>> {
    return Effect.flatMap(
      this.attempt("read", key, () => this.backing.get(key)),
      (text) => {
        if (text === undefined) return Effect.undefined
        return Effect.catch(decode(text), (error) => {
          const newer = isNewer(text)
          const problem = newer
            ? "is of a newer version; starting afresh, and leaving it as it is"
            : "is unreadable; starting afresh, and the next run replaces it"
          const warned = Effect.logWarning(`Polling record ${key} ${problem}`, Cause.fail(error))
          return Effect.as(warned, newer ? ("newer" as const) : undefined)
        })
      }
    )
  }

  write(key: string, record: StoredRecord): Effect.Effect<void, Cause.Cause<unknown>> {
    return this.attempt("write", key, () => this.backing.set(key, encode(record)))
  }

  private attempt<A>(
    verb: "read" | "write",
    key: string,
    operation: () => Effect.Effect<A, unknown>
  ): Effect.Effect<A, Cause.Cause<unknown>> {
    return Effect.suspend(operation).pipe(
      Effect.timeout(TIMEOUT),
      this.permits.withPermits(1),
      Effect.sandbox,
      Effect.tapError((cause) => this.warn(verb, `Could not ${verb} polling record ${key}`, cause)),
      // These queries belong to no run, and each would be a trace of its own.
      Effect.withTracerEnabled(false)
    )
  }

  /** An outage fails every key and every shard, again and again. One line now and then says as much. */
  private warn(kind: Warning, ...line: Array<unknown>): Effect.Effect<void> {
    return Effect.flatMap(Clock.currentTimeMillis, (now) => {
      if (Math.abs(now - this.warnedAt[kind]) < WARN_EVERY) return Effect.void
      this.warnedAt[kind] = now
      return Effect.logWarning(...line)
    })
  }
}
