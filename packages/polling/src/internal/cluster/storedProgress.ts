// A task's record of what is due, as the cluster stores it. Beside it stand the few times that releases up to 0.3.0 read
// and write. If those have changed since, such a release has had the task, and `guess.ts` goes by them alone.
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { Snapshot } from "../schedule/snapshot.ts"
import type { LastRun } from "./record.ts"

/** What every release stores. Times are epoch milliseconds. */
export interface StoredTimes {
  /** `null` when the schedule named no time: it has ended, or its interval is infinite. */
  readonly nextRunAt: number | null
  /** `null` until the first run. */
  readonly lastRun: LastRun | null
  /** The match of a cron that the next run is still for, as a retry or the rest of a backlog. */
  readonly match?: number | null | undefined
  /** The match that the next run is aimed at, or `null` if it is aimed at none. Left out where that is not stored. */
  readonly nextMatch?: number | null | undefined
}

const { Boolean, Finite, Literal, Literals, optional, Struct } = Schema

const StoredSnapshot: Schema.Codec<Snapshot> = Struct({
  version: Literal(1),
  reason: Literals(["first", "interval", "match", "retry", "backlog", "unplanned", "owed", "ended"]),
  at: optional(Finite),
  delay: optional(Finite),
  nextMatch: optional(Finite),
  match: optional(Finite),
  owed: optional(
    Struct({
      cause: Literals(["stop", "edit"]),
      scheduledAt: Finite,
      isMatch: Boolean,
      trigger: Literals(["schedule", "retry", "request", "push", "stop"]),
      at: Finite,
      askedInPause: Boolean
    })
  ),
  doneUntil: optional(Finite),
  took: optional(Finite),
  endedAt: Finite,
  failing: optional(
    Struct({
      count: Finite,
      retriesUsed: Finite,
      backoffStep: Finite,
      nextRetry: optional(Literals(["awaited", "given up"])),
      askedWait: optional(Finite),
      blocksPushes: Boolean
    })
  ),
  latestScheduledAt: optional(Finite),
  anchor: optional(Finite),
  chance: optional(Finite),
  delayEndsAt: optional(Finite),
  rerunGoesFirst: optional(Literal(true)),
  pausedSpan: optional(Struct({ from: Finite, until: optional(Finite) })),
  setBack: optional(Struct({ from: Finite, skipsDoneMatches: Boolean })),
  missed: optional(
    Struct({ count: Finite, lastAt: Finite, from: Finite, until: Finite, longest: Finite, longestAt: Finite })
  ),
  crons: optional(
    Schema.Array(Struct({ label: Schema.String, jitter: optional(Finite), skipIfLate: optional(Finite) }))
  ),
  period: optional(Finite),
  hiddenLabels: optional(Schema.String)
})

const decode = Schema.decodeUnknownOption(StoredSnapshot)

/** The record, unless it is damaged, is of a later version, or is older than the `times` beside it. */
export const readProgress = (json: unknown, times: StoredTimes): Snapshot | undefined => {
  const stored = json === undefined ? undefined : Option.getOrUndefined(decode(json))
  if (stored === undefined || nextRunAtOf(stored) !== times.nextRunAt) return undefined
  return times.lastRun === null || times.lastRun.endedAt === stored.endedAt ? stored : undefined
}

const nextRunAtOf = ({ at, owed, reason }: Snapshot): number | null => {
  if (reason === "ended") return null
  return owed === undefined ? (at ?? null) : owed.cause === "stop" ? owed.scheduledAt : owed.at
}

/** The times to store beside `stored`. `hasRun` is false if the only run so far is the one that `lastRunAt` names. */
export const timesOf = (stored: Snapshot, hasRun: boolean): Required<StoredTimes> => ({
  nextRunAt: nextRunAtOf(stored),
  lastRun: hasRun ? { endedAt: stored.endedAt, succeeded: stored.failing === undefined } : null,
  match: stored.match ?? null,
  nextMatch: stored.owed?.isMatch ? stored.owed.scheduledAt : (stored.nextMatch ?? null)
})
