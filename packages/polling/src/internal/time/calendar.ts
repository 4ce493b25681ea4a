// The instants at which a cron expression matches. Effect's `Cron` finds the wall times, on a clock that never
// changes its offset, and the zone's stretches turn those into instants.
import * as Cron from "effect/Cron"
import * as DateTime from "effect/DateTime"
import * as Option from "effect/Option"
import * as Result from "effect/Result"
import { InvalidOption } from "../../PollingError.ts"
import { show } from "../options/show.ts"
import { DAY, SECOND, stretchesOfDay } from "./zoneRules.ts"

/** The matches of a cron in its zone. All times are epoch milliseconds. */
export interface Calendar {
  /** The fields and the zone as text, the same for equal crons. The cluster stores it, so its form must not change. */
  readonly label: string
  /** The first match strictly after the instant. */
  next(after: number): number
  /** The last match that is not after the instant. */
  latest(atOrBefore: number): number
}

/** 1 looks toward the future, and -1 toward the past. */
type Direction = 1 | -1

/** Gives the nearest match to a whole second in one direction, which may be that second itself. */
type Search = (from: number, direction: Direction) => number

/** Tasks that share a calendar ask about the present, and about the matches just before and after it. */
const SPANS_KEPT = 4

const startOfDay = (time: number): number => Math.floor(time / DAY) * DAY

/** Whether a day must fit both the days and the weekdays. A Cron shows that only through its equality. */
const needsBoth = (cron: Cron.Cron): boolean =>
  cron.days.size > 0 &&
  cron.weekdays.size > 0 &&
  Cron.equals(cron, Cron.make({ ...cron, tz: Option.getOrUndefined(cron.tz), and: true }))

/** Searches wall times, which are written as if they were UTC. It throws if there is no match. */
const wallSearch = (cron: Cron.Cron): Search => {
  // Cron gives up on a date that must also be a certain weekday, if that is decades away. So that is checked here.
  const and = needsBoth(cron)
  const { days, hours, minutes, months, seconds, weekdays } = cron
  const tz = DateTime.zoneMakeOffset(0)
  const dates = Cron.make({ seconds, minutes, hours, days, months, weekdays: and ? [] : weekdays, tz })
  return (from, direction) => {
    while (true) {
      const found = direction === 1 ? Cron.next(dates, from - SECOND) : Cron.prev(dates, from + SECOND)
      if (!and || weekdays.has(found.getUTCDay())) return found.getTime()
      from = startOfDay(found.getTime()) + (direction === 1 ? DAY : -SECOND)
    }
  }
}

/** Searches instants, a day at a time. */
const instantSearch = (wall: Search, zone: DateTime.TimeZone, overlap: Cron.DstOverlapPolicy): Search => {
  const withinDay = (from: number, direction: Direction): Array<number> =>
    stretchesOfDay(zone, overlap, startOfDay(from)).flatMap(({ end, offset, start }) => {
      const edge = direction === 1 ? Math.max(from, start) : Math.min(from, end - SECOND)
      const match = wall(edge + offset, direction) - offset
      return start <= match && match < end ? [match] : []
    })

  return (from, direction) => {
    const [nearest, farthest] = direction === 1 ? [Math.min, Math.max] : [Math.max, Math.min]
    while (true) {
      const matches = withinDay(from, direction)
      if (matches.length > 0) return nearest(...matches)
      from = startOfDay(from) + (direction === 1 ? DAY : -SECOND)
      // An instant is within a day of its wall time, so the days until then need no look.
      from = farthest(from, wall(from - direction * DAY, direction) - direction * DAY)
    }
  }
}

const readCron = (expression: unknown): Cron.Cron => {
  if (Cron.isCron(expression)) return expression
  const parsed = typeof expression === "string" ? Cron.parse(expression) : undefined
  if (parsed !== undefined && Result.isSuccess(parsed)) return parsed.success
  const form = 'five fields (minute, hour, day, month, weekday) such as "0 3 * * *", or six with the second first'
  const { input, message } = parsed?.failure ?? {}
  const fault = input === undefined || input === expression ? "" : `. ${message} in ${show(input)}`
  throw new InvalidOption({ option: "cron expression", value: expression, expected: form + fault })
}

const readZone = (timeZone: unknown, cron: Cron.Cron): DateTime.TimeZone => {
  if (timeZone === undefined) return Option.getOrElse(cron.tz, DateTime.zoneMakeLocal)
  if (DateTime.isTimeZone(timeZone)) return timeZone
  const zone = typeof timeZone === "string" ? DateTime.zoneFromString(timeZone) : Option.none()
  if (Option.isSome(zone)) return zone.value
  const expected = 'the name of a known time zone, such as "Europe/Paris" or "UTC"'
  throw new InvalidOption({ option: "timeZone", value: timeZone, expected })
}

/**
 * Reads a string or a `Cron`, and a zone's name or a `TimeZone`. Without a zone it takes the Cron's, or the system's.
 *
 * When the clocks go back, an expression for every hour matches in both passes through the repeated time. Any other
 * matches in the first, unless it is a Cron whose `onDstOverlap` says otherwise. When they go forward, a skipped match
 * comes when it would have come without the change: 02:30 is at 03:30.
 */
export const readCalendar = (expression: unknown, timeZone: unknown): Calendar => {
  const cron = readCron(expression)
  const zone = readZone(timeZone, cron)
  const wall = wallSearch(cron)
  if (Result.isFailure(Result.try(() => wall(0, 1)))) {
    throw new InvalidOption({
      option: "cron expression",
      value: typeof expression === "string" ? expression : Cron.format(cron),
      expected: "a day that one of its months has: as it is, it never matches"
    })
  }
  const overlap = cron.hours.size === 0 || cron.hours.size === 24 ? "both" : cron.onDstOverlap
  const search = instantSearch(wall, zone, overlap)

  /** Pairs of matches with none between them, the newest answer first. */
  const spans: Array<{ readonly latest: number; readonly next: number }> = []
  const spanAround = (instant: number): (typeof spans)[number] => {
    for (const span of spans) if (span.latest <= instant && instant < span.next) return span
    const second = Math.floor(instant / SECOND) * SECOND
    const span = { latest: search(second, -1), next: search(second + SECOND, 1) }
    if (spans.unshift(span) > SPANS_KEPT) spans.pop()
    return span
  }

  const fields = [cron.seconds, cron.minutes, cron.hours, cron.days, cron.months, cron.weekdays]
  return {
    label: [
      ...fields.map((values) => (values.size === 0 ? "*" : Array.from(values).join(","))),
      DateTime.zoneToString(zone),
      ...(needsBoth(cron) ? ["and"] : []),
      ...(cron.onDstOverlap === "earlier" ? [] : [cron.onDstOverlap])
    ].join(" "),
    next: (after) => spanAround(after).next,
    latest: (atOrBefore) => spanAround(atOrBefore).latest
  }
}
