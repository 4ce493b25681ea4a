import { assert, describe, it } from "@effect/vitest"
import { Cron, DateTime } from "effect"
import { readCalendar } from "../../src/internal/schedule/cron/calendar.ts"
import { InvalidOption } from "../../src/PollingError.ts"
import { Random } from "../model/random.ts"
import { changes, DAY, expression, scan, watch } from "./cron/scan.ts"

const cases = Number(process.env.CRON_CASES ?? 20)

const iso = (time: number) => new Date(time).toISOString().replace(":00.000Z", "Z")

const following = (count: number, cron: unknown, zone: unknown, from: string) => {
  const calendar = readCalendar(cron, zone)
  let at = Date.parse(from)
  return Array.from({ length: count }, () => iso((at = calendar.next(at))))
}

describe("a calendar", () => {
  it("keeps an hourly pace through the repeated hour", () =>
    assert.deepStrictEqual(following(4, "*/30 * * * *", "America/New_York", "2026-11-01T05:10Z"), [
      "2026-11-01T05:30Z",
      "2026-11-01T06:00Z",
      "2026-11-01T06:30Z",
      "2026-11-01T07:00Z"
    ]))

  it("matches a fixed hour once when it is repeated, or as the Cron's onDstOverlap says", () => {
    const two = (cron: unknown) => following(2, cron, "America/New_York", "2026-11-01T00:00Z")
    const cron = (onDstOverlap: Cron.DstOverlapPolicy) => Cron.parseUnsafe("30 1 * * *", undefined, { onDstOverlap })
    assert.deepStrictEqual(two("30 1 * * *"), ["2026-11-01T05:30Z", "2026-11-02T06:30Z"])
    assert.deepStrictEqual(two(cron("later")), ["2026-11-01T06:30Z", "2026-11-02T06:30Z"])
    assert.deepStrictEqual(two(cron("both")), ["2026-11-01T05:30Z", "2026-11-01T06:30Z"])
  })

  it("matches a skipped time once, when it would have come", () =>
    assert.deepStrictEqual(following(2, "30 2 * * *", "America/New_York", "2026-03-08T00:00Z"), [
      "2026-03-08T07:30Z",
      "2026-03-09T06:30Z"
    ]))

  it("finds matches that are years or decades apart, in both directions", () => {
    for (const [cron, from, latest, next] of [
      ["0 0 29 2 *", "2097-01-01", "2096-02-28T23:00Z", "2104-02-28T23:00Z"],
      ["0 0 29 2 */7", "2089-01-01", "2088-02-28T23:00Z", "2128-02-28T23:00Z"],
      ["0 0 31 2,4,7 *", "2026-08-01", "2026-07-30T22:00Z", "2027-07-30T22:00Z"]
    ] as const) {
      const calendar = readCalendar(cron, "Europe/Paris")
      const at = Date.parse(from)
      assert.deepStrictEqual([iso(calendar.latest(at)), iso(calendar.next(at))], [latest, next], cron)
    }
  })

  it("is exact at a match and a fraction of a millisecond from it, also before 1970", () => {
    const calendar = readCalendar("* * * * * *", "UTC")
    const around = (at: number) => [calendar.latest(at), calendar.next(at)]
    assert.deepStrictEqual([999.9, 1000, 1000.1, -0.1].map(around), [
      [0, 1000],
      [1000, 2000],
      [1000, 2000],
      [-1000, 0]
    ])
  })

  it("takes the zone that is given, else the Cron's, else the system's", () => {
    const tokyo = Cron.parseUnsafe("0 12 * * *", "Asia/Tokyo")
    assert.strictEqual(iso(readCalendar(tokyo, undefined).next(0)), "1970-01-01T03:00Z")
    assert.strictEqual(iso(readCalendar(tokyo, "UTC").next(0)), "1970-01-01T12:00Z")
    assert.strictEqual(iso(readCalendar(tokyo, DateTime.zoneMakeOffset(3_600_000)).next(0)), "1970-01-01T11:00Z")
    assert.strictEqual(new Date(readCalendar("0 12 * * *", undefined).next(0)).getHours(), 12)
  })

  it("has a label that is equal for equal crons, and differs for others", () => {
    const label = (cron: unknown, zone?: string) => readCalendar(cron, zone).label
    assert.strictEqual(label("*/20 3 * jan mon-wed", "europe/paris"), "0 0,20,40 3 * 1 1,2,3 Europe/Paris")
    assert.strictEqual(
      label(Cron.parseUnsafe("0 40,20,0  3 * 1 1-3", "Europe/Paris")),
      "0 0,20,40 3 * 1 1,2,3 Europe/Paris"
    )
    assert.strictEqual(label("0 0 */20 * 1", "UTC"), "0 0 0 1,21 * 1 UTC and")
    assert.strictEqual(label("0 0 1,21 * 1", "UTC"), "0 0 0 1,21 * 1 UTC")
    assert.strictEqual(label(Cron.parseUnsafe("0 1 * * *", "UTC", { onDstOverlap: "later" })), "0 0 1 * * * UTC later")
  })

  it("refuses what cannot work, and says why", () => {
    for (const [cron, zone, message] of [
      ["0 0 30 2 *", "UTC", /"0 0 30 2 \*".*never matches/],
      ["0 0 31 4,6 */2", "UTC", /never matches/],
      [Cron.parseUnsafe("0 0 31 11 *"), undefined, /"0 0 31 11 \*".*never matches/],
      ["0 24 * * *", "UTC", /five fields.*between 0 and 23 in "24"/],
      ["@often", "UTC", /"@often".*five fields/],
      [undefined, "UTC", /undefined.*five fields/],
      ["0 3 * * *", "Mars/Olympus", /timeZone: "Mars\/Olympus".*"Europe\/Paris"/],
      ["0 3 * * *", "", /timeZone: ""/],
      ["0 3 * * *", 2, /timeZone: 2/]
    ] as const) {
      assert.throws(() => readCalendar(cron, zone), InvalidOption, message)
    }
  })
})

describe("a calendar agrees with a scan of the wall clock", () => {
  changes.forEach((change, index) =>
    it(`in ${change.zone} around ${iso(change.day).slice(0, 10)}`, () => {
      const clock = watch(change)
      assert.notStrictEqual(clock.walls.at(-1)! - clock.walls[0]!, 5 * DAY - 60_000, "the clocks did not change")
      for (let seed = index * cases; seed < (index + 1) * cases; seed++) {
        const random = new Random(seed)
        const cron = expression(random, clock)
        const due = scan(cron, clock)
        const calendar = readCalendar(cron.text, change.zone)
        const jump = clock.walls.findIndex((wall, i) => i > 0 && wall - clock.walls[i - 1]! !== 60_000)
        const nearChange = () => clock.start + jump * 60_000 + random.below(6 * 3_600_000) - 3 * 3_600_000
        for (let probe = 0; probe < 25; probe++) {
          const anywhere = clock.start + random.below(5 * DAY)
          const match = due.find((time) => time >= nearChange()) ?? anywhere
          const at = random.pick(anywhere, nearChange(), match, match - 0.5)
          const where = `seed ${seed}: "${cron.text}" at ${iso(at)}`
          const [next, latest] = [calendar.next(at), calendar.latest(at)]
          assert.strictEqual(
            next < clock.end ? next : undefined,
            due.find((time) => time > at),
            `next, ${where}`
          )
          assert.strictEqual(
            latest >= clock.start ? latest : undefined,
            due.findLast((time) => time <= at),
            `latest, ${where}`
          )
        }
      }
    })
  )
})

it("a calendar agrees with a walk through the days, for dates that few months have", () => {
  for (let seed = 0; seed < 10 * cases; seed++) {
    const random = new Random(seed)
    const days = random.list(1, 2, () => random.pick(1, 2, 28, 29, 30, 31))
    const months = [...random.list(0, 2, () => random.pick(2, 3, 4)), random.pick(1, 3, 5, 12)]
    const weekdays = random.list(0, 1, () => random.below(7))
    const and = random.chance(50)
    const fits = (time: number) => {
      const date = new Date(time)
      const [onDay, onWeekday] = [days.includes(date.getUTCDate()), weekdays.includes(date.getUTCDay())]
      const onDate = weekdays.length === 0 ? onDay : and ? onDay && onWeekday : onDay || onWeekday
      return onDate && months.includes(date.getUTCMonth() + 1)
    }
    const today = (20_000 + random.below(3000)) * DAY
    let [latest, next] = [today, today + DAY]
    while (!fits(latest)) latest -= DAY
    while (!fits(next)) next += DAY
    const calendar = readCalendar(Cron.make({ minutes: [0], hours: [0], days, months, weekdays, and }), "UTC")
    const found = [calendar.latest(today + 1), calendar.next(today + 1)]
    assert.deepStrictEqual(found.map(iso), [latest, next].map(iso), `${calendar.label} at ${iso(today)}`)
  }
})
