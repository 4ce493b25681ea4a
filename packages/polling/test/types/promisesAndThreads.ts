// Compiled, never run.
import { Context, Effect, Layer, Schedule, Stream } from "effect"
import { EventEmitter, on } from "node:events"
import { expectTypeOf } from "vitest"
import { Cadence, PollingPromise, type PollingRegistry, Shutdown, type TaskChecker } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import * as PollingThreadRunner from "../../src/PollingThreadRunner.ts"

class Db extends Context.Service<Db, number>()("Db") {}

type Done = { readonly state: "done"; readonly url: string }
type Job = { readonly state: "pending" } | Done
declare const getJob: (signal?: AbortSignal) => Promise<Job>
declare const isDone: (job: Job) => job is Done

// A poller takes every option with no annotation, and its handle knows the result.
const poller = PollingPromise.start(async ({ scheduledAt }) => [scheduledAt], {
  schedule: Cadence.backoff(
    Cadence.drain("1 second", (rows: Array<number>) => rows.length > 0),
    { initial: "1 second", max: "1 minute" }
  ),
  shutdown: Shutdown.flushWithin("5 seconds"),
  wakeOn: (signal) => on(new EventEmitter(), "push", { signal }),
  signal: AbortSignal.timeout(5),
  keepAlive: false,
  maxAge: "1 minute"
})
expectTypeOf(poller.runOrJoin()).toEqualTypeOf<Promise<Array<number>>>()
expectTypeOf(poller.runAndWait()).toEqualTypeOf<Promise<Array<number>>>()
expectTypeOf(poller).toExtend<PollingPromise.PollingPromise>()
void poller.reschedule(Cadence.until(5, (rows) => rows.length === 0))
void poller.reschedule(Cadence.cron("0 3 * * *"))
// @ts-expect-error The result is no job.
void poller.reschedule(Cadence.until(5, isDone))
PollingPromise.start(async () => [1], { schedule: Cadence.drain(5, (rows) => rows.length > 0) })
// @ts-expect-error The iterable is asked for again after a failure, so this is a function.
PollingPromise.start(() => {}, { schedule: 5, wakeOn: on(new EventEmitter(), "push") })

// A function that was written for a plain checker still fits.
PollingPromise.start((checker: TaskChecker.TaskChecker) => checker.isRunning(), { schedule: 5 })

// waitFor narrows by a guard, written or inferred, and otherwise keeps the type.
expectTypeOf(PollingPromise.waitFor(() => getJob(), { until: isDone, schedule: 5 })).toEqualTypeOf<Promise<Done>>()
const inferred = PollingPromise.waitFor(({ signal }) => getJob(signal), {
  until: (job) => job.state !== "pending",
  schedule: Cadence.backoff(5, { initial: 5, max: 50 }),
  retryIf: (error) => error instanceof TypeError
})
expectTypeOf(inferred).toEqualTypeOf<Promise<Done>>()
expectTypeOf(PollingPromise.waitFor(() => 5, { until: (n) => n > 3, schedule: 5 })).toEqualTypeOf<Promise<number>>()
expectTypeOf(PollingPromise.waitFor(async () => 5, { schedule: 5 })).toEqualTypeOf<Promise<number>>()

expectTypeOf(PollingPromise.health()).toEqualTypeOf<Promise<PollingRegistry.Report>>()

// A thread is restarted by a duration, a Schedule or a cadence.
declare const file: URL
declare const thread: PollingThread.PollingThread<Job, "down">
PollingThread.make(file, { name: "x", maxAge: "1 minute", restart: "1 second" })
PollingThread.layer(file, { restart: Schedule.exponential("1 second") })
PollingThread.fireAndForget(file, { restart: Cadence.backoff(0, { initial: "1 second", max: "1 minute" }) })
// @ts-expect-error The schedule of restarts gets no services.
PollingThread.make(file, { restart: Cadence.dynamic({ initial: 5, next: Effect.service(Db) }) })
expectTypeOf(PollingThread.runAndWait(thread)).toEqualTypeOf<Effect.Effect<Job, "down">>()

// The worker's layer must hold what `wakeOn` needs.
const wakeOn = Stream.fromEffect(Effect.service(Db))
PollingThreadRunner.run(Effect.void, { schedule: 5, wakeOn, layer: Layer.succeed(Db, 1) })
// @ts-expect-error There is no layer.
PollingThreadRunner.run(Effect.void, { schedule: 5, wakeOn })
// @ts-expect-error The option is the owner's.
PollingThreadRunner.run(Effect.void, { schedule: 5, restart: 5 })
