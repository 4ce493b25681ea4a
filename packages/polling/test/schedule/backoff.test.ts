import { assert, describe, it } from "@effect/vitest"
import { Effect, Queue, Random, Schedule, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PolledValue, PollingTask } from "../../src/index.ts"
import { counted, defectOf, shape } from "../support/index.ts"
import { DAY, down, HOUR, MIDNIGHT, MINUTE, nightly, notices, problems, show, test, utc } from "../support/nights.ts"
import { bad, gaps, ok, onFailure, quiet, startsOf } from "./support.ts"

const minutes = { initial: "1 minute", max: "1 hour" } as const
const givenUp = (at: string, why: string) => `Error Polling has given up the match of 2026-06-${at}:00.000Z: ${why}`

describe("backoff", () => {
  it.effect("three failures make the delays grow, and a success returns to the base and resets the policy", () =>
    Effect.gen(function* () {
      const starts = yield* startsOf(Cadence.backoff(1000, Schedule.exponential(10)), 2080, [bad, bad, bad, ok, bad])
      assert.deepStrictEqual(starts, [0, 10, 30, 70, 1070, 1080, 2080])
    })
  )

  it.effect("a fixedRate base keeps the ticks of the first run, though that run failed", () =>
    Effect.gen(function* () {
      assert.deepStrictEqual(
        yield* startsOf(Cadence.backoff(Cadence.fixedRate(100), Schedule.spaced(30)), 200, [bad]),
        [0, 30, 100, 200]
      )
    })
  )

  it.effect("the end of the policy ends the task with the last failure", () =>
    Effect.gen(function* () {
      const task = yield* PollingTask.make(counted(Effect.fail).task, {
        schedule: Cadence.backoff(1000, Schedule.recurs(2)),
        ...quiet
      })
      assert.strictEqual(yield* Effect.flip(PollingTask.join(task)), 3)
    })
  )
})

describe("backoff with plain options", () => {
  const waits = (options: Cadence.BackoffOptions, time: number, succeedsAt = 0) =>
    Effect.gen(function* () {
      const { starts, task } = counted((n) => (n === succeedsAt ? Effect.void : Effect.fail("down")))
      yield* PollingTask.make(task, { schedule: Cadence.backoff(7, options), onFailure })
      yield* TestClock.adjust(time)
      return gaps(starts)
    })

  it.effect("the wait doubles up to max, and a success starts it afresh", () =>
    Effect.gen(function* () {
      const seen = yield* waits({ initial: 100, max: 500 }, 2007, 6)
      assert.deepStrictEqual(seen, [100, 200, 400, 500, 500, 7, 100, 200])
    })
  )

  it.effect("after 10,000 failures in a row it is still max", () =>
    Effect.gen(function* () {
      const seen = yield* waits({ initial: 1, max: 10, factor: 3 }, 110_000)
      assert.isAbove(seen.length, 10_000)
      assert.deepStrictEqual([...new Set(seen)], [1, 3, 9, 10])
    })
  )

  it.effect("with jitter each wait is between half and all, by Effect's Random", () =>
    Effect.gen(function* () {
      const jittered = Effect.scoped(Random.withSeed(waits({ initial: 100, max: 100, jitter: true }, 50_000), 1))
      const seen = yield* jittered
      assert.deepStrictEqual([Math.min(...seen) >= 50, Math.min(...seen) < 55, Math.max(...seen)], [true, true, 100])
      assert.deepStrictEqual(yield* jittered, seen)
    })
  )

  const bad = {
    "backoff max": { initial: 100, max: 50 },
    "backoff factor": { initial: 100, max: 500, factor: 0.5 },
    "backoff initial": { initial: 0, max: 500 },
    "backoff jitter": { initial: 100, max: 500, jitter: 0.2 as never }
  }
  for (const [option, options] of Object.entries(bad)) {
    it.effect(`a bad ${option} is a defect at make that names it`, () =>
      Effect.gen(function* () {
        const schedule = Cadence.backoff(1, options)
        for (const given of [schedule, Schedule.jittered(schedule)]) {
          assert.include((yield* defectOf(PollingTask.make(Effect.void, { schedule: given }))).message, option)
        }
      })
    )
  }
})

describe("times", () => {
  test("when the retries are used up the task follows its base, and the next failure starts afresh", function* (logs) {
    const { seen, until } = yield* nightly({ schedule: Cadence.backoff(HOUR, { ...minutes, times: 2 }) }, () => down)
    yield* until(2)
    assert.deepStrictEqual(seen(), ["00:00", "00:01", "00:03", "01:03", "01:04", "01:06"])
    assert.deepStrictEqual([notices(logs), yield* problems], [[], ["job: well"]])
  })

  test("zero makes no retry, and what is no whole number is refused", function* () {
    const { seen, until } = yield* nightly({ schedule: Cadence.backoff(HOUR, { ...minutes, times: 0 }) }, () => down)
    yield* until(1)
    assert.deepStrictEqual(seen(), ["00:00", "01:00"])
    for (const times of [-1, 1.5, NaN, "3"]) {
      const schedule = Cadence.backoff(1, { ...minutes, times: times as number })
      assert.match((yield* defectOf(PollingTask.make(down, { schedule }))).message, /backoff times.*whole number/)
    }
  })
})

describe("retryAfter", () => {
  const asking = (...waits: Array<unknown>) =>
    [
      { ...minutes, retryAfter: (error: unknown) => error as number },
      (run: number) => (run <= waits.length ? Effect.fail(waits[run - 1]) : Effect.void)
    ] as const

  test("the wait that an error asks for stands above max, and the policy's goes on growing beside it", function* () {
    const [policy, body] = asking(2 * HOUR, undefined)
    const { seen, until } = yield* nightly({ schedule: Cadence.backoff(DAY, policy) }, body)
    yield* until(5)
    assert.deepStrictEqual(seen(), ["00:00", "02:00", "02:02"])
  })

  test("it stands past a cron's next match, which then has the run", function* (logs) {
    const [policy, body] = asking(90 * MINUTE)
    const { seen, until } = yield* nightly({ schedule: Cadence.backoff(utc("0 * * * *"), policy) }, body)
    yield* until(3)
    assert.deepStrictEqual(seen(), ["01:00", "02:30 for 02:00", "03:00"])
    assert.deepStrictEqual(notices(logs), [givenUp("01T01:00", "the next one has come")])
  })

  test("a wait that costs a match its run is a warning, and one without end is not taken", function* (logs) {
    const [policy, body] = asking(3.5 * HOUR, Infinity)
    const { seen, until } = yield* nightly({ schedule: Cadence.backoff(utc("0 * * * *"), policy) }, body)
    yield* until(4.9)
    assert.deepStrictEqual(seen(), ["01:00", "04:30 for 04:00", "04:32 for 04:00"])
    assert.match(
      notices(logs).join("|"),
      /^Warn [^|]*skipped [^|]*T02:00[^|]*\|Error [^|]*\|Warn [^|]*giveUpOn for that.$/
    )
  })

  test("it stands when the retries are used up, too", function* () {
    const [policy, body] = asking(2 * HOUR)
    const { seen, until } = yield* nightly({ schedule: Cadence.backoff(HOUR, { ...policy, times: 0 }) }, body)
    yield* until(3)
    assert.deepStrictEqual(seen(), ["00:00", "02:00", "03:00"])
  })

  test("no time, a time that is past and an unusable answer never spin, and the last is a warning", function* (logs) {
    const [policy, body] = asking(0, -5, NaN)
    const { seen, until } = yield* nightly({ schedule: Cadence.backoff(DAY, policy) }, body)
    yield* until(1)
    assert.deepStrictEqual(seen(), ["00:00", "00:01", "00:03", "00:07"])
    assert.match(notices(logs).join("|"), /^Warn Polling retryAfter not usable[^|]*NaN[^|]*$/)
  })

  test("it is not asked about a defect", function* () {
    const policy = { ...minutes, retryAfter: () => assert.fail("asked") }
    const { seen, until } = yield* nightly({ schedule: Cadence.backoff(DAY, policy) }, () => Effect.die("bug"))
    yield* until(0.02)
    assert.deepStrictEqual(seen(), ["00:00", "00:01"])
  })
})

describe("a cron under backoff", () => {
  test("every night has its try though one night's data always fails, and a log names that one", function* (logs) {
    const bad = MIDNIGHT + 3 * HOUR
    const schedule = Cadence.backoff(utc("0 3 * * *"), minutes)
    const { runs, until } = yield* nightly({ schedule }, (_, at) => (at === bad ? down : Effect.void))
    yield* until(72)
    const others = runs.filter(({ scheduledAt }) => scheduledAt !== bad)
    assert.deepStrictEqual(
      others.map(({ at }) => show(at)),
      ["+1 03:00", "+2 03:00"]
    )
    assert.deepStrictEqual(notices(logs), [
      givenUp("01T03:00", "the next one has come"),
      `Info Polling recovered after ${runs.length - 2} failures in a row`
    ])
  })

  test("the waits go on growing from match to match, and times counts for each", function* (logs) {
    const schedule = Cadence.backoff(utc("0 * * * *"), { initial: "25 minutes", max: DAY, factor: 1.6, times: 2 })
    const { seen, until } = yield* nightly({ schedule }, () => down)
    yield* until(3)
    assert.deepStrictEqual(seen(), ["01:00", "01:25 for 01:00", "02:00", "03:00"])
    assert.deepStrictEqual(notices(logs), [
      givenUp("01T01:00", "the next one has come"),
      givenUp("01T02:00", "the next one has come")
    ])
  })

  test("a match whose retries are used up is named at once, and a request is then for its own time", function* (logs) {
    const schedule = Cadence.backoff(utc("0 3 * * *"), { ...minutes, times: 1 })
    const { seen, task, until } = yield* nightly({ schedule }, (run) => (run === 3 ? Effect.void : down))
    yield* Effect.all([until(9), PollingTask.runNow(task), until(28)])
    assert.deepStrictEqual(seen(), ["03:00", "03:01 for 03:00", "09:00", "+1 03:00", "+1 03:01 for +1 03:00"])
    assert.deepStrictEqual(
      notices(logs),
      ["01", "02"].map((day) => givenUp(`${day}T03:00`, "its retries are used up"))
    )
  })

  for (const [wait, initial] of Object.entries({ "before the next match": 8 * HOUR, "past it": 2 * DAY })) {
    test(`a request is the retry that a match awaits, when its wait would end ${wait}`, function* (logs) {
      const schedule = Cadence.backoff(utc("0 3 * * *"), { initial, max: initial })
      const { seen, task, until } = yield* nightly({ schedule }, (run) => (run === 1 ? down : Effect.void))
      yield* Effect.all([until(9), PollingTask.runNow(task), until(28)])
      assert.deepStrictEqual([seen(), notices(logs)], [["03:00", "09:00 for 03:00", "+1 03:00"], []])
    })
  }

  test("quick retries around slow ones give no match up", function* (logs) {
    const slow = Cadence.backoff(utc("0 3 * * *"), { initial: HOUR, max: HOUR })
    const { seen, until } = yield* nightly({ schedule: Cadence.backoff(slow, { ...minutes, times: 1 }) }, () => down)
    yield* until(4.02)
    assert.deepStrictEqual([seen(), notices(logs)], [["03:00", "03:01 for 03:00", "04:01 for 03:00"], []])
  })

  test("a retry that a pause has held past the next match gives way to it", function* (logs) {
    const schedule = Cadence.backoff(utc("0 * * * *"), minutes)
    const { seen, task, until } = yield* nightly({ schedule }, (run) => (run === 1 ? down : Effect.void))
    yield* Effect.all([until(1), PollingTask.pause(task), until(2.5), PollingTask.resume(task), until(3)])
    assert.deepStrictEqual(seen(), ["01:00", "02:30 for 02:00", "03:00"])
    assert.deepStrictEqual(notices(logs), [givenUp("01T01:00", "the next one has come")])
  })

  test("the retries of a requested run end at the next match too", function* (logs) {
    const schedule = Cadence.backoff(utc("0 3 * * *"), { initial: DAY, max: DAY })
    const { seen, task, until } = yield* nightly({ schedule }, (run) => (run === 1 ? down : Effect.void))
    yield* Effect.all([PollingTask.runNow(task), until(4)])
    assert.deepStrictEqual([seen(), notices(logs)], [["00:00", "03:00"], []])
  })

  test("matches that are given up are thinned as failures are", function* (logs) {
    const { runs } = yield* nightly({ schedule: Cadence.backoff(utc("* * * * * *"), minutes) }, () => down)
    yield* TestClock.adjust(100_000)
    assert.deepStrictEqual([runs.length, notices(logs).length], [100, 11])
    assert.match(notices(logs)[10]!, /\(70 in a row, 60 since the last line\)$/)
  })

  test("a match that skipIfLate drops is a warning", function* (logs) {
    const { task, until } = yield* nightly({ schedule: utc("0 3 * * *", { skipIfLate: MINUTE }) })
    yield* Effect.all([PollingTask.pause(task), until(4), PollingTask.resume(task)])
    assert.deepStrictEqual(notices(logs), [
      "Warn Polling has skipped the match of 2026-06-01T03:00:00.000Z: it is later than skipIfLate allows"
    ])
  })
})

describe("a task that ends on a failure", () => {
  const ways = {
    giveUpOn: [Cadence.giveUpOn(MINUTE, (_, inARow) => inARow === 3), "it gave up on a failure"],
    "giveUpOn around backoff": [
      Cadence.backoff(HOUR, minutes).pipe(Cadence.giveUpOn((_, inARow) => inARow === 3)),
      "it gave up on a failure"
    ],
    "giveUpOn inside backoff": [
      Cadence.backoff(
        Cadence.giveUpOn(HOUR, (_, inARow) => inARow === 3),
        minutes
      ),
      "it gave up on a failure"
    ],
    "a policy that ends": [Cadence.backoff(HOUR, Schedule.recurs(2)), "its schedule ended on a failure"],
    "any Schedule": [Schedule.recurs(2), "its schedule ended on a failure"]
  } as const
  for (const [way, [schedule, fault]] of Object.entries(ways)) {
    for (const end of ["cancel", "close"]) {
      test(`by ${way} is logged once, fails join, and is stuck until its ${end}`, function* (logs) {
        const { close, task, until } = yield* nightly({ schedule }, (run) => Effect.fail(`secret ${run}`))
        yield* until(5)
        assert.strictEqual(yield* Effect.flip(PollingTask.join(task)), "secret 3")
        assert.deepStrictEqual(notices(logs), [`Error Polling ended because ${fault} secret 3`])
        assert.deepStrictEqual(yield* problems, [`job: Polling ended because ${fault}. Stuck.`])
        yield* end === "close" ? close : PollingTask.cancel(task)
        assert.isEmpty(yield* problems)
      })
    }
  }

  test("a value whose source stays down stays in the report", function* () {
    const schedule = Cadence.backoff("1 minute", Schedule.recurs(5))
    const value = yield* PolledValue.make(down, { name: "config", schedule, initial: 0 })
    yield* PollingTask.await(value.task)
    assert.deepStrictEqual(yield* problems, ["config: Polling ended because its schedule ended on a failure. Stuck."])
  })

  test("giveUpOn hears of each typed failure once, and of no defect", function* () {
    const heard: Array<unknown> = []
    const base = Cadence.giveUpOn(MINUTE, (error, inARow) => heard.push([error, inARow]) < 0)
    const runs = [Effect.fail("a"), Effect.die("bug"), Effect.fail("b"), Effect.void, Effect.fail("c")]
    const schedule = Cadence.backoff(base, { ...minutes, times: 1 })
    yield* (yield* nightly({ schedule }, (run) => runs[run - 1] ?? Effect.void)).until(1)
    assert.deepStrictEqual(heard, [
      ["a", 1],
      ["b", 3],
      ["c", 1]
    ])
  })

  test("waitFor gives its caller the failure that it gave up on, and logs nothing", function* (logs) {
    const schedule = Cadence.giveUpOn(0, (_, inARow) => inARow === 2)
    const waited = PollingTask.waitFor(down, { schedule, until: () => true, retryIf: () => true })
    assert.deepStrictEqual([shape(yield* Effect.exit(waited)), logs], ["Fail:down", []])
  })

  for (const [name, cadence] of Object.entries({ until: Cadence.until, giveUpOn: Cadence.giveUpOn })) {
    test(`a promise from the predicate of ${name} is refused, and not taken for true`, function* () {
      const schedule = (cadence as typeof Cadence.until)(1, (async () => false) as never)
      const task = yield* PollingTask.make(name === "until" ? Effect.void : down, { schedule })
      assert.include((yield* defectOf(PollingTask.join(task))).message, `answer of ${name} predicate`)
    })
  }
})

describe("a push after a failed run", () => {
  const schedules = {
    "a plain interval": [HOUR, 1000],
    "a cron": [utc("0 3 * * *"), 1000],
    "a backoff that has used its retries up": [Cadence.backoff(HOUR, { ...minutes, times: 0 }), 1000],
    backoff: [Cadence.backoff(HOUR, minutes), MINUTE],
    "a foreign Schedule": [Schedule.exponential(MINUTE), MINUTE]
  } as const
  for (const [name, [schedule, answered]] of Object.entries(schedules)) {
    test(`under ${name} is answered after ${answered} ms`, function* () {
      const pushes = yield* Queue.unbounded<void>()
      const { starts, task } = counted((n) => (n === 1 ? down : Effect.void))
      const handle = yield* PollingTask.make(task, { schedule, wakeOn: Stream.fromQueue(pushes) })
      if (starts.length === 0) yield* PollingTask.runNow(handle)
      yield* Effect.all([TestClock.adjust(100), Queue.offer(pushes, undefined), TestClock.adjust(90_000)])
      assert.deepStrictEqual(starts, [0, answered])
    })
  }
})
