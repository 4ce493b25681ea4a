// The record of `progress.ts` by the wall clock alone, as JSON: for a row, a stored record, or the next worker.
// The cluster stores it, so it may only gain optional fields.
import { calendarOfLabel } from "./cron/calendar.ts"
import { type Traits, UNKNOWN_FAILURE, UNKNOWN_SUCCESS } from "./spec.ts"
import type { CronRule } from "./matches.ts"
import type { Missed } from "./missed.ts"
import { type Failing, type Now, type Owed, type Progress, sinceLastRun, emptyProgress } from "./progress.ts"

/** `Progress` describes the fields. A time that never comes is left out, and so is all that is not set. */
export interface Snapshot {
  readonly version: 1
  readonly reason: Progress["reason"]
  readonly at?: number | undefined
  readonly delay?: number | undefined
  readonly nextMatch?: number | undefined
  readonly match?: number | undefined
  readonly owed?: Owed | undefined
  readonly doneUntil?: number | undefined
  /** How long the last run took. It is left out before the first. */
  readonly took?: number | undefined
  readonly endedAt: number
  readonly failing?: StoredFailing | undefined
  readonly latestScheduledAt?: number | undefined
  readonly anchor?: number | undefined
  readonly chance?: number | undefined
  readonly delayEndsAt?: number | undefined
  readonly rerunGoesFirst?: true | undefined
  readonly pausedSpan?: { readonly from: number; readonly until?: number | undefined } | undefined
  readonly setBack?: Progress["setBack"]
  readonly missed?: Missed | undefined
  /** Of the schedule that the record was made under. Another one needs them to see what was due at the change. */
  readonly crons?: ReadonlyArray<StoredCron> | undefined
  readonly period?: number | undefined
  readonly hiddenLabels?: string | undefined
}

interface StoredFailing extends Readonly<Omit<Failing, "nextRetry" | "askedWait">> {
  readonly nextRetry?: Failing["nextRetry"]
  readonly askedWait?: number | undefined
}

interface StoredCron {
  readonly label: string
  readonly jitter?: number | undefined
  readonly skipIfLate?: number | undefined
}

/** The two clocks count their milliseconds out of step, so a time may differ between them by this much. */
const ROUNDING = 2

const finite = (number: number | undefined): number | undefined => (Number.isFinite(number) ? number : undefined)

export const snapshot = ({ crons, hiddenLabels, period }: Traits, progress: Progress, now: Now): Snapshot => {
  const { anchor, at, delay, delayEndsAt = -Infinity, pausedSpan, exit, failing, reason } = progress
  const endedAt = Number.isNaN(progress.endedAt) ? now.wall : now.wall - sinceLastRun(progress, now)
  // The wall clock may have been set since the plan was made. That moves every time but a match.
  const stands = reason === "match" || Math.abs(endedAt + delay - at) <= ROUNDING
  return {
    version: 1,
    reason,
    at: finite(stands ? at : endedAt + delay),
    delay: reason === "match" ? undefined : finite(delay),
    nextMatch: progress.nextMatch,
    match: progress.match,
    owed: progress.owed,
    doneUntil: progress.doneUntil,
    took: exit && Math.round(progress.endedAt - progress.startedAt),
    endedAt,
    failing: failing && { ...failing },
    latestScheduledAt: finite(progress.latestScheduledAt),
    anchor: anchor === undefined ? undefined : endedAt - Math.round(progress.endedAt - anchor),
    chance: progress.chance,
    delayEndsAt: delayEndsAt > now.monotonic ? finite(now.wall + Math.ceil(delayEndsAt - now.monotonic)) : undefined,
    rerunGoesFirst: progress.rerunGoesFirst || undefined,
    pausedSpan: pausedSpan && { from: pausedSpan.from, until: finite(pausedSpan.until) },
    setBack: progress.setBack,
    missed: progress.missed,
    crons: crons.length === 0 ? undefined : crons.map(storeCron),
    period: finite(period),
    hiddenLabels: hiddenLabels || undefined
  }
}

export const storeCron = ({ calendar, jitter, skipIfLate }: CronRule): StoredCron => ({
  label: calendar.label,
  jitter: jitter === 0 ? undefined : Math.min(jitter, Number.MAX_SAFE_INTEGER),
  skipIfLate: finite(skipIfLate)
})

export const restore = (stored: Snapshot, now: Now): Progress => {
  const { anchor, at = Infinity, delay = Infinity, delayEndsAt, pausedSpan, failing, reason, took } = stored
  // A run that ended in the future was timed by a clock that is ahead of ours.
  const ahead = Math.max(0, stored.endedAt - now.wall)
  const monotonic = (time: number): number => now.monotonic - (now.wall - (time - ahead))
  const neverBegins = reason === "first" && delay === Infinity
  return {
    ...emptyProgress(),
    reason,
    at: reason === "match" ? at : at - ahead,
    delay,
    nextMatch: stored.nextMatch,
    match: stored.match,
    owed: stored.owed && { ...stored.owed, at: stored.owed.at - ahead },
    doneUntil: stored.doneUntil,
    exit: took === undefined ? undefined : failing === undefined ? UNKNOWN_SUCCESS : UNKNOWN_FAILURE,
    startedAt: monotonic(stored.endedAt - (took ?? 0)),
    endedAt: monotonic(stored.endedAt),
    failing: failing && { nextRetry: undefined, askedWait: undefined, ...failing },
    latestScheduledAt: stored.latestScheduledAt ?? -Infinity,
    anchor: anchor === undefined ? undefined : monotonic(anchor),
    chance: stored.chance,
    delayEndsAt: neverBegins ? Infinity : delayEndsAt === undefined ? undefined : monotonic(delayEndsAt),
    rerunGoesFirst: stored.rerunGoesFirst === true,
    pausedSpan: pausedSpan && { from: pausedSpan.from, until: pausedSpan.until ?? Infinity },
    setBack: stored.setBack,
    missed: stored.missed
  }
}

/** False if a cadence inside one of Effect's Schedules has changed. `Schedule.concat` sets its later ones up later. */
export const hidesSameCadences = (stored: Snapshot, { hiddenLabels }: Traits): boolean =>
  (stored.hiddenLabels ?? "").startsWith(hiddenLabels)

/** What `retarget` needs of the schedule that `stored` was made under. Mostly that has the crons of `present`. */
export const scheduleOf = ({ crons = [], period }: Snapshot, present: Traits): Pick<Traits, "crons" | "period"> => ({
  period,
  crons: crons.flatMap(({ jitter = 0, label, skipIfLate = Infinity }) => {
    const calendar = present.crons.find((cron) => cron.calendar.label === label)?.calendar ?? calendarOfLabel(label)
    return calendar === undefined ? [] : [{ calendar, jitter, skipIfLate }]
  })
})
