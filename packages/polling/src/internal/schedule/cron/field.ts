// Reads one field of a cron. What Effect's `Cron.parse` reads has the same values here, since labels are stored.
import { show } from "../../options/show.ts"
import { lastDay, lastWeekday, lastWorkday, nthWeekday, workdayNearest } from "./movingDays.ts"
import { type MovingDay, NONE, type Values } from "./pattern.ts"

/** Why text is refused, as what to write in its place. It follows the word "Give" in the message. */
export type Advice = string

export interface Field {
  readonly name: string
  readonly min: number
  readonly max: number
  /** The whole names of its values, from `min`. Their first three letters are read too. */
  readonly names?: ReadonlyArray<string>
}

export interface Chosen {
  readonly values: Values
  readonly moving: ReadonlyArray<MovingDay>
}

const MONTHS = "january february march april may june july august september october november december"
const WEEKDAYS = "sunday monday tuesday wednesday thursday friday saturday"

export const SECOND: Field = { name: "second", min: 0, max: 59 }
export const MINUTE: Field = { name: "minute", min: 0, max: 59 }
export const HOUR: Field = { name: "hour", min: 0, max: 23 }
export const DAY: Field = { name: "day", min: 1, max: 31 }
export const MONTH: Field = { name: "month", min: 1, max: 12, names: MONTHS.split(" ") }
/** Sunday is both 0 and 7. */
export const WEEKDAY: Field = { name: "weekday", min: 0, max: 7, names: WEEKDAYS.split(" ") }

const ANY: Chosen = { values: NONE, moving: NONE }

/** Such as `"MON"`, or the number in a field that has no names. */
export const nameOf = ({ min, names }: Field, value: number): string =>
  names?.[(value - min) % names.length]?.slice(0, 3).toUpperCase() ?? String(value)

const numberIn = (text: string): number => (/^\d+$/.test(text) ? Number(text) : NaN)

/** `NaN` if the word is no value of the field. */
const valueOf = ({ max, min, names }: Field, word: string): number => {
  const number = numberIn(word)
  if (min <= number && number <= max) return number
  const lower = word.toLowerCase()
  const index = names?.findIndex((name) => name === lower || (lower.length === 3 && name.startsWith(lower))) ?? -1
  return index === -1 ? NaN : min + index
}

const whyUnread = (field: Field, item: string): Advice => {
  const { max, min, name, names } = field
  if (item === "") return `a value on both sides of each comma in the ${name}`
  if (item.includes("?")) return `"*" in place of "?" in the ${name}: "?" stands alone, in the day or in the weekday`
  if (/^[hr]($|[/(])|^\d*~/i.test(item)) {
    const fixed = `a fixed ${name} in place of ${show(item)}, such as "${nameOf(field, 5)}" or "*/5"`
    return `${fixed}: no value is picked at random here, but the option jitter spreads the runs`
  }
  const instead = `in place of ${show(item)}`
  if (field === DAY && /^lw?-\d/i.test(item)) {
    return `a date such as "28", or "L" for the last day, ${instead}: days are not counted back from the last`
  }
  if (field === DAY && /^(\d+-|\d*)(l|w|lw)\b|\dw$/i.test(item)) {
    const forms = '"L" (the last day), "LW" (the last working day), "15W" (the working day nearest a date from 1 to 31)'
    return `${forms} or dates such as "25-31" ${instead}: L and W take no range or step`
  }
  if (field === WEEKDAY && /^l$/i.test(item)) {
    return `"SAT", or a weekday before the L, such as "FRIL" for the last Friday of the month: crons disagree on "L" alone`
  }
  if (field === WEEKDAY && /#|^l\d|\dl/i.test(item)) {
    return `one weekday with #1 to #5 or with L ${instead}, such as "TUE#2" (the second Tuesday) or "FRIL" (the last Friday)`
  }
  if (item.startsWith("/")) return `a star or a range before the step in the ${name}, such as ${show(`*${item}`)}`
  const named = names === undefined ? "" : `a name such as ${nameOf(field, 1)} or `
  // A value that does not fit is often in the wrong field.
  return `five fields, or six with the second first, and as the ${name} ${named}a number between ${min} and ${max} in ${show(item)}`
}

const readMoving = (field: Field, item: string): MovingDay | undefined => {
  const upper = field === DAY || field === WEEKDAY ? item.toUpperCase() : ""
  if (field === DAY) {
    if (upper === "L" || upper === "LW") return upper === "L" ? lastDay : lastWorkday
    const target = upper.endsWith("W") ? valueOf(DAY, item.slice(0, -1)) : NaN
    return Number.isNaN(target) ? undefined : workdayNearest(target)
  }
  const suffix = /(L|#[1-5])$/.exec(upper)?.[0]
  const weekday = suffix === undefined ? NaN : valueOf(WEEKDAY, item.slice(0, -suffix.length)) % 7
  if (Number.isNaN(weekday)) return undefined
  return suffix === "L" ? lastWeekday(weekday) : nthWeekday(weekday, Number(item.at(-1)))
}

/** Reads `5`, `*`, `1-5` or `22-2`, each with or without a step. */
const readRange = (field: Field, item: string): Values | Advice => {
  const { max, min, name } = field
  const [range = "", stepText, secondStep] = item.split("/", 3)
  const [first = "", last, thirdEnd] = range.split("-", 3)
  const from = range === "*" ? min : valueOf(field, first)
  const to = last !== undefined ? valueOf(field, last) : range === "*" || stepText !== undefined ? max : from
  if (Number.isNaN(from + to) || (secondStep ?? thirdEnd) !== undefined) return whyUnread(field, item)
  const step = stepText === undefined ? 1 : numberIn(stepText)
  if (!(1 <= step && step <= max)) {
    const longer =
      step > max
        ? `: a step starts again after the last ${name}, so write a longer one in a larger unit, or as a duration`
        : ""
    return `the ${name} a step between 1 and ${max}, in place of ${show(item)}${longer}`
  }

  const size = field === WEEKDAY ? 7 : max - min + 1
  const end = from <= to ? to : to + size
  const values: Array<number> = []
  for (let value = from; value <= end; value += step) values.push(min + ((value - min) % size))
  if (step === 1 || end <= max) return values
  // Past the end of a field, some crons count on and others start again. Months and weeks have no agreed end.
  if (field !== DAY && field !== WEEKDAY && (max + 1 - from) % step === 0) return values
  const list = show(values.map((value) => nameOf(field, value)).join(","))
  return `a list such as ${list} in place of ${show(item)}: crons disagree on a step through a range that wraps`
}

const readList = (field: Field, text: string): Chosen | Advice => {
  const values = new Set<number>()
  const moving = new Map<string, MovingDay>()
  for (const item of new Set(text.split(","))) {
    const day = readMoving(field, item)
    const range = day === undefined ? readRange(field, item) : NONE
    if (typeof range === "string") return range
    if (day !== undefined) moving.set(day.label, day)
    for (const value of range) values.add(value)
  }
  if (/^\*(\/0*1)?(,|$)/.test(text)) return ANY
  return {
    values: Array.from(values).sort((a, b) => a - b),
    moving: moving.size === 0 ? NONE : Array.from(moving.values())
  }
}

/** Many different crons are made of few different fields, so they share the short ones. */
const shared = new Map<Field, Map<string, Chosen>>()
const SHARED_LENGTH = 12
const SHARED_COUNT = 200

export const readField = (field: Field, text: string): Chosen | Advice => {
  if (text === "*" || (text === "?" && (field === DAY || field === WEEKDAY))) return ANY
  const known = shared.get(field)?.get(text)
  if (known !== undefined) return known
  const read = readList(field, text)
  if (typeof read === "string" || text.length > SHARED_LENGTH) return read
  const texts = shared.get(field) ?? new Map<string, Chosen>()
  if (texts.size >= SHARED_COUNT) texts.clear()
  shared.set(field, texts.set(text, read))
  return read
}
