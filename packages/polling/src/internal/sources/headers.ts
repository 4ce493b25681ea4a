// What a response's headers say about its body and about the next request (RFC 9110).
import type { Headers } from "effect/http/Headers"

const MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

/** The forms of section 5.6.7. `Date.parse` would read "-5" and "1.5" as dates, and the second form as local time. */
const DATES = [
  /^[a-z]+, (?<day>\d\d?)[ -](?<month>[a-z]{3})[ -](?<year>\d{4}|\d\d) (?<time>\d\d:\d\d:\d\d) (?:gmt|utc|\+0000)$/,
  /^[a-z]{3} (?<month>[a-z]{3}) +(?<day>\d\d?) (?<time>\d\d:\d\d:\d\d) (?<year>\d{4})$/
]

/** Milliseconds since the epoch, or `NaN`. */
export const httpDate = (text: string = ""): number => {
  const parts = DATES.map((form) => form.exec(text.trim().toLowerCase())?.groups).find(Boolean)
  const { day = "", month = "", time = "", year = "" } = parts ?? {}
  if (!MONTHS.includes(month)) return NaN
  const fullYear = year.length === 4 ? year : `${Number(year) < 70 ? 20 : 19}${year}`
  return Date.parse(`${fullYear}-${`${MONTHS.indexOf(month) + 1}`.padStart(2, "0")}-${day.padStart(2, "0")}T${time}Z`)
}

const seconds = (text: string = ""): number | undefined => (/^\s*\d+\s*$/.test(text) ? Number(text) * 1000 : undefined)

/** In milliseconds, if it can be read. A date counts from the server's own, so that the clocks need not agree. */
export const retryAfter = (headers: Headers, now: number): number | undefined => {
  const text = headers["retry-after"]
  if (text === undefined) return undefined
  const millis = seconds(text) ?? httpDate(text) - (httpDate(headers["date"]) || now)
  return Number.isNaN(millis) ? undefined : Math.max(0, millis)
}

/** In milliseconds, if it can be read. */
export const pollInterval = (headers: Headers): number | undefined => seconds(headers["x-poll-interval"])

/** The members of a header that is a list, in lower case. */
export const listOf = (text: string = ""): Array<string> => text.toLowerCase().match(/[^\s,]+/g) ?? []

/** The media type, if it has the shape of one: whatever else a server puts there is not shown. */
export const mediaType = (headers: Headers): string | undefined =>
  /^\s*([\w.+-]{1,64}\/[\w.+-]{1,128})\s*(?:[;,]|$)/.exec(headers["content-type"] ?? "")?.[1]?.toLowerCase()

export const charset = (headers: Headers): string | undefined =>
  /;\s*charset\s*=\s*["']?([\w.:-]{1,40})/i.exec(headers["content-type"] ?? "")?.[1]
