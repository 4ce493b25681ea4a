// What a cron matches on a wall clock, however it was written.
import * as Cron from "effect/Cron"
import * as Option from "effect/Option"

/** The numbers that a field allows, in order. A field that was written as `*` has none, and allows all. */
export type Values = ReadonlyArray<number>

/** A day that has another date each month, such as `L` or `TUE#2`. */
export interface MovingDay {
  /** Its one spelling in a label. */
  readonly label: string
  /** Whether it is this date, which is on `weekday` in a month of `length` days. */
  is(date: number, weekday: number, length: number): boolean
}

export interface Pattern {
  readonly seconds: Values
  readonly minutes: Values
  readonly hours: Values
  readonly days: Values
  readonly movingDays: ReadonlyArray<MovingDay>
  readonly months: Values
  /** From 0 for Sunday. */
  readonly weekdays: Values
  readonly movingWeekdays: ReadonlyArray<MovingDay>
  /** Whether a date must fit both the days and the weekdays. Otherwise either is enough. */
  readonly needsBoth: boolean
}

export const NONE: ReadonlyArray<never> = []

export const fromCron = (cron: Cron.Cron): Pattern => ({
  seconds: Array.from(cron.seconds),
  minutes: Array.from(cron.minutes),
  hours: Array.from(cron.hours),
  days: Array.from(cron.days),
  movingDays: NONE,
  months: Array.from(cron.months),
  weekdays: Array.from(cron.weekdays),
  movingWeekdays: NONE,
  // A Cron shows this only through its equality.
  needsBoth:
    cron.days.size > 0 &&
    cron.weekdays.size > 0 &&
    Cron.equals(cron, Cron.make({ ...cron, tz: Option.getOrUndefined(cron.tz), and: true }))
})

const spell = (values: Values, moving: ReadonlyArray<MovingDay> = NONE): string =>
  (moving.length === 0 ? values : [...values, ...moving.map(({ label }) => label).sort()]).join(",") || "*"

/** The six fields with every value spelled out. */
export const spellOut = (pattern: Pattern): Array<string> => [
  spell(pattern.seconds),
  spell(pattern.minutes),
  spell(pattern.hours),
  spell(pattern.days, pattern.movingDays),
  spell(pattern.months),
  spell(pattern.weekdays, pattern.movingWeekdays)
]
