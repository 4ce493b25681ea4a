import { assert, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Option, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"
import { counted, defectOf, during, pendingSleeps, shape, timeline, withLogs } from "../support/index.ts"

const never = () => false

it.effect("it gives the first result that passes, and leaves nothing behind", () =>
  Effect.gen(function* () {
    const { task } = counted(Effect.succeed)
    const wait = task.pipe(PollingTask.waitFor({ until: (n) => n === 3, schedule: 100, within: "1 hour" }))
    assert.deepStrictEqual(yield* during(1000, wait), { at: 200, exit: Exit.succeed(3) })
    assert.strictEqual(yield* pendingSleeps, 0)
  })
)

it.effect("when the schedule ends, it fails with the attempts and the last result", () =>
  Effect.gen(function* () {
    const schedule = Schedule.max([Schedule.spaced(100), Schedule.recurs(2)])
    const wait = PollingTask.waitFor(Effect.succeed("pending"), { until: never, schedule })
    const { at, exit } = yield* during(1000, Effect.flip(wait))
    const error = yield* exit
    assert.deepStrictEqual([at, error.attempts, error.lastResult], [200, 3, Option.some("pending")])
    assert.include(error.message, "when its schedule ended, with 3 checks")
  })
)

it.effect("when within has passed, the check in flight is interrupted", () =>
  Effect.gen(function* () {
    const { events, run } = timeline()
    const wait = PollingTask.waitFor(run(9999), { until: never, schedule: 100, within: 500 })
    const { at, exit } = yield* during(1000, Effect.flip(wait))
    assert.deepStrictEqual([at, events], [500, ["start@0", "interrupted@500"]])
    assert.deepInclude(yield* exit, { _tag: "WaitTimeout", attempts: 1, lastResult: Option.none() })
  })
)

it.effect("a failed check ends it, unless retryIf says otherwise, and nothing is logged", () =>
  withLogs(function* (logs) {
    const { starts, task } = counted((n) => Effect.fail(n < 3 ? "busy" : "gone"))
    const schedule = Cadence.backoff(9999, { initial: 100, max: 9999 })
    const wait = PollingTask.waitFor(task, { until: never, schedule, retryIf: (error) => error === "busy" })
    assert.deepStrictEqual([(yield* during(9999, wait)).exit, starts], [Exit.fail("gone"), [0, 100, 300]])
    const plain = PollingTask.waitFor(Effect.fail("x"), { until: never, schedule: 1 })
    assert.strictEqual(shape(yield* Effect.exit(plain)), "Fail:x")
    const dying = PollingTask.waitFor(Effect.die("x"), { until: never, schedule: 1, retryIf: () => true })
    assert.strictEqual(shape(yield* Effect.exit(dying)), "Die:x")
    const badSchedule = PollingTask.waitFor(Effect.void, { until: never, schedule: Schedule.cron("no") })
    assert.strictEqual(shape(yield* Effect.exit(badSchedule)), "Die:CronParseError")
    assert.isEmpty(logs)
  })
)

it.effect("the timeout after retried failures has the last one as its cause", () =>
  Effect.gen(function* () {
    const wait = PollingTask.waitFor(Effect.fail("busy"), {
      until: never,
      schedule: 30,
      within: 100,
      retryIf: () => true
    })
    assert.deepInclude(yield* (yield* during(100, Effect.flip(wait))).exit, { attempts: 4, cause: "busy" })
  })
)

it.effect("an until that throws is a defect of the wait", () =>
  Effect.gen(function* () {
    const wait = PollingTask.waitFor(Effect.succeed("{"), { until: (text) => JSON.parse(text), schedule: 1 })
    assert.instanceOf(yield* defectOf(wait), SyntaxError)
  })
)

it.effect("interrupting it interrupts the check, and leaves no timer", () =>
  Effect.gen(function* () {
    const { events, run } = timeline()
    const waiting = yield* Effect.forkChild(PollingTask.waitFor(run(500), { until: never, schedule: 1, within: 9999 }))
    yield* Effect.all([TestClock.adjust(100), Fiber.interrupt(waiting)])
    assert.deepStrictEqual([events, yield* pendingSleeps], [["start@0", "interrupted@100"], 0])
  })
)

it.effect("a check is in its caller's trace, and sees the stop of the task that waits", () =>
  Effect.gen(function* () {
    const name = Effect.map(Effect.currentSpan, (span) => span.name)
    const traced = Effect.withSpan(PollingTask.waitFor(name, { until: () => true, schedule: 1 }), "deploy")
    assert.strictEqual(yield* traced, "deploy")
    const run = PollingTask.waitFor(TaskChecker.isRunning, { until: (running) => !running, schedule: 100 })
    const task = yield* PollingTask.make(run, { schedule: 1, shutdown: Shutdown.wait })
    assert.strictEqual((yield* during(1000, PollingTask.cancel(task))).at, 100)
  })
)

for (const [option, bad] of Object.entries({ within: NaN, until: true, retryIf: "yes", schedule: -1 })) {
  it.effect(`a bad ${option} is a defect that names it, before any check`, () =>
    Effect.gen(function* () {
      const { starts, task } = counted()
      const { message } = yield* defectOf(PollingTask.waitFor(task, { until: never, schedule: 1, [option]: bad }))
      assert.deepStrictEqual([message.split(":")[0], starts], [`Invalid ${option}`, []])
    })
  )
}

it.effect("without until, it waits through failures and gives the first success", () =>
  Effect.gen(function* () {
    const check = () => counted((n) => (n < 3 ? Effect.fail("refused") : Effect.succeed(false))).task
    const piped: Effect.Effect<boolean, unknown> = check().pipe(PollingTask.waitFor({ schedule: 100 }))
    assert.deepStrictEqual(yield* during(1000, piped), { at: 200, exit: Exit.succeed(false) })
    const picky = PollingTask.waitFor(check(), { schedule: 100, retryIf: never })
    assert.strictEqual(shape(yield* Effect.exit(picky)), "Fail:refused")
    const late = yield* during(1000, Effect.flip(PollingTask.waitFor(check(), { schedule: 100, within: 150 })))
    assert.match(String(yield* late.exit), /2 checks and no success.*see its cause/)
  })
)

it.effect("until under another name is refused, since the first result would pass", () =>
  Effect.gen(function* () {
    const options = { schedule: 1, validate: never }
    assert.include((yield* defectOf(PollingTask.waitFor(Effect.void, options))).message, "as until")
  })
)

const thrice = Cadence.backoff(1000, { initial: 10, max: 10, times: 3 })
for (const [what, [schedule, tries]] of Object.entries({
  "a backoff": [thrice, 4],
  "no retries": [Cadence.backoff(1000, { initial: 10, max: 10, times: 0 }), 1],
  "a backoff in another": [Cadence.backoff(thrice, { initial: 10, max: 10, times: 1 }), 8],
  "a backoff in one of Effect's Schedules": [Schedule.jittered(thrice), 4]
} as const)) {
  it.effect(`under ${what}, it fails with the last failure when the times are used up, and logs nothing`, () =>
    withLogs(function* (logs) {
      for (const options of [{}, { until: never, retryIf: () => true }]) {
        const { exit } = yield* during(5000, PollingTask.waitFor(counted(Effect.fail).task, { ...options, schedule }))
        assert.deepStrictEqual([shape(exit), logs], [`Fail:${tries}`, []])
      }
    })
  )
}

it.effect("a backoff's times count failures in a row, and do not end a wait that has a within", () =>
  Effect.gen(function* () {
    const flaky = counted((n) => (n % 4 === 0 ? Effect.succeed(n) : Effect.fail(n))).task
    const patient = PollingTask.waitFor(flaky, { schedule: thrice, until: (n) => n === 12, retryIf: () => true })
    assert.deepStrictEqual((yield* during(5000, patient)).exit, Exit.succeed(12))
    const limited = PollingTask.waitFor(Effect.fail("down"), { schedule: thrice, within: 3000 })
    assert.strictEqual(shape((yield* during(5000, limited)).exit), "Fail:WaitTimeout")
  })
)
