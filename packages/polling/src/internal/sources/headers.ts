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

const seconds = (text: string = ""): number => (/^\s*\d+\s*$/.test(text) ? Number(text) * 1000 : NaN)

/** The milliseconds that the server asks for before the next request. What cannot be read asks for none. */
export const askedDelay = (retryAfter: string | undefined, pollInterval: string | undefined, now: number): number =>
  Math.max(0, seconds(retryAfter) || httpDate(retryAfter) - now || 0, seconds(pollInterval) || 0)

/** The media type, if it has the shape of one: whatever else a server puts there is not shown. */
export const mediaType = (headers: Headers): string | undefined =>
  /^\s*([\w.+-]{1,64}\/[\w.+-]{1,128})\s*(?:[;,]|$)/.exec(headers["content-type"] ?? "")?.[1]?.toLowerCase()

export const charset = (headers: Headers): string | undefined =>
  /;\s*charset\s*=\s*["']?([\w.:-]{1,40})/i.exec(headers["content-type"] ?? "")?.[1]
