import { assert, describe } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingGroup, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, during, owned, shape } from "../support/index.ts"
import { down, notices, test } from "../support/nights.ts"

const shutdown = Shutdown.flushWithin(1000)
const options = { schedule: Cadence.drain(9999, (more: boolean) => more), initialDelay: 9999 }

const buffer = (items: number, millis: number) => {
  const state = { items }
  const send = Effect.sync(() => (state.items = Math.max(0, state.items - 100)) > 0)
  return { state, send: Effect.delay(send, millis) }
}

test("a last run that fails is logged, however many have failed before it", function* (logs) {
  const { close } = yield* owned(PollingTask.make(down, { schedule: 10, shutdown }))
  yield* Effect.andThen(TestClock.adjust(200), close)
  assert.lengthOf(logs, 11)
  assert.match(logs[10]!.text, /^Polling run failed \(22 in a row, 12 since the last line\)/)
})

describe("last runs under drain", () => {
  test("empty the buffer", function* (logs) {
    const { send, state } = buffer(350, 10)
    const { at, exit } = yield* during(5000, (yield* owned(PollingTask.make(send, { ...options, shutdown }))).close)
    assert.deepStrictEqual([state.items, at, shape(exit), logs], [0, 40, "Success", []])
  })

  test("begin no later than half of the deadline, and what is left then is a warning", function* (logs) {
    const { send, state } = buffer(1000, 200)
    const { at, exit } = yield* during(5000, (yield* owned(PollingTask.make(send, { ...options, shutdown }))).close)
    assert.deepStrictEqual([state.items, at, shape(exit)], [700, 600, "Success"])
    assert.match(notices(logs).join("|"), /^Warn Polling stops with more left to flush[^|]*$/)
  })

  test("end at one that fails", function* (logs) {
    const { starts, task } = counted((n) => (n === 2 ? down : Effect.succeed(true)))
    yield* PollingTask.cancel(yield* PollingTask.make(task, { ...options, shutdown }))
    assert.deepStrictEqual([starts.length, logs.length], [2, 1])
  })

  test("end on a Clock that stands still, though there is always more", function* (logs) {
    yield* PollingTask.cancel(yield* PollingTask.make(Effect.succeed(true), { ...options, shutdown }))
    assert.lengthOf(notices(logs), 1)
  })

  test("take turns in a group, and one that gets no further turn has missed no deadline", function* (logs) {
    const { close, task: group } = yield* owned(PollingGroup.make({ concurrency: 1, shutdown }))
    const [a, b] = [buffer(500, 100), buffer(500, 5000)]
    yield* PollingGroup.add(group, "a", a.send, options)
    yield* PollingGroup.add(group, "b", b.send, options)
    const { exit } = yield* during(9000, Effect.catchDefect(close, Effect.succeed))
    assert.deepInclude(yield* exit, { _tag: "CancelTimeout", keys: ["b"] })
    assert.deepStrictEqual([a.state.items, logs.map((log) => log.annotations["polling.key"])], [400, ["a"]])
  })
})
