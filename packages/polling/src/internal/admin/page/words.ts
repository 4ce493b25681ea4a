// Numbers, durations and times as a person reads them.
import { type Markup, markup } from "./markup.ts"

export const count = (number: number): string => String(number).replace(/\B(?=(\d{3})+$)/g, ",")

export const counted = (number: number, noun: string): string => `${count(number)} ${noun}${number === 1 ? "" : "s"}`

const UNITS = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["min", 60_000],
  ["s", 1000]
] as const

/** In its two largest units. */
export const span = (millis: number): string => {
  if (millis < 1000) return `${Math.round(millis)} ms`
  if (millis < 10_000) return `${Math.floor(millis / 100) / 10} s`
  const first = UNITS.findIndex(([, size]) => millis >= size)
  return UNITS.slice(first, first + 2)
    .map(([unit, size], index) => [Math.floor((index === 0 ? millis : millis % (UNITS[first]?.[1] ?? 1)) / size), unit])
    .filter(([amount]) => amount !== 0)
    .map((pair) => pair.join(" "))
    .join(" ")
}

export const relative = (time: number, now: number): string => {
  const distance = Math.abs(time - now)
  if (distance < 1000) return time > now ? "in under 1 s" : "just now"
  const text = span(distance - (distance % (distance < 600_000 ? 1000 : 60_000)))
  return time > now ? `in ${text}` : `${text} ago`
}

export const utc = (time: number): string =>
  new Date(time)
    .toJSON()
    ?.replace("T", " ")
    .replace(/\.\d+Z/, " UTC") ?? "beyond the calendar"

/** In UTC. The script puts it into the reader's zone. */
export const instant = (time: number): Markup =>
  markup`<time datetime="${new Date(time).toJSON() ?? ""}">${utc(time)}</time>`

/** How far off it is, over when it is. */
export const moment = (time: number, now: number): Markup =>
  markup`${relative(time, now)} <small>${instant(time)}</small>`
