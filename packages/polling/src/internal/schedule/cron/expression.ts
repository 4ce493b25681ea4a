// Reads a cron as people write it: a nickname or the fields, with an optional zone before or after them.
import { InvalidOption } from "../../../PollingError.ts"
import { cronForPhrase } from "../../options/phrase.ts"
import { show } from "../../options/show.ts"
import { suggestDuration } from "../../options/typed.ts"
import type { Advice } from "./field.ts"
import { FIVE_FIELDS, FORM, readFields } from "./fields.ts"
import type { Pattern } from "./pattern.ts"
import { isMeantAsZone, type WrittenZone } from "./zone.ts"

export interface Expression {
  readonly pattern: Pattern
  /** The nickname or the fields, with single spaces. */
  readonly written: string
  readonly zone: WrittenZone | undefined
}

const NICKNAMES = new Map([
  ["@hourly", "0 * * * *"],
  ["@daily", "0 0 * * *"],
  ["@midnight", "0 0 * * *"],
  ["@weekly", "0 0 * * 0"],
  ["@monthly", "0 0 1 * *"],
  ["@yearly", "0 0 1 1 *"],
  ["@annually", "0 0 1 1 *"]
])

const ZONE_PREFIX = /^(CRON_)?TZ=/i

/** Enough to tell what is wrong with a longer text. */
const MOST_WORDS = 10

const readWords = (words: ReadonlyArray<string>): Pattern | Advice =>
  readFields((words.length === 1 ? NICKNAMES.get(words[0]?.toLowerCase() ?? "")?.split(" ") : undefined) ?? words)

/** Quartz has the year as its seventh field. AWS has it as its sixth, and so its "?" falls on our hour or month. */
const endsWithYear = (words: ReadonlyArray<string>): boolean => {
  const last = words.at(-1) ?? ""
  if (/^\d{4}\b/.test(last)) return words.length === 6 || words.length === 7
  return last.startsWith("*") && (words.length === 7 || (words.length === 6 && (words[2] === "?" || words[4] === "?")))
}

/** Advice for a good cron that has something after it. */
const whatFollows = (words: ReadonlyArray<string>): Advice | undefined => {
  const count = [6, 5, 1].find((n) => n < words.length && typeof readWords(words.slice(0, n)) !== "string")
  if (count === undefined) return undefined
  const [cron, next = ""] = [words.slice(0, count).join(" "), words[count]]
  if (ZONE_PREFIX.test(next) || /^([A-Z][a-z]+\/[A-Z]|UTC$|GMT$)/.test(next)) {
    return `the zone first, as in ${show(`CRON_TZ=${next.replace(ZONE_PREFIX, "")} ${cron}`)}`
  }
  if (count === 1) return `${show(cron)} alone, with no command after it, or for another time ${FORM}`
  // A field too many, or the sixth with a mistake in it.
  if (/^([\d*?]|[lh](\d|\b)|(sun|mon|tue|wed|thu|fri|sat)([a-z]*[-,/#]|l?$))/i.test(next)) return undefined
  return words.length === 6 && /^[a-z]+$/i.test(next)
    ? `a weekday such as MON in place of ${show(next)}, or leave it out if it is a crontab's command`
    : `the schedule alone, ${show(cron)}, without a crontab's user, command or comment`
}

/** Advice for text whose whole shape is another program's, where the first bad field would not name the cause. */
const whyForeign = (words: ReadonlyArray<string>): Advice | undefined => {
  const first = words[0]?.toLowerCase() ?? ""
  const meant = cronForPhrase(words.join(" "))
  if (meant !== undefined) return `a cron such as "${meant}"`
  if (first === "@reboot") {
    return 'a schedule that repeats, such as "@daily": work that is done once, at the start, needs no schedule'
  }
  if (first === "@every") {
    return `a duration such as "${suggestDuration(words.slice(1).join(" "))}" as the schedule, in place of a cron`
  }
  if (first.startsWith("@") && !NICKNAMES.has(first)) return `one of ${[...NICKNAMES.keys()].join(", ")}, or ${FORM}`
  if (ZONE_PREFIX.test(first)) return "one zone only"
  if (/^["'`‘“]/.test(first)) return "the cron without quotes around it"
  if (first.startsWith("cron(")) return `${FIVE_FIELDS}, without "cron(…)" around them and without a year`
  if (words.length > 5 && words.slice(0, 6).some((word) => word.endsWith(",") || word.startsWith(","))) {
    return 'each list with no spaces in it, such as "1,15"'
  }
  if (endsWithYear(words)) {
    return `the fields without the year, as in ${show(words.slice(0, -1).join(" "))}: a cron here repeats every year`
  }
  return whatFollows(words)
}

/** Takes time in proportion to the text, and throws if that is no cron. */
export const readExpression = (text: unknown): Expression => {
  const refuse = (expected: Advice): never => {
    throw new InvalidOption({ option: "cron expression", value: text, expected })
  }
  if (typeof text !== "string" || text.trim() === "") return refuse(FORM)
  const words = text.trim().split(/\s+/, MOST_WORDS)
  const prefix = ZONE_PREFIX.test(words[0] ?? "") ? words.shift()?.replace(ZONE_PREFIX, "") : undefined
  let zone: WrittenZone | undefined = prefix === undefined ? undefined : { option: "CRON_TZ", name: prefix }
  let pattern = readWords(words)
  const last = words.at(-1) ?? ""
  if (typeof pattern === "string" && words.length > 1 && isMeantAsZone(last)) {
    if (zone !== undefined) return refuse("one zone only")
    zone = { option: "cron time zone", name: last }
    words.pop()
    pattern = readWords(words)
  }
  return typeof pattern === "string"
    ? refuse(whyForeign(words) ?? pattern)
    : { pattern, written: words.join(" "), zone }
}
