// Reads intervals strictly. `Duration` alone takes `NaN`, `{ second: 5 }` and negatives, and a loop on those spins.
import * as Duration from "effect/Duration"
import { InvalidInterval } from "../../PollingError.ts"

const FIELDS = new Set(["weeks", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds"])

const UNITS: ReadonlyArray<readonly [name: string, millis: number, spellings: RegExp]> = [
  ["week", 604_800_000, /^w(ks?|eeks?)?$/],
  ["day", 86_400_000, /^d(ays?)?$/],
  ["hour", 3_600_000, /^h(rs?|ours?)?$/],
  ["minute", 60_000, /^m(ins?|inutes?)?$/],
  ["second", 1000, /^s(ecs?|econds?)?$/],
  ["milli", 1, /^(ms(ecs?)?|millis?|milliseconds?)$/]
]

/** What the writer of `"30s"`, `"1h30m"` or `"PT30S"` meant, as Effect spells it. */
const suggest = (value: unknown): string => {
  let millis = 0
  if (typeof value === "string") {
    const text = value.slice(0, 64).toLowerCase()
    for (const [, amount, unit = ""] of text.matchAll(/(\d*\.?\d+)\s*([a-su-z][a-z]*?(?=t\d|[^a-z]|$))?/g)) {
      millis += Number(amount) * (UNITS.find(([, , spellings]) => spellings.test(unit))?.[1] ?? NaN)
    }
  }
  const unit = millis > 0 && millis < 1e15 ? UNITS.find(([, size]) => millis % size === 0) : undefined
  if (unit === undefined) return "30 seconds"
  return `${millis / unit[1]} ${unit[0]}${millis === unit[1] ? "" : "s"}`
}

const whyUnreadable = (value: unknown): string => {
  const text = typeof value === "string" ? value.trim() : ""
  if (/^[\d.]+$/.test(text)) return "has no unit"
  if (/^([\d*/,-]+ +){2}\S+( +\S+){2,3}$/.test(text))
    return "looks like cron, which goes in Schedule.cron or, better, in Cadence.cron"
  return "cannot be read as a duration"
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
    new InvalidInterval({ option, value, reason, suggestion: suggest(value) })
  const numbers = numbersOf(value)
  if (numbers?.some((n) => typeof n !== "number" || Number.isNaN(n))) return invalid("is not a number")
  // The cast is safe: `fromInput` answers `None` for whatever is no input.
  const duration = numbers && Duration.fromInput(value as Duration.Input)
  if (duration === undefined || duration._tag === "None") return invalid(whyUnreadable(value))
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
