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
  "a change to a cron retries no earlier failure, also after a hand-over during the same rerun",
  (_, way) => way === "reschedule" || way === "edit",
  {
    schedule: { kind: "delay", every: HOUR },
    runs: [{ fails: true }, { takes: 30 }, {}],
    steps: [
      { at: 5, do: "runFor", time: -60 },
      { at: 10, do: "handOver" },
      { at: 20, do: "change", to: { kind: "cron", every: HOUR, backoff: { initial: 2, max: 2 } } }
    ],
    length: 70
  },
  ({ times }) => assert.deepStrictEqual(times, [0, -60, 60])
)

const hidden = { kind: "delay", drain: "inside", backoff: { initial: 2, max: 2 }, combinator: "tap" } as const

example(
  "a new interval is followed at once, also inside Schedule.tap",
  everywhere,
  {
    schedule: { ...hidden, every: HOUR },
    runs: [{}],
    steps: [{ at: 5, do: "change", to: { ...hidden, every: 20 } }],
    length: 30
  },
  ({ starts }) => assert.deepStrictEqual(starts, [0, 20])
)

example(
  "a rerun that is asked for while the run from before an edit is ending goes before the next match",
  (_, way) => way === "reschedule" || way === "edit",
  {
    schedule: { kind: "cron", every: 20 },
    runs: [{ takes: 30 }, {}, {}],
    steps: [
      { at: 25, do: "handOver" },
      { at: 45, do: "runFor", time: -60 }
    ],
    length: 55
  },
  ({ times }) => assert.deepStrictEqual(times, [20, -60, 40])
)

example(
  "a run that a new schedule has made due during a rerun goes before the next rerun",
  (_, way) => way === "reschedule" || way === "edit",
  {
    schedule: { kind: "rate", every: HOUR },
    runs: [{ takes: 10 }, { takes: 20 }, {}, {}],
    steps: [
      { at: 15, do: "runFor", time: -60 },
      { at: 15, do: "runFor", time: -61 },
      { at: 20, do: "change", to: { kind: "rate", every: 10 } }
    ],
    length: 38
  },
  ({ times }) => assert.deepStrictEqual(times, [0, -60, 10, -61])
)

example(
  "a push that waits for the initialDelay outlasts an edit",
  (_, way) => way === "edit",
  {
    schedule: { kind: "cron", every: HOUR },
    initialDelay: 35,
    wakeOn: true,
    runs: [{}],
    steps: [
      { at: 1, do: "push" },
      { at: 10, do: "handOver" }
    ],
    length: 50
  },
  ({ starts }) => assert.deepStrictEqual(starts, [35])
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
