// Reads intervals strictly. `Duration` alone takes `NaN`, `{ second: 5 }` and negatives, and a loop on those spins.
import * as Duration from "effect/Duration"
import { InvalidInterval } from "../../PollingError.ts"
import { show } from "./show.ts"
import { cronFor, looksLikeCron, readTyped, suggestDuration } from "./typed.ts"

const FIELDS = new Set(["weeks", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds"])

/** The options that a cron can take the place of. */
const SCHEDULES = new Set(["schedule", "fixedDelay", "fixedRate", "drain idle"])

/** Its reason says what to write, and that is no duration. */
class CronAsInterval extends InvalidInterval {
  override get message(): string {
    return `Invalid ${this.option}: ${show(this.value)} ${this.reason}.`
  }
}

const unreadable = (option: string, value: unknown): InvalidInterval => {
  const text = typeof value === "string" ? value.trim() : ""
  const fields = { option, value, suggestion: suggestDuration(value) }
  const typed = readTyped(text)
  const noLength = "counts months or years, which have no fixed length"
  if (SCHEDULES.has(option)) {
    const cron = cronFor(text)
    const what = typed?._tag === "Months" ? noLength : "follows the calendar"
    if (cron !== undefined)
      return new CronAsInterval({ ...fields, reason: `${what}. Write a cron, such as Cadence.cron("${cron}")` })
    if (typed === undefined && looksLikeCron(text)) {
      // Effect's own reads only the classic fields.
      const home = /^[\d\s*/,-]+$/.test(text) ? "Schedule.cron or, better, in Cadence.cron" : "Cadence.cron"
      return new CronAsInterval({ ...fields, reason: `looks like cron, which goes in ${home}` })
    }
  }
  if (typed?._tag === "Months") return new InvalidInterval({ ...fields, reason: noLength })
  return new InvalidInterval({
    ...fields,
    reason: /^[\d.]+$/.test(text) ? "has no unit" : "cannot be read as a duration"
  })
}

/** The numbers that an input is made of, or `undefined` if it has a shape that `Duration` would read as zero. */
const numbersOf = (value: unknown): ReadonlyArray<unknown> | undefined => {
  if (typeof value === "number") return [value]
  if (typeof value !== "object" || value === null || Duration.isDuration(value)) return []
  if (Array.isArray(value)) return value
  const fields = Object.entries(value).filter(([, amount]) => amount !== undefined)
  return fields.length > 0 && fields.every(([field]) => FIELDS.has(field)) ? fields.map(([, n]) => n) : undefined
}

/** The interval in milliseconds, from zero to `Infinity`, or the error that says why it is none. */
export const readInterval = (option: string, value: unknown): number | InvalidInterval => {
  const invalid = (reason: string): InvalidInterval =>
    new InvalidInterval({ option, value, reason, suggestion: suggestDuration(value) })
  const numbers = numbersOf(value)
  if (numbers?.some((n) => typeof n !== "number" || Number.isNaN(n))) return invalid("is not a number")
  // The cast is safe: `fromInput` answers `None` for whatever is no input.
  const duration = numbers && Duration.fromInput(value as Duration.Input)
  if (duration === undefined || duration._tag === "None") return unreadable(option, value)
  const millis = Duration.toMillis(duration.value)
  return millis < 0 ? invalid("is negative") : millis
}

/** `readInterval` for a written interval. It throws, which inside an Effect is the defect that the rules promise. */
export const requireInterval = (option: string, value: unknown): number => {
  const millis = readInterval(option, value)
  if (typeof millis !== "number") throw millis
  return millis
}

/** `requireInterval` for an option that may be left out. */
export const optionalInterval = (option: string, value: unknown): number | undefined =>
  value === undefined ? undefined : requireInterval(option, value)

/** Throws if the upper limit `max`, written as `value`, is below the limit named `lower`. */
export const requireNotBelow = (option: string, value: unknown, max: number, lower: string, least: number): void => {
  if (max >= least) return
  const suggestion = least === Infinity ? "Infinity" : `${least} millis`
  throw new InvalidInterval({ option, value, reason: `is below ${lower}`, suggestion })
}
