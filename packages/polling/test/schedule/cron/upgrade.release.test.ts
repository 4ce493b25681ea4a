// An upgrade is no changed cron: whatever 0.2.0 reads has the same matches here, and the same label in a cluster's rows.
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { Cron, DateTime } from "effect"
import { releasedBuild } from "effect-polling-harness/released"
import { assert, beforeAll, it } from "vitest"
import { readCalendar } from "../../../src/internal/schedule/cron/calendar.ts"
import { Random } from "../../model/random.ts"
import { changes, DAY } from "./scan.ts"

const cases = Number(process.env.CRON_CASES ?? 50) * 40

let readReleased: typeof readCalendar

beforeAll(async () => {
  const file = join(releasedBuild("0.2.0"), "packages/polling/dist/internal/time/calendar.js")
  readReleased = (await import(pathToFileURL(file).href)).readCalendar
}, 120_000)

/** Whether 0.2.0 reads it. */
const compare = (cron: unknown, zone: unknown, from: number, where: string): boolean => {
  let released
  try {
    released = readReleased(cron, zone)
  } catch {
    return false
  }
  const calendar = readCalendar(cron, zone)
  assert.strictEqual(calendar.label, released.label, where)
  for (let step = 0, at = from; step < 3; step++, at = released.next(at)) {
    assert.deepStrictEqual([calendar.latest(at), calendar.next(at)], [released.latest(at), released.next(at)], where)
  }
  return true
}

it("the oddities of Effect's parser keep their meaning", () => {
  for (const cron of [
    "*,5 *,1 *,2 *,3 *,4",
    "5,* 1,* 2,* 3,* 4,*",
    "*/1 */01 */1,5 */1 */1",
    "0 0 */2,4 * 1",
    "0 0 4,*/2 * 1",
    "0 0 1-31 * MON",
    "0 0 5 * 0-7",
    "0 0 13 * */5",
    "0 0 *,13 * 5",
    "0 0-23 * * *",
    "0 0 * * 1/2",
    "0 0 * * 7/2",
    "0 0 * * sun-sun",
    "0 0 * * sun-7",
    "0 0 * * 7-7",
    "0 0 * * */7",
    "59/59 23/23 31/31 dec/12 sat/7",
    "007 0000000000000000000003 01 jAn-3/002 Mon-5",
    "\ufeff 0\u00a03\t*\n*\u2003* ",
    "* * * * * *",
    "0 0 29 2 */7"
  ]) {
    for (const { day, zone } of changes.slice(0, 2)) assert.isTrue(compare(cron, zone, day, cron), cron)
  }
})

it("each way to give a zone keeps its label", () => {
  const zones = ["europe/paris", "Asia/Kolkata", "asia/kolkata", "BST", "utc", "Etc/GMT+5", "+0530", "GMT-03:00"]
  for (const zone of [...zones, undefined, DateTime.zoneMakeOffset(90_000), DateTime.zoneMakeNamedUnsafe("Japan")]) {
    assert.isTrue(compare("30 2 * * *", zone, 20_000 * DAY, String(zone)), String(zone))
  }
})

it("random expressions, and Cron values made of them, keep their matches and labels", () => {
  const fields: Array<[min: number, max: number, names?: string]> = [
    [0, 59],
    [0, 59],
    [0, 23],
    [1, 31],
    [1, 12, "jan feb mar apr may jun jul aug sep oct nov dec"],
    [0, 7, "sun mon tue wed thu fri sat"]
  ]
  let read = 0
  for (let seed = 0; seed < cases; seed++) {
    const random = new Random(seed)
    const texts = fields.slice(random.pick(0, 1, 1)).map(([min, max, names]) => {
      const word = (n: number) => random.pick(`${n}`, `0${n}`, names?.split(" ")[n - min]?.toUpperCase() ?? `${n}`)
      const item = () => {
        const [a, b] = [0, 0].map(() => min + random.below(max - min + 1)).sort((x, y) => x - y) as [number, number]
        const step = random.chance(30) ? `/${random.pick(1, 2, 3, max, 1 + random.below(max))}` : ""
        return random.pick("*", word(a), word(b), `${word(a)}-${word(b)}`) + step
      }
      return random.chance(30) ? "*" : random.list(1, 3, item).join(",")
    })
    const text = texts.join(" ")
    const { day, zone } = random.pick(...changes)
    const from = day + random.below(2 * DAY) - DAY + (random.chance(25) ? random.below(1000) * DAY : 0)
    const where = `seed ${seed}: "${text}" in ${zone}`
    const onDstOverlap = random.pick("earlier", "later", "both")
    const cron = random.chance(25) ? Cron.parseUnsafe(text, zone, { onDstOverlap }) : text
    if (compare(cron, cron === text ? zone : undefined, from, where)) read++
  }
  assert.isAbove(read, 0.95 * cases)
}, 120_000)
