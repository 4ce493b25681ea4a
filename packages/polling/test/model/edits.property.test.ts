// Races of edited rows and of `runFor` that random programs reach too seldom for a quick run.
import { it } from "@effect/vitest"
import { holds } from "./holds.ts"
import type { Call, Pace, Program, Row, Spec, Work } from "./program.ts"

const group: Program["group"] = { policy: { kind: "interrupt" }, named: true }
const every = (millis: number, ...runs: Array<Work>): Spec => ({ pace: { kind: "duration", millis }, runs })
const rows = (spec: Spec, ...list: Array<Row>): Call => ({ op: "reconcileBy", rows: list, spec })
const edit = (version: number, spec: Spec): Call => rows(spec, { slot: 0, version })
const runFor: Call = { op: "runFor", slot: 0 }
const wait = (after: number) => ({ after, calls: [] })

it("of two lists at once, the key ends on the row of the later", () =>
  holds({
    group,
    steps: [{ calls: [edit(0, every(20))] }, { calls: [edit(1, every(10)), edit(0, every(20))] }, wait(12)]
  }))

it("a bad row stays unhealthy when the key's removed task ends", () =>
  holds({
    group: { ...group, policy: { kind: "signal" } },
    steps: [
      { calls: [edit(0, every(20))] },
      { calls: [rows(every(20))] },
      { calls: [rows(every(20), { slot: 0, version: 1, bad: "throws" })] },
      wait(6)
    ]
  }))

it("a task that runFor reaches while it is being added still gets its first run", () =>
  holds({
    group,
    steps: [
      {
        calls: [{ op: "add", slot: 0, spec: every(20) }, runFor, runFor, runFor]
      },
      wait(10)
    ]
  }))

it("a run that one edit has cut short is no failure to the next", () => {
  const retried: Spec = { pace: { kind: "duration", millis: 20, retry: { wait: 1 } }, runs: [] }
  holds({ group, steps: [{ calls: [edit(0, retried)] }, { calls: [edit(1, retried)] }, { calls: [edit(2, retried)] }] })
})

it("a match whose retry a new schedule drops is logged once, also if that schedule ends the task", () => {
  const retry = { wait: 8000 }
  const cron: Pace = { kind: "cron", millis: 10_000, retry }
  const changes: Array<Pace> = [
    { kind: "cron", millis: 10_000 },
    { ...cron, giveUp: { after: 1 } }
  ]
  for (const pace of changes) {
    holds({
      tick: 1000,
      group,
      steps: [
        { calls: [edit(0, { pace: cron, runs: [{ ends: "fail" }] })] },
        { after: 11_000, calls: [{ op: "reschedule", slot: 0, pace }] }
      ]
    })
  }
})

it("a task that runFor has put in line keeps its place through reschedule", () => {
  const add = (slot: number): Call => ({ op: "add", slot, spec: every(50) })
  holds({
    group: { ...group, concurrency: 1 },
    steps: [
      { calls: [add(0)] },
      { after: 5, calls: [add(1)] },
      { calls: [runFor] },
      { calls: [add(2)] },
      { calls: [{ op: "reschedule", slot: 0, pace: { kind: "duration", millis: 40 } }] },
      wait(14)
    ]
  })
})

it("a hung run of a removed key is logged when the key comes back after its timeout", () =>
  holds({
    tick: 500,
    group,
    steps: [
      { calls: [edit(0, { ...every(1000, { takes: 8000, manner: "uninterruptible" }), timeout: 1000 })] },
      { calls: [rows(every(1000))] },
      { after: 2000, calls: [edit(0, every(1000))] },
      wait(2000)
    ]
  }))

it("a pause of a key that has given up outlasts an edit", () =>
  holds({
    group,
    steps: [
      { calls: [edit(0, { pace: { kind: "duration", millis: 2, giveUp: { after: 1 } }, runs: [{ ends: "fail" }] })] },
      { calls: [{ op: "pause", slot: 0 }] },
      { calls: [edit(1, every(2))] },
      wait(4)
    ]
  }))

it("a last run that asks for a run of another stopping task is refused", () =>
  holds({
    group: { policy: { kind: "flushWithin", deadline: 10 } },
    steps: [
      {
        calls: [
          { op: "add", slot: 1, spec: every(20, { takes: 1, manner: "abandonable", listens: true }, { call: runFor }) }
        ]
      },
      { calls: [{ op: "add", slot: 0, spec: { ...every(20), named: true } }] }
    ]
  }))

it("a task that a push has woken keeps its place in line through reschedule, a second after a failure", () => {
  const pushed: Spec = { ...every(0, { ends: "fail", takes: 500 }), wakeOn: { starts: [] } }
  holds({
    tick: 500,
    group: { ...group, concurrency: 1 },
    steps: [
      { calls: [{ op: "add", slot: 0, spec: pushed }] },
      { calls: [{ op: "add", slot: 1, spec: every(9000) }] },
      {
        after: 1000,
        calls: [
          { op: "add", slot: 2, spec: every(9000) },
          { op: "push", slot: 0, what: "element" }
        ]
      },
      { after: 1000, calls: [{ op: "reschedule", slot: 0, pace: { kind: "duration", millis: 5000 } }] },
      wait(1000)
    ]
  })
})

it("work under interruptOnStop that ends as an edit comes is not made again", () => {
  const spec: Spec = { pace: { kind: "cron", millis: 2000 }, runs: [{ takes: 0, manner: "abandonable" }] }
  for (const kind of ["wait", "signal"] as const) {
    holds({
      tick: 500,
      group: { policy: { kind } },
      steps: [{ calls: [edit(0, spec)] }, { after: 2000, clock: "tie", calls: [edit(1, spec)] }, wait(500)]
    })
  }
})

it("an edit that passes a request on to a task that has never run still heeds lastRunAt", () =>
  holds({
    group: { ...group, concurrency: 1 },
    steps: [
      { calls: [{ op: "add", slot: 1, spec: every(20) }] },
      { calls: [{ op: "add", slot: 0, spec: { ...every(20), initialDelay: { millis: 0, slow: 9 } } }] },
      { calls: [{ op: "runNow", slot: 0 }] },
      { calls: [rows({ ...every(20), ranAgo: 1 }, { slot: 0, version: 0 }, { slot: 1, version: 0, bad: "throws" })] }
    ]
  }))

it("a hung run is logged when its key comes back, also if the task that replaced it has been removed", () =>
  holds({
    tick: 500,
    group,
    steps: [
      { calls: [edit(0, { ...every(1000, { takes: 8000, manner: "uninterruptible" }), timeout: 1000 })] },
      { calls: [edit(1, every(1000))] },
      { calls: [rows(every(1000))] },
      { after: 2000, calls: [edit(0, every(1000))] },
      wait(2000)
    ]
  }))

it("a closed group has let go of the tasks that ended by themselves", () => {
  const givesUp: Spec = { pace: { kind: "recurs", millis: 0, times: 0 }, runs: [{ ends: "fail" }] }
  const removeAll: Call = { op: "reconcile", slots: [], spec: every(20) }
  holds({
    group,
    steps: [[edit(0, givesUp)], [{ op: "close" } as const], [removeAll], [edit(0, every(20))]].map((calls) => ({
      calls
    }))
  })
})
