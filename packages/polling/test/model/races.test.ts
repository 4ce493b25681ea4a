// Races that random programs reach too seldom for a quick run. Each is tried under many orders and preemptions.
import { it } from "@effect/vitest"
import { holds } from "./holds.ts"
import type { Call, Policy, Push, Spec, Work } from "./program.ts"

const spec = (...runs: Array<Work>): Spec => ({ pace: { kind: "duration", millis: 2 }, runs })
const make = (policy: Policy, ...runs: Array<Work>): Call => ({ op: "make", slot: 0, spec: spec(...runs), policy })
const on = (op: "cancel" | "runNow" | "runAndWait" | "pause"): Call => ({ op, slot: 0 })
const close: Call = { op: "close" }

it("a task made in a closing scope does not make a run that is closing it wait for itself", () =>
  holds({
    linger: 4,
    steps: [{ calls: [make({ kind: "wait" }, {}, { call: close })] }, { after: 3, calls: [make({ kind: "wait" })] }]
  }))

it("a close still waits for a run that makes a task while the scope is closing", () => {
  const onFailure = { takes: 10, call: make({ kind: "wait" }) }
  const maker: Call = {
    op: "make",
    slot: 0,
    spec: { ...spec({ takes: 2, ends: "fail" }), onFailure },
    policy: { kind: "wait" }
  }
  holds({ linger: 4, steps: [{ calls: [maker] }, { calls: [close] }] })
})

it("a missed deadline is reported when its waiter is interrupted at that instant", () =>
  holds({
    steps: [
      { calls: [make({ kind: "waitWithin", deadline: 2 })] },
      { calls: [on("cancel")] },
      { after: 2, clock: "tie", calls: [], interrupt: 0 }
    ]
  }))

it("a failure is reported when a stop interrupts the task at that instant", () => {
  const failing = { ...spec({ takes: 2, ends: "fail" }), onFailure: {} }
  holds({
    steps: [
      { calls: [{ op: "make", slot: 0, spec: failing, policy: { kind: "interrupt" } }] },
      { after: 2, clock: "tie", calls: [on("cancel")] }
    ]
  })
})

it("no run begins after a pause or a stop that ties with the end of the sleep", () => {
  for (const call of [on("pause"), on("cancel"), close]) {
    holds({ steps: [{ calls: [make({ kind: "wait" }, {})] }, { after: 2, clock: "tie", calls: [call] }] })
  }
})

it("a synchronous run that asks for another gets it", () =>
  holds({ steps: [{ calls: [make({ kind: "wait" }, {}, { call: on("runNow") })] }, { after: 3, calls: [] }] }))

it("a run that has ended on its deadline is not late, though its task is a few steps from the end", () =>
  holds({
    linger: 2,
    steps: [
      { calls: [make({ kind: "trackWithin", deadline: 2 }, { takes: 4 })] },
      { after: 2, calls: [on("cancel")] },
      { calls: [close], interrupt: 0 },
      { after: 2, calls: [] }
    ]
  }))

const push: Call = { op: "push", slot: 0, what: "element" }

const pushed = (starts: Array<Array<Push>>, ...runs: Array<Work>): Call => ({
  op: "make",
  slot: 0,
  spec: { pace: { kind: "duration", millis: Infinity }, runs, wakeOn: { starts } },
  policy: { kind: "wait" }
})

it("no wake-up is lost that comes before the first run, or as a run ends", () =>
  holds({
    steps: [{ calls: [pushed([["element"]], { takes: 2 }, { call: push })] }, { after: 2, clock: "tie", calls: [push] }]
  }))

it("no wake-up is lost that comes as the Stream is started again, or as the task catches up", () => {
  for (const after of [1000, 2000]) {
    holds({
      steps: [
        { calls: [pushed([["failure"]], {}, {}, {})] },
        { after, clock: "tie", calls: [push] },
        { after: 1500, calls: [] }
      ]
    })
  }
})

it("a runAndWait that ties with the stop and the end of a run gets the last run's outcome, or is interrupted", () =>
  holds({
    steps: [
      { calls: [make({ kind: "flushWithin", deadline: 2 }, { takes: 2, value: 1 }, { takes: 2, value: 2 })] },
      { after: 2, clock: "tie", calls: [on("runAndWait"), close] }
    ]
  }))

it("a last run that gets its turn while the group is still being told to stop is followed by more", () => {
  const runs = [{ takes: 1, value: 1, manner: "abandonable" }, { value: 1 }] as const
  const spec = { pace: { kind: "drain", millis: 20, atLeast: 1 }, runs: [...runs] } satisfies Spec
  holds({
    group: { policy: { kind: "flushWithin", deadline: 40 }, concurrency: 1 },
    steps: [{ calls: [{ op: "reconcile", slots: [0, 1], spec }] }]
  })
})

it("a task in line is not reported as kept from its turn while it computes a new delay", () =>
  holds({
    group: { policy: { kind: "trackWithin", deadline: 0 }, named: true, concurrency: 1 },
    steps: [
      { calls: [{ op: "add", slot: 1, spec: spec({ takes: 9, manner: "uninterruptible" }) }] },
      { calls: [{ op: "add", slot: 0, spec: { ...spec(), ranAgo: 5 } }] },
      { calls: [{ op: "remove", slot: 1 }] },
      { calls: [{ op: "reschedule", slot: 0, pace: { kind: "dynamic", millis: 20, answers: [], slow: 1 } }] }
    ]
  }))
