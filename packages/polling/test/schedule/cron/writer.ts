// Random crons over the whole syntax. Each is written twice: as a person might, and in the plainest words that say the
// same, for parsers that read less.
import type { Random } from "../../model/random.ts"

export interface Written {
  readonly text: string
  readonly plain: string
}

const MONTHS = "January February March April May June July August September October November December".split(" ")
const WEEKDAYS = "Sunday Monday Tuesday Wednesday Thursday Friday Saturday".split(" ")

const NICKNAMES = {
  "@hourly": "0 * * * *",
  "@daily": "0 0 * * *",
  "@midnight": "0 0 * * *",
  "@weekly": "0 0 * * 0",
  "@monthly": "0 0 1 * *",
  "@yearly": "0 0 1 1 *",
  "@annually": "0 0 1 1 *"
}

const same = (text: string): Written => ({ text, plain: text })

const joined = (parts: Array<Written>, separator: string): Written => ({
  text: parts.map(({ text }) => text).join(separator),
  plain: parts.map(({ plain }) => plain).join(separator)
})

export const writeCron = (random: Random): Written => {
  if (random.chance(4)) {
    const [text, plain] = random.pick(...Object.entries(NICKNAMES))
    return { text, plain }
  }
  const named = (name: string) => random.pick(name, name.toUpperCase(), name.slice(0, 3).toLowerCase())
  const questionMark = random.chance(25)
  const weekdayWord = (n: number) =>
    questionMark || random.chance(50) ? named(WEEKDAYS[n]!) : String(n === 0 ? random.pick(0, 7) : n)
  const monthWord = (n: number) => (random.chance(50) ? named(MONTHS[n - 1]!) : String(n))

  const field = (min: number, size: number, word: (n: number) => string = String): Written => {
    const step = 2 + random.below(4)
    if (random.chance(15)) return same(`*/${step}`)
    const values = new Set<number>()
    const items = random.list(1, 2, () => {
      const [from, length] = [random.below(size), random.pick(0, 0, 1 + random.below(5))]
      const wraps = from + length >= size
      const stepped = length > 0 && random.chance(30) && (!wraps || (size % 12 === 0 && (size - from) % step === 0))
      for (let i = 0; i <= length; i += stepped ? step : 1) values.add(min + ((from + i) % size))
      const range = length === 0 ? word(min + from) : `${word(min + from)}-${word(min + ((from + length) % size))}`
      // From 7, a range of weekdays wraps.
      return stepped ? `${size === 7 ? range.replace(/^7/, "0") : range}/${step}` : range
    })
    return { text: items.join(","), plain: [...values].join(",") }
  }
  const movingDay = () => same(random.pick("L", "L,15", "LW", `${random.pick(1, 2, 15, 28, 29, 30, 31)}W`, "1W,15W"))
  const movingWeekday = (weekday = random.below(7)): Written => {
    const suffix = random.pick("L", `#${1 + random.below(5)}`)
    return { text: weekdayWord(weekday) + suffix, plain: weekday + suffix }
  }

  const star = same("*")
  const unused = questionMark ? { text: "?", plain: "*" } : star
  const [day, weekday] = random.pick<() => [Written, Written]>(
    () => [star, unused],
    () => [field(1, 31), unused],
    () => [unused, field(0, 7, weekdayWord)],
    () => [field(1, 31), field(0, 7, weekdayWord)],
    () => [movingDay(), unused],
    () => [unused, movingWeekday()],
    () => [unused, joined([movingWeekday(1 + random.below(3)), movingWeekday(4 + random.below(3))], ",")]
  )()
  // March has every day, so that the cron matches some time.
  const month = random.chance(70) ? star : field(1, 12, monthWord)
  return joined(
    [
      ...(random.chance(25) ? [field(0, 60)] : []),
      random.chance(5) ? star : field(0, 60),
      random.pick(star, field(0, 24), field(0, 24), { text: "23-3", plain: "23,0-3" }),
      day,
      /\*|\b3\b/.test(month.plain) ? month : joined([month, same("3")], ","),
      weekday
    ],
    " "
  )
}
