// A Clock that fails at each of its calls in turn, under tasks that between them use all that needs one.
import { assert, it } from "@effect/vitest"
import { Clock, Context, Duration, Effect, Exit, Layer, Logger, Schedule, Scope, Stream } from "effect"
import { Cadence, PollingGroup, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"
import { Machine } from "./machine.ts"

type Failure = "throws once" | "throws from then on" | "interrupts its sleep"

const failing = (inner: Clock.Clock, fails: () => boolean, failure: Failure): Clock.Clock => {
  const reading =
    <A>(read: () => A) =>
    () => {
      if (failure !== "interrupts its sleep" && fails()) throw new Error("no time")
      return read()
    }
  const millis = reading(() => inner.currentTimeMillisUnsafe())
  const nanos = reading(() => inner.currentTimeNanosUnsafe())
  const monotonic = reading(() => inner.monotonicTimeNanosUnsafe())
  return {
    currentTimeMillisUnsafe: millis,
    currentTimeMillis: Effect.sync(millis),
    currentTimeNanosUnsafe: nanos,
    currentTimeNanos: Effect.sync(nanos),
    monotonicTimeNanosUnsafe: monotonic,
    monotonicTimeNanos: Effect.sync(monotonic),
    sleep: (duration) =>
      failure === "interrupts its sleep" && fails() ? Effect.interrupt : reading(() => inner.sleep(duration))()
  }
}

const MINUTE = 60_000

type Start = (
  work: Effect.Effect<number, string>
) => Effect.Effect<Array<PollingTask.PollingTask<unknown, unknown>>, never, Scope.Scope>

const one =
  (options: Omit<PollingTask.Options<number, string>, "timeout"> & { timeout?: number }): Start =>
  (work) =>
    Effect.map(PollingTask.make(work, options), (task) => [task])

const CASES: Record<string, Start> = {
  "a plain task": one({ schedule: MINUTE }),
  "a named task with a timeout": one({ schedule: Cadence.fixedRate(MINUTE), name: "n", timeout: 5, maxAge: MINUTE }),
  "a cron": one({ schedule: Cadence.cron("*/2 * * * *"), shutdown: Shutdown.waitWithin(100) }),
  "a drain that is flushed": one({
    schedule: Cadence.backoff(
      Cadence.drain(MINUTE, (n: number) => n % 4 === 1),
      { initial: MINUTE, max: MINUTE }
    ),
    shutdown: Shutdown.flushWithin(100)
  }),
  "a foreign Schedule": one({
    schedule: Schedule.spaced(MINUTE),
    initialDelay: Effect.succeed(5),
    onFailure: () => Effect.void
  }),
  "a failing wakeOn": one({ schedule: MINUTE, wakeOn: Stream.fail("down") }),
  "a group": (work) =>
    Effect.flatMap(
      PollingGroup.make<number>({ name: "g", concurrency: 1, shutdown: Shutdown.flushWithin(100) }),
      (group) => Effect.forEach([0, 1], (key) => PollingGroup.add(group, key, work, { schedule: MINUTE, timeout: 100 }))
    )
}

/** Gives the number of calls that the Clock had. */
const play = (start: Start, failure: Failure, at: number): number => {
  const label = `the Clock ${failure} at call ${at}`
  const machine = new Machine({ steps: [] })
  let [calls, runs, endings] = [0, 0, 0]
  const fails = () => (failure === "throws from then on" ? ++calls >= at : ++calls === at)
  const logger = Logger.make(({ message }) => void (String(message).startsWith("Polling ended") && endings++))
  const context = machine.context.pipe(
    Context.merge(Effect.runSync(Effect.scoped(Layer.build(PollingRegistry.layer)))),
    Context.add(Clock.Clock, failing(Context.get(machine.context, Clock.Clock), fails, failure)),
    Context.add(Logger.CurrentLoggers, new Set([logger]))
  )
  const pass = (millis: number): void => {
    const end = machine.now + millis
    for (machine.settle(); machine.nextTimer <= end; machine.settle()) machine.moveTo(machine.nextTimer)
    machine.moveTo(end)
  }
  const finish = <A>(effect: Effect.Effect<A>): Exit.Exit<A> => {
    const fiber = Effect.runForkWith(context)(effect)
    pass(200)
    return fiber.pollUnsafe() ?? assert.fail(`${label}: a call hangs`)
  }

  // Some runs are synchronous, some take time, and some fail.
  const work = Effect.suspend(() => {
    const result = ++runs % 3 === 0 ? Effect.fail("failed") : Effect.succeed(runs)
    return runs % 2 === 0 ? Effect.andThen(machine.sleep(10), result) : result
  })
  const scope = Scope.makeUnsafe()
  const made = finish(Scope.provide(start(work), scope))
  const tasks = made._tag === "Success" ? made.value : []
  const statuses = () => tasks.map((task) => Effect.runSync(PollingTask.status(task)))
  pass(2 * MINUTE)
  for (const task of tasks) {
    const steer = [
      PollingTask.pause(task),
      PollingTask.runNow(task),
      PollingTask.resume(task),
      PollingTask.reschedule(task, MINUTE)
    ]
    assert.strictEqual(finish(Effect.all(steer))._tag, "Success", label)
  }
  const before = statuses()
  pass(MINUTE + 200)
  const after = statuses()
  for (const [index, { runs: count, state }] of after.entries()) {
    assert.isTrue(state === "stopped" || count > before[index]!.runs, `${label}: a task is stuck, ${state}`)
  }
  const stopped = after.filter(({ state }) => state === "stopped").length
  if (made._tag === "Success") assert.strictEqual(endings, stopped, `${label}: error logs`)

  assert.strictEqual(finish(Scope.close(scope, Exit.void))._tag, "Success", label)
  const listed = Effect.runSyncWith(Context.omit(Clock.Clock)(context))(PollingRegistry.report).tasks.length
  assert.deepStrictEqual(
    { fibers: machine.fibers, timers: machine.timers.size, listed },
    { fibers: 0, timers: 0, listed: 0 },
    label
  )
  return calls
}

for (const [name, start] of Object.entries(CASES)) {
  it(`${name} goes on, or ends with one error log, wherever its Clock fails`, () => {
    for (const failure of ["throws once", "throws from then on", "interrupts its sleep"] as const) {
      const calls = play(start, failure, Infinity)
      assert.isAbove(calls, 0)
      for (let at = 1; at <= calls; at++) play(start, failure, at)
    }
  })
}

it("a cron runs on a Clock whose sleeps only move the time, and never wait", async () => {
  const machine = new Machine({ steps: [] })
  const clock = {
    ...Context.get(machine.context, Clock.Clock),
    sleep: (duration: Duration.Duration) =>
      Effect.sync(() => {
        machine.now += Duration.toMillis(duration)
        if (machine.now > 600 * MINUTE) throw new Error("the time has run away")
      })
  }
  let runs = 0
  const schedule = Cadence.until(Cadence.cron("0 * * * *"), (count: number) => count === 3)
  const task = Effect.flatMap(
    PollingTask.make(
      Effect.sync(() => ++runs),
      { schedule }
    ),
    PollingTask.join
  )
  assert.strictEqual(await Effect.runPromise(Effect.provideService(Effect.scoped(task), Clock.Clock, clock)), 3)
})
