// The instants at which a cron matches. `cron/` reads it and finds the wall times, on a clock that never changes its
// offset, and the zone's stretches turn those into instants.
import * as Cron from "effect/Cron"
import * as DateTime from "effect/DateTime"
import * as Option from "effect/Option"
import { InvalidOption } from "../../../PollingError.ts"
import { shorten } from "../../options/show.ts"
import { type Expression, readExpression } from "./expression.ts"
import { readFields } from "./fields.ts"
import { fromCron, type Pattern, spellOut } from "./pattern.ts"
import { type Direction, wallSearch } from "./wallSearch.ts"
import { readGivenZone, warningFor } from "./zone.ts"
import { DAY, SECOND, startOfDay, steadyOffset, stretchesOfDay } from "./zoneRules.ts"

/** The matches of a cron in its zone. All times are epoch milliseconds. */
export interface Calendar {
  /** The fields and the zone as text, the same for equal crons. The cluster stores it, so its form must not change. */
  readonly label: string
  /** For a person: the cron as it was written, cut if it is long, and its zone. Such as `0 3 * * * Europe/Paris`. */
  readonly words: string
  /** A sentence to log if the zone may not be the one that was meant. */
  readonly warning: string | undefined
  /** The first match strictly after the instant. */
  next(after: number): number
  /** The last match that is not after the instant. */
  latest(atOrBefore: number): number
}

/** Enough to list every value of every field, so that what the page shows can be typed back. */
const MAX_WRITTEN = 600

/** A class, since a service may have one for each of its customers. */
class CronCalendar implements Calendar {
  readonly warning: string | undefined
  private readonly pattern: Pattern
  private readonly written: string
  private readonly zone: DateTime.TimeZone
  private readonly overlap: Cron.DstOverlapPolicy

  constructor({ pattern, written }: Expression, given: DateTime.TimeZone | undefined, overlap: Cron.DstOverlapPolicy) {
    this.warning = given && warningFor(given)
    this.pattern = pattern
    this.written = shorten(written, MAX_WRITTEN)
    this.zone = given ?? DateTime.zoneMakeLocal()
    this.overlap = overlap
  }

  get label(): string {
    const marks = [...(this.pattern.needsBoth ? ["and"] : []), ...(this.overlap === "earlier" ? [] : [this.overlap])]
    return [...spellOut(this.pattern), DateTime.zoneToString(this.zone), ...marks].join(" ")
  }

  get words(): string {
    return `${this.written} ${DateTime.zoneToString(this.zone)}`
  }

  next(after: number): number {
    return this.search((Math.floor(after / SECOND) + 1) * SECOND, 1)
  }

  latest(atOrBefore: number): number {
    return this.search(Math.floor(atOrBefore / SECOND) * SECOND, -1)
  }

  /** The nearest match to a whole second, which may be that second itself. It throws if that is no date. */
  private search(from: number, direction: Direction): number {
    // Mostly the clocks change neither near `from` nor near the match. Changes between the two do not matter.
    const here = steadyOffset(this.zone, from)
    if (Number.isNaN(here)) return this.searchByDay(from, direction)
    const wall = wallSearch(this.pattern, from + here, direction)
    const there = steadyOffset(this.zone, wall - here)
    const isSteady = there === here || (!Number.isNaN(there) && steadyOffset(this.zone, wall - there) === there)
    return isSteady ? wall - there : this.searchByDay(from, direction)
  }

  private searchByDay(from: number, direction: Direction): number {
    const nearest = direction === 1 ? Math.min : Math.max
    const farthest = direction === 1 ? Math.max : Math.min
    const { length } = this.pattern.hours
    const overlap = length === 0 || length === 24 ? "both" : this.overlap
    while (true) {
      const midnight = startOfDay(from)
      let found = direction * Infinity
      for (const { end, offset, start } of stretchesOfDay(this.zone, overlap, midnight)) {
        const edge = direction === 1 ? Math.max(from, start) : Math.min(from, end - SECOND)
        const match = wallSearch(this.pattern, edge + offset, direction) - offset
        if (start <= match && match < end) found = nearest(found, match)
      }
      if (Number.isFinite(found)) return found
      from = midnight + (direction === 1 ? DAY : -SECOND)
      // An instant is within a day of its wall time, so the days until then need no look.
      from = farthest(from, wallSearch(this.pattern, from - direction * DAY, direction) - direction * DAY)
    }
  }
}

/**
 * Reads a string or a `Cron`, and a zone's name or a `TimeZone`. Without a zone it takes the cron's, or the system's.
 *
 * When the clocks go back, an expression for every hour matches in both passes through the repeated time. Any other
 * matches in the first, unless it is a Cron whose `onDstOverlap` says otherwise. When they go forward, a skipped match
 * comes when it would have come without the change: 02:30 is at 03:30.
 */
export const readCalendar = (expression: unknown, timeZone: unknown): Calendar => {
  const cron = Cron.isCron(expression) ? expression : undefined
  const read = cron
    ? { pattern: fromCron(cron), written: Cron.format(cron), zone: undefined }
    : readExpression(expression)
  const zone = readGivenZone(timeZone, read.zone) ?? (cron && Option.getOrUndefined(cron.tz))
  if (read.pattern.months.length > 0 && Number.isNaN(wallSearch(read.pattern, 0, 1))) {
    // "0 0 31 2 *" is how other crons say "only by hand", and the last day would make it run.
    const orLast = read.pattern.months.some((month) => month !== 2) ? ', or "L" for the last' : ""
    throw new InvalidOption({
      option: "cron expression",
      value: cron ? read.written : expression,
      expected: `a day that one of its months has${orLast}: as it is, it never matches. For a task that runs only by hand, give both schedule: Infinity and initialDelay: Infinity`
    })
  }
  return new CronCalendar(read, zone, cron?.onDstOverlap ?? "earlier")
}

/** The calendar that has this `label`. Nothing if it cannot be read, as when this runtime does not know its zone. */
export const calendarOfLabel = (label: string): Calendar | undefined => {
  const words = label.split(" ")
  const [fields, [zoneName = "", ...marks]] = [words.slice(0, 6), words.slice(6)]
  const pattern = readFields(fields)
  const zone = Option.getOrUndefined(DateTime.zoneFromString(zoneName))
  if (typeof pattern === "string" || zone === undefined) return undefined
  const read = { pattern: { ...pattern, needsBoth: marks.includes("and") }, written: fields.join(" "), zone: undefined }
  // The cast is safe: `label` writes no other mark.
  return new CronCalendar(read, zone, (marks.find((mark) => mark !== "and") ?? "earlier") as Cron.DstOverlapPolicy)
}
