// Every match is accounted for. Times are minutes, and each example is played on every host that it can be.
import { assert } from "vitest"
import { atRestart, DAY, epochMillis, everywhere, example, HOUR, inMemory, iso } from "../laws/examples.ts"

const hourly = { kind: "cron", every: HOUR } as const
const nightly = { kind: "cron", every: DAY } as const

example(
  "runs of 30 minutes miss two of every three matches, and warn at once and then at most once an hour",
  everywhere,
  { schedule: { kind: "cron", every: 10 }, runs: [{ takes: 30 }], length: 12 * HOUR, stops: undefined },
  ({ counters, details, end, missedWarnings, times }) => {
    assert.lengthOf(
      times.filter((time) => time <= 12 * HOUR),
      24
    )
    assert.deepStrictEqual([counters?.missed, details?.missed], [48, { count: 48, lastAt: epochMillis(12 * HOUR) }])
    assert.isTrue(details?.healthy)

    const warnedAt = missedWarnings.map(({ at }) => at / 60_000).filter((at) => at < end / 60_000)
    assert.isAtMost(warnedAt[0], 40)
    assert.isAtLeast(warnedAt.length, 6)
    for (const [index, at] of warnedAt.slice(1).entries()) assert.isAtLeast(at - warnedAt[index], HOUR)
    assert.include(missedWarnings[0].text, iso(20))
  }
)

example(
  "a pause does not excuse the matches before it, though it comes while the run from before an edit is ending",
  (_, way) => way === "edit",
  {
    schedule: { kind: "cron", every: 30 },
    runs: [{ takes: 100 }, {}, {}],
    steps: [
      { at: 40, do: "handOver" },
      { at: 100, do: "pause" },
      { at: 160, do: "resume" }
    ],
    length: 170,
    stops: undefined
  },
  ({ details }) => assert.deepStrictEqual(details?.missed, { count: 2, lastAt: epochMillis(90) })
)

example(
  "a downtime of three nights runs the latest, and a warning counts the others and names the first and the last",
  atRestart,
  { schedule: nightly, runs: [{}], steps: [{ at: DAY + HOUR, do: "handOver", down: 3 * DAY }], length: 4.5 * DAY },
  ({ counters, details, missedWarnings, times }) => {
    assert.deepStrictEqual(times, [DAY, 4 * DAY])
    assert.deepStrictEqual([counters?.missed, details?.missed], [2, { count: 2, lastAt: epochMillis(3 * DAY) }])
    assert.lengthOf(missedWarnings, 1)
    for (const part of [" 2 ", iso(2 * DAY), iso(3 * DAY)]) assert.include(missedWarnings[0].text, part)
  }
)

example(
  "a downtime of years is counted up to 1,000 at least, and its last match is known",
  atRestart,
  {
    schedule: { kind: "cron", every: 1 },
    runs: [{}],
    steps: [{ at: 1.5, do: "handOver", down: 3000 * DAY }],
    length: 3000 * DAY + 1.75
  },
  ({ details, times }) => {
    assert.deepStrictEqual(times, [1, 3000 * DAY + 1])
    assert.isAtLeast(details?.missed?.count ?? 0, 1000)
    assert.strictEqual(details?.missed?.lastAt, epochMillis(3000 * DAY))
  }
)

example(
  "the count and the last missed match outlast a hand-over",
  everywhere,
  { schedule: hourly, runs: [{ takes: 130 }, {}], steps: [{ at: 200, do: "handOver" }], length: 210 },
  ({ details }) => assert.deepStrictEqual(details?.missed, { count: 1, lastAt: epochMillis(120) })
)

example(
  "a match that skipIfLate passes by is missed",
  everywhere,
  { schedule: { ...hourly, skipIfLate: 5 }, runs: [{ takes: 70 }, {}], length: 200 },
  ({ details, lines, times }) => {
    assert.deepStrictEqual([times, details?.missed], [[60, 180], { count: 1, lastAt: epochMillis(120) }])
    assert.lengthOf(
      lines.filter((line) => line.includes(iso(120)) && line.includes("skipIfLate")),
      1
    )
  }
)

example(
  "a match that a rerun passes by is missed",
  everywhere,
  { schedule: hourly, runs: [{ takes: 100 }, {}], steps: [{ at: 30, do: "runFor", time: -DAY }], length: 170 },
  ({ details, missedWarnings, times }) => {
    assert.deepStrictEqual([times, details?.missed], [[-DAY, 120], { count: 1, lastAt: epochMillis(60) }])
    assert.include(missedWarnings[0]?.text, iso(60))
  }
)

for (const [why, backoff] of [
  ["are used up", { initial: 5, max: 5, times: 1 }],
  ["end at the next match", { initial: 40, max: 40 }]
] as const) {
  example(
    `a match whose retries ${why} is missed, and keeps its error log`,
    everywhere,
    { schedule: { ...hourly, backoff }, runs: [{ fails: true }, { fails: true }, {}], length: 130 },
    ({ counters, details, lines }) => {
      assert.deepStrictEqual([counters?.missed, details?.missed], [1, { count: 1, lastAt: epochMillis(60) }])
      const errors = lines.filter((line) => /error.* Polling has given up the match/i.test(line))
      assert.deepStrictEqual(
        errors.map((line) => line.includes(iso(60))),
        [true]
      )
    }
  )
}

const awaitingRetry = { schedule: { ...nightly, backoff: { initial: 50, max: 50 } }, length: DAY + 20 } as const

example(
  "a match that awaits its retry is missed at a stop after which nobody has the task",
  inMemory,
  { ...awaitingRetry, runs: [{ fails: true }] },
  ({ counters, lines }) => {
    assert.strictEqual(counters?.missed, 1)
    assert.isNotEmpty(lines.filter((line) => line.includes(iso(DAY))))
  }
)

example(
  "a match that awaits its retry is not missed at a hand-over",
  everywhere,
  { ...awaitingRetry, runs: [{ fails: true }, {}], steps: [{ at: DAY + 20, do: "handOver" }], length: DAY + HOUR },
  ({ counters, lines, times }) => assert.deepStrictEqual([times, counters?.missed, lines], [[DAY, DAY], 0, []])
)

example(
  "a match that fails with no backoff has had its run",
  everywhere,
  { schedule: hourly, runs: [{ fails: true }], length: 200 },
  ({ counters, details, lines, times }) => {
    assert.deepStrictEqual([times, counters?.missed, details?.missed, lines], [[60, 120, 180], 0, undefined, []])
  }
)

example(
  "a pause excuses the matches in it, also across a hand-over, and the latest runs at the resume",
  everywhere,
  {
    schedule: hourly,
    runs: [{}],
    steps: [
      { at: 30, do: "pause" },
      { at: 70, do: "handOver", down: 60 },
      { at: 200, do: "resume" }
    ],
    length: 230
  },
  ({ counters, details, lines, starts, times }) => {
    assert.deepStrictEqual([starts, times, counters?.missed, details?.missed, lines], [[200], [180], 0, undefined, []])
  }
)
