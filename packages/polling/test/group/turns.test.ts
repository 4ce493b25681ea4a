// The line in which keys wait under a concurrency limit, and keys that join a paused group.
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { assert, describe } from "vitest"
import { PollingGroup, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"
import { timeline } from "../support/index.ts"
import { HOUR, MINUTE, test, utc } from "../support/nights.ts"

const makeGroup = (concurrency?: number) =>
  PollingGroup.make<string>({ name: "turns", concurrency, shutdown: Shutdown.interrupt })

describe("under a concurrency limit", () => {
  test("keys that join the line together do so by their due time", function* () {
    yield* TestClock.setTime(10 * HOUR)
    const [{ events, mark }, group] = [timeline(), yield* makeGroup(1)]
    const ranAt = { a: 3 * HOUR, b: HOUR, c: 4 * HOUR, d: 2 * HOUR }
    yield* PollingGroup.add(group, "busy", Effect.sleep(MINUTE), { schedule: HOUR })
    yield* PollingGroup.reconcile(group, Object.keys(ranAt), (key) => ({
      task: mark(key),
      schedule: HOUR,
      lastRunAt: ranAt[key]
    }))
    yield* TestClock.adjust(2 * MINUTE)
    assert.deepStrictEqual(
      events.map((event) => event[0]),
      ["b", "d", "a", "c"]
    )
  })

  test("a key that joins the line later goes to its end, however overdue it is", function* () {
    yield* TestClock.setTime(10 * HOUR)
    const [{ events, mark }, group] = [timeline(), yield* makeGroup(1)]
    yield* PollingGroup.add(group, "busy", Effect.sleep(5 * MINUTE), { schedule: HOUR })
    yield* PollingGroup.add(group, "a", mark("a"), { schedule: HOUR })
    yield* TestClock.adjust(MINUTE)
    yield* PollingGroup.add(group, "b", mark("b"), { schedule: HOUR, lastRunAt: HOUR })
    yield* TestClock.adjust(5 * MINUTE)
    assert.deepStrictEqual(
      events.map((event) => event[0]),
      ["a", "b"]
    )
  })

  test("a key with a zero interval keeps its place in line through a reschedule", function* () {
    const [{ events, mark }, group] = [timeline(), yield* makeGroup(1)]
    const add = (key, schedule) => PollingGroup.add(group, key, Effect.delay(mark(key), MINUTE), { schedule })
    const first = yield* add("a", 0)
    yield* add("busy", HOUR)
    yield* TestClock.adjust(1.25 * MINUTE)
    yield* add("later", HOUR)
    yield* PollingTask.reschedule(first, 0)
    yield* TestClock.adjust(2.75 * MINUTE)
    assert.deepStrictEqual(
      events.map((event) => event.split("@")[0]),
      ["a", "busy", "a", "later"]
    )
  })

  test("a match that the wait for a turn passes by is missed", function* (logs) {
    const [{ events, mark }, group] = [timeline(), yield* makeGroup(1)]
    yield* PollingGroup.add(group, "busy", Effect.sleep(2.5 * HOUR), { schedule: 24 * HOUR })
    yield* PollingGroup.add(group, "late", mark("late"), { schedule: utc("@hourly") })
    yield* TestClock.adjust(2.75 * HOUR)
    assert.deepStrictEqual(events, [`late@${2.5 * HOUR}`])
    assert.deepStrictEqual((yield* PollingRegistry.inspect("turns", "late")).missed, { count: 1, lastAt: HOUR })
    assert.deepStrictEqual((yield* PollingRegistry.inspect("turns")).missed, { count: 1, lastAt: HOUR })
    assert.match(logs.map(({ text }) => text).join(), /Polling has missed.*1970-01-01T01:00/)
  })

  test("the keys of a name share its one warning an hour", function* (logs) {
    const group = yield* makeGroup()
    const entry = () => ({ task: Effect.sleep(25 * MINUTE), schedule: utc("*/10 * * * *") })
    yield* PollingGroup.reconcile(group, ["a", "b", "c"], entry)
    yield* TestClock.adjust(45 * MINUTE)
    assert.strictEqual((yield* PollingRegistry.inspect("turns")).missed?.count, 3)
    assert.lengthOf(
      logs.filter(({ text }) => text.includes("Polling has missed")),
      1
    )
  })
})

describe("a key that joins a group", () => {
  for (const [what, before] of [
    ["that is paused as a whole", ["old"]],
    ["that was paused while it was empty", []]
  ] as const) {
    test(`${what} is paused until the resume`, function* () {
      const [{ events, mark }, group] = [timeline(), yield* makeGroup()]
      const entry = (key: string) => ({ task: key === "new" ? mark(key) : Effect.void, schedule: HOUR })
      yield* PollingGroup.reconcile(group, before, entry)
      yield* PollingRegistry.pause("turns")
      yield* PollingGroup.reconcile(group, [...before, "new"], entry)
      yield* TestClock.adjust(MINUTE)
      assert.deepStrictEqual([events, (yield* PollingRegistry.inspect("turns", "new")).paused], [[], true])
      yield* PollingRegistry.resume("turns")
      yield* TestClock.adjust(MINUTE)
      assert.deepStrictEqual(events, [`new@${MINUTE}`])
    })
  }

  test("whose keys were each paused by their own command runs", function* () {
    const [{ events, mark }, group] = [timeline(), yield* makeGroup()]
    yield* PollingGroup.add(group, "old", Effect.void, { schedule: HOUR })
    yield* PollingRegistry.pause("turns", "old")
    yield* PollingGroup.add(group, "new", mark("new"), { schedule: HOUR })
    yield* TestClock.adjust(MINUTE)
    assert.deepStrictEqual(events, ["new@0"])
  })
})
