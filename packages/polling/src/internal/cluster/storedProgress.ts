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
      blocksPushes: Boolean,
      wasPlanned: optional(Literal(true))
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

/**
 * Most records say no more than that a good run is followed by an interval. A row has those times already, so it stores
 * only the version, how long the run took, and how long before its end the schedule last called for one.
 */
type ShortForm = readonly [version: 1, took: number, sinceScheduled: number | null]

const isShortForm = (json: unknown): json is ShortForm =>
  Array.isArray(json) && json[0] === 1 && Number.isFinite(json[1]) && (json[2] === null || Number.isFinite(json[2]))

const IN_SHORT_FORM: ReadonlySet<string> = new Set([
  "version",
  "reason",
  "at",
  "delay",
  "took",
  "endedAt",
  "latestScheduledAt"
])

/** The text of `stored` for a row that has these `times`. */
export const progressText = (stored: Snapshot, { lastRun, nextRunAt }: StoredTimes): string => {
  const { endedAt, latestScheduledAt, reason, took } = stored
  let isShort = reason === "interval" && took !== undefined && lastRun !== null && nextRunAt !== null
  // The cast is safe: these are its own keys.
  for (const field in stored) isShort &&= stored[field as keyof Snapshot] === undefined || IN_SHORT_FORM.has(field)
  if (!isShort) return JSON.stringify(stored)
  return `[1,${took},${latestScheduledAt === undefined ? null : endedAt - latestScheduledAt}]`
}

const fromShortForm = ([, took, sinceScheduled]: ShortForm, times: StoredTimes): Snapshot | undefined => {
  const { lastRun, match, nextMatch, nextRunAt } = times
  // An earlier release may have had the task since. If it has left only an interval too, the form still serves.
  if (!lastRun?.succeeded || nextRunAt === null || match !== null || nextMatch !== null) return undefined
  const { endedAt } = lastRun
  const latestScheduledAt = sinceScheduled === null ? undefined : endedAt - sinceScheduled
  return { version: 1, reason: "interval", at: nextRunAt, delay: nextRunAt - endedAt, took, endedAt, latestScheduledAt }
}

/** The record, unless it is damaged, is of a later version, or is older than the `times` beside it. */
export const readProgress = (json: unknown, times: StoredTimes): Snapshot | undefined => {
  if (isShortForm(json)) return fromShortForm(json, times)
  const stored = decodeFull(json)
  if (stored === undefined || nextRunAtOf(stored) !== times.nextRunAt) return undefined
  return times.lastRun === null || times.lastRun.endedAt === stored.endedAt ? stored : undefined
}

/** The missed matches of a record. They still hold if the rest of it is out of date. */
export const readMissed = (json: unknown): Snapshot["missed"] => decodeFull(json)?.missed

const decodeFull = (json: unknown): Snapshot | undefined =>
  json === undefined || json === null ? undefined : Option.getOrUndefined(decode(json))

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
