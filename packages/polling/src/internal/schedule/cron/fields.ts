// Reads the five or six fields of a cron together, and refuses the pairs of day and weekday that crons disagree on.
import { show } from "../../options/show.ts"
import { type Advice, type Chosen, DAY, HOUR, MINUTE, MONTH, nameOf, readField, SECOND, WEEKDAY } from "./field.ts"
import type { Pattern } from "./pattern.ts"

export const FIVE_FIELDS = "five fields (minute, hour, day, month, weekday)"
export const FORM = `${FIVE_FIELDS} such as "0 3 * * *", or six with the second first`

/** A weekday as a number. One that follows `/` or `#` is a count. */
const NUMBERED = /(?<=^|[,-])\d+/g

/** A "?" marks an expression that may be Quartz's, whose week goes from 1 for Sunday to 7 for Saturday. */
const besideQuestionMark = (weekday: string): Advice | undefined => {
  if (weekday === "?") return '"*" in place of one "?": it stands in the day or in the weekday, and not in both'
  if (/(^|,)\w+\//.test(weekday)) {
    return `a list of names such as "MON,WED,FRI" in place of ${show(weekday)}: beside "?", crons disagree on where the week ends`
  }
  if (weekday.search(NUMBERED) === -1) return undefined
  const start = weekday.slice(0, 200)
  const named = (sunday: number): string => show(start.replace(NUMBERED, (n) => nameOf(WEEKDAY, Number(n) - sunday)))
  const choice = /(^|[,-])0+(?!\d)/.test(start)
    ? named(0)
    : `${named(1)} if this is from Quartz or AWS, or else ${named(0)}`
  return `the weekday by name beside "?", since Quartz counts from 1 for Sunday and other crons from 0: write ${choice}`
}

const isAny = ({ moving, values }: Chosen): boolean => values.length + moving.length === 0

export const readFields = (words: ReadonlyArray<string>): Pattern | Advice => {
  if (words.length !== 5 && words.length !== 6) {
    return `${FORM}: this has ${words.length > 6 ? "more" : words.length}`
  }
  const first = words.length - 5
  const day = words[first + 2] ?? ""
  const weekday = words[first + 4] ?? ""
  const seconds = readField(SECOND, words[first - 1] ?? "0")
  if (typeof seconds === "string") return seconds
  const minutes = readField(MINUTE, words[first] ?? "")
  if (typeof minutes === "string") return minutes
  const hours = readField(HOUR, words[first + 1] ?? "")
  if (typeof hours === "string") return hours
  const days = readField(DAY, day)
  if (typeof days === "string") return days
  const months = readField(MONTH, words[first + 3] ?? "")
  if (typeof months === "string") return months
  const weekdays = readField(WEEKDAY, weekday)
  if (typeof weekdays === "string") return weekdays

  const doubt = day === "?" ? besideQuestionMark(weekday) : undefined
  if (doubt !== undefined) return doubt
  const bothGiven = !isAny(days) && !isAny(weekdays)
  if (bothGiven && days.moving.length + weekdays.moving.length > 0) {
    const why = "beside L, W or #, some crons take either of the two and others need both"
    return `"*" as the day or as the weekday: ${why}. The last Friday of the month is "*" with "FRIL"`
  }
  return {
    seconds: seconds.values,
    minutes: minutes.values,
    hours: hours.values,
    days: days.values,
    movingDays: days.moving,
    months: months.values,
    weekdays: weekdays.values,
    movingWeekdays: weekdays.moving,
    // The rule of Vixie cron.
    needsBoth: bothGiven && (day.startsWith("*") || weekday.startsWith("*"))
  }
}
