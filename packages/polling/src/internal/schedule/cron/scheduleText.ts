// Reads a schedule from an environment variable, a file or a form: a cron, or a duration as people type it.
import * as DateTime from "effect/DateTime"
import * as Result from "effect/Result"
import { InvalidOption } from "../../../PollingError.ts"
import { readInterval } from "../../options/interval.ts"
import { isBadOption, refuseSynonyms, requireOptions } from "../../options/require.ts"
import { cronFor, looksLikeCron, readTyped, suggestDuration } from "../../options/typed.ts"
import { readCalendar } from "./calendar.ts"
import { readExpression } from "./expression.ts"
import { readGivenZone, refuseAbbreviation } from "./zone.ts"

/** A cron that `Cadence.cron` takes with the same options, or an interval. */
type ScheduleText = { readonly cron: string } | { readonly millis: number; readonly isRate: boolean }

interface Options {
  readonly timeZone?: unknown
  readonly jitter?: unknown
  readonly skipIfLate?: unknown
}

const EITHER = 'a duration such as "30s" or "1h30m", or a cron such as "0 9 * * MON" or "@daily"'

/** How the operator's page says `fixedRate`, and an infinite interval. */
const AT_A_RATE = /, at a fixed rate$/i
const ONCE = /^once, then on request$/i

/** They are checked beside a duration too, so that a mistake in them does not wait for someone to type a cron. */
const checkOptions = (options: Options): void => {
  requireOptions("cron options", options, '{ timeZone: "Europe/Paris" }')
  refuseSynonyms(options, "timeZone", ["timezone", "tz"])
  const zone = readGivenZone(options.timeZone, undefined)
  if (zone !== undefined) refuseAbbreviation("timeZone", DateTime.zoneToString(zone))
  for (const name of ["jitter", "skipIfLate"] as const) {
    const value = options[name]
    const read = value === undefined ? 0 : readInterval(name, value)
    if (typeof read === "number") continue
    const expected = `a duration such as "${read.suggestion}": this one ${read.reason}`
    throw new InvalidOption({ option: `cron ${name}`, value, expected })
  }
}

/** What to write in place of text that is neither a duration nor meant as a cron. */
const adviceFor = (text: string): string => {
  if (/^(@?every )?(-\s*[\d.P]|0+$|without a pause$)/i.test(text)) {
    return 'a duration above zero, with its unit, such as "30s"'
  }
  if (/^(@?every )?[\d.]+$/i.test(text)) return 'the number with a unit, such as "30s", "5m" or "2h"'
  if (/^\d\d?:\d\d\b/.test(text))
    return 'a cron for a time of day, such as "30 9 * * *" for 9:30, or a duration such as "1h30m"'
  const cron = cronFor(text)
  if (cron !== undefined) return `a cron such as "${cron}"`
  if (/^\d[\w .]*[a-z] ?\d+$/i.test(text.slice(0, 200))) return 'each number with its unit, such as "1h30m"'
  return /\bat \d/i.test(text) ? 'a cron for a time of day, such as "30 9 * * *" for 9:30' : EITHER
}

const read = (value: unknown, options: Options): ScheduleText => {
  const refuse = (expected: string): never => {
    throw new InvalidOption({ option: "schedule", value, expected })
  }
  checkOptions(options)
  if (typeof value !== "string") return refuse(`text: ${EITHER}`)
  const text = value.trim()
  if (ONCE.test(text)) return { millis: Infinity, isRate: false }
  const typed = readTyped(text.replace(AT_A_RATE, ""))
  switch (typed?._tag) {
    case "Millis":
      if (typed.millis < 1) return refuse('a duration above zero, of a millisecond at least, such as "30s"')
      if (typed.millis > Number.MAX_SAFE_INTEGER) return refuse("a shorter duration")
      return { millis: typed.millis, isRate: AT_A_RATE.test(text) }
    case "Months":
      return refuse(
        `a cron such as "${cronFor(text) ?? "@monthly"}", or a number of days: months and years have no fixed length`
      )
    case "MinutesOrMonths":
      return refuse(`"${suggestDuration(text)}", or for months a cron such as "@monthly": a capital M can mean either`)
    case undefined: {
      if (!looksLikeCron(text)) return refuse(adviceFor(text))
      const { zone } = readExpression(value)
      if (zone !== undefined) refuseAbbreviation(zone.option, zone.name)
      readCalendar(value, options.timeZone)
      return { cron: text }
    }
  }
}

/** Never throws. The error's message is fit for whoever typed the text. */
export const readScheduleText = (text: unknown, options: Options): Result.Result<ScheduleText, InvalidOption> =>
  Result.try({
    try: () => read(text, options),
    // Only a getter among the options throws anything else.
    catch: (error) =>
      isBadOption(error) && error._tag === "InvalidOption"
        ? error
        : new InvalidOption({ option: "cron options", value: error, expected: "an object whose fields can be read" })
  })
