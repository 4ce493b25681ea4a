// A hand-over changes nothing. Times are minutes, and each example is played on every host.
import { assert } from "vitest"
import { DAY, everywhere, example, HOUR, inMemory } from "../laws/examples.ts"

example(
  "each match has all of its tries, though the task was handed over among those of the match before",
  everywhere,
  {
    schedule: { kind: "cron", every: HOUR, backoff: { initial: 25, max: 25, times: 3 } },
    runs: [{ fails: true }],
    steps: [{ at: 115, do: "handOver" }],
    length: 175
  },
  ({ starts, times }) => {
    assert.deepStrictEqual(starts, [60, 85, 110, 120, 145, 170])
    assert.deepStrictEqual(times, [60, 60, 60, 120, 120, 120])
  }
)

for (const [count, where] of [
  [30, inMemory],
  [8, (host) => host.isCluster]
] as const) {
  example(
    `${count} hand-overs, one each minute, neither start a backoff afresh nor give it more retries`,
    where,
    {
      schedule: { kind: "delay", every: DAY, backoff: { initial: 1, max: HOUR, times: 3 } },
      runs: [{ fails: true }],
      steps: Array.from({ length: count }, (_, minute) => ({ at: minute + 0.5, do: "handOver" })),
      length: 31
    },
    ({ starts }) => assert.deepStrictEqual(starts, [0, 1, 3, 7])
  )
}

const obeying = { initial: 1, max: 1, retryAfter: true } as const

example(
  "a wait that an error has asked for stands when the interval is changed",
  everywhere,
  {
    schedule: { kind: "delay", every: 10, backoff: obeying },
    runs: [{ fails: true, retryAfter: 50 }, {}, {}],
    steps: [{ at: 5, do: "change", to: { kind: "delay", every: 20, backoff: obeying } }],
    length: 75
  },
  ({ starts }) => assert.deepStrictEqual(starts, [0, 50, 70])
)

example(
  "a backlog goes on when the interval is changed during one of its runs",
  everywhere,
  {
    schedule: { kind: "delay", every: 30, drain: "outside" },
    runs: [{ takes: 5, more: true }, { takes: 5, more: true }, { takes: 5 }, {}],
    steps: [{ at: 2, do: "change", to: { kind: "delay", every: HOUR, drain: "outside" } }],
    length: 80
  },
  ({ starts }) => assert.deepStrictEqual(starts, [0, 5, 10, 75])
)

example(
  "a new cron counts from the change, also if a long run is in flight",
  (_, way) => way === "reschedule" || way === "edit",
  {
    schedule: { kind: "cron", every: 20 },
    runs: [{ takes: 70 }, {}],
    steps: [{ at: 27, do: "change", to: { kind: "cron", every: 30 } }],
    length: 100
  },
  ({ times }) => assert.deepStrictEqual(times, [20, 90])
)

example(
  "a new cron is followed at once, also inside Schedule.tap",
  everywhere,
  {
    schedule: { kind: "cron", every: HOUR, backoff: { initial: 2, max: 2 }, combinator: "tap" },
    runs: [{}],
    steps: [
      { at: 65, do: "change", to: { kind: "cron", every: 20, backoff: { initial: 2, max: 2 }, combinator: "tap" } }
    ],
    length: 90
  },
  ({ starts }) => assert.deepStrictEqual(starts, [60, 80])
)

example(
  "a push has its run, though it came while the run from before an edit was ending",
  (_, way) => way === "edit",
  {
    schedule: { kind: "delay", every: HOUR },
    wakeOn: true,
    runs: [{ takes: 30 }, {}],
    steps: [
      { at: 10, do: "handOver" },
      { at: 20, do: "push" }
    ],
    length: 50
  },
  ({ starts }) => assert.deepStrictEqual(starts, [0, 30])
)

for (const combinator of [undefined, "tap"] as const) {
  example(
    `a fixed rate keeps its ticks through a hand-over while a retry waits${combinator ? ", inside Schedule.tap" : ""}`,
    everywhere,
    {
      schedule: { kind: "rate", every: HOUR, backoff: { initial: 7, max: 7 }, combinator },
      runs: [{}, { fails: true }, {}, {}, {}],
      steps: [{ at: 63, do: "handOver" }],
      length: 200
    },
    ({ starts }) => assert.deepStrictEqual(starts, [0, 60, 67, 120, 180])
  )
}

example(
  "a cron as the policy of a backoff waits for its next match in a second outage too",
  everywhere,
  { schedule: { kind: "delay", every: 40, retryOnCron: 30 }, runs: [{ fails: true }, {}], length: 100 },
  ({ starts }) => assert.deepStrictEqual(starts, [0, 30, 70, 90])
)
