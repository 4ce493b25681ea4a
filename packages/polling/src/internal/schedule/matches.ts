// Questions about the matches of a task's crons. There is usually one cron, but `Schedule.min` can combine several.
// All times are by the wall clock, and nothing here changes anything.
import type { Calendar } from "./cron/calendar.ts"

export interface CronRule {
  readonly calendar: Calendar
  readonly jitter: number
  readonly skipIfLate: number
}

type Crons = ReadonlyArray<CronRule>

export interface CronMatch {
  readonly match: number
  /** When its run is due: the match and its jitter. */
  readonly at: number
}

/** A run that begins within this many milliseconds of its time is on time: no timer is exact. */
export const ON_TIME = 1000

/** Matches are counted one by one, so the count of a long downtime stops here. */
const MOST_COUNTED = 1000

/** `Infinity` without a cron. */
export const matchAfter = (crons: Crons, time: number): number =>
  crons.reduce((first, { calendar }) => Math.min(first, calendar.next(time)), Infinity)

/** The last match that is not after `time`. `-Infinity` without a cron. */
export const latestMatch = (crons: Crons, time: number): number =>
  crons.reduce((latest, { calendar }) => Math.max(latest, calendar.latest(time)), -Infinity)

/** The first match of `cron` after `time`. Its jitter ends before the next match of any of `crons`. */
export const nextOf = (cron: CronRule, crons: Crons, time: number, chance: number): CronMatch => {
  const match = cron.calendar.next(time)
  const most = cron.jitter === 0 ? 0 : Math.min(cron.jitter, matchAfter(crons, match) - match)
  return { match, at: match + Math.floor(most * chance) }
}

/** The match after `time` whose run is due first. There must be a cron. */
export const nextRun = (crons: Crons, time: number, chance: number): CronMatch =>
  crons.map((cron) => nextOf(cron, crons, time, chance)).reduce((a, b) => (b.at < a.at ? b : a))

/** Whether `skipIfLate` forbids a run for `match` that is this many milliseconds late. */
export const isTooLate = (crons: Crons, match: number, late: number): boolean => {
  if (late <= ON_TIME || crons.every(({ skipIfLate }) => late <= skipIfLate)) return false
  // A match of a cron that has since been replaced belongs to none of these, so all of their limits apply to it.
  const own = crons.filter(({ calendar }) => calendar.latest(match) === match)
  return (own.length > 0 ? own : crons).every(({ skipIfLate }) => late > skipIfLate)
}

/** Some matches in a row. */
export interface MatchRange {
  readonly count: number
  readonly first: number
  readonly last: number
}

/** The matches that are later than `after`, and not later than `until`. */
export const matchesBetween = (crons: Crons, after: number, until: number): MatchRange | undefined => {
  const first = after < until ? matchAfter(crons, after) : Infinity
  if (first > until) return undefined
  let count = 0
  for (let match = first; match <= until && count < MOST_COUNTED; match = matchAfter(crons, match)) count++
  return { count, first, last: latestMatch(crons, until) }
}

export const sameMatches = (a: Crons, b: Crons): boolean =>
  a.length === b.length && a.every(({ calendar }, at) => calendar.label === b[at]?.calendar.label)

/** A wall clock that is behind by less than this is not worth a word. */
const NOTICED_FROM = 60_000

const LONGEST_HOLD = 3 * 3_600_000
const MOST_HELD = 2

/**
 * What to do when the wall clock has gone back to `present`, behind matches that are done. They are left out, so that none
 * runs twice. If that would take over three hours and cost over two matches, the old time was wrong.
 */
export const afterSetBack = (crons: Crons, present: number, doneUntil: number): "hold" | "start afresh" | undefined => {
  const behind = doneUntil - present
  if (behind <= NOTICED_FROM) return undefined
  let held = 0
  for (let match = matchAfter(crons, present); match <= doneUntil && held <= MOST_HELD; held++) {
    match = matchAfter(crons, match)
  }
  return held === 0 ? undefined : behind > LONGEST_HOLD && held > MOST_HELD ? "start afresh" : "hold"
}
