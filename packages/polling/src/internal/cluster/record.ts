// What is stored for a task, and under which key. Replicas of different releases share both, so neither may change
// without a new version. The key also decides the task's shard: two spellings of it would mean two owners.
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"

const VERSION = 1
export const PREFIX = "effect-polling:"

/** At three bytes a character this is well inside the 2,704 bytes that PostgreSQL can index. */
const MAX_KEY_LENGTH = 500

/** Times are milliseconds since the epoch. */
const StoredRecord = Schema.Struct({
  version: Schema.Literal(VERSION),
  /** `null` when the schedule named no time: it has ended, or its interval is infinite. */
  nextRunAt: Schema.NullOr(Schema.Finite),
  /** `null` during an `initialDelay`. */
  lastRun: Schema.NullOr(Schema.Struct({ endedAt: Schema.Finite, succeeded: Schema.Boolean })),
  /** Unless the last run has succeeded: the last success, or the start of polling if there has been none. Earlier releases pass it over. */
  freshAt: Schema.optionalKey(Schema.Finite),
  /** While it fails, when the first of its failures in a row ended. */
  failingSince: Schema.optionalKey(Schema.Finite),
  /**
   * The record of what is due, which `storedProgress.ts` reads, and the fingerprint of its schedule. Earlier releases
   * ignore these too.
   */
  progress: Schema.optionalKey(Schema.Unknown),
  schedule: Schema.optionalKey(Schema.String)
})

export type StoredRecord = typeof StoredRecord.Type

export type LastRun = NonNullable<StoredRecord["lastRun"]>

export const makeRecord = (nextRunAt: number | null, lastRun: LastRun | null, freshAt?: number): StoredRecord => ({
  version: VERSION,
  nextRunAt,
  lastRun,
  ...(lastRun?.succeeded !== true && freshAt !== undefined && { freshAt })
})

export const encode = (record: StoredRecord): string => JSON.stringify(record)

export const decode: (text: string) => Effect.Effect<StoredRecord, Schema.SchemaError> = Schema.decodeEffect(
  Schema.fromJsonString(StoredRecord)
)

/** Tells a record that a later release wrote from one that is damaged. */
export const isNewer = (text: string): boolean => decodeNewer(text)._tag === "Some"

const decodeNewer = Schema.decodeOption(
  Schema.fromJsonString(Schema.Struct({ version: Schema.Int.check(Schema.isGreaterThan(VERSION)) }))
)

/** JSON keeps the parts apart, and escapes what a database refuses or mangles: NUL and half a surrogate pair. */
export const storageKey = (name: string, key: string | number | undefined): Effect.Effect<string> => {
  const json = JSON.stringify(key === undefined ? [name] : [name, key])
  if (json.length <= MAX_KEY_LENGTH) return Effect.succeed(PREFIX + json)
  return Effect.promise(async () => {
    const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", new TextEncoder().encode(json)))
    return `${PREFIX}sha256:${Array.from(digest, (byte) => byte.toString(16).padStart(2, "0")).join("")}`
  })
}
