// Compiled, never run. TypeScript infers a type guard from a plain comparison, and `waitFor` must let it.
import { type Effect, Option, Predicate } from "effect"
import { expectTypeOf } from "vitest"
import { type PollingError, PollingTask } from "../../src/index.ts"

type Done = { readonly state: "done"; readonly url: string }
declare const check: Effect.Effect<{ readonly state: "pending" } | Done, "down">
declare const find: Effect.Effect<string | undefined>

const first = PollingTask.waitFor(check, { until: (job) => job.state === "done", schedule: 1 })
expectTypeOf<Effect.Success<typeof first>>().toEqualTypeOf<Done>()

const last = check.pipe(PollingTask.waitFor({ until: (job) => job.state === "done", schedule: 1 }))
expectTypeOf<Effect.Success<typeof last>>().toEqualTypeOf<Done>()

const found = PollingTask.waitFor(find, { until: (name) => name !== undefined, schedule: 1 })
expectTypeOf<Effect.Success<typeof found>>().toEqualTypeOf<string>()

// A guard that takes more than the check gives does not widen the rest.
const wide = PollingTask.waitFor(find, { until: Predicate.isString, schedule: 1 })
expectTypeOf(wide).toEqualTypeOf<Effect.Effect<string, PollingError.WaitTimeout<string | undefined>>>()

declare const maybe: Effect.Effect<Option.Option<number>>
const some = PollingTask.waitFor(maybe, { until: Option.isSome, schedule: 1 })
expectTypeOf<Effect.Success<typeof some>>().toEqualTypeOf<Option.Some<number>>()
