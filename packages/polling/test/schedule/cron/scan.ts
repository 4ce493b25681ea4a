// An independent reading of cron, for property tests. It uses neither Effect's Cron nor its DateTime: it reads the
// wall clock from Intl at every minute, as someone would who sat and watched it.
import type { Random } from "../../model/random.ts"

export const MINUTE = 60_000
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR

/** Days on which a zone's clocks change: by an hour, half an hour, two hours or a day, and also at midnight. */
export const changes = [
  ["America/New_York", "2026-03-08", "2026-11-01"],
  ["Europe/London", "2026-03-29", "2026-10-25"],
  ["Australia/Lord_Howe", "2026-04-04", "2026-10-03"],
  ["America/Santiago", "2024-04-07", "2024-09-08"],
  ["America/Havana", "2024-03-10", "2024-11-03"],
  ["Asia/Beirut", "2024-03-30", "2024-10-26"],
  ["America/Asuncion", "2023-03-26", "2023-10-01"],
  ["Pacific/Chatham", "2026-04-04", "2026-09-26"],
  ["Antarctica/Troll", "2026-03-29", "2026-10-25"],
  ["Pacific/Apia", "2011-12-30"]
].flatMap(([zone, ...days]) => days.map((day) => ({ zone: zone!, day: Date.parse(day) })))

export interface Watch {
  readonly zone: string
  readonly start: number
  readonly end: number
  /** What the wall clock shows at each minute from `start`, written as if it were UTC. */
  readonly walls: ReadonlyArray<number>
}

const watches = new Map<string, Watch>()

/** Watches a zone's clock from two days before `day` until three days after. */
export const watch = ({ day, zone }: { zone: string; day: number }): Watch => {
  const known = watches.get(zone + day)
  if (known !== undefined) return known
  const format = new Intl.DateTimeFormat("sv-SE", { timeZone: zone, dateStyle: "short", timeStyle: "short" })
  const [start, end] = [day - 2 * DAY, day + 3 * DAY]
  const walls: Array<number> = []
  for (let at = start; at < end; at += MINUTE) walls.push(Date.parse(`${format.format(at).replace(" ", "T")}Z`))
  watches.set(zone + day, { zone, start, end, walls })
  return { zone, start, end, walls }
}

interface Field {
  readonly text: string
  readonly has: (value: number) => boolean
}

const any: Field = { text: "*", has: () => true }
const every = (step: number, first = 0): Field => ({ text: `*/${step}`, has: (n) => (n - first) % step === 0 })
const range = (from: number, to: number): Field => ({ text: `${from}-${to}`, has: (n) => from <= n && n <= to })
const oneOf = (values: Array<number>): Field => ({ text: values.join(","), has: (n) => values.includes(n) })

export interface Expression {
  readonly text: string
  readonly seconds: ReadonlyArray<number>
  readonly everyHour: boolean
  readonly matches: (wall: number) => boolean
}

/** An expression that is likely to match around midnight and the small hours of the watched days. */
export const expression = (random: Random, { start }: Watch): Expression => {
  const someDay = () => new Date(start + random.below(6) * DAY)
  const seconds = random.chance(20) ? random.pick([0, 59], [1], [30]) : undefined
  const minute = random.pick(
    every(random.pick(7, 15, 20, 30)),
    oneOf(random.list(1, 3, () => random.pick(0, 15, 29, 30, 45, 59))),
    oneOf([random.below(60)]),
    random.chance(20) ? any : oneOf([0])
  )
  const hour = random.pick(
    any,
    oneOf(random.list(1, 3, () => random.pick(23, 0, 1, 2, 3))),
    oneOf([random.pick(23, 0, 1, 2, 3, 12)]),
    random.pick(every(2), every(3), range(0, 2), range(1, 22))
  )
  const day = random.chance(70) ? any : random.pick(every(2, 1), oneOf(random.list(1, 3, () => someDay().getUTCDate())))
  // January has every day, so that the expression matches some time.
  const month = random.chance(80) ? any : oneOf([someDay().getUTCMonth() + 1, 1])
  const weekday = random.chance(70) ? any : random.pick(every(2), range(1, 5), oneOf([0]), oneOf([6]))
  // As in every cron, either the day or the weekday is enough when neither begins with a star.
  const either = !day.text.startsWith("*") && !weekday.text.startsWith("*")
  return {
    text: [...(seconds ? [oneOf([...seconds])] : []), minute, hour, day, month, weekday].map((f) => f.text).join(" "),
    seconds: seconds ?? [0],
    everyHour: hour === any,
    matches: (wall) => {
      const date = new Date(wall)
      if (!minute.has(date.getUTCMinutes()) || !hour.has(date.getUTCHours())) return false
      const [onDay, onWeekday] = [day.has(date.getUTCDate()), weekday.has(date.getUTCDay())]
      return month.has(date.getUTCMonth() + 1) && (either ? onDay || onWeekday : onDay && onWeekday)
    }
  }
}

/** Every instant of the watch at which the expression is due, in order. */
export const scan = ({ everyHour, matches, seconds }: Expression, { start, walls }: Watch): Array<number> => {
  const due = new Set<number>()
  let highest = walls[0]! - MINUTE
  walls.forEach((wall, index) => {
    const at = start + index * MINUTE
    // The minutes that the clock has jumped over come as if it had not.
    for (let late = 0; highest + MINUTE + late < wall; late += MINUTE) {
      if (matches(highest + MINUTE + late)) due.add(at + late)
    }
    if ((wall > highest || everyHour) && matches(wall)) due.add(at)
    highest = Math.max(highest, wall)
  })
  return [...due].sort((a, b) => a - b).flatMap((at) => seconds.map((second) => at + second * 1000))
}
