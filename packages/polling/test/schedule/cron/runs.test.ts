// Cadence.cron and scheduledAt, on a Clock whose wall time and monotonic time move apart.
import { assert, describe, it } from "@effect/vitest"
import { Cron, type Duration, Effect, Option, Random, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask } from "../../../src/index.ts"
import { Random as Seeded } from "../../model/random.ts"
import { driftingClock } from "../../support/driftingClock.ts"
import { defectOf, owned, pendingSleeps } from "../../support/index.ts"
import { DAY, HOUR, MIDNIGHT, MINUTE, nightly, utc } from "../../support/nights.ts"
import { changes, expression, scan, watch } from "./scan.ts"

interface Setup {
  readonly from?: number | string
  readonly initialDelay?: Duration.Input
  /** What each run does, counted from 1. */
  readonly body?: (run: number) => Effect.Effect<unknown, unknown>
}

/** A task with no name, whose failures are not logged. */
const start = (schedule: Cadence.Input<unknown, unknown>, { body, from, initialDelay }: Setup = {}) =>
  nightly({ name: undefined, schedule, initialDelay, onFailure: () => Effect.void }, body, from)

const retries = { initial: "1 minute", max: "10 minutes" } as const

type Wrap = (cron: Schedule.Schedule<Duration.Duration>) => Cadence.Input<unknown, unknown>

const wrappers: Record<string, Wrap> = {
  alone: (cron) => cron,
  "inside backoff": (cron) => Cadence.backoff(cron, retries),
  "inside drain": (cron) => Cadence.drain(cron, () => false),
  "inside until": (cron) => Cadence.until(cron, () => false),
  "inside all three": (cron) =>
    Cadence.until(
      Cadence.backoff(
        Cadence.drain(cron, () => false),
        retries
      ),
      () => false
    )
}

for (const [where, wrap] of Object.entries(wrappers)) {
  const cron = (text: string, options?: Cadence.CronOptions) => wrap(utc(text, options))

  describe(`a cron ${where}`, () => {
    it.effect("waits for its first match, also when it is made at one", () =>
      Effect.gen(function* () {
        const { seen, task, until } = yield* start(cron("0 0,3 * * *"))
        assert.deepStrictEqual((yield* PollingTask.status(task)).nextRunAt, Option.some(MIDNIGHT + 3 * HOUR))
        yield* until(27)
        assert.deepStrictEqual(seen(), ["03:00", "+1 00:00", "+1 03:00"])
      })
    )

    for (const back of [1, 50, 5 * MINUTE, 2 * DAY]) {
      it.effect(`runs once and not early when the clock is set back ${back} ms during the sleep`, () =>
        Effect.gen(function* () {
          const { jump, seen, until } = yield* start(cron("0 3 * * *"))
          yield* until(1)
          jump(-back)
          yield* until(4)
          assert.deepStrictEqual(seen(), ["03:00"])
        })
      )
    }

    it.effect("does not repeat a match that the clock is set back over, during its run or after", () =>
      Effect.gen(function* () {
        const { jump, seen, until } = yield* start(cron("0 * * * *"), { body: () => Effect.sleep("1 minute") })
        yield* until(1)
        jump(-30 * MINUTE)
        yield* until(2.5)
        jump(-2 * HOUR)
        yield* until(3)
        assert.deepStrictEqual(seen(), ["01:00", "02:00", "03:00"])
      })
    )

    it.effect("is on time after a suspend from 01:00 to 09:00", () =>
      Effect.gen(function* () {
        const { jump, seen, task, until } = yield* start(cron("0 12 * * *"))
        yield* until(1)
        jump(8 * HOUR)
        assert.deepStrictEqual((yield* PollingTask.status(task)).nextRunAt, Option.some(MIDNIGHT + 12 * HOUR))
        yield* until(24)
        assert.deepStrictEqual(seen(), ["12:00"])
      })
    )

    it.effect("makes one run within a minute for the matches that a suspend hid, whenever it began", () =>
      Effect.gen(function* () {
        for (const asleepAt of [0, 1, 54_999, 55_000, 30 * MINUTE, HOUR - 55_001, HOUR - 55_000, HOUR - 1]) {
          const { close, jump, matches, now, until } = yield* start(cron("0 * * * *"))
          yield* TestClock.adjust(asleepAt)
          jump(MIDNIGHT + 5.5 * HOUR - now())
          yield* TestClock.adjust("1 minute")
          assert.deepStrictEqual(matches(), ["05:00"], `asleep at ${asleepAt}`)
          yield* until(6)
          assert.deepStrictEqual(matches(), ["05:00", "06:00"])
          yield* close
        }
      })
    )

    it.effect("makes one run for the matches that a pause hid", () =>
      Effect.gen(function* () {
        const { seen, task, until } = yield* start(cron("0 * * * *"))
        yield* PollingTask.pause(task)
        yield* until(3.5)
        yield* PollingTask.resume(task)
        yield* until(4)
        assert.deepStrictEqual(seen(), ["03:30 for 03:00", "04:00"])
      })
    )

    it.effect("makes one run for the matches that a long run hid", () =>
      Effect.gen(function* () {
        const body = (run: number) => Effect.sleep(run === 1 ? 2.5 * HOUR : 0)
        const { seen, until } = yield* start(cron("0 * * * *"), { body })
        yield* until(4)
        assert.deepStrictEqual(seen(), ["01:00", "03:30 for 03:00", "04:00"])
      })
    )

    it.effect("skips the missed matches only if the latest is more than skipIfLate ago", () =>
      Effect.gen(function* () {
        for (const [late, expected] of [
          [10 * MINUTE, ["03:10 for 03:00", "04:00"]],
          [10 * MINUTE + 1, ["04:00"]]
        ] as const) {
          const { close, seen, task, until } = yield* start(cron("0 * * * *", { skipIfLate: "10 minutes" }))
          yield* PollingTask.pause(task)
          yield* TestClock.adjust(3 * HOUR + late)
          yield* PollingTask.resume(task)
          yield* until(4)
          assert.deepStrictEqual(seen(), [...expected])
          yield* close
        }
      })
    )

    it.effect("applies skipIfLate after a suspend and a long run, and never to a run that is on time", () =>
      Effect.gen(function* () {
        const body = (run: number) => Effect.sleep(run === 1 ? 1.5 * HOUR : 0)
        const { jump, seen, until } = yield* start(cron("0 * * * *", { skipIfLate: 0 }), { body })
        jump(2.5 * HOUR)
        yield* until(6)
        assert.deepStrictEqual(seen(), ["03:00", "05:00", "06:00"])
      })
    )

    it.effect("waits for its next match from now when a task is rescheduled to it", () =>
      Effect.gen(function* () {
        const { seen, task, until } = yield* start("1 day")
        yield* until(5.5)
        yield* PollingTask.reschedule(task, cron("0 * * * *"))
        yield* until(6)
        yield* PollingTask.reschedule(task, cron("0 */2 * * *"))
        yield* until(8)
        assert.deepStrictEqual(seen(), ["00:00", "06:00", "08:00"])
      })
    )

    it.effect("does so before the first run too, and in a run", () =>
      Effect.gen(function* () {
        const { seen, task, until } = yield* start(utc("0 12 * * *"), { body: () => Effect.sleep("1 hour") })
        yield* until(2.5)
        yield* PollingTask.reschedule(task, cron("0 2,3 * * *"))
        yield* until(3.5)
        yield* PollingTask.reschedule(task, cron("15 3,5 * * *"))
        yield* until(12)
        assert.deepStrictEqual(seen(), ["03:00", "05:15"])
      })
    )

    it.effect(
      "with jitter runs 30 times in 30 days, each after its match by less than the jitter",
      () =>
        Effect.gen(function* () {
          const { runs, until } = yield* start(cron("0 3 * * *", { jitter: "10 minutes" }))
          yield* until(30 * 24)
          assert.deepStrictEqual(
            runs.map(({ scheduledAt }) => scheduledAt),
            Array.from({ length: 30 }, (_, day) => MIDNIGHT + day * DAY + 3 * HOUR)
          )
          const delays = runs.map(({ at, scheduledAt }) => at - scheduledAt)
          assert.isTrue(delays.every((delay) => 0 <= delay && delay < 10 * MINUTE))
          assert.isAbove(Math.max(...delays) - Math.min(...delays), 5 * MINUTE)
        }).pipe(Random.withSeed("jitter")),
      { tags: ["slow"] }
    )

    it.effect("is never jittered past its next match", () =>
      Effect.gen(function* () {
        const { runs } = yield* start(cron("* * * * *", { jitter: "1 hour", skipIfLate: "1 second" }))
        yield* TestClock.adjust(101 * MINUTE - 1)
        assert.deepStrictEqual(
          runs.map(({ at, scheduledAt }) => [Math.floor((at - MIDNIGHT) / MINUTE), (scheduledAt - MIDNIGHT) / MINUTE]),
          Array.from({ length: 100 }, (_, index) => [index + 1, index + 1])
        )
      }).pipe(Random.withSeed("jitter"))
    )

    for (const [what, text, from, expected] of [
      [
        "keeps its pace in the repeated hour",
        "*/30 * * * *",
        "2026-11-01T04:45Z",
        "05:00 05:30 06:00 06:30 07:00 07:30"
      ],
      ["runs a fixed hour once when it is repeated", "30 1 * * *", "2026-11-01T04:45Z", "05:30"],
      ["runs a match in the gap once", "30 2 * * *", "2026-03-08T05:45Z", "07:30"],
      ["keeps its pace over the gap", "30 * * * *", "2026-03-08T05:45Z", "06:30 07:30 08:30"]
    ] as const) {
      it.effect(`in New York ${what}`, () =>
        Effect.gen(function* () {
          const { runs } = yield* start(cron(text, { timeZone: "America/New_York" }), { from })
          yield* TestClock.adjust("3 hours")
          assert.strictEqual(runs.map(({ at }) => new Date(at).toISOString().slice(11, 16)).join(" "), expected)
        })
      )
    }

    it.effect("is a defect of make and of reschedule if it cannot work", () =>
      Effect.gen(function* () {
        const { seen, task, until } = yield* start("1 hour")
        for (const [bad, message] of [
          [cron("0 0 30 2 *"), /never matches/],
          [cron("every day"), /"every day".*five fields/],
          [cron("0 3 * * *", { timeZone: "Europe/Pariss" }), /timeZone: "Europe\/Pariss"/],
          [cron("0 3 * * *", { jitter: -1 }), /jitter/],
          [cron("0 3 * * *", { skipIfLate: NaN }), /skipIfLate/]
        ] as const) {
          assert.match((yield* defectOf(start(bad))).message, message)
          assert.match((yield* defectOf(PollingTask.reschedule(task, bad))).message, message)
        }
        yield* until(1)
        assert.deepStrictEqual(seen(), ["00:00", "01:00"])
      })
    )
  })
}

describe("a cron", () => {
  it.effect("takes a Cron with its own zone, and one with seconds", () =>
    Effect.gen(function* () {
      const { seen, until } = yield* start(Cadence.cron(Cron.parseUnsafe("15,45 0 12 * * *", "Asia/Tokyo")))
      yield* until(24)
      assert.deepStrictEqual(seen(), ["03:00:15", "03:00:45"])
    })
  )

  it.effect("begins at the first match after an initialDelay", () =>
    Effect.gen(function* () {
      const { seen, until } = yield* start(utc("0 * * * *"), { initialDelay: "90 minutes" })
      yield* until(3)
      assert.deepStrictEqual(seen(), ["02:00", "03:00"])
    })
  )

  it.effect("ends inside until at the match whose run is done", () =>
    Effect.gen(function* () {
      const { seen, task, until } = yield* start(
        Cadence.until(utc("0 * * * *"), (run) => run === 2),
        { body: Effect.succeed }
      )
      yield* until(5)
      assert.deepStrictEqual([yield* PollingTask.join(task), seen()], [2, ["01:00", "02:00"]])
    })
  )

  it.effect("keeps its rules under one of Effect's combinators", () =>
    Effect.gen(function* () {
      const { jump, seen, until } = yield* start(Schedule.upTo(utc("0 3,12 * * *"), { times: 2 }))
      yield* until(1)
      jump(-MINUTE)
      yield* until(4)
      jump(5 * HOUR)
      yield* until(72)
      assert.deepStrictEqual(seen(), ["03:00", "12:00", "+1 03:00"])
    })
  )
})

describe("scheduledAt", () => {
  it.effect("is the match for each retry under backoff, until the next match takes its place", () =>
    Effect.gen(function* () {
      const schedule = Cadence.backoff(utc("0 * * * *"), { initial: "25 minutes", max: "1 hour" })
      const { seen, until } = yield* start(schedule, { body: (run) => (run <= 2 ? Effect.fail("down") : Effect.void) })
      yield* until(3)
      assert.deepStrictEqual(seen(), ["01:00", "01:25 for 01:00", "02:00", "03:00"])
    })
  )

  it.effect("is the match for each run that drains its backlog", () =>
    Effect.gen(function* () {
      const schedule = Cadence.drain(utc("0 * * * *"), (run) => run !== 3 && run !== 4)
      const { seen, until } = yield* start(schedule, { body: (run) => Effect.as(Effect.sleep("1 minute"), run) })
      yield* until(2.5)
      assert.deepStrictEqual(seen(), ["01:00", "01:01 for 01:00", "01:02 for 01:00", "02:00"])
    })
  )

  it.effect("is the start of a requested run, which does not take the place of a match", () =>
    Effect.gen(function* () {
      const { seen, task, until } = yield* start(utc("0 * * * *"), { body: () => Effect.sleep("20 minutes") })
      yield* until(0.25)
      yield* PollingTask.runNow(task)
      yield* until(1.75)
      yield* PollingTask.runNow(task)
      yield* until(3)
      assert.deepStrictEqual(seen(), ["00:15", "01:00", "01:45", "02:05 for 02:00", "03:00"])
    })
  )

  it.effect("is the start of a run that is requested in a pause, and the missed match still runs afterwards", () =>
    Effect.gen(function* () {
      const { seen, task, until } = yield* start(utc("0 * * * *"))
      yield* PollingTask.pause(task)
      yield* until(2.25)
      yield* PollingTask.runNow(task)
      yield* until(2.5)
      yield* PollingTask.resume(task)
      yield* until(3)
      assert.deepStrictEqual(seen(), ["02:15", "02:30 for 02:00", "03:00"])
    })
  )

  it.effect("is the due time under any other cadence", () =>
    Effect.gen(function* () {
      const { seen, task, until } = yield* start(Cadence.fixedRate("1 hour"))
      yield* until(1.5)
      yield* PollingTask.pause(task)
      yield* until(2.5)
      yield* PollingTask.resume(task)
      yield* until(3)
      assert.deepStrictEqual(seen(), ["00:00", "01:00", "02:30 for 02:00", "03:00"])
    })
  )
})

describe("watching the wall clock", () => {
  it.effect("takes one timer for all the crons on a Clock, and none once they have stopped", () =>
    Effect.gen(function* () {
      const { jump, provide } = yield* driftingClock(MIDNIGHT)
      let runs = 0
      const run = Effect.sync(() => runs++)
      yield* provide(PollingTask.make(Effect.void, { schedule: "1 day" }))
      assert.strictEqual(yield* pendingSleeps, 1)

      const minutes = Array.from({ length: 50 }, (_, minute) => minute)
      const { close } = yield* owned(
        provide(Effect.forEach(minutes, (minute) => PollingTask.make(run, { schedule: utc(`${minute} 12 * * *`) })))
      )
      assert.strictEqual(yield* pendingSleeps, 1 + 50 + 1)
      jump(13 * HOUR)
      yield* TestClock.adjust("1 minute")
      assert.deepStrictEqual([runs, yield* pendingSleeps], [50, 1 + 50 + 1])
      yield* close
      assert.strictEqual(yield* pendingSleeps, 1)
    })
  )
})

describe("a task agrees with a scan of the wall clock", { tags: ["slow"] }, () => {
  const cases = Number(process.env.CRON_CASES ?? 3)
  changes.forEach((change, index) =>
    it.effect(`in ${change.zone} around ${new Date(change.day).toISOString().slice(0, 10)}`, () =>
      Effect.gen(function* () {
        const clock = watch(change)
        const changesAt =
          clock.start + MINUTE * clock.walls.findIndex((wall, i) => i > 0 && wall - clock.walls[i - 1]! !== MINUTE)
        for (let seed = index * cases; seed < (index + 1) * cases; seed++) {
          const random = new Seeded(seed)
          const cron = expression(random, clock)
          const from = changesAt - random.below(4 * HOUR)
          const wrap = random.pick(...Object.values(wrappers))
          const { close, jump, now, runs } = yield* start(wrap(Cadence.cron(cron.text, { timeZone: change.zone })), {
            from
          })

          // The clock is set back now and then, which must change nothing by the wall clock.
          const end = changesAt + 4 * HOUR
          for (const back of random.list(0, 3, () => random.pick(1, 50, 61_000, HOUR))) {
            yield* TestClock.adjust(random.below(end - now()))
            jump(-back)
          }
          yield* TestClock.adjust(end - now())
          yield* close

          const due = scan(cron, clock).filter((at) => from < at && at <= end)
          assert.deepStrictEqual(
            runs,
            due.map((at) => ({ at, scheduledAt: at })),
            `seed ${seed}: "${cron.text}"`
          )
        }
      })
    )
  )
})
