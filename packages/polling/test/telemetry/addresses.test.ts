import { assert, describe } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingGroup, PollingRegistry, PollingTask } from "../../src/index.ts"
import { counted, defectOf, timed } from "../support/index.ts"
import { DAY, down, HOUR, MIDNIGHT, MINUTE, nightly, notices, test, utc } from "../support/nights.ts"

const list = (options?: Parameters<typeof PollingRegistry.list>[0]) => Stream.runCollect(PollingRegistry.list(options))

test("a task is steered by its name, and each command is logged", function* (logs) {
  const { seen, until } = yield* nightly({ schedule: HOUR })
  yield* Effect.all([PollingRegistry.pause("job"), until(1.5), PollingRegistry.runNow("job")])
  assert.deepInclude(yield* PollingRegistry.inspect("job"), { paused: true, runs: 2 })
  yield* Effect.all([PollingRegistry.resume("job"), until(3)])
  assert.deepStrictEqual(seen(), ["00:00", "01:30", "02:30"])
  assert.deepStrictEqual(
    notices(logs),
    ["was paused", "was asked to run now", "was resumed"].map((what) => `Info Polling task "job" ${what}`)
  )
})

test("an unknown name or key is UnknownTask, and nothing is logged", function* (logs) {
  yield* Effect.all([nightly({ schedule: HOUR }), PollingGroup.make({ name: "group" })])
  for (const [name, key] of [["other"], ["job", "a"], ["group", "a"]] as const) {
    for (const call of [PollingRegistry.inspect, PollingRegistry.runNow, PollingRegistry.pause]) {
      assert.deepInclude(yield* Effect.flip(call(name, key)), { _tag: "UnknownTask", task: name, key })
    }
  }
  assert.deepStrictEqual([logs, yield* list({ name: "other" }), yield* list({ name: "job" })], [[], [], []])
})

test("each name is listed once, in order, and an unhealthy task does not hide behind a newer one", function* () {
  for (const [name, run] of [
    ["b", down],
    ["b", Effect.void],
    ["a", Effect.void]
  ] as const) {
    yield* PollingTask.make(run, { name, schedule: 10, maxAge: 50 })
  }
  yield* TestClock.adjust(50)
  assert.deepStrictEqual(
    (yield* list()).map(({ healthy, name }) => [name, healthy]),
    [
      ["a", true],
      ["b", false]
    ]
  )
  assert.lengthOf(yield* list({ unhealthy: true }), 1)
})

describe("a group", () => {
  test("lists every key once, through pages, and keeps the last 20 failures among them", function* () {
    const group = yield* PollingGroup.make<number>({ name: "g" })
    const keys = Array.from({ length: 2500 }, (_, i) => 2499 - i)
    const entry = (key: number) => ({ task: key % 100 ? Effect.void : down, schedule: 900, maxAge: 1000 })
    yield* Effect.andThen(PollingGroup.reconcile(group, keys, entry), TestClock.adjust(1000))
    assert.deepStrictEqual(
      (yield* list({ name: "g" })).map(({ key }) => key),
      keys.toReversed()
    )
    assert.lengthOf(yield* list({ name: "g", unhealthy: true }), 25)
    const whole = yield* PollingRegistry.inspect("g")
    assert.deepStrictEqual(
      whole.recent.map(({ key }) => key),
      Array.from({ length: 20 }, (_, i) => i * 100)
    )
    assert.deepInclude(whole, { schedule: "every 900ms", paused: false, nextRunAt: 1800, lastFailure: whole.recent[0] })
    assert.deepInclude(yield* PollingRegistry.inspect("g", 0), { key: 0, recent: [], lastFailure: whole.recent[0] })
  })

  test("takes a key as it is or as its text, and a command without one is for all", function* () {
    const group = yield* PollingGroup.make({ name: "g" })
    for (const key of [7, "x", { id: 1 }]) yield* PollingGroup.add(group, key, Effect.void, { schedule: HOUR })
    for (const key of [7, "7", { id: 1 }, '{"id":1}']) yield* PollingRegistry.runNow("g", key)
    yield* PollingRegistry.pause("g")
    assert.deepStrictEqual(
      (yield* list({ name: "g" })).map(({ key, paused, runs }) => [key, runs, paused]),
      [
        [7, 3, true],
        ["x", 1, true],
        ['{"id":1}', 3, true]
      ]
    )
    assert.isTrue((yield* PollingRegistry.inspect("g")).paused)
  })
})

describe("runFor", () => {
  const lastNight = MIDNIGHT - 21 * HOUR
  const schedules = { "an interval": 3 * HOUR, fixedRate: Cadence.fixedRate(3 * HOUR), "a cron": utc("0 3 * * *") }
  for (const [name, schedule] of Object.entries(schedules)) {
    test(`makes one run for each call, and leaves ${name} as it was, though they fail`, function* () {
      const body = (_: number, at: number) => (at === lastNight ? Effect.delay(down, MINUTE) : Effect.void)
      const under = Cadence.backoff(schedule, { initial: 1, max: 1 })
      const { seen, until } = yield* nightly({ schedule: under, lastRunAt: MIDNIGHT }, body)
      yield* Effect.all([
        until(1),
        PollingRegistry.runFor("job", lastNight),
        PollingRegistry.runFor("job", lastNight),
        until(4)
      ])
      assert.deepStrictEqual(seen(), ["01:00 for -1 03:00", "01:01 for -1 03:00", "03:00"])
    })
  }

  test("is not the last run that a new schedule counts from", function* () {
    const { seen, task, until } = yield* nightly({ schedule: DAY })
    yield* Effect.all([until(1), PollingRegistry.runFor("job", lastNight), until(1.5)])
    yield* Effect.andThen(PollingTask.reschedule(task, 2 * HOUR), until(2))
    assert.deepStrictEqual(seen(), ["00:00", "01:00 for -1 03:00", "02:00"])
  })

  test("that succeeds after a failed night ends the failures in a row", function* () {
    const { task, until } = yield* nightly({ schedule: utc("0 3 * * *") }, (run) => (run === 1 ? down : Effect.void))
    const inARow = Effect.map(PollingTask.status(task), (status) => status.consecutiveFailures)
    assert.strictEqual(yield* Effect.andThen(until(9), inARow), 1)
    yield* Effect.all([PollingRegistry.runFor("job", MIDNIGHT + 3 * HOUR), until(10)])
    assert.strictEqual(yield* inARow, 0)
  })

  test("that fails does not count toward giving up", function* () {
    const { seen, until } = yield* nightly(
      { schedule: Cadence.giveUpOn(HOUR, (_, inARow) => inARow === 2) },
      () => down
    )
    yield* Effect.all([PollingRegistry.runFor("job", lastNight), until(5)])
    assert.deepStrictEqual(seen(), ["00:00", "00:00 for -1 03:00", "01:00"])
  })

  test("is merged with neither a request nor a match that falls due meanwhile", function* () {
    const { seen, task, until } = yield* nightly({ schedule: utc("0 3 * * *") }, (run) =>
      Effect.as(Effect.sleep(HOUR), run)
    )
    yield* Effect.all([until(0.5), PollingRegistry.runFor("job", lastNight), PollingRegistry.runFor("job", lastNight)])
    const waiting = yield* timed(PollingTask.runAndWait(task))
    yield* until(9)
    assert.deepStrictEqual(seen(), ["00:30 for -1 03:00", "01:30 for -1 03:00", "02:30", "03:30 for 03:00"])
    assert.strictEqual(yield* (yield* waiting.pollUnsafe()!).exit, 3)
  })

  for (const [how, second, expected] of [
    ["succeeds is", Effect.void, []],
    ["fails is not", down, ["13:00 for 03:00"]]
  ] as const) {
    test(`one for a match that ${how} that match's retry`, function* () {
      const schedule = Cadence.backoff(utc("0 3 * * *"), { initial: 10 * HOUR, max: DAY })
      const { seen, until } = yield* nightly({ schedule }, (run) => [down, second][run - 1] ?? Effect.void)
      yield* Effect.all([until(9), PollingRegistry.runFor("job", MIDNIGHT + 3 * HOUR), until(28)])
      assert.deepStrictEqual(seen(), ["03:00", "09:00 for 03:00", ...expected, "+1 03:00"])
    })
  }

  test("works in a pause, and one that a stop comes before is a warning", function* (logs) {
    const { starts, task } = counted(() => Effect.sleep(10))
    const handle = yield* PollingTask.make(task, { name: "job", schedule: HOUR, initialDelay: HOUR })
    yield* Effect.all([PollingTask.pause(handle), PollingRegistry.runFor("job", 0), PollingRegistry.runFor("job", 1)])
    yield* Effect.andThen(PollingTask.cancel(handle), TestClock.adjust(100))
    assert.deepStrictEqual(starts, [0])
    assert.match(notices(logs).at(-1)!, /^Warn Polling stops without the run for 1970-01-01T00:00:00.001Z/)
  })

  test("what is no time is refused", function* () {
    yield* nightly({ schedule: HOUR })
    assert.match((yield* defectOf(PollingRegistry.runFor("job", NaN))).message, /^Invalid scheduledAt/)
  })
})
