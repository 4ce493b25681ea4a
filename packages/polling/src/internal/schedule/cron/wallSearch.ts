// Finds a pattern's matches on a wall clock that never changes its offset. Its times are written as if they were UTC.
import { DAY, SECOND } from "./zoneRules.ts"
import type { MovingDay, Pattern, Values } from "./pattern.ts"

/** 1 looks toward the future, and -1 toward the past. */
export type Direction = 1 | -1

/** The rarest match is a 29 February on a certain weekday, which can be 40 years from the last. */
const MONTHS_SEARCHED = 41 * 12

/** The nearest allowed value from `from` on, or -1 if there is none from 0 to `max`. */
const nearest = (values: Values, from: number, max: number, direction: Direction): number => {
  if (values.length === 0) return from <= max ? from : -1
  return (direction === 1 ? values.find((value) => value >= from) : values.findLast((value) => value <= from)) ?? -1
}

/** The nearest match within a day, in seconds from midnight, or -1. */
const nearestTime = ({ hours, minutes, seconds }: Pattern, from: number, direction: Direction): number => {
  const hour = Math.floor(from / 3600)
  const minute = Math.floor(from / 60) % 60
  const second = from % 60
  const edge = direction === 1 ? 0 : 59
  for (let h = nearest(hours, hour, 23, direction); h >= 0; h = nearest(hours, h + direction, 23, direction)) {
    let m = nearest(minutes, h === hour ? minute : edge, 59, direction)
    for (; m >= 0; m = nearest(minutes, m + direction, 59, direction)) {
      const s = nearest(seconds, h === hour && m === minute ? second : edge, 59, direction)
      if (s >= 0) return h * 3600 + m * 60 + s
    }
  }
  return -1
}

const isAmong = (moving: ReadonlyArray<MovingDay>, date: number, weekday: number, length: number): boolean =>
  moving.length > 0 && moving.some((day) => day.is(date, weekday, length))

const fits = (pattern: Pattern, date: number, weekday: number, length: number): boolean => {
  const { days, movingDays, movingWeekdays, weekdays } = pattern
  if (days.length + movingDays.length + weekdays.length + movingWeekdays.length === 0) return true
  const onDay = days.includes(date) || isAmong(movingDays, date, weekday, length)
  const onWeekday = weekdays.includes(weekday) || isAmong(movingWeekdays, date, weekday, length)
  return pattern.needsBoth ? onDay && onWeekday : onDay || onWeekday
}

const lengthOfMonth = (year: number, month: number): number => {
  if (month !== 2) return month === 4 || month === 6 || month === 9 || month === 11 ? 30 : 31
  return year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0) ? 29 : 28
}

/** The nearest day that matches, counted from 1970, or `NaN`. */
const nearestDay = (pattern: Pattern, day: number, direction: Direction): number => {
  for (let searched = 0; searched < MONTHS_SEARCHED; searched++) {
    const start = new Date(day * DAY)
    const month = start.getUTCMonth() + 1
    const length = lengthOfMonth(start.getUTCFullYear(), month)
    const from = start.getUTCDate()
    if (pattern.months.length === 0 || pattern.months.includes(month)) {
      const weekday = start.getUTCDay()
      for (let date = from; 1 <= date && date <= length; date += direction) {
        // Five weeks keep the sum above zero.
        if (fits(pattern, date, (weekday + 35 + date - from) % 7, length)) return day + date - from
      }
    }
    day += direction === 1 ? length - from + 1 : -from
  }
  return NaN
}

/** The nearest match to a whole second in one direction, which may be that second itself. `NaN` if there is none. */
export const wallSearch = (pattern: Pattern, from: number, direction: Direction): number => {
  const today = Math.floor(from / DAY)
  const time = nearestTime(pattern, (from - today * DAY) / SECOND, direction)
  const day = nearestDay(pattern, time >= 0 ? today : today + direction, direction)
  if (day === today) return day * DAY + time * SECOND
  return day * DAY + nearestTime(pattern, direction === 1 ? 0 : DAY / SECOND - 1, direction) * SECOND
}
