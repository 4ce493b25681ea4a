// The count of the matches that have had no finished run.
import type { MatchRange } from "./matches.ts"

/** How the log tells of lost matches. One that is "given up" has failed, and is logged as an error. */
export interface LossCause {
  readonly how: "missed" | "skipped" | "given up"
  readonly why: string
}

export interface Loss extends MatchRange, LossCause {}

export const WHY = {
  longRun: { how: "missed", why: "a run was still going" },
  heldUp: { how: "missed", why: "the task was waiting for a rerun or for other keys, or its process stood still" },
  downtime: { how: "missed", why: "the task was not running" },
  overtaken: { how: "missed", why: "its run was not finished, and the next one has come" },
  stopped: { how: "missed", why: "the task has stopped" },
  crashed: { how: "missed", why: "its thread has crashed" },
  tooLate: { how: "skipped", why: "it is later than skipIfLate allows" },
  askedWait: { how: "skipped", why: "retryAfter has asked for a longer wait" },
  nextHasCome: { how: "given up", why: "the next one has come" },
  retriesUsedUp: { how: "given up", why: "its retries are used up" },
  scheduleChanged: { how: "given up", why: "its schedule has changed" }
} as const satisfies Record<string, LossCause>

/** Times are by the wall clock. A stretch lasts from a missed match to the next one that was not missed. */
export interface Missed {
  readonly count: number
  /** The latest missed match. */
  readonly lastAt: number
  /** The latest stretch, which the next loss may make longer. */
  readonly from: number
  readonly until: number
  /** The longest stretch of the last day in milliseconds, and when it was noticed. */
  readonly longest: number
  readonly longestAt: number
}

const DAY = 86_400_000

/** The longest stretch that was missed in the day before `now`, in milliseconds. */
export const longestStretch = (missed: Pick<Missed, "longest" | "longestAt"> | undefined, now: number): number =>
  missed !== undefined && now - missed.longestAt < DAY ? missed.longest : 0

/** `until` is the match that follows the lost ones. */
export const addLoss = (before: Missed | undefined, loss: MatchRange, until: number, now: number): Missed => {
  const joins = before !== undefined && loss.first <= before.until && before.from <= until
  const stretch = joins
    ? { from: Math.min(before.from, loss.first), until: Math.max(before.until, until) }
    : { from: loss.first, until }
  const length = stretch.until - stretch.from
  const stays = before !== undefined && longestStretch(before, now) > length
  return {
    count: (before?.count ?? 0) + loss.count,
    lastAt: Math.max(before?.lastAt ?? -Infinity, loss.last),
    ...stretch,
    longest: stays ? before.longest : length,
    longestAt: stays ? before.longestAt : now
  }
}

/** From the two figures that a row shows, where the rest has been lost. */
export const missedOf = (count: number | null, lastAt: number | null): Missed | undefined =>
  count === null || lastAt === null ? undefined : { count, lastAt, from: 0, until: 0, longest: 0, longestAt: 0 }

/** For `Details.missed`. Nothing with none. */
export const missedDetails = (
  missed: Pick<Missed, "count" | "lastAt"> | undefined
): Pick<Missed, "count" | "lastAt"> | undefined =>
  missed !== undefined && missed.count > 0 ? { count: missed.count, lastAt: missed.lastAt } : undefined
