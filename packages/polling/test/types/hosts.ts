// Compiled, never run.
import { type Cause, Context, Effect, type Exit, Layer, Schedule, type Scope, type Stream } from "effect"
import { expectTypeOf } from "vitest"
import { Cadence, type PollingError, PollingPromise, Shutdown } from "../../src/index.ts"
import * as PollingThread from "../../src/PollingThread.ts"
import * as PollingThreadRunner from "../../src/PollingThreadRunner.ts"

class Db extends Context.Service<Db, { readonly rows: number }>()("Db") {}
class Rate extends Context.Service<Rate, number>()("Rate") {}

type Job = { readonly done: boolean }
type StartError = PollingError.ThreadStartError
declare const file: URL
declare const thread: PollingThread.PollingThread<Job, "down">
declare const query: Effect.Effect<Job, "down", Db | Scope.Scope>
declare const DbLive: Layer.Layer<Db, "no database">

// A thread can fail to start, and its results are unknown unless the caller names them.
expectTypeOf(PollingThread.make(file)).toEqualTypeOf<
  Effect.Effect<PollingThread.PollingThread<unknown, unknown>, StartError, Scope.Scope>
>()
expectTypeOf(PollingThread.layer(file)).toEqualTypeOf<Layer.Layer<never, StartError>>()
expectTypeOf(PollingThread.fireAndForget(file)).toEqualTypeOf<Effect.Effect<void, StartError>>()
expectTypeOf(PollingThread.results(thread)).toEqualTypeOf<Stream.Stream<Exit.Exit<Job, "down">>>()
expectTypeOf(PollingThread.cancel(thread)).toEqualTypeOf<Effect.Effect<void, PollingError.CancelTimeout>>()
// @ts-expect-error Nothing stops such a thread.
PollingThread.fireAndForget(file, { shutdown: Shutdown.wait })
// @ts-expect-error The schedule is the worker's.
PollingThread.make(file, { schedule: "1 second" })

// The runner's layer must hold every service that the task and its options need.
PollingThreadRunner.run(query, {
  layer: Layer.merge(DbLive, Layer.succeed(Rate, 5)),
  schedule: Cadence.until(Cadence.dynamic({ initial: 5, next: Effect.service(Rate) }), (job) => job.done)
})
PollingThreadRunner.run(query, {
  layer: DbLive,
  schedule: 5,
  timeout: "1 second",
  onFailure: (cause) => {
    expectTypeOf(cause).toEqualTypeOf<Cause.Cause<"down" | PollingError.RunTimeout>>()
    return Effect.service(Db)
  }
})
PollingThreadRunner.run(Effect.void, { schedule: Schedule.spaced(5), layer: DbLive })
// @ts-expect-error There is no layer.
PollingThreadRunner.run(query, { schedule: 5 })
// @ts-expect-error The layer lacks Db.
PollingThreadRunner.run(query, { schedule: 5, layer: Layer.succeed(Rate, 5) })
// @ts-expect-error The schedule needs Rate.
PollingThreadRunner.run(Effect.void, { schedule: Cadence.dynamic({ initial: 5, next: Effect.service(Rate) }) })
// @ts-expect-error The policy is the owner's.
PollingThreadRunner.run(Effect.void, { schedule: 5, shutdown: Shutdown.wait })

// A poller's result is inferred, reaches its cadence, and comes back in plain values.
await using poller = PollingPromise.start(async ({ signal }): Promise<Job> => ({ done: signal.aborted }), {
  schedule: Cadence.until("1 second", (job: Job) => job.done),
  initialDelay: Cadence.spread("1 second"),
  onFailure: (error) => expectTypeOf(error).toBeUnknown()
})
expectTypeOf(poller).toEqualTypeOf<PollingPromise.PollingPromise<Job>>()
expectTypeOf(poller).toExtend<AsyncDisposable>()
expectTypeOf(await poller.join()).toEqualTypeOf<Job>()
expectTypeOf((await poller.status()).lastResult).toEqualTypeOf<PromiseSettledResult<Job> | undefined>()
expectTypeOf((await poller.status()).nextRunAt).toEqualTypeOf<number | undefined>()
expectTypeOf(PollingPromise.start(() => 5, { schedule: Cadence.selfUpdating({ initial: 5 }) })).toEqualTypeOf<
  PollingPromise.PollingPromise<number>
>()
PollingPromise.start(async () => ({ done: true }), { schedule: Cadence.until(5, (job) => job.done) })
PollingPromise.start(async ({ isRunning }) => (isRunning() ? 5 : 9), { schedule: Cadence.selfUpdating({ initial: 5 }) })
// @ts-expect-error The result is no interval.
PollingPromise.start(async () => ({ done: true }), { schedule: Cadence.selfUpdating({ initial: 5 }) })
// @ts-expect-error A poller has no services.
PollingPromise.start(async () => {}, { schedule: Cadence.dynamic({ initial: 5, next: Effect.service(Rate) }) })
// @ts-expect-error A promise runs once. The task is a function that makes one.
PollingPromise.start(Promise.resolve(), { schedule: 5 })
