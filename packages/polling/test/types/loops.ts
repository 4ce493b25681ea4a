// Compiled, never run.
import { Context, Effect, type Layer, type Option, Schedule, type Scope, Stream } from "effect"
import { expectTypeOf } from "vitest"
import { Cadence, PolledValue, type PollingError, PollingGroup, PollingRegistry } from "../../src/index.ts"
import { PollingTask, Shutdown, TaskChecker } from "../../src/index.ts"

class Db extends Context.Service<Db, "db">()("Db") {}
class Bus extends Context.Service<Bus, Stream.Stream<string, "lost">>()("Bus") {}

type Batch = { readonly rows: number }
type Made<R> = Effect.Effect<PollingTask.PollingTask<Batch, "down">, never, Scope.Scope | R>
declare const relay: Effect.Effect<Batch, "down", Db>
declare const task: PollingTask.PollingTask<Batch, "down">
declare const group: PollingGroup.PollingGroup<string>
const wakeOn = Stream.unwrap(
  Effect.acquireRelease(
    Bus.useSync((bus) => bus),
    () => Effect.void
  )
)
const retries = { initial: "1 second", max: "1 minute" } as const

// The parts compose with no annotation, and the Stream's services show in R, less its Scope.
const made = PollingTask.make(relay, {
  schedule: Cadence.backoff(
    Cadence.drain("1 minute", (batch) => batch.rows === 100),
    { initial: "1 second", max: "1 minute", jitter: true }
  ),
  wakeOn,
  shutdown: Shutdown.flushWithin("5 seconds")
})
expectTypeOf(made).toEqualTypeOf<Made<Db | Bus>>()
expectTypeOf(
  PollingTask.layer(relay, {
    schedule: Cadence.drain(Cadence.backoff(Cadence.cron("0 3 * * *"), retries), (batch) => batch.rows > 0),
    timeout: "1 minute",
    maxAge: "2 days"
  })
).toEqualTypeOf<Layer.Layer<never, never, Db>>()
expectTypeOf(
  group.pipe(
    PollingGroup.add("a", relay, { schedule: Cadence.drain(Schedule.exponential(1), (b) => b.rows > 0), wakeOn })
  )
).toEqualTypeOf<Effect.Effect<PollingTask.PollingTask<Batch, "down">, never, Db | Bus>>()
expectTypeOf<Effect.Services<typeof value>>().toEqualTypeOf<Scope.Scope | Db | Bus>()
const value = PolledValue.make(relay, { schedule: 1, wakeOn })
task.pipe(PollingTask.reschedule(Cadence.drain(1, (batch) => batch.rows > 0)))
// @ts-expect-error the result has no such field
PollingTask.make(relay, { schedule: Cadence.drain(1, (batch) => batch.more) })
// @ts-expect-error backoff needs a max
Cadence.backoff(1, { initial: 1 })
// @ts-expect-error wakeOn is a Stream
PollingTask.make(relay, { schedule: 1, wakeOn: Effect.void })

expectTypeOf(Effect.forEach([task], PollingTask.runOrJoin)).toEqualTypeOf<Effect.Effect<Array<Batch>, "down">>()
expectTypeOf(Effect.forEach([task], PollingTask.runAndWait)).toEqualTypeOf<Effect.Effect<Array<Batch>, "down">>()
expectTypeOf(TaskChecker.scheduledAt).toEqualTypeOf<Effect.Effect<number>>()
expectTypeOf(PollingRegistry.get("a")).toEqualTypeOf<Effect.Effect<Option.Option<PollingTask.PollingTask>>>()

// waitFor needs no Scope, and a type guard narrows its result, also one that TypeScript infers.
type Done = { readonly status: "done"; readonly url: string }
type Job = { readonly status: "pending" } | Done
type Waited<A> = Effect.Effect<A, "busy" | "gone" | PollingError.WaitTimeout<Job>, Db>
declare const getJob: Effect.Effect<Job, "busy" | "gone", Db | Scope.Scope>
declare const isDone: (job: Job) => job is Done

const plain = PollingTask.waitFor(getJob, {
  until: (job) => job.status.length > 1,
  schedule: 1,
  retryIf: (e) => e === "busy"
})
expectTypeOf(plain).toEqualTypeOf<Waited<Job>>()
const guarded = PollingTask.waitFor(getJob, { until: isDone, schedule: Cadence.backoff(1, retries) })
expectTypeOf(guarded).toEqualTypeOf<Waited<Done>>()
const inferred = PollingTask.waitFor(getJob, { until: (job) => job.status === "done", schedule: Schedule.recurs(3) })
expectTypeOf(inferred).toEqualTypeOf<Waited<Done>>()

const pipedPlain = getJob.pipe(PollingTask.waitFor({ until: (job) => job.status.length > 1, schedule: 1 }))
expectTypeOf(pipedPlain).toEqualTypeOf<Waited<Job>>()
const pipedGuard = getJob.pipe(PollingTask.waitFor({ until: isDone, schedule: Schedule.spaced(1), within: 5 }))
expectTypeOf(pipedGuard).toEqualTypeOf<Waited<Done>>()
const pipedInferred = getJob.pipe(
  PollingTask.waitFor({
    until: (job) => job.status === "done",
    schedule: Cadence.backoff(1, retries),
    retryIf: (e) => e === "busy"
  })
)
expectTypeOf(pipedInferred).toEqualTypeOf<Waited<Done>>()

// A check that is written in place.
const inline = PollingTask.waitFor(
  Effect.map(getJob, (job) => job.status),
  { until: (s) => s === "done", schedule: 1 }
)
expectTypeOf<Effect.Success<typeof inline>>().toEqualTypeOf<"done">()
PollingTask.make(
  Effect.map(relay, (batch) => batch.rows),
  { schedule: Cadence.drain(1, (rows) => rows === 100) }
)
PollingTask.make(
  Effect.gen(function* () {
    return yield* relay
  }),
  { schedule: Cadence.drain(1, (batch) => batch.rows === 100) }
)
