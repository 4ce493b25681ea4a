// The days that have another date each month.
import type { MovingDay } from "./pattern.ts"

const MONDAY = 1
const FRIDAY = 5

/** A Saturday gives way to the Friday and a Sunday to the Monday, unless that is in another month. */
const isWorkdayNearest = (target: number, date: number, weekday: number, length: number): boolean => {
  if (target > length) return false
  if (date === target) return MONDAY <= weekday && weekday <= FRIDAY
  if (weekday === FRIDAY) return target === date + 1 || (target === date + 2 && target === length)
  return weekday === MONDAY && (target === date - 1 || (target === date - 2 && target === 1))
}

export const lastDay: MovingDay = { label: "L", is: (date, _, length) => date === length }

export const lastWorkday: MovingDay = {
  label: "LW",
  is: (date, weekday, length) => isWorkdayNearest(length, date, weekday, length)
}

export const workdayNearest = (target: number): MovingDay => ({
  label: `${target}W`,
  is: (date, weekday, length) => isWorkdayNearest(target, date, weekday, length)
})

export const lastWeekday = (wanted: number): MovingDay => ({
  label: `${wanted}L`,
  is: (date, weekday, length) => weekday === wanted && date + 7 > length
})

export const nthWeekday = (wanted: number, nth: number): MovingDay => ({
  label: `${wanted}#${nth}`,
  is: (date, weekday) => weekday === wanted && Math.ceil(date / 7) === nth
})
