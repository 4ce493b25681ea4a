import { assert, describe } from "@effect/vitest"
import { Effect, Option, Random, Schedule } from "effect"
import { Cadence, PollingTask } from "../../src/index.ts"
import { defectOf } from "../support/index.ts"
import { DAY, down, HOUR, MIDNIGHT, MINUTE, nightly, notices, problems, test, utc } from "../support/nights.ts"

const minutes = { initial: "1 minute", max: "1 hour" } as const
const half = Effect.provideService(Random.Random, { nextDoubleUnsafe: () => 0.5, nextIntUnsafe: () => 0 })

describe("a changed cron", () => {
  test("waits for its first match after the change", function* () {
    const { seen, task, until } = yield* nightly({ schedule: utc("0 3 * * *") })
    yield* Effect.all([until(15), PollingTask.reschedule(task, utc("0 4 * * *")), until(30)])
    assert.deepStrictEqual(seen(), ["03:00", "+1 04:00"])
  })

  const jittered = utc("0 3 * * *", { jitter: HOUR })
  const changes = {
    "the same cron": [jittered, "+1 03:30 for +1 03:00"],
    "another cron": [utc("0 2 * * *"), "+1 02:00"],
    "an interval": [23 * HOUR, "+1 02:30"]
  } as const
  for (const [name, [schedule, next]] of Object.entries(changes)) {
    test(`a match that waits out its jitter runs after a change to ${name}, and after a second change`, function* () {
      const { seen, task, until } = yield* half(nightly({ schedule: jittered }))
      const change = half(PollingTask.reschedule(task, schedule))
      yield* Effect.all([until(3.1), change, until(3.2), change, until(28)])
      assert.deepStrictEqual(seen(), ["03:30 for 03:00", next])
    })
  }

  test("a match that a pause or a long run has held up still gets its run", function* () {
    const paused = yield* nightly({ schedule: utc("0 3 * * *") })
    yield* Effect.all([PollingTask.pause(paused.task), paused.until(5)])
    yield* Effect.all([PollingTask.reschedule(paused.task, utc("0 9 * * *")), PollingTask.resume(paused.task)])
    yield* Effect.all([paused.until(9), paused.close])
    assert.deepStrictEqual(paused.seen(), ["05:00 for 03:00", "09:00"])

    const { seen, task, until } = yield* nightly({ schedule: utc("0 * * * *") }, (n) =>
      Effect.sleep(n > 1 ? 0 : 2 * HOUR)
    )
    yield* Effect.all([until(2.5), PollingTask.reschedule(task, utc("0 9 * * *")), until(9)])
    assert.deepStrictEqual(seen(), ["01:00", "03:00 for 02:00", "09:00"])
  })

  test("changes during a long pause leave one run, for the latest match", function* () {
    const { seen, task, until } = yield* nightly({ schedule: utc("0 3 * * *") })
    const change = PollingTask.reschedule(task, utc("0 3 * * *"))
    yield* Effect.all([PollingTask.pause(task), until(4), change, until(100), change, PollingTask.resume(task)])
    assert.deepStrictEqual(seen(), ["+4 04:00 for +4 03:00"])
  })

  for (const [name, schedule] of Object.entries({ "no backoff": utc("0 3 * * *"), "an interval": 9 * HOUR })) {
    test(`a match whose retry a change to ${name} drops is named in the log`, function* (logs) {
      const { task, until } = yield* nightly({ schedule: Cadence.backoff(utc("0 3 * * *"), minutes) }, () => down)
      yield* Effect.andThen(until(3), PollingTask.reschedule(task, schedule))
      assert.match(notices(logs).join("|"), /^Error Polling has given up the match of [^|]*has changed$/)
    })
  }

  test("under backoff it does not retry a failure from before the change", function* () {
    const { seen, task, until } = yield* nightly({ schedule: DAY }, (run) => (run === 1 ? down : Effect.void))
    yield* Effect.all([until(1), PollingTask.reschedule(task, Cadence.backoff(utc("0 3 * * *"), minutes)), until(4)])
    assert.deepStrictEqual(seen(), ["00:00", "03:00"])
  })

  for (const [cron, expected, lines] of [
    ["0 3 * * *", ["03:00", "04:00 for 03:00"], 0],
    ["0 5 * * *", ["03:00", "05:00"], 1]
  ] as const) {
    test(`a match that awaits its retry ${lines ? "is given up for another cron" : "keeps it under the same"}`, function* (logs) {
      const under = (text: string) => Cadence.backoff(utc(text), { initial: HOUR, max: HOUR })
      const { seen, task, until } = yield* nightly({ schedule: under("0 3 * * *") }, (n) =>
        n > 1 ? Effect.void : down
      )
      yield* Effect.all([until(3.5), PollingTask.reschedule(task, under(cron)), until(6)])
      assert.deepStrictEqual([seen(), notices(logs).length], [[...expected], lines])
    })
  }
})

describe("lastRunAt", () => {
  const ago = (minutesAgo: number) => MIDNIGHT - minutesAgo * MINUTE
  const unread = () => assert.fail("there is no result")
  const cadences = {
    "an interval": HOUR,
    fixedRate: Cadence.fixedRate(HOUR),
    backoff: Cadence.backoff(HOUR, minutes),
    dynamic: Cadence.dynamic({ initial: 1, next: () => HOUR }),
    "a foreign Schedule": Schedule.spaced(HOUR),
    selfUpdating: Cadence.selfUpdating({ initial: HOUR, next: unread }),
    drain: Cadence.drain(HOUR, unread),
    until: Cadence.until(HOUR, unread)
  }
  for (const [name, schedule] of Object.entries(cadences)) {
    test(`${name} counts from it as from a good run`, function* (logs) {
      const { seen, until } = yield* nightly({ schedule, lastRunAt: new Date(ago(20)) }, () => Effect.never)
      yield* until(1)
      assert.deepStrictEqual([seen(), logs], [["00:40"], []])
    })
  }

  test("an overdue task has begun its run when make returns, and a time in the future counts as now", function* () {
    assert.deepStrictEqual((yield* nightly({ schedule: HOUR, lastRunAt: ago(90) })).seen(), ["00:00 for -1 23:30"])
    const { seen, until } = yield* nightly({ schedule: HOUR, lastRunAt: MIDNIGHT + 9 * DAY })
    yield* until(1)
    assert.deepStrictEqual(seen(), ["01:00"])
  })

  test("a cron makes up one missed match, and none if it has missed none", function* () {
    for (const [lastRunAt, expected] of [
      [MIDNIGHT - 5 * DAY, ["00:00 for -1 03:00", "03:00"]],
      [MIDNIGHT - 21 * HOUR, ["03:00"]]
    ] as const) {
      const { close, seen, until } = yield* nightly({ schedule: utc("0 3 * * *"), lastRunAt })
      yield* Effect.andThen(until(3), close)
      assert.deepStrictEqual(seen(), [...expected])
    }
  })

  test("the matches before that one are missed, since the task was not running", function* (logs) {
    yield* nightly({ schedule: utc("0 3 * * *"), lastRunAt: MIDNIGHT - 5 * DAY })
    assert.lengthOf(logs, 1)
    assert.match(logs[0].text, /missed 4 matches, .*: the task was not running/)
  })

  test("reschedule re-times the wait from it", function* () {
    const { seen, task, until } = yield* nightly({ schedule: DAY, lastRunAt: ago(20) })
    yield* Effect.andThen(PollingTask.reschedule(task, HOUR), until(1))
    assert.deepStrictEqual(seen(), ["00:40"])
  })

  test("maxAge counts from it, though it is no run of this task's", function* () {
    const { task, until } = yield* nightly({ schedule: DAY, lastRunAt: ago(20), maxAge: HOUR })
    assert.deepInclude(yield* PollingTask.status(task), { runs: 0, lastSuccessAt: Option.some(ago(20)) })
    yield* until(0.7)
    assert.match((yield* problems)[0]!, /maxAge/)
  })

  test("a Schedule that needs the result, or that has ended, has its run at once", function* (logs) {
    const byResult = Schedule.modifyDelay(Schedule.forever as never, ({ input }) => Effect.succeed(input.value))
    for (const schedule of [byResult as never, Schedule.recurs(0)]) {
      const { seen, until } = yield* nightly({ schedule, lastRunAt: MIDNIGHT }, () => Effect.never)
      yield* until(0.01)
      assert.deepStrictEqual(seen(), ["00:00"])
    }
    assert.isEmpty(logs)
  })

  test("what is no time is refused, and so is an initialDelay beside it", function* () {
    for (const lastRunAt of [NaN, Infinity, new Date(""), "2026-01-01", null]) {
      const made = PollingTask.make(Effect.void, { schedule: 1, lastRunAt: lastRunAt as never })
      assert.match((yield* defectOf(made)).message, /^Invalid lastRunAt.*a Date or milliseconds/)
    }
    const both = PollingTask.make(Effect.void, { schedule: 1, lastRunAt: 0, initialDelay: 0 })
    assert.match((yield* defectOf(both)).message, /lastRunAt.*initialDelay/)
  })
})
