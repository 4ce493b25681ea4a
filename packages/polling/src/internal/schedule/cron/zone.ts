// Reads the zone of a cron, from its option or from the expression.
import * as DateTime from "effect/DateTime"
import * as Option from "effect/Option"
import { InvalidOption } from "../../../PollingError.ts"
import { show } from "../../options/show.ts"

/** Several times the longest name. */
const MAX_LENGTH = 100

const EXAMPLES = 'such as "Europe/Paris" or "UTC"'

/** A zone in a cron's own text: after `CRON_TZ=`, or as its last word. */
export interface WrittenZone {
  /** What an error calls it. */
  readonly option: "CRON_TZ" | "cron time zone"
  readonly name: string
}

const AREA = /^(Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)\//i

/** Whether a word is a zone, or a misspelt one. */
export const isMeantAsZone = (word: string): boolean =>
  AREA.test(word) || (word.length < MAX_LENGTH && Option.isSome(DateTime.zoneFromString(word)))

const readZone = (option: string, value: unknown): DateTime.TimeZone => {
  if (DateTime.isTimeZone(value)) return value
  const zone = typeof value === "string" && value.length < MAX_LENGTH ? DateTime.zoneFromString(value) : Option.none()
  if (Option.isSome(zone)) return zone.value
  throw new InvalidOption({ option, value, expected: `the name of a known time zone, ${EXAMPLES}` })
}

/** Asking costs far more than all else in reading a cron. Effect has one object for each name. */
const realNames = new WeakMap<DateTime.TimeZone, string>()

/** The name of the zone whose rules the runtime uses for this one. */
const realName = (zone: DateTime.TimeZone): string => {
  if (!DateTime.isTimeZoneNamed(zone)) return DateTime.zoneToString(zone)
  const name = realNames.get(zone) ?? new Intl.DateTimeFormat("en", { timeZone: zone.id }).resolvedOptions().timeZone
  realNames.set(zone, name)
  return name
}

/** The zone that the option or the expression gives. If both give one, they must agree. */
export const readGivenZone = (timeZone: unknown, inText: WrittenZone | undefined): DateTime.TimeZone | undefined => {
  const option = timeZone === undefined ? undefined : readZone("timeZone", timeZone)
  if (inText === undefined) return option
  const refuse = (expected: string): never => {
    throw new InvalidOption({ option: inText.option, value: inText.name, expected })
  }
  if (inText.option === "CRON_TZ" && /^(GMT|UTC)?[+-]/i.test(inText.name)) {
    return refuse(`the name of a time zone, ${EXAMPLES}: crons disagree on whether a plus here is east or west`)
  }
  const written = readZone(inText.option, inText.name)
  if (option === undefined || realName(option) === realName(written)) return option ?? written
  return refuse(
    `the cron without a zone of its own, or with ${show(DateTime.zoneToString(option))}, which is set as its timeZone`
  )
}

/** The abbreviations that runtimes take have three letters and end in T. Each means several zones, or half a year. */
const isAbbreviation = (name: string): boolean => /^(?!GMT)[A-Z]{2}T$/i.test(name)

export const warningFor = (zone: DateTime.TimeZone): string | undefined =>
  DateTime.isTimeZoneNamed(zone) && isAbbreviation(zone.id)
    ? `The time zone ${show(zone.id)} is an abbreviation, and was taken for ${realName(zone)}. Give the name of the zone that you mean, ${EXAMPLES}.`
    : undefined

export const refuseAbbreviation = (option: string, name: string): void => {
  if (!isAbbreviation(name)) return
  const expected = `the name of a time zone, ${EXAMPLES}: an abbreviation can stand for several`
  throw new InvalidOption({ option, value: name, expected })
}
