// Lengths of time as people type them: "30s", "1h30m", "2 mins", "PT30S", "every hour".
import { cronForPhrase } from "./phrase.ts"

type Typed =
  | { readonly _tag: "Millis"; readonly millis: number }
  /** It has months or years in it, and `millis` takes a month as 30 days and a year as 365. */
  | { readonly _tag: "Months"; readonly millis: number }
  /** Such as "5M", which is minutes to some and months to others. */
  | { readonly _tag: "MinutesOrMonths"; readonly millis: number }

/** No length of time is written with more. */
const MAX_LENGTH = 200

const DAY = 86_400_000
const MONTH = 30 * DAY
const YEAR = 365 * DAY

const UNITS: ReadonlyArray<readonly [name: string, millis: number, spellings: RegExp]> = [
  ["year", YEAR, /^y(rs?|ears?)?$/],
  ["month", MONTH, /^(mos?|mons?|mths?|months?)$/],
  ["week", 7 * DAY, /^w(ks?|eeks?)?$/],
  ["day", DAY, /^d(ays?)?$/],
  ["hour", 3_600_000, /^h(rs?|ours?)?$/],
  ["minute", 60_000, /^m(ins?|inutes?)?$/],
  ["second", 1000, /^s(ecs?|econds?)?$/],
  ["milli", 1, /^(ms(ecs?)?|millis?|milliseconds?)$/],
  ["micro", 1e-3, /^([uµμ]s|micros?|microseconds?)$/],
  ["nano", 1e-6, /^(ns|nanos?|nanoseconds?)$/]
]

/** ISO 8601 in the words of the other form. Its M is months before the T, and minutes after. */
const fromIso = (text: string): string => {
  const [, date, time = ""] = /^P((?:[\d.,]+[YMWD])*)(?:T((?:[\d.,]+[HMS])+))?$/i.exec(text) ?? []
  return date === undefined ? text : (date.replace(/M/gi, "mo") + time.toLowerCase()).replaceAll(",", ".")
}

/** "every 5m" is "5m", and "every hour" is "1 hour". */
const withoutEvery = (text: string): string =>
  text.replace(/^(?:@?every|each)\s+(?=([a-z]{3,}$)?)/i, (_, unit?: string) => (unit === undefined ? "" : "1 "))

/** Reads amounts with their units, the largest unit first. It gives `undefined` for any other text. */
export const readTyped = (text: string): Typed | undefined => {
  if (text.length > MAX_LENGTH) return undefined
  const parts = fromIso(withoutEvery(text.trim()))
  const part = /(\d+(?:\.\d+)?|\.\d+)\s*([a-zµμ]+)(?:$|,?\s*(?:and\s+)?(?=[\d.]))/giy
  let [read, millis, previous, hasMonths] = [0, 0, Infinity, false]
  for (const [whole, amount, unit = ""] of parts.matchAll(part)) {
    const size = UNITS.find(([, , spellings]) => spellings.test(unit.toLowerCase()))?.[1]
    if (size === undefined || size >= previous) return undefined
    previous = size
    read += whole.length
    millis += Number(amount) * size
    hasMonths ||= size >= MONTH && Number(amount) > 0
  }
  if (read === 0 || read < parts.length) return undefined
  const _tag = hasMonths ? "Months" : /^[\d.]+\s*M$/.test(parts) ? "MinutesOrMonths" : "Millis"
  // 1.1 times 1000 is not quite 1100.
  return { _tag, millis: Number(millis.toPrecision(15)) }
}

/** What the writer of `"30s"`, `"every 5m"` or `"PT30S"` meant, as Effect spells it. */
export const suggestDuration = (value: unknown): string => {
  const text = typeof value === "string" ? value.slice(0, MAX_LENGTH) : ""
  const { millis = 0 } = readTyped(text) ?? readTyped(text.replace(/^(?!\s*P)[^\d.]*/i, "")) ?? {}
  const unit = UNITS.find(([, size]) => 1 <= size && size < MONTH && millis % size === 0)
  if (unit === undefined || millis === 0 || millis >= 1e15) return "30 seconds"
  return `${millis / unit[1]} ${unit[0]}${millis === unit[1] ? "" : "s"}`
}

/** The cron to write for text such as `"1 month"`, `"P1Y"`, `"daily"` or `"every day at 5am"`. */
export const cronFor = (text: string): string | undefined => {
  if (/^(hourly|daily|midnight|weekly|monthly|yearly|annually)$/i.test(text)) return `@${text.toLowerCase()}`
  const phrase = cronForPhrase(text)
  if (phrase !== undefined) return phrase
  const typed = readTyped(text)
  if (typed?._tag !== "Months") return undefined
  const months = typed.millis / MONTH
  return months >= 12 ? "@yearly" : [2, 3, 4, 6].includes(months) ? `0 0 1 */${months} *` : "@monthly"
}

/** Whether the text was meant as a cron, be it a good one or not. */
export const looksLikeCron = (text: string): boolean => {
  const words = text.split(/\s+/, 5)
  if (/^(@(?!every$)|(CRON_)?TZ=)/i.test(words[0] ?? "")) return true
  if (words.some((word) => word.includes("*") || word === "?")) return true
  return words.length === 5 && words.slice(0, 2).every((word) => /^[\d,/-]+$/.test(word))
}
