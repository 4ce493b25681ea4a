// Compiled, never run. Callbacks that are given an error know its type, and entries know their task's.
import { Context, Effect, Result, type Scope, type Stream } from "effect"
import type { SqlError } from "effect/sql/SqlError"
import { expectTypeOf } from "vitest"
import { Cadence, type PollingError, PollingGroup, PollingRegistry, PollingTask } from "../../src/index.ts"

class Db extends Context.Service<Db, "db">()("Db") {}
type Busy = { readonly _tag: "Busy"; readonly wait: number }
declare const load: Effect.Effect<{ ttl: number }, Busy, Db | Scope.Scope>
declare const group: PollingGroup.PollingGroup<number>
declare const rows: Array<{ id: number; every: string }>
const policy = { initial: 1, max: 2 }

const made = PollingTask.make(load, {
  schedule: Cadence.giveUpOn(
    Cadence.backoff(1, { ...policy, times: 3, retryAfter: (error) => error.wait }),
    (error, inARow) => error.wait > inARow
  ),
  lastRunAt: new Date()
})
expectTypeOf(made).toEqualTypeOf<
  Effect.Effect<PollingTask.PollingTask<{ ttl: number }, Busy>, never, Scope.Scope | Db>
>()
PollingTask.make(load, {
  schedule: Cadence.cron("@daily").pipe(
    Cadence.backoff({ ...policy, retryAfter: (error: Busy) => error.wait }),
    Cadence.giveUpOn((error) => error.wait > 1)
  )
})
PollingTask.make(load, {
  schedule: Cadence.cron("@daily").pipe(Cadence.backoff({ ...policy, retryAfter: (error) => error.wait }))
})
PollingTask.make(load, {
  timeout: 5,
  schedule: Cadence.backoff(1, { ...policy, retryAfter: (error) => (error._tag === "Busy" ? error.wait : undefined) })
})
// @ts-expect-error with a timeout the error may be RunTimeout
PollingTask.make(load, { timeout: 5, schedule: Cadence.giveUpOn(1, (error) => error.wait > 1) })
// @ts-expect-error the predicate answers at once
PollingTask.make(load, { schedule: Cadence.giveUpOn(1, async () => true) })
Cadence.backoff(1, policy satisfies Cadence.BackoffOptions)
Cadence.dynamic({ initial: 1, next: () => "5 seconds" })

// Before `.pipe` nothing can be inferred. The parameter's type then names the cure, and either cure works.
Cadence.selfUpdating({
  initial: 1,
  next: (result) => {
    expectTypeOf(result).not.toBeUnknown()
    return (result as { ttl: number }).ttl
  }
}).pipe(Cadence.backoff(policy))
PollingTask.make(load, {
  schedule: Cadence.selfUpdating({ initial: 1, next: (result: { ttl: number }) => result.ttl }).pipe(
    Cadence.backoff(policy)
  )
})
export const wrapped = <A>(next: (result: A) => number): Cadence.Cadence<A> =>
  Cadence.selfUpdating({ initial: 1, next })

const followed = PollingGroup.reconcileBy(
  group,
  rows,
  (row) => row.id,
  (row) =>
    row.id > 1
      ? PollingGroup.entry(load, {
          schedule: Cadence.drain(Result.getOrThrow(Cadence.parse(row.every)), ({ ttl }) => ttl > 0)
        })
      : PollingGroup.entry(Db, { schedule: 1 })
)
expectTypeOf(followed).toEqualTypeOf<Effect.Effect<void, PollingError.CancelTimeout, Db>>()
const piped = group.pipe(
  PollingGroup.reconcileBy(
    rows,
    (row) => row.id,
    () => ({ task: load, schedule: 1 })
  )
)
expectTypeOf(piped).toEqualTypeOf<typeof followed>()
expectTypeOf(PollingGroup.reconcile(group, [1], () => PollingGroup.entry(load, { schedule: 1 }))).toEqualTypeOf<
  typeof followed
>()
PollingGroup.reconcileBy(
  group,
  rows,
  // @ts-expect-error the group's keys are numbers
  (row) => row.every,
  () => ({ task: load, schedule: 1 })
)

expectTypeOf(PollingRegistry.awaitIdle()).toEqualTypeOf<Effect.Effect<void, PollingError.UnknownTask | SqlError>>()
expectTypeOf(PollingRegistry.forget("tenants", 1)).toEqualTypeOf<
  Effect.Effect<void, PollingError.UnknownTask | PollingError.InvalidOption | SqlError>
>()
expectTypeOf(PollingRegistry.list()).toEqualTypeOf<Stream.Stream<PollingRegistry.Details, SqlError>>()

// A context that takes any services is not where those of the options are inferred from.
const together = Effect.all([
  PollingTask.make(load, { schedule: 1 }),
  PollingGroup.add(group, 1, load, { schedule: 1 })
])
expectTypeOf<Effect.Services<typeof together>>().toEqualTypeOf<Scope.Scope | Db>()
PollingTask.make(load, { schedule: Cadence.giveUpOn(Cadence.backoff(1, policy), (error) => error.wait > 1) })
