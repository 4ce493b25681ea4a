// What docs/from-a-loop.md says of each call. Its code blocks are run as they are printed.
import { assert, it } from "@effect/vitest"
import { Deferred, Effect, Exit, Layer, ManagedRuntime, Schedule, type Scope, Stream, SubscriptionRef } from "effect"
import { TestClock } from "effect/testing"
import * as fs from "node:fs"
import { join } from "node:path"
import { Cadence, PollingPromise, PollingTask, Shutdown } from "../../src/index.ts"
import { inRepo } from "../support/exec.ts"
import { counted, during, owned, timeline, withLogs } from "../support/index.ts"

type Start = (...args: Array<unknown>) => Effect.Effect<unknown, never, Scope.Scope>

/** The one export of a code block. */
const printed = (file: string) =>
  Effect.promise(async (): Promise<Start> => {
    const page = fs.readFileSync(inRepo("docs/from-a-loop.md"), "utf8")
    fs.mkdirSync(inRepo(".tmp"), { recursive: true })
    const folder = fs.mkdtempSync(inRepo(".tmp/loops-"))
    fs.writeFileSync(join(folder, file), page.split(`ts file=${file}\n`)[1]!.split("```")[0]!)
    const module = await import(join(folder, file)).finally(() => fs.rmSync(folder, { recursive: true }))
    return Object.values<Start>(module)[0]!
  })

it.effect("Shutdown.interrupt stops a task as a forked repeat is stopped", () =>
  Effect.gen(function* () {
    const [loop, task] = [timeline(), timeline()]
    const { close } = yield* owned(
      Effect.all([
        Effect.forkScoped(Effect.repeat(loop.run(50), Schedule.spaced(100))),
        PollingTask.make(task.run(50), { schedule: 100, shutdown: Shutdown.interrupt })
      ])
    )
    yield* Effect.all([TestClock.adjust(170), close])
    assert.deepStrictEqual([task.events, task.events.at(-1)], [loop.events, "interrupted@170"])
  })
)

it("a launched layer ends with its runtime", async () => {
  const runtime = ManagedRuntime.make(TestClock.layer())
  const clock = await runtime.runPromise(TestClock.testClockWith(Effect.succeed))
  const { starts, task } = counted()
  runtime.runFork(Layer.launch(PollingTask.layer(task, { schedule: 100 })))
  await Effect.runPromise(clock.adjust(100))
  await runtime.dispose()
  await Effect.runPromise(clock.adjust(1000))
  assert.deepStrictEqual(starts, [0, 100])
})

it.effect("an outside event ends a wait", () =>
  Effect.gen(function* () {
    const event = yield* Deferred.make<string>()
    yield* Effect.forkChild(Effect.delay(Deferred.succeed(event, "event"), 150))
    const { starts, task } = counted()
    const wait = Effect.raceFirst(
      PollingTask.waitFor(task, { until: () => false, schedule: 100 }),
      Deferred.await(event)
    )
    assert.deepStrictEqual([yield* during(1000, wait), starts], [{ at: 150, exit: Exit.succeed("event") }, [0, 100]])
  })
)

it.effect("the present value of a Stream of changes causes a run, and only runNow ends a backoff", () =>
  withLogs(function* () {
    const token = yield* SubscriptionRef.make("old")
    const [woken, asked] = [counted(), counted(() => Effect.fail("refused"))]
    yield* PollingTask.make(woken.task, { schedule: Cadence.cron("@yearly"), wakeOn: SubscriptionRef.changes(token) })
    const dropped = counted()
    const wakeOn = Stream.drop(SubscriptionRef.changes(token), 1)
    yield* PollingTask.make(dropped.task, { schedule: Cadence.cron("@yearly"), wakeOn })
    yield* (yield* printed("changes.ts"))(asked.task, token)
    yield* Effect.all([TestClock.adjust(500), SubscriptionRef.set(token, "new"), TestClock.adjust(500)])
    assert.deepStrictEqual([woken.starts, dropped.starts], [[0, 500], [500]])
    assert.deepStrictEqual(asked.starts, [0, 500])
  })
)

it.effect("the heartbeat comes after 30 quiet seconds", () =>
  Effect.gen(function* () {
    const { starts, task } = counted()
    let lastSentAt = 0
    yield* (yield* printed("quiet.ts"))(task, () => lastSentAt)
    yield* TestClock.adjust(20_000)
    lastSentAt = 20_000
    yield* TestClock.adjust(70_000)
    assert.deepStrictEqual(starts, [50_000, 80_000])
  })
)

it.effect("the ticker makes up one of the ticks that a long run has missed", () =>
  Effect.gen(function* () {
    const { starts, task } = counted((run) => Effect.sleep(run === 2 ? 25_000 : 0))
    yield* (yield* printed("ticker.ts"))(task)
    yield* TestClock.adjust(50_000)
    assert.deepStrictEqual(starts, [0, 10_000, 35_000, 40_000, 50_000])
  })
)

it("an initialDelay takes a poller's first call out of the call to start", async () => {
  const calls: Array<string> = []
  await using _tracked = PollingPromise.start(() => calls.push("tracked"), { schedule: "1 hour" })
  await using _delayed = PollingPromise.start(() => calls.push("delayed"), { schedule: "1 hour", initialDelay: 1 })
  assert.deepStrictEqual(calls, ["tracked"])
})
