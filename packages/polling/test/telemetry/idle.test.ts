// `PollingRegistry.awaitIdle` for tasks in memory.
import { assert, it } from "@effect/vitest"
import { Effect, Fiber, Queue, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Cadence, PolledValue, PollingGroup, PollingRegistry, PollingTask, Shutdown } from "../../src/index.ts"
import { counted, defectOf, during, shape, timed, withLogs } from "../support/index.ts"

const { awaitIdle, inspect, pause, runFor, runNow } = PollingRegistry

const test = (name: string, body) =>
  it.effect(name, () => withLogs(body).pipe(Effect.scoped, Effect.provide(PollingRegistry.layer)))

const slow = Effect.sleep(100)
const shutdown = Shutdown.interrupt

/** When the wait that begins now ends. `meanwhile` follows the call. */
const endOf = Effect.fnUntraced(function* (wait, meanwhile: Effect.Effect<unknown, unknown> = Effect.void) {
  const waiting = yield* timed(wait)
  yield* Effect.all([meanwhile, TestClock.adjust(5000)])
  const { at, exit } = yield* Fiber.join(waiting)
  assert.strictEqual(shape(exit), "Success")
  return at
})

test("it returns at once for a task that sleeps, and fails for an address that is not there", function* () {
  yield* PollingTask.make(Effect.void, { name: "a", schedule: 100 })
  assert.strictEqual(yield* endOf(awaitIdle("a")), 0)
  for (const wait of [awaitIdle("b"), awaitIdle("a", "key")]) {
    assert.strictEqual(shape(yield* Effect.exit(wait)), "Fail:UnknownTask")
  }
  assert.include((yield* defectOf(awaitIdle(undefined, "key"))).message, "Invalid name")
})

for (const [what, schedule] of Object.entries({
  "no interval": 0,
  "a fixed rate": Cadence.fixedRate(50),
  "a retry to come": Cadence.backoff(1, { initial: 1, max: 1 })
})) {
  test(`with ${what}, it waits for the run in flight alone, also if that fails`, function* () {
    yield* PollingTask.make(Effect.andThen(slow, Effect.fail("no")), { name: "a", schedule, shutdown })
    assert.strictEqual(yield* endOf(awaitIdle("a")), 100)
  })
}

test("it waits for a run that was asked for before the call, and not for one after it", function* () {
  const { task } = counted((run) => Effect.andThen(slow, run === 2 ? Effect.fail("second") : Effect.void))
  yield* PollingTask.make(task, { name: "a", schedule: "1 hour" })
  const outcome = Effect.map(inspect("a"), ({ lastRun }) => assert.strictEqual(lastRun?.outcome, "failure"))
  yield* runNow("a")
  const askAgain = Effect.andThen(TestClock.adjust(150), runNow("a"))
  assert.strictEqual(yield* endOf(Effect.andThen(awaitIdle("a"), outcome), askAgain), 200)
  yield* runNow("a")
  assert.strictEqual(yield* endOf(awaitIdle("a"), runNow("a")), 5250)
})

test("it waits for a push, and for a match that has come during the run in flight", function* () {
  const pushes = yield* Queue.unbounded<void>()
  yield* PollingTask.make(slow, { name: "pushed", schedule: "1 hour", wakeOn: Stream.fromQueue(pushes) })
  const everySecond = Cadence.cron("* * * * * *", { timeZone: "UTC" })
  yield* PollingTask.make(Effect.sleep(1500), { name: "cron", schedule: everySecond, shutdown })
  yield* Effect.all([Queue.offer(pushes, undefined), TestClock.adjust(10)])
  assert.strictEqual((yield* during(2190, awaitIdle("pushed"))).at, 200)
  const { runningSince = NaN } = yield* inspect("cron")
  assert.strictEqual(yield* endOf(awaitIdle("cron")), runningSince + 3000)
})

test("it follows a drain to its end, however many runs are asked for meanwhile", function* () {
  const { task } = counted((run) => Effect.as(slow, run < 4))
  yield* PollingTask.make(task, { name: "a", schedule: Cadence.drain(0, (more) => more), shutdown })
  const keepAsking = Effect.replicateEffect(Effect.andThen(runNow("a"), TestClock.adjust(50)), 20)
  assert.strictEqual(yield* endOf(awaitIdle("a"), keepAsking), 400)
})

test("it waits for the reruns that were asked for before the call", function* () {
  yield* PollingTask.make(slow, { name: "a", schedule: "1 hour" })
  yield* Effect.all([runFor("a", 1), runFor("a", 2)])
  assert.strictEqual(yield* endOf(awaitIdle("a"), runFor("a", 3)), 300)
})

test("after a pause it waits for the run in flight, and not for the backlog or reruns that are held back", function* () {
  const { starts, task } = counted(() => slow)
  yield* PollingTask.make(task, { name: "a", schedule: Cadence.drain(1, () => true) })
  yield* Effect.all([runFor("a", 1), pause("a")])
  assert.deepStrictEqual([yield* endOf(awaitIdle("a")), starts], [100, [0]])
  yield* runNow("a")
  assert.strictEqual(yield* endOf(awaitIdle("a")), 5100)
})

test("a pause or a stop ends the wait for an endless backlog", function* () {
  const schedule = Cadence.drain(1, () => true)
  yield* PollingTask.make(slow, { name: "a", schedule })
  assert.strictEqual(yield* endOf(awaitIdle("a"), Effect.andThen(TestClock.adjust(250), pause("a"))), 300)
  const task = yield* PollingTask.make(slow, { name: "b", schedule })
  assert.strictEqual(yield* endOf(awaitIdle("b"), PollingTask.cancel(task)), 5350)
})

test("in a run it waits for the others, and not for the caller's own task", function* () {
  const ends: Array<number> = []
  const group = yield* PollingGroup.make({ name: "g" })
  yield* PollingGroup.add(group, "other", slow, { schedule: "1 hour" })
  const run = Effect.flatMap(Effect.flatMap(timed(awaitIdle()), Fiber.join), ({ at }) =>
    Effect.sync(() => ends.push(at))
  )
  yield* PollingGroup.add(group, "own", run, { schedule: "1 hour" })
  yield* TestClock.adjust(1000)
  assert.deepStrictEqual(ends, [100])
})

test("in a group it is for one key or for all, also those that wait for their turn", function* () {
  const group = yield* PollingGroup.make({ name: "g", concurrency: 1 })
  yield* PollingGroup.reconcile(group, [1, 2, 3], () => ({ task: slow, schedule: "1 hour" }))
  const [one, all] = [yield* timed(awaitIdle("g", "2")), yield* timed(awaitIdle("g"))]
  yield* TestClock.adjust(1000)
  assert.deepStrictEqual([(yield* Fiber.join(one)).at, (yield* Fiber.join(all)).at], [200, 300])
  assert.strictEqual(shape(yield* Effect.exit(awaitIdle("g", 4))), "Fail:UnknownTask")
})

test("it follows a request through an edit of the key's row, and waits for the last run of a removed key", function* () {
  const group = yield* PollingGroup.make<string>({ name: "g", shutdown: Shutdown.signal })
  const edit = (...rows: Array<number>) =>
    PollingGroup.reconcileBy(
      group,
      rows,
      () => "key",
      (hours) => ({ task: slow, schedule: { hours } })
    )
  yield* Effect.all([edit(1), runNow("g", "key")])
  assert.strictEqual(yield* endOf(awaitIdle("g", "key"), edit(2)), 200)
  yield* Effect.all([runNow("g"), edit()])
  assert.strictEqual(yield* endOf(awaitIdle("g")), 5100)
})

test("without a name it waits for values too, and for the keys that a task gives to a group", function* () {
  const group = yield* PollingGroup.make({ name: "g" })
  const list = Effect.andThen(
    slow,
    PollingGroup.reconcile(group, [1], () => ({ task: slow, schedule: "1 hour" }))
  )
  yield* PollingTask.make(list, { name: "list", schedule: "1 hour" })
  yield* PollingTask.make(Effect.never, { schedule: "1 hour", shutdown })
  assert.strictEqual(yield* endOf(awaitIdle()), 200)
  yield* PolledValue.make(Effect.as(slow, 1), { name: "value", schedule: "1 hour", initial: 0 })
  assert.strictEqual(yield* endOf(awaitIdle()), 5100)
})
