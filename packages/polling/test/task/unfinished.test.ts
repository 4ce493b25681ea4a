// Unfinished work is never a success. Times are minutes, and each example is played on every host that it can be.
import { Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { assert } from "vitest"
import { PollingRegistry, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { atRestart, DAY, epochMillis, example, HOUR, inMemory, iso, whereStopped } from "../laws/examples.ts"
import { owned } from "../support/index.ts"
import { test } from "../support/nights.ts"

const nightly = { kind: "cron", every: DAY } as const
const cut = { takes: 100, watches: "awaitStop" } as const

for (const [how, run, interrupts, cutAt] of [
  ["returns after isRunning gave false", { takes: 100, watches: "isRunning" }, undefined, 50],
  ["returns after awaitStop has ended", cut, undefined, 21],
  ["is interrupted", { takes: 100 }, true, 21]
] as const) {
  example(
    `a run that ${how} is stopped, and whoever is next makes it again`,
    whereStopped,
    {
      schedule: nightly,
      interrupts,
      runs: [run],
      steps: [
        { at: DAY + 21, do: "handOver" },
        { at: DAY + 60, do: "inspect" }
      ],
      length: DAY + 200
    },
    ({ counters, outcomes, seen: [meanwhile], starts, times }) => {
      assert.deepStrictEqual(outcomes, ["stopped", "success"])
      assert.deepStrictEqual(
        [starts, times],
        [
          [DAY, DAY + cutAt],
          [DAY, DAY]
        ]
      )
      assert.deepStrictEqual([meanwhile.lastSuccessAt, meanwhile.failures], [undefined, 0])
      assert.deepStrictEqual(counters, { missed: 0, success: 1, failure: 0, stopped: 1 })
    }
  )
}

for (const [how, watches] of [
  ["never asks", undefined],
  ["only holds the signal", "signal"]
] as const) {
  example(
    `a run that ${how} and ends by itself is finished`,
    whereStopped,
    { schedule: nightly, runs: [{ takes: 30, watches }], steps: [{ at: DAY + 21, do: "handOver" }], length: DAY + 200 },
    ({ outcomes }) => assert.deepStrictEqual(outcomes, ["success"])
  )
}

example(
  "an unfinished run of an interval is made again too, with its scheduledAt",
  whereStopped,
  { schedule: { kind: "delay", every: DAY }, runs: [cut], steps: [{ at: 21, do: "handOver" }] },
  ({ starts, times }) =>
    assert.deepStrictEqual(
      [starts, times],
      [
        [0, 21],
        [0, 0]
      ]
    )
)

example(
  "an unfinished run of a paused task is made again at the resume, and meanwhile is no success for maxAge or the gauge",
  whereStopped,
  {
    schedule: { kind: "delay", every: DAY },
    maxAge: 10,
    runs: [cut],
    steps: [
      { at: 20, do: "pause" },
      { at: 21, do: "handOver" },
      { at: 22, do: "inspect" },
      { at: 40, do: "resume" }
    ]
  },
  ({ seen: [paused], starts, times }) => {
    assert.deepStrictEqual(
      [starts, times],
      [
        [0, 40],
        [0, 0]
      ]
    )
    assert.deepStrictEqual([paused.lastRun?.outcome, paused.lastSuccessAt], ["stopped", undefined])
    assert.isBelow(paused.gauges.lastSuccess!, epochMillis(21) / 1000)
  }
)

example(
  "an unfinished run does not renew maxAge",
  whereStopped,
  {
    schedule: { kind: "delay", every: DAY },
    maxAge: 30,
    runs: [cut],
    steps: [
      { at: 21, do: "handOver" },
      { at: 35, do: "inspect" }
    ]
  },
  ({ seen }) => assert.isFalse(seen[0].healthy)
)

for (const [down, where, expected, missed] of [
  [0, whereStopped, [DAY, DAY + 30], 0],
  [10, atRestart, [DAY, DAY + 40], 0],
  [20, atRestart, [DAY], 1]
] as const) {
  example(
    `a skipIfLate of 15 minutes counts from the stop that cut the run, after which nobody has it for ${down}`,
    where,
    {
      schedule: { ...nightly, skipIfLate: 15 },
      runs: [cut],
      steps: [{ at: DAY + 30, do: "handOver", down }],
      length: DAY + 200
    },
    ({ counters, starts }) => assert.deepStrictEqual([starts, counters?.missed], [expected, missed])
  )
}

example(
  "the match of an unfinished run is missed if a later one is due by then",
  whereStopped,
  { schedule: { kind: "cron", every: HOUR }, runs: [cut, {}], steps: [{ at: 130, do: "handOver" }], length: 170 },
  ({ details, times }) => {
    assert.deepStrictEqual(times, [60, 120])
    assert.deepStrictEqual(details?.missed, { count: 1, lastAt: epochMillis(60) })
  }
)

example(
  "the match of an unfinished run is missed if nobody has the task next",
  inMemory,
  { schedule: nightly, runs: [cut], length: DAY + 21 },
  ({ counters, lines }) => {
    assert.deepStrictEqual(counters, { missed: 1, success: 0, failure: 0, stopped: 1 })
    assert.lengthOf(
      lines.filter((line) => line.includes(iso(DAY))),
      1
    )
  }
)

test("the caller of an unfinished run still gets its result", function* () {
  const run = Effect.as(TaskChecker.awaitStop, "21 of 100")
  const options = { name: "unfinished", schedule: "1 day", initialDelay: "1 day", shutdown: Shutdown.wait } as const
  const { close, task } = yield* owned(PollingTask.make(run, options))
  const caller = yield* Effect.forkChild(PollingTask.runAndWait(task))
  yield* TestClock.adjust("1 minute")
  assert.strictEqual((yield* PollingRegistry.inspect("unfinished")).state, "running")
  yield* close
  assert.strictEqual(yield* Fiber.join(caller), "21 of 100")
  const { failures, lastSuccessAt } = yield* PollingTask.status(task)
  assert.deepStrictEqual([failures, lastSuccessAt._tag], [0, "None"])
})
