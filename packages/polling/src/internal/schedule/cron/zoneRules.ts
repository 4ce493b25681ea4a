// How a zone's wall clock maps to instants, also across a change of its offset.
import type * as Cron from "effect/Cron"
import * as DateTime from "effect/DateTime"

export const SECOND = 1000
export const DAY = 86_400_000

/** The instants from `start` and before `end`, each of which stands for the wall time `instant + offset`. */
export interface Stretch {
  readonly start: number
  readonly end: number
  readonly offset: number
}

/** Some years of midnights. */
const OFFSETS_KEPT = 2000

/** The offsets that were asked for, by zone and second. `Intl` is slow, and all crons ask about the same instants. */
const offsets = new WeakMap<DateTime.TimeZone, Map<number, number>>()

const offsetAt = (timeZone: DateTime.TimeZone, instant: number): number => {
  const known = offsets.get(timeZone)?.get(instant / SECOND)
  if (known !== undefined) return known
  const offset = DateTime.zonedOffset(DateTime.makeZonedUnsafe(instant, { timeZone }))
  // Effect has one object for each named zone. A fixed offset is a new one each time, and quick to ask.
  if (DateTime.isTimeZoneNamed(timeZone)) {
    const table = offsets.get(timeZone) ?? new Map<number, number>()
    if (table.size >= OFFSETS_KEPT) table.clear()
    offsets.set(timeZone, table.set(instant / SECOND, offset))
  }
  return offset
}

export const startOfDay = (time: number): number => Math.floor(time / DAY) * DAY

/** The offset at an instant, or `NaN` if it changes on that day or on one beside it. */
export const steadyOffset = (zone: DateTime.TimeZone, instant: number): number => {
  const offset = offsetAt(zone, startOfDay(instant) - DAY)
  return offset === offsetAt(zone, startOfDay(instant) + 2 * DAY) ? offset : NaN
}

/**
 * The stretches of the 24 hours from `start`. An ordinary day is one stretch, and a change of offset makes two.
 *
 * When the clocks go forward the two overlap, so that a skipped wall time keeps the instant that it would have had.
 * When they go back, the stretches leave out the pass through the repeated time that `overlap` does not want.
 *
 * 02:00 becomes 03:00    old offset  01:30 02:00 02:30
 *                        new offset        03:00 03:30 04:00
 *
 * 02:00 becomes 01:00    old offset  01:00 01:30
 * with "earlier"         new offset                          02:00
 */
export const stretchesOfDay = (
  zone: DateTime.TimeZone,
  overlap: Cron.DstOverlapPolicy,
  start: number
): ReadonlyArray<Stretch> => {
  const end = start + DAY
  // No change moves a clock by more than a day, and no zone has two within three days.
  let low = start - DAY
  let change = end + DAY
  const before = offsetAt(zone, low)
  const after = offsetAt(zone, change)
  if (before === after) return [{ start, end, offset: before }]

  while (change - low > SECOND) {
    const middle = low + Math.floor((change - low) / 2 / SECOND) * SECOND
    if (offsetAt(zone, middle) === before) low = middle
    else change = middle
  }
  const shift = after - before
  const oldEnds = shift > 0 || overlap === "later" ? change + shift : change
  const newStarts = shift < 0 && overlap === "earlier" ? change - shift : change
  return [
    { start, end: Math.min(end, oldEnds), offset: before },
    { start: Math.max(start, newStarts), end, offset: after }
  ]
}
