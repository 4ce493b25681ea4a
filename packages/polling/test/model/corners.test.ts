// Corners of last runs, the line for a turn and the registry, each as a user would meet it.
import { assert, it } from "@effect/vitest"
import { Effect, Fiber, Logger, Option, Queue, Schedule, Scheduler, Stream } from "effect"
import { TestClock } from "effect/testing"
import { PollingGroup, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"

const shutdown = Shutdown.flushWithin("1 minute")

const recorder = () => {
  const runs: Array<string> = []
  const run = (name: string) => Effect.suspend(() => (runs.push(name), Effect.sleep("1 second")))
  return { run, runs }
}

it.effect("a last run waits its turn behind a task that was in line before it", () =>
  Effect.gen(function* () {
    const { run, runs } = recorder()
    const group = yield* PollingGroup.make<string>({ shutdown, concurrency: 1 })
    for (const key of ["a", "b"]) yield* PollingGroup.add(group, key, run(key), { schedule: "1 hour" })
    yield* Effect.forkChild(PollingGroup.remove(group, "a"), { startImmediately: true })
    yield* TestClock.adjust("3 seconds")
    // Nothing may be left for the close to flush, since nobody moves the clock then.
    yield* Effect.forkChild(PollingGroup.remove(group, "b"), { startImmediately: true })
    yield* TestClock.adjust("1 second")
    assert.deepStrictEqual(runs, ["a", "b", "a", "b"])
  })
)

it.effect("a task that is replaced while it is being added still makes its last run", () =>
  Effect.gen(function* () {
    for (let maxOps = 3; maxOps < 12; maxOps++) {
      const ran = new Set<string>()
      const both = Effect.flatMap(PollingGroup.make<string>({ shutdown }), (group) => {
        const add = (name: string) =>
          PollingGroup.add(
            group,
            "key",
            Effect.sync(() => ran.add(name)),
            { schedule: "1 hour" }
          )
        return Effect.all([add("first"), add("second")], { concurrency: "unbounded" })
      })
      yield* both.pipe(Effect.scoped, Effect.provideService(Scheduler.MaxOpsBeforeYield, maxOps))
      assert.sameMembers([...ran], ["first", "second"])
    }
  })
)

it.effect("no last run begins before every task of the scope has been told to stop", () =>
  Effect.gen(function* () {
    const events: Array<string> = []
    const wakeOn = Stream.ensuring(
      Stream.never,
      Effect.sync(() => events.push("stream ended"))
    )
    const last = Effect.sync(() => events.push("last run"))
    yield* Effect.scoped(
      Effect.andThen(
        PollingTask.make(last, { schedule: "1 hour", initialDelay: "1 hour", shutdown }),
        PollingTask.make(Effect.void, { schedule: "1 hour", wakeOn })
      )
    )
    assert.deepStrictEqual(events, ["stream ended", "last run"])
  })
)

it.effect("a task that a wake-up has put in line keeps its place through reschedule", () =>
  Effect.gen(function* () {
    const { run, runs } = recorder()
    const pushes = yield* Queue.unbounded<void>()
    const group = yield* PollingGroup.make<string>({ concurrency: 1 })
    const add = (key: string) => PollingGroup.add(group, key, run(key), { schedule: "1 hour" })
    const woken = yield* PollingGroup.add(group, "woken", run("woken"), {
      schedule: "1 hour",
      wakeOn: Stream.fromQueue(pushes)
    })
    yield* add("holder")
    yield* TestClock.adjust("1 second")
    yield* Queue.offer(pushes, undefined)
    yield* TestClock.adjust("1 milli")
    const later = yield* add("later")
    yield* PollingTask.reschedule(woken, "2 hours")
    const idle = yield* Effect.forkChild(PollingTask.awaitIdle(later))
    yield* TestClock.adjust("3 seconds")
    yield* Fiber.join(idle)
    assert.deepStrictEqual(runs, ["woken", "holder", "woken", "later"])
  })
)

it.effect("a task without a scope that a fault has ended is listed until it is cancelled", () =>
  Effect.gen(function* () {
    const schedule = Schedule.fromStep(Effect.succeed(() => Effect.die("broken")))
    yield* PollingTask.fireAndForget(Effect.void, { schedule, name: "detached" })
    const task = Option.getOrThrow(yield* PollingRegistry.get("detached"))
    yield* PollingTask.await(task)
    assert.isFalse((yield* PollingRegistry.report).healthy)
    yield* PollingTask.cancel(task)
    assert.deepStrictEqual(yield* PollingRegistry.report, { healthy: true, tasks: [] })
  }).pipe(Effect.provide([PollingRegistry.layer, Logger.layer([])]))
)
