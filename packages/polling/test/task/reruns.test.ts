// Reruns stand beside the schedule. Times are minutes, and each example is played on every host that takes commands.
import { assert } from "vitest"
import { DAY, epochMillis, everywhere, example, HOUR } from "../laws/examples.ts"

const hourly = { kind: "cron", every: HOUR } as const
const nightly = { kind: "cron", every: DAY } as const

/** The nights before the start, latest first. */
const nights = (count: number) => Array.from({ length: count }, (_, index) => -(index + 1) * DAY)
const rerun = (at: number, times: Array<number>) => times.map((time) => ({ at, do: "runFor", time }) as const)

example(
  "24 reruns of ten minutes each keep no match of an hourly cron from its run",
  everywhere,
  { schedule: hourly, runs: [{ takes: 10 }], steps: rerun(5, nights(24)), length: 5.5 * HOUR },
  ({ counters, starts, times }) => {
    assert.deepStrictEqual(
      times.filter((time) => time < 0),
      nights(24)
    )
    assert.deepStrictEqual(
      times.filter((time) => time > 0),
      [60, 120, 180, 240, 300]
    )
    assert.deepStrictEqual(
      starts.filter((_, index) => times[index] > 0),
      [65, 125, 185, 245, 300]
    )
    assert.strictEqual(counters?.missed, 0)
  }
)

example(
  "when both wait, the schedule's run and a rerun take turns",
  everywhere,
  { schedule: { kind: "cron", every: 10 }, runs: [{ takes: 12 }], steps: rerun(5, nights(3)), length: 70 },
  ({ times }) => assert.deepStrictEqual(times, [-DAY, 10, -2 * DAY, 40, -3 * DAY, 60])
)

example(
  "when both are held back by a pause, the schedule's run goes first",
  everywhere,
  {
    schedule: hourly,
    runs: [{ takes: 10 }],
    steps: [...rerun(5, nights(2)), { at: 6, do: "pause" }, { at: 70, do: "resume" }],
    length: 100
  },
  ({ starts, times }) =>
    assert.deepStrictEqual(
      [starts, times],
      [
        [5, 70, 80],
        [-DAY, 60, -2 * DAY]
      ]
    )
)

example(
  "a rerun follows a drain to its end, with its scheduledAt",
  everywhere,
  {
    schedule: { ...nightly, drain: "outside" },
    runs: [{ takes: 5, more: true }, { takes: 5, more: true }, { takes: 5 }],
    steps: rerun(5, nights(1))
  },
  ({ starts, times }) =>
    assert.deepStrictEqual(
      [starts, times],
      [
        [5, 10, 15],
        [-DAY, -DAY, -DAY]
      ]
    )
)

example(
  "a rerun is not retried",
  everywhere,
  { schedule: { ...nightly, backoff: { initial: 1, max: 1 } }, runs: [{ fails: true }], steps: rerun(5, nights(1)) },
  ({ outcomes }) => assert.deepStrictEqual(outcomes, ["failure"])
)

example(
  "after two nights have failed, only a rerun of the later one ends the failing",
  everywhere,
  {
    schedule: nightly,
    maxAge: DAY + HOUR,
    runs: [{ fails: true }, { fails: true }, {}, {}],
    steps: [
      ...rerun(2 * DAY + 10, [DAY]),
      { at: 2 * DAY + 20, do: "inspect" },
      ...rerun(2 * DAY + 30, [2 * DAY]),
      { at: 2 * DAY + 40, do: "inspect" }
    ],
    length: 2 * DAY + HOUR
  },
  ({ seen: [older, later] }) => {
    assert.deepStrictEqual([older.consecutiveFailures, older.healthy], [2, false])
    assert.strictEqual(older.gauges.failing, (DAY + 20) * 60)
    assert.isBelow(older.gauges.lastSuccess!, epochMillis(DAY) / 1000)
    assert.deepStrictEqual([later.consecutiveFailures, later.healthy], [0, true])
    assert.deepStrictEqual(later.gauges, { failing: 0, lastSuccess: epochMillis(2 * DAY + 30) / 1000 })
  }
)

example(
  "a rerun of an older night that fails does not make the task a failing one",
  everywhere,
  {
    schedule: nightly,
    runs: [{}, { fails: true }],
    steps: [...rerun(DAY + 10, nights(1)), { at: DAY + 20, do: "inspect" }],
    length: DAY + HOUR
  },
  ({ seen: [after] }) => assert.deepStrictEqual([after.failures, after.consecutiveFailures], [1, 0])
)

example(
  "a pause holds back the reruns that wait, and inspect shows them until they have run",
  everywhere,
  {
    schedule: nightly,
    runs: [{ takes: 10 }],
    steps: [
      ...rerun(5, nights(10)),
      { at: 6, do: "pause" },
      { at: 7, do: "inspect" },
      { at: 50, do: "inspect" },
      { at: 60, do: "resume" }
    ]
  },
  ({ details, seen: [during, held], starts, times }) => {
    assert.deepStrictEqual([starts.slice(0, 3), times], [[5, 60, 70], nights(10)])
    assert.deepStrictEqual(during.reruns, { count: 10, next: nights(10).map(epochMillis) })
    assert.deepStrictEqual(held.reruns, { count: 9, next: nights(10).slice(1).map(epochMillis) })
    assert.notProperty(details, "reruns")
  }
)

example(
  "a rerun that is asked for during a pause still runs, and those that the pause holds go on waiting",
  everywhere,
  {
    schedule: nightly,
    runs: [{ takes: 10 }],
    steps: [...rerun(5, nights(2)), { at: 6, do: "pause" }, ...rerun(30, [-9 * DAY])]
  },
  ({ starts, times }) =>
    assert.deepStrictEqual(
      [starts, times],
      [
        [5, 30],
        [-DAY, -9 * DAY]
      ]
    )
)

example(
  "reruns that a pause holds outlast a hand-over, and still wait",
  everywhere,
  {
    schedule: nightly,
    runs: [{ takes: 10 }],
    steps: [...rerun(5, nights(2)), { at: 6, do: "pause" }, { at: 30, do: "handOver" }, { at: 60, do: "resume" }]
  },
  ({ starts, times }) => assert.deepStrictEqual([starts, times], [[5, 60], nights(2)])
)

example(
  "inspect counts all the reruns, and lists the first 20",
  everywhere,
  { schedule: nightly, runs: [{ takes: 10 }], steps: rerun(5, nights(25)), length: 6 },
  ({ details }) => assert.deepStrictEqual(details?.reruns, { count: 25, next: nights(20).map(epochMillis) })
)
