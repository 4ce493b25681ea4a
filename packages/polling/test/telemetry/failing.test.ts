// What an operator is told of a task that fails or misses matches, on every host. Times are minutes.
import { assert } from "vitest"
import { DAY, epochMillis, everywhere, example, HOUR } from "../laws/examples.ts"

const hourly = { kind: "cron", every: HOUR } as const
const nightly = { kind: "cron", every: DAY } as const

example(
  "a task is failing since the end of its first failure in a row, also after a hand-over",
  everywhere,
  {
    schedule: hourly,
    runs: [{}, { fails: true, takes: 2 }, { fails: true }, { fails: true }, {}],
    steps: [
      { at: 3 * HOUR + 10, do: "handOver" },
      { at: 3 * HOUR + 30, do: "inspect" },
      { at: 4 * HOUR + 30, do: "inspect" },
      { at: 5 * HOUR + 30, do: "inspect" }
    ],
    length: 6 * HOUR
  },
  ({ seen }) => {
    const since = epochMillis(2 * HOUR + 2)
    assert.deepStrictEqual(
      seen.map(({ failingSince, gauges }) => [failingSince, gauges.failing]),
      [
        [since, 88 * 60],
        [since, 148 * 60],
        [undefined, 0]
      ]
    )
  }
)

example(
  "a rerun of an older night that fails starts no failing",
  everywhere,
  {
    schedule: nightly,
    runs: [{}, { fails: true }],
    steps: [
      { at: DAY + 10, do: "runFor", time: -DAY },
      { at: DAY + 20, do: "inspect" }
    ],
    length: DAY + HOUR
  },
  ({ seen: [after] }) => assert.deepStrictEqual([after.failingSince, after.gauges.failing], [undefined, 0])
)

example(
  "the gauge has the longest stretch that was missed, through a hand-over and for a day",
  everywhere,
  {
    schedule: hourly,
    runs: [{ takes: 200 }, ...Array.from({ length: 40 }, () => ({}))],
    steps: [
      { at: 30, do: "inspect" },
      { at: 5 * HOUR + 10, do: "handOver" },
      { at: 5 * HOUR + 30, do: "inspect" },
      { at: DAY + 5 * HOUR + 30, do: "inspect" }
    ],
    length: DAY + 6 * HOUR
  },
  ({ counters, seen }) => {
    const missed = { count: 2, lastAt: epochMillis(3 * HOUR) }
    assert.deepStrictEqual(
      seen.map((each) => [each.missed, each.stretch]),
      [
        [undefined, 0],
        [missed, 2 * 3600],
        [missed, 0]
      ]
    )
    assert.strictEqual(counters?.missed, 2)
  }
)
