// Operations on tasks that stand alone.
import { Effect, Exit, Fiber, Latch, Metric, Scope, Stream } from "effect"
import {
  Cadence,
  PolledValue,
  PollingPromise,
  PollingRegistry,
  PollingTask,
  Shutdown,
  TaskChecker
} from "effect-polling"
import { each, expectCount, HOURLY, type Job, makeCounter, openPage, operation, range } from "./operation.ts"

const start = (
  n: number,
  options: (index: number) => Partial<PollingTask.Options> = () => ({}),
  task: Job = Effect.void
) => Effect.forEach(range(n), (index) => PollingTask.make(task, { ...HOURLY, ...options(index) }))

const oneName = () => ({ name: "job" })
const ownName = (index: number) => ({ name: index === 0 ? "job" : `job-${index}` })

/** The job of starting `n` tasks, and then of closing their scope. */
const startAndClose = (n: number, options?: Parameters<typeof start>[1], task?: Job) =>
  Effect.succeed(Effect.scoped(start(n, options, task)))

const listAll = (expected: number): Job =>
  Effect.flatMap(Stream.runCount(PollingRegistry.list()), (count) => expectCount(count, expected))

const steer = (): Job =>
  Effect.all([
    PollingRegistry.get("job"),
    PollingRegistry.inspect("job"),
    PollingRegistry.pause("job"),
    PollingRegistry.resume("job"),
    PollingRegistry.runNow("job"),
    PollingRegistry.awaitIdle()
  ])

const viewPage = Effect.map(openPage, (request) => each(["", "?name=job", "/api/tasks"], request))

export const tasks = {
  "start and close": { size: 1000, setUp: (n: number) => startAndClose(n) },

  "start and close crons": {
    size: 500,
    setUp: (n: number) =>
      startAndClose(n, (index) => ({ schedule: Cadence.cron(`${index % 60} 3 ${1 + (index % 28)} * *`) }))
  },

  "close in their runs": operation(1000, function* (n) {
    const scope = yield* Scope.fork(yield* Effect.scope)
    const windsDown = Effect.andThen(TaskChecker.awaitStop, Effect.yieldNow)
    yield* Scope.provide(
      start(n, () => ({ shutdown: Shutdown.waitWithin("1 minute") }), windsDown),
      scope
    )
    return Scope.close(scope, Exit.void)
  }),

  "steer and cancel each": operation(1000, function* (n) {
    return each(yield* start(n, oneName), (task) =>
      Effect.all([
        PollingTask.pause(task),
        PollingTask.reschedule<unknown, unknown>(task, "2 hours"),
        PollingTask.resume(task),
        PollingTask.runAndWait(task),
        PollingTask.cancel(task)
      ])
    )
  }),

  "start and cancel promises": {
    size: 1000,
    setUp: (n: number) =>
      Effect.succeed(
        Effect.promise(() => {
          const pollers = range(n).map(() => PollingPromise.start(() => {}, HOURLY))
          return Promise.all(pollers.map((poller) => poller.cancel()))
        })
      )
  },

  "list and the page, with one name": operation(3000, function* (n) {
    yield* start(n, oneName)
    return Effect.all([listAll(1), yield* viewPage])
  }),

  "report, scrape and steer one name": operation(1000, function* (n) {
    yield* start(n, oneName)
    return Effect.all([PollingRegistry.report, Metric.snapshot, steer()])
  })
}

export const names = {
  "start and close": { size: 300, setUp: (n: number) => startAndClose(n, ownName) },

  "list and the page": operation(300, function* (n) {
    yield* start(n, ownName)
    return Effect.all([listAll(n), yield* viewPage])
  }),

  "report, scrape and steer one": operation(300, function* (n) {
    yield* start(n, ownName)
    return Effect.all([PollingRegistry.report, Metric.snapshot, steer()])
  })
}

/** Asks for a rerun for each of `n` times, while the task's first run holds them back. Then it lets them run. */
const queueReruns = (size: number, asker: Effect.Effect<(time: number) => Job, unknown, Scope.Scope>) =>
  operation(size, function* (n) {
    const [counter, gate] = [makeCounter(), Latch.makeUnsafe()]
    yield* start(1, oneName, Effect.andThen(gate.await, counter.run))
    return Effect.all([each(range(n), yield* asker), gate.open, counter.reaches(1 + n)])
  })

export const reruns = {
  // Asking costs more than running, and would hide a slow queue.
  "run those that wait": operation(5000, function* (n) {
    const [counter, gate] = [makeCounter(), Latch.makeUnsafe()]
    yield* start(1, oneName, Effect.andThen(gate.await, counter.run))
    yield* each(range(n), (time) => PollingRegistry.runFor("job", time))
    return Effect.all([gate.open, counter.reaches(1 + n)])
  }),

  "ask for through the API, and run": queueReruns(
    500,
    Effect.map(openPage, (request) => (scheduledAt) => request("/api/run", { name: "job", scheduledAt }))
  ),

  "pause and resume between them": queueReruns(
    1000,
    Effect.succeed((time) =>
      Effect.all([PollingRegistry.pause("job"), PollingRegistry.runFor("job", time), PollingRegistry.resume("job")])
    )
  )
}

/** The job of having `n` fibers wait during a run, and then of letting that run end. */
const waitDuringRun = (wait: (task: PollingTask.PollingTask) => Job) =>
  operation(2000, function* (n) {
    const gate = Latch.makeUnsafe()
    const task = yield* PollingTask.make(gate.await, {
      ...HOURLY,
      name: "job",
      shutdown: Shutdown.waitWithin("1 minute")
    })
    return together(n, wait(task), gate.open)
  })

const together = Effect.fnUntraced(function* (n: number, wait: Job, release: Job) {
  const fibers = yield* Effect.forEach(range(n), () => Effect.forkChild(wait, { startImmediately: true }))
  yield* release
  yield* each(fibers, Fiber.join)
})

export const waiters = {
  runAndWait: waitDuringRun(PollingTask.runAndWait),
  runOrJoin: waitDuringRun((task) => PollingTask.runOrJoin(task)),
  "awaitIdle of a task": waitDuringRun(PollingTask.awaitIdle),
  "awaitIdle of a name": waitDuringRun(() => PollingRegistry.awaitIdle("job")),
  cancel: waitDuringRun(PollingTask.cancel),
  results: waitDuringRun((task) => Stream.runHead(PollingTask.results(task))),

  "join, and give up": operation(2000, function* (n) {
    const [task, giveUp] = [yield* PollingTask.make(Effect.void, HOURLY), Latch.makeUnsafe()]
    return together(n, Effect.raceFirst(PollingTask.join(task), giveUp.await), giveUp.open)
  }),

  "refresh and changes": operation(1000, function* (n) {
    let loads = 0
    const value = yield* PolledValue.make(
      Effect.map(Effect.yieldNow, () => ++loads),
      HOURLY
    )
    const next = Stream.runDrain(Stream.take(PolledValue.changes(value), 2))
    return together(n, next, together(n, PolledValue.refresh(value), Effect.void))
  })
}
