import { Cron, DateTime } from "effect"
import { assert, describe, it } from "vitest"
import { readCalendar } from "../../../src/internal/schedule/cron/calendar.ts"
import { InvalidOption } from "../../../src/PollingError.ts"

const label = (cron: string) => readCalendar(cron, "UTC").label

const dates = (cron: string, from: string, count: number) => {
  const calendar = readCalendar(cron, "UTC")
  let at = Date.parse(from)
  return Array.from({ length: count }, () => new Date((at = calendar.next(at))).toISOString().slice(5, 10)).join(" ")
}

const refusal = (cron: unknown, zone?: unknown) => {
  try {
    return assert.fail(`read as ${readCalendar(cron, zone).label}`)
  } catch (error) {
    if (!(error instanceof InvalidOption)) throw error
    return error.message
  }
}

describe("another spelling is the same cron, so that writing it changes no stored label", () => {
  for (const [cron, same] of Object.entries({
    "@hourly": "0 * * * *",
    "@Daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "0 9 * september tuesday": "0 9 * 9 2",
    "0 9 * * SAT-SUN": "0 9 * * 0,6",
    "0 9 * * Friday-Monday": "0 9 * * 0,1,5,6",
    "0 9 * * 7-2": "0 9 * * 0-2",
    "0 9 * * WED-SUN/2": "0 9 * * 3-7/2",
    "58-1 22-2 30-2 NOV-FEB *": "0,1,58,59 0-2,22,23 1,2,30,31 1,2,11,12 *",
    "0 22-6/2 * * *": "0 0,2,4,6,22 * * *",
    "0 0 9 ? * WED": "0 9 * * 3",
    "0 9 15 * ?": "0 9 15 * *",
    "0 0 9 ? * */2": "0 9 * * */2",
    "0 0 9 ? * fri#3": "0 9 * * 5#3",
    "0 9 * * SundayL,7l": "0 9 * * 0L",
    "0 9 lw,15,l * *": "0 9 15,L,LW * *",
    "CRON_TZ=UTC\n0 9 * * *": "0 9 * * *",
    "0 9 * * MON UTC": "0 9 * * 1",
    "TZ=Etc/UTC @daily": "0 0 * * *"
  })) {
    it(`${JSON.stringify(cron)} is "${same}"`, () => assert.strictEqual(label(cron), label(same)))
  }

  it("and a moving day has one form in the label", () => {
    assert.strictEqual(label("0 9 lw,01w,l,15 * ?"), "0 0 9 15,1W,L,LW * * UTC")
    assert.strictEqual(label("0 9 ? * fril,tue#2,sun"), "0 0 9 * * 0,2#2,5L UTC")
  })
})

describe("a moving day", () => {
  it("L is the last day, also in a leap year", () => {
    assert.strictEqual(dates("0 9 L * *", "2028-01-01", 4), "01-31 02-29 03-31 04-30")
    assert.strictEqual(dates("0 9 L 2 *", "2100-01-01", 1), "02-28")
  })

  it("W is the nearest working day, and never leaves its month", () => {
    assert.strictEqual(dates("0 9 15W * *", "2026-07-01", 5), "07-15 08-14 09-15 10-15 11-16")
    // 1 August is a Saturday, and 31 May a Sunday.
    assert.strictEqual(dates("0 9 1W * *", "2026-07-02", 1), "08-03")
    assert.strictEqual(dates("0 9 LW * *", "2026-04-01", 2), "04-30 05-29")
  })

  it("a month that lacks the date or the fifth weekday has no match", () => {
    assert.strictEqual(dates("0 9 31W * *", "2026-04-01", 2), "05-29 07-31")
    assert.strictEqual(dates("0 9 * * MON#5", "2026-01-01", 2), "03-30 06-29")
    assert.strictEqual(new Date(readCalendar("0 0 * 2 0#5", "UTC").next(Date.parse("2089"))).getUTCFullYear(), 2128)
  })

  it("a numbered weekday counts from 0 for Sunday, as it does without L or #", () => {
    assert.strictEqual(dates("0 9 * * 5L", "2026-01-01", 2), "01-30 02-27")
    assert.strictEqual(dates("0 9 * * 2#1", "2026-01-01", 2), "01-06 02-03")
  })
})

describe("a refusal names the cause and what to write", () => {
  for (const [cron, advice] of Object.entries({
    "0 0 9 ? * 2-6": /Quartz counts from 1.*"MON-FRI" if this is from Quartz or AWS, or else "TUE-SAT"/,
    "0 0 9 ? * 6L": /"FRIL" if this is from Quartz or AWS, or else "SATL"/,
    "0 9 ? * MON,6#3": /"MON,FRI#3" if/,
    "0 9 ? * 0": /write "SUN"\.$/,
    "0 9 ? * MON/2": /list of names.*where the week ends/,
    "0 9 ? * ?": /"\*" in place of one "\?"/,
    "? 9 * * *": /"\*" in place of "\?" in the minute/,
    "0 0 9 ? * WED *": /without the year, as in "0 0 9 \? \* WED"/,
    "0 0 9 1 1 ? 2027-2030": /without the year/,
    "0 9 * * * 2027": /without the year, as in "0 9 \* \* \*"/,
    "0 12 * * ? *": /without the year, as in "0 12 \* \* \?"/,
    "cron(0 12 * * ? *)": /without "cron\(…\)"/,
    "0 9 * * L": /"SAT", or a weekday before the L/,
    "0 9 L-3 * *": /in place of "L-3": days are not counted back/,
    "0 9 25-L * *": /"25-31" in place of "25-L"/,
    "0 9 1-5W * *": /no range or step/,
    "0 9 32W * *": /from 1 to 31/,
    "0 9 * * MON#6": /#1 to #5/,
    "0 9 * * MON-FRI#1": /one weekday with/,
    "0 9 * * L5": /"FRIL"/,
    "0 9 L * FRI": /"\*" as the day or as the weekday.*"FRIL"/,
    "0 9 */2 * TUE#2": /"\*" as the day or as the weekday/,
    "0 22-2/3 * * *": /list such as "22,1".*range that wraps/,
    "0 9 28-4/2 * *": /range that wraps/,
    "0 0 9 * * friday-mon/2": /list such as "FRI,SUN"/,
    "H 9 * * *": /fixed minute in place of "H".*jitter/,
    "0 H(0-7) * * *": /fixed hour/,
    "0~30 9 * * *": /fixed minute/,
    "@reboot": /a schedule that repeats/,
    "@every 1h30m": /duration such as "90 minutes" as the schedule/,
    "@fortnightly": /one of @hourly, @daily/,
    "@daily /usr/bin/backup": /"@daily" alone, with no command/,
    "0 3 * * * /usr/bin/backup": /schedule alone, "0 3 \* \* \*"/,
    "0 3 * * MON root backup --all": /schedule alone, "0 3 \* \* MON"/,
    "0 3 * * * # nightly": /command or comment/,
    "0 3 * * * backup": /weekday such as MON in place of "backup", or leave it out/,
    "every day at 5am": /a cron such as "0 5 \* \* \*"/,
    "0 3 * * * TZ=Europe/Paris": /zone first, as in "CRON_TZ=Europe\/Paris 0 3 \* \* \*"/,
    "'0 3 * * *'": /without quotes/,
    "0 9 * * MON, TUE": /no spaces/,
    "0 9 1,,2 * *": /each comma in the day/,
    "0 9 * * tues": /as the weekday a name such as MON or a number between 0 and 7 in "tues"/,
    "0 9 * constructor *": /as the month a name/,
    "*/90 * * * *": /minute a step between 1 and 59.*larger unit/,
    "*/0 * * * *": /step between 1 and 59/,
    "/5 * * * *": /such as "\*\/5"/,
    "0 9 * *": /five fields.*this has 4/,
    "0 0 30W 2 *": /never matches/,
    "TZ=Mars/Olympus @daily": /CRON_TZ: "Mars\/Olympus".*known time zone/,
    "TZ=GMT+02:00 @daily": /east or west/,
    "TZ=UTC TZ=UTC @daily": /one zone only/
  })) {
    it(JSON.stringify(cron), () => assert.match(refusal(cron), advice))
  }

  it("a zone in the text that contradicts the option", () =>
    assert.match(refusal("CRON_TZ=UTC @daily", "Europe/Paris"), /CRON_TZ: "UTC".*"Europe\/Paris".*timeZone/))
})

describe("text of any length", () => {
  // Long enough that work which grows faster than the text would pass the test's time limit.
  const long = (piece: string) => piece.repeat(300_000)

  it("is refused with a bounded message on one line", () => {
    const texts = ["1", "* ", "\n", "\u2028x", "😀", "1-", "1/", "L", "#"].flatMap((piece) => [
      long(piece),
      `0 0 ${long(piece)}x * *`,
      `0 0 * * ${long(piece)}x`,
      `0 0 * * * ${long(piece)}x`,
      `TZ=${long(piece)}x @daily`,
      `@every ${long(piece)}`
    ])
    for (const text of [...texts, `0 0 ? * ${long("1,")}1`]) {
      const message = refusal(text)
      assert.isBelow(message.length, 600)
      assert.notMatch(message, /[\n\u2028]|\p{Surrogate}/u)
    }
  })

  it("is read if it is a cron, and has bounded words", () => {
    const calendar = readCalendar(`${long("0-5,")}${long("0")}7${long(" ")}3 * * *`, "UTC")
    assert.strictEqual(calendar.label, "0 0,1,2,3,4,5,7 3 * * * UTC")
    assert.match(calendar.words, /^[-05,]{600}… UTC$/)
  })
})

it("a calendar's words are the cron as it was written, and its zone", () => {
  assert.strictEqual(readCalendar(" 0  3\t* * MON ", "europe/paris").words, "0 3 * * MON Europe/Paris")
  assert.strictEqual(readCalendar("TZ=Asia/Tokyo @daily", undefined).words, "@daily Asia/Tokyo")
  assert.strictEqual(readCalendar(Cron.parseUnsafe("0 3 * * 1-5", "UTC"), undefined).words, "0 3 * * 1-5 UTC")
})

it("a calendar warns of an abbreviation, wherever it was given, and names the zone that it was taken for", () => {
  for (const [cron, zone] of [
    ["@daily", "BST"],
    ["@daily", DateTime.zoneMakeNamedUnsafe("BST")],
    ["TZ=BST @daily", undefined],
    [Cron.parseUnsafe("0 0 * * *", "BST"), undefined]
  ]) {
    assert.match(readCalendar(cron, zone).warning ?? "", /"BST".*taken for Asia\/Dhaka/)
  }
  assert.match(readCalendar("@daily", "ist").warning ?? "", /Asia\/(Calcutta|Kolkata)/)
  for (const zone of ["UTC", "gmt", "Asia/Kolkata", "Japan", "Egypt", "+02:00", undefined]) {
    assert.isUndefined(readCalendar("@daily", zone).warning, zone)
  }
})

it("a calendar throws for an instant that is no date, and does not search for ever", () => {
  for (const zone of ["Europe/Paris", "+02:00"]) {
    for (const at of [NaN, Infinity, -Infinity, 9e15]) assert.throws(() => readCalendar("@daily", zone).next(at))
  }
})
