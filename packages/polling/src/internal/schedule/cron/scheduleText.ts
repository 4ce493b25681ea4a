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

/** A cron that `Cadence.cron` takes with the same options, or a fixed delay. */
export type ScheduleText = { readonly cron: string } | { readonly millis: number }

interface Options {
  readonly timeZone?: unknown
  readonly jitter?: unknown
  readonly skipIfLate?: unknown
}

const EITHER = 'a duration such as "30s" or "1h30m", or a cron such as "0 9 * * MON" or "@daily"'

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
  const cron = cronFor(text)
  if (cron !== undefined) return `a cron such as "${cron}"`
  if (/^(@every )?(-\s*[\d.P]|0+$)/i.test(text)) return 'a duration above zero, with its unit, such as "30s"'
  if (/^(@every )?[\d.]+$/i.test(text)) return 'the number with a unit, such as "30s", "5m" or "2h"'
  if (/^\d\d?:\d\d\b/.test(text))
    return 'a cron for a time of day, such as "30 9 * * *" for 9:30, or a duration such as "1h30m"'
  if (/^\d[\w .]*[a-z] ?\d+$/i.test(text.slice(0, 200))) return 'each number with its unit, such as "1h30m"'
  const meant = readTyped(text.replace(/^(every|each)\s+/i, "@every "))
  return meant?._tag === "Millis" ? `the duration alone, such as "${suggestDuration(text)}"` : EITHER
}

const read = (value: unknown, options: Options): ScheduleText => {
  const refuse = (expected: string): never => {
    throw new InvalidOption({ option: "schedule", value, expected })
  }
  checkOptions(options)
  if (typeof value !== "string") return refuse(`text: ${EITHER}`)
  const text = value.trim()
  const typed = readTyped(text)
  switch (typed?._tag) {
    case "Millis":
      if (typed.millis < 1) return refuse('a duration above zero, of a millisecond at least, such as "30s"')
      return typed.millis <= Number.MAX_SAFE_INTEGER ? { millis: typed.millis } : refuse("a shorter duration")
    case "Months":
      return refuse(`a cron such as "${cronFor(text)}", or a number of days: months and years have no fixed length`)
    case "MinutesOrMonths":
      return refuse(`"${suggestDuration(text)}", or for months a cron such as "@monthly": a capital M can mean either`)
    case undefined: {
      if (!looksLikeCron(text)) return refuse(adviceFor(text))
      refuseAbbreviation("CRON_TZ", readExpression(value).zone ?? "")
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
