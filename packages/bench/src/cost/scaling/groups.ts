// Operations on the keys and rows of a group, and on failures.
import { Effect, Latch, Metric, Stream } from "effect"
import { Cadence, PollingGroup, PollingRegistry, PollingTask } from "effect-polling"
import { each, expectCount, groupOf, HOURLY, type Job, keysOf, makeCounter } from "./operation.ts"
import { openPage, operation, range } from "./operation.ts"

export const listKeys = (expected: number, filter?: { readonly failing: boolean }): Job =>
  Effect.flatMap(Stream.runCount(PollingRegistry.list({ name: "job", ...filter })), (count) =>
    expectCount(count, expected)
  )

export const viewKeys = Effect.map(openPage, (request) =>
  each(["", "?name=job", "?name=job&failing=true", "?name=job&search=KEY-9", "/api/tasks?name=job"], request)
)

export const keys = {
  "add and remove each": operation(1000, function* (n) {
    const group = yield* groupOf(0)
    return Effect.all([
      each(keysOf(n), (key) => PollingGroup.add(group, key, Effect.void, HOURLY)),
      each(keysOf(n), (key) => PollingGroup.remove(group, key))
    ])
  }),

  "reconcile and close": { size: 1000, setUp: (n: number) => Effect.succeed(Effect.scoped(groupOf(n))) },

  "replace all": operation(1000, function* (n) {
    const others = keysOf(n).map((key) => `other ${key}`)
    return PollingGroup.reconcile(yield* groupOf(n), others, () => ({ task: Effect.void, ...HOURLY }))
  }),

  "run all, one at a time": operation(1000, function* (n) {
    const counter = makeCounter()
    yield* groupOf(
      n,
      Effect.andThen(
        Effect.promise(async () => {}),
        counter.run
      ),
      { concurrency: 1 }
    )
    yield* counter.reaches(n)
    return Effect.all([
      PollingRegistry.pause("job"),
      PollingRegistry.resume("job"),
      PollingRegistry.runFor("job", 0),
      PollingRegistry.awaitIdle("job"),
      counter.reaches(2 * n)
    ])
  }),

  "inspect and steer each": operation(500, function* (n) {
    yield* groupOf(n)
    return each(keysOf(n), (key) =>
      Effect.all([PollingRegistry.inspect("job", key), PollingRegistry.runNow("job", key)])
    )
  }),

  list: operation(5000, function* (n) {
    yield* groupOf(n)
    return listKeys(n)
  }),

  "report, scrape and the page": operation(3000, function* (n) {
    yield* groupOf(n)
    return Effect.all([PollingRegistry.report, Metric.snapshot, yield* viewKeys])
  })
}

/** The job of following `n` rows that have all been edited. Their keys wait in line behind one that runs. */
const editAll = (schedule: (edited: boolean) => Cadence.Input) =>
  operation(1000, function* (n) {
    const group = yield* PollingGroup.make<number>({ name: "job", concurrency: 1 })
    const follow = (edited: boolean): Job =>
      PollingGroup.reconcileBy(
        group,
        range(n).map((id) => ({ id, edited: edited && id > 0 })),
        (row) => row.id,
        (row) => ({ task: Effect.never, schedule: schedule(row.edited) })
      )
    yield* follow(false)
    return follow(true)
  })

export const rows = {
  "edit all": editAll((edited) => (edited ? "2 hours" : "1 hour")),
  "spoil all": editAll((edited) => (edited ? -1 : "1 hour"))
}

export const failures = {
  "of one task, each with its own error": operation(1000, function* (n) {
    let count = 0
    const fail = Effect.suspend(() => Effect.fail(`error ${count++}`))
    const schedule = Cadence.backoff("1 hour", { initial: "1 hour", max: "1 day" })
    const task = yield* PollingTask.make(fail, { name: "job", schedule })
    return each(range(n), () => Effect.flip(PollingTask.runAndWait(task)))
  }),

  "of all keys, and their recovery": operation(1000, function* (n) {
    const [counter, works] = [makeCounter(), Latch.makeUnsafe(true)]
    yield* groupOf(
      n,
      Effect.andThen(counter.run, () => (works.isOpen() ? Effect.void : Effect.fail("down")))
    )
    const runAll = (round: number): Job => Effect.andThen(PollingRegistry.runNow("job"), counter.reaches(round * n))
    return Effect.all([works.close, runAll(2), works.open, runAll(3)])
  }),

  "list and the page": operation(1000, function* (n) {
    const counter = makeCounter()
    yield* groupOf(n, Effect.andThen(counter.run, Effect.fail("down")))
    yield* counter.reaches(n)
    return Effect.all([listKeys(n, { failing: true }), yield* viewKeys])
  })
}
