// Our matches beside those of croner and cron-parser. Each reason for a difference is named here, and shown by a case.
// @module-tag slow
import { CronExpressionParser } from "cron-parser"
import { Cron } from "croner"
import { assert, describe, it } from "vitest"
import { readCalendar } from "../../../src/internal/schedule/cron/calendar.ts"
import { Random } from "../../model/random.ts"
import { changes, DAY, HOUR } from "./scan.ts"
import { writeCron } from "./writer.ts"

const cases = Number(process.env.CRON_CASES ?? 50)

type Next = (cron: string, zone: string, after: number) => number

const ours: Next = (cron, zone, after) => readCalendar(cron, zone).next(after)
const croner = (cron: string, timezone: string, after: number, domAndDow = false) =>
  new Cron(cron, { timezone, domAndDow }).nextRun(new Date(after))!.getTime()
const cronParser: Next = (cron, tz, after) =>
  CronExpressionParser.parse(cron, { tz, currentDate: new Date(after) })
    .next()
    .getTime()

const iso = (time: number) => new Date(time).toISOString().replace(":00.000Z", "Z")

/** Whether the wall time is skipped or repeated: the clocks change within as long a time as they move by. */
const isAtChange = (timeZone: string, time: number) => {
  const format = new Intl.DateTimeFormat("sv-SE", { timeZone, dateStyle: "short", timeStyle: "medium" })
  const offset = (at: number) => Date.parse(`${format.format(at).replace(" ", "T")}Z`) - at
  const shift = Math.abs(offset(time + 3 * HOUR) - offset(time - 3 * HOUR))
  return offset(time - shift) !== offset(time + shift)
}

describe("random crons match when they do in croner and cron-parser", () => {
  changes
    .filter(({ zone }) => zone !== "Pacific/Apia")
    .forEach(({ day, zone }, index) =>
      it(`in ${zone}, in the year from ${iso(day).slice(0, 10)}`, () => {
        let [agreed, excused] = [0, 0]
        for (let seed = index * cases; seed < (index + 1) * cases; seed++) {
          const random = new Random(seed)
          const { plain, text } = writeCron(random)
          const prefix = random.pick(undefined, "CRON_TZ", "TZ")
          const calendar = prefix ? readCalendar(`${prefix}=${zone} ${text}`, undefined) : readCalendar(text, zone)
          const [days, , weekdays] = plain.split(" ").slice(-3) as [string, string, string]
          const vixie = days !== "*" && weekdays !== "*" && (days.startsWith("*") || weekdays.startsWith("*"))
          const peers: Record<string, Next> = { croner: (cron, tz, after) => croner(cron, tz, after, vixie) }
          if (!vixie && !/W|#.*,|,.*#/.test(plain)) peers["cron-parser"] = cronParser

          let at = day + 1000 * (random.chance(50) ? random.below(172_800) - 86_400 : random.below(365 * 86_400))
          for (let step = 0; step < 3; step++) {
            const next = calendar.next(at)
            const where = `seed ${seed}: "${text}" after ${iso(at)}`
            assert.strictEqual(calendar.latest(next), next, where)
            assert.isAtMost(calendar.latest(next - 1), at, where)
            if (step > 0) assert.strictEqual(calendar.latest(next - 1), at, where)
            for (const [name, peer] of Object.entries(peers)) {
              let theirs: number
              try {
                theirs = peer(plain, zone, at)
              } catch (error) {
                if (zone !== "Australia/Lord_Howe" || !/loop limit/.test(String(error))) throw error
                excused++
                continue
              }
              if (theirs === next) agreed++
              else if (isAtChange(zone, Math.min(theirs, next))) excused++
              else assert.fail(`${where}: ${iso(next)} here, and ${iso(theirs)} in ${name}`)
            }
            at = next
          }
        }
        assert.isBelow(excused, agreed / 20)
      })
    )
})

describe("the three differ", () => {
  const all = (cron: string, zone: string, from: string) =>
    [ours, croner, cronParser].map((next) => {
      try {
        return iso(next(cron, zone, Date.parse(from)))
      } catch {
        return "throws"
      }
    })

  it("in a skipped hour: croner runs a match as the gap ends, or drops it, and we run it when it would have come", () => {
    const spring = (cron: string) => all(cron, "America/New_York", "2026-03-08T05:00Z")
    assert.deepStrictEqual(spring("30 2 * * *"), ["2026-03-08T07:30Z", "2026-03-08T07:00Z", "2026-03-08T07:30Z"])
    assert.deepStrictEqual(spring("15,45 2 * * *"), ["2026-03-08T07:15Z", "2026-03-09T06:15Z", "2026-03-08T07:15Z"])
  })

  it("in a repeated hour: asked from within it, both others run a fixed hour a second time", () =>
    assert.deepStrictEqual(all("15,45 1 * * *", "America/New_York", "2026-11-01T06:00Z"), [
      "2026-11-02T06:15Z",
      "2026-11-01T06:15Z",
      "2026-11-01T06:15Z"
    ]))

  it("where clocks move by half an hour: cron-parser drops the skipped match, or gives up", () => {
    const zone = "Australia/Lord_Howe"
    const spring = all("15 2 * * *", zone, "2026-10-03T12:00Z")
    assert.deepStrictEqual(spring, ["2026-10-03T15:45Z", "2026-10-03T15:30Z", "2026-10-04T15:15Z"])
    const autumn = all("* 16 * * *", zone, "2026-04-04T08:41Z")
    assert.deepStrictEqual(autumn, ["2026-04-05T05:30Z", "2026-04-05T05:30Z", "throws"])
  })

  it("on a day that begins with a star: as in Vixie cron we need the weekday too, which only croner can be told", () =>
    assert.deepStrictEqual(all("0 9 */10 * MON", "UTC", "2026-01-01"), [
      "2026-05-11T09:00Z",
      "2026-01-01T09:00Z",
      "2026-01-01T09:00Z"
    ]))

  it("in what they read: neither wraps a range or takes whole names, so both are given the plain form", () => {
    for (const cron of ["0 22-2 * * *", "0 9 * * FRI-MON", "0 9 * * tuesday", "CRON_TZ=UTC 0 9 * * *"]) {
      const thrown = all(cron, "UTC", "2026-01-01").map((next) => next === "throws")
      assert.deepStrictEqual(thrown, [false, true, true], cron)
    }
  })

  it("in what they read: cron-parser has no W, and no # in a list", () => {
    for (const cron of ["0 9 15W * *", "0 9 LW * *", "0 9 * * MON#1,FRI#3"]) {
      const [here, ...others] = all(cron, "UTC", "2026-01-01")
      assert.deepStrictEqual(others, [here, "throws"], cron)
    }
  })

  it("in what they guess: both read what means another day in Quartz or Spring, and we refuse it", () => {
    for (const cron of ["0 0 9 ? * 2", "0 9 L * FRI"]) {
      const thrown = all(cron, "UTC", "2026-01-01").map((next) => next === "throws")
      assert.deepStrictEqual(thrown, [true, false, false], cron)
    }
  })
})

it("every moving day falls where croner has it, in each kind of month", () => {
  const weekdays = [0, 1, 2, 3, 4, 5, 6].flatMap((n) => ["L", "#1", "#2", "#5"].map((suffix) => `* * ${n}${suffix}`))
  const days = ["L", "LW", "1W", "2W", "3W", "15W", "27W", "28W", "29W", "30W", "31W"].map((day) => `${day} * *`)
  for (const cron of [...days, ...weekdays].map((fields) => `0 0 ${fields}`)) {
    const [calendar, peer] = [readCalendar(cron, "UTC"), new Cron(cron, { utcOffset: 0 })]
    // The weekdays of the dates repeat after 28 years.
    for (let at = 20_000 * DAY; at < (20_000 + 28 * 366) * DAY; at = calendar.next(at)) {
      assert.strictEqual(calendar.next(at), peer.nextRun(new Date(at))!.getTime(), `"${cron}" after ${iso(at)}`)
    }
  }
})
