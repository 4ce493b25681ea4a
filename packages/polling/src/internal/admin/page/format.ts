// Numbers, durations and times as a person reads them.
import { type Markup, markup } from "./markup.ts"

export const count = (number: number): string => String(number).replace(/\B(?=(\d{3})+$)/g, ",")

export const countWithNoun = (number: number, noun: string): string =>
  `${count(number)} ${noun}${number === 1 ? "" : "s"}`

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000]

/** In two units at most, and from ten minutes on without seconds. */
export const formatDuration = (millis: number): string => {
  const inUnits = (size: number, unit: string, small: number, smallUnit: string): string => {
    const rest = Math.floor((millis % size) / small)
    return `${Math.floor(millis / size)} ${unit}${rest === 0 ? "" : ` ${rest} ${smallUnit}`}`
  }
  if (millis >= DAY) return inUnits(DAY, "d", HOUR, "h")
  if (millis >= HOUR) return inUnits(HOUR, "h", MINUTE, "min")
  if (millis >= 10 * MINUTE) return `${Math.floor(millis / MINUTE)} min`
  if (millis >= MINUTE) return inUnits(MINUTE, "min", SECOND, "s")
  if (millis >= 10 * SECOND) return `${Math.floor(millis / SECOND)} s`
  return millis >= SECOND ? `${Math.floor(millis / 100) / 10} s` : `${Math.round(millis)} ms`
}

export const formatRelative = (time: number, now: number): string => {
  const distance = Math.abs(time - now)
  if (distance < SECOND) return time > now ? "in under 1 s" : "just now"
  const text = formatDuration(distance - (distance % SECOND))
  return time > now ? `in ${text}` : `${text} ago`
}

export const formatUtc = (time: number): string =>
  new Date(time)
    .toJSON()
    ?.replace("T", " ")
    .replace(/\.\d+Z/, " UTC") ?? "beyond the calendar"

/** In UTC. The script puts it into the reader's zone. */
export const timeElement = (time: number): Markup =>
  markup`<time datetime="${new Date(time).toJSON() ?? ""}">${formatUtc(time)}</time>`

/** Such as "3 min ago", with the exact time below it. */
export const relativeAndExactTime = (time: number, now: number): Markup =>
  markup`${formatRelative(time, now)} <small>${timeElement(time)}</small>`
