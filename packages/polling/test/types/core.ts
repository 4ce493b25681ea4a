// Compiled, never run.
import {
  type Cause,
  Context,
  type Duration,
  Effect,
  type Exit,
  type Layer,
  Schedule,
  type Scope,
  type Stream
} from "effect"
import { expectTypeOf } from "vitest"
import { Cadence, type PollingError, PollingGroup, PollingTask, TaskChecker } from "../../src/index.ts"

class Db extends Context.Service<Db, { readonly rows: number }>()("Db") {}
class Rate extends Context.Service<Rate, number>()("Rate") {}
class Alerts extends Context.Service<Alerts, "alerts">()("Alerts") {}
class Delay extends Context.Service<Delay, Duration.Duration>()("Delay") {}

type Row = { readonly id: number; readonly every: Duration.Input }
type Made<A, E, R> = Effect.Effect<PollingTask.PollingTask<A, E>, never, Scope.Scope | R>
declare const query: Effect.Effect<Row, "down", Db | Scope.Scope>
declare const task: PollingTask.PollingTask<Row, "down">
declare const group: PollingGroup.PollingGroup<string>
declare const maybe: Duration.Input | undefined

// A, E and R are inferred, and a run's Scope is not the caller's concern.
expectTypeOf(PollingTask.make(query, { schedule: "1 second" })).toEqualTypeOf<Made<Row, "down", Db>>()
expectTypeOf(PollingTask.layer(query, { schedule: 5 })).toEqualTypeOf<Layer.Layer<never, never, Db>>()
expectTypeOf(PollingTask.fireAndForget(query, { schedule: 5 })).toEqualTypeOf<Effect.Effect<void, never, Db>>()
expectTypeOf(PollingTask.make(TaskChecker.isRunning, { schedule: 5 })).toEqualTypeOf<Made<boolean, never, never>>()

// E gains RunTimeout only where a timeout is, or may be, given.
type Timed = Made<Row, "down" | PollingError.RunTimeout, Db>
expectTypeOf(PollingTask.make(query, { schedule: 5, timeout: "1 second" })).toEqualTypeOf<Timed>()
expectTypeOf(PollingTask.make(query, { schedule: 5, timeout: maybe })).toEqualTypeOf<Timed>()
expectTypeOf(PollingTask.make(query, { schedule: 5, timeout: undefined })).toEqualTypeOf<Made<Row, "down", Db>>()
PollingTask.make(query, {
  schedule: 5,
  onFailure: (cause) =>
    Effect.sync(() => expectTypeOf(cause).toEqualTypeOf<Cause.Cause<"down" | PollingError.RunTimeout>>()),
  timeout: 5
})
PollingTask.make(query, {
  schedule: 5,
  onFailure: (cause) => Effect.sync(() => expectTypeOf(cause).toEqualTypeOf<Cause.Cause<"down">>())
})

// The services of the schedule and the callbacks show in R.
expectTypeOf(
  PollingTask.layer(query, {
    schedule: Cadence.backoff(Cadence.dynamic({ initial: 1, next: Rate }), Schedule.exponential(1)),
    onFailure: () => Effect.asVoid(Alerts),
    initialDelay: Delay
  })
).toEqualTypeOf<Layer.Layer<never, never, Db | Rate | Alerts | Delay>>()

// @ts-expect-error Db is missing
void Effect.runPromise(Effect.scoped(PollingTask.make(query, { schedule: 5 })))
void Effect.runPromise(
  // @ts-expect-error the schedule's Rate is missing
  PollingTask.fireAndForget(Effect.void, { schedule: Cadence.dynamic({ initial: 1, next: Rate }) })
)
// @ts-expect-error a Scope is missing
void Effect.runPromise(PollingTask.make(Effect.void, { schedule: 5 }))
// @ts-expect-error nothing stops such a task
PollingTask.fireAndForget(Effect.void, { schedule: 5, shutdown: undefined })
// @ts-expect-error not how Effect spells it
PollingTask.make(Effect.void, { schedule: "30s" })

// A cadence's callbacks know the task's result, however deep they are.
for (const made of [
  PollingTask.make(query, { schedule: Cadence.until(5, (row) => row.id > 3) }),
  PollingTask.make(query, { schedule: Cadence.selfUpdating({ initial: 5, next: (row) => row.every }) }),
  PollingTask.make(query, {
    schedule: Cadence.backoff(
      Cadence.until(5, (row) => row.id > 3),
      Schedule.recurs(3)
    )
  }),
  PollingTask.make(query, {
    schedule: Cadence.until(Cadence.selfUpdating({ initial: 5, next: (row) => row.every }), (row) => row.id > 3)
  }),
  PollingTask.make(query, {
    schedule: Cadence.backoff(Schedule.cron("* * * * *"), Schedule.jittered(Schedule.exponential(1)))
  })
]) {
  expectTypeOf(made).toEqualTypeOf<Made<Row, "down", Db>>()
}

PollingTask.make(
  Effect.map(query, (row) => row.every),
  { schedule: Cadence.selfUpdating({ initial: 5 }) }
)
PollingTask.make(Effect.succeed(maybe), {
  schedule: Cadence.backoff(Cadence.selfUpdating({ initial: 5 }), Schedule.forever)
})
// @ts-expect-error it returns no duration and has no next
PollingTask.make(query, { schedule: Cadence.selfUpdating({ initial: 5 }) })
// @ts-expect-error it returns nothing and has no next
PollingTask.make(Effect.void, { schedule: Cadence.selfUpdating({ initial: 5 }) })
// @ts-expect-error the same under backoff
PollingTask.make(query, { schedule: Cadence.backoff(Cadence.selfUpdating({ initial: 5 }), Schedule.forever) })
// @ts-expect-error the predicate is for another result
PollingTask.make(query, { schedule: Cadence.until(5, (text: string) => text === "") })

// The same when the task is written in place. TypeScript reads a data-first call such as `Effect.map` last, so
// beside one a callback names its parameter's type.
declare const onDown: (cause: Cause.Cause<"down" | "other">) => Effect.Effect<void>
for (const made of [
  PollingTask.make(Effect.tap(query, Effect.void), { schedule: 5, onFailure: onDown }),
  PollingTask.make(
    Effect.map(query, (row) => row),
    { schedule: Cadence.until(5, (row: Row) => row.id > 3) }
  ),
  PollingTask.make(
    Effect.flatMap(Db, () => query),
    { schedule: Cadence.selfUpdating({ initial: 5, next: (row: Row) => row.every }) }
  ),
  PollingTask.make(Effect.tap(query, Effect.void), { schedule: Cadence.backoff(5, Schedule.forever) }),
  PollingTask.make(Effect.tap(query, Effect.void), {
    schedule: Cadence.backoff(5, Schedule.forever),
    onFailure: (cause) => Effect.log(cause)
  }),
  PollingTask.make(query, { schedule: Cadence.backoff(5, Schedule.forever), onFailure: onDown }),
  PollingTask.make(query.pipe(Effect.map((row) => row)), { schedule: Cadence.until(5, (row) => row.id > 3) }),
  PollingTask.make(
    Effect.gen(function* () {
      return yield* query
    }),
    { schedule: Cadence.until(5, (row) => row.id > 3) }
  )
]) {
  expectTypeOf(made).toEqualTypeOf<Made<Row, "down", Db>>()
}
PollingTask.make(Effect.as(query, "5 seconds" as const), { schedule: Cadence.selfUpdating({ initial: 5 }) })
// @ts-expect-error onFailure must take RunTimeout too
PollingTask.make(query, { schedule: 5, timeout: 5, onFailure: onDown })

// The handle
expectTypeOf(PollingTask.join(task)).toEqualTypeOf<Effect.Effect<Row, "down">>()
expectTypeOf(PollingTask.cancel(task)).toEqualTypeOf<Effect.Effect<void, PollingError.CancelTimeout>>()
expectTypeOf(PollingTask.results(task)).toEqualTypeOf<Stream.Stream<Exit.Exit<Row, "down">>>()
expectTypeOf(task.pipe(PollingTask.reschedule("1 second"))).toEqualTypeOf<Effect.Effect<void>>()
expectTypeOf(PollingTask.reschedule(task, Cadence.dynamic({ initial: 1, next: Rate }))).toEqualTypeOf<
  Effect.Effect<void, never, Rate>
>()
PollingTask.reschedule(
  task,
  Cadence.until(5, (row) => row.id > 3)
)
// @ts-expect-error the handle shows no state
void task.paused

// Groups
type Added = Effect.Effect<PollingTask.PollingTask<Row, "down">, never, Db>
expectTypeOf(
  PollingGroup.add(group, "a", query, { schedule: Cadence.until(5, (row) => row.id > 3) })
).toEqualTypeOf<Added>()
expectTypeOf(group.pipe(PollingGroup.add("a", query, { schedule: 5 }))).toEqualTypeOf<Added>()
expectTypeOf(
  PollingGroup.reconcile(group, ["a"], (key) => ({
    task: Effect.as(query, key.length),
    schedule: "1 second",
    timeout: "1 second",
    onFailure: (cause) => Effect.andThen(Alerts, Effect.log(cause))
  }))
).toEqualTypeOf<Effect.Effect<void, PollingError.CancelTimeout, Db | Alerts>>()
group.pipe(PollingGroup.remove("a"))
group.pipe(PollingGroup.get("a"))
// @ts-expect-error the keys are strings
PollingGroup.add(group, 1, query, { schedule: 5 })
// @ts-expect-error the policy is the group's
PollingGroup.add(group, "a", query, { schedule: 5, shutdown: undefined })

// A timeout beside a cadence that is typed by the task.
for (const made of [
  PollingTask.make(query, { schedule: Cadence.until(1, (row) => row.id > 3), timeout: "1 second" }),
  PollingTask.make(query, { timeout: "1 second", schedule: Cadence.until(1, (row) => row.id > 3) }),
  PollingTask.make(query, { schedule: Cadence.backoff(1, Schedule.forever), timeout: maybe, onFailure: Effect.log }),
  PollingTask.make(query, {
    schedule: Cadence.backoff(
      Cadence.until(1, (row) => row.id > 3),
      Schedule.forever
    ),
    timeout: 1
  }),
  PollingTask.make(query, { schedule: Cadence.selfUpdating({ initial: 1, next: (row) => row.every }), timeout: 1 })
]) {
  expectTypeOf(made).toEqualTypeOf<Timed>()
}

// A Schedule that reads the run's Exit.
declare const whileDown: Schedule.Schedule<number, Exit.Exit<Row, "down">>
expectTypeOf(PollingTask.make(query, { schedule: Cadence.backoff(1, whileDown) })).toEqualTypeOf<
  Made<Row, "down", Db>
>()
// @ts-expect-error it does not take RunTimeout
PollingTask.make(query, { schedule: Cadence.backoff(1, whileDown), timeout: 1 })
PollingTask.make(query, {
  schedule: Schedule.spaced(1).pipe(
    Schedule.setInputType<Exit.Exit<Row, "down">>(),
    Schedule.while(({ input }) => input._tag === "Success" && input.value.id > 3)
  )
})
