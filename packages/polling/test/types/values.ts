// Compiled, never run.
import { type Cause, Context, Effect, type FileSystem, Schema, type Scope, type Stream } from "effect"
import type { HttpClient } from "effect/http"
import { expectTypeOf } from "vitest"
import * as FileSource from "../../src/FileSource.ts"
import * as HttpSource from "../../src/HttpSource.ts"
import { Cadence, PolledValue, type PollingError, type PollingTask } from "../../src/index.ts"

class Db extends Context.Service<Db, { readonly rate: number }>()("Db") {}
class Alerts extends Context.Service<Alerts, { readonly on: boolean }>()("Alerts") {}

declare const names: Effect.Effect<ReadonlyArray<string>, "down", Db | Scope.Scope>
type Names = PolledValue.PolledValue<ReadonlyArray<string>, "down">

expectTypeOf(PolledValue.make(names, { schedule: 1 })).toEqualTypeOf<Effect.Effect<Names, "down", Db | Scope.Scope>>()

// With `initial`, make cannot fail, unless that value may be missing.
expectTypeOf(PolledValue.make(names, { schedule: 1, initial: [] })).toEqualTypeOf<
  Effect.Effect<Names, never, Db | Scope.Scope>
>()
declare const cached: ReadonlyArray<string> | undefined
expectTypeOf(PolledValue.make(names, { schedule: 1, initial: cached })).toEqualTypeOf<
  Effect.Effect<Names, "down", Db | Scope.Scope>
>()
// @ts-expect-error `initial` is a value of the source's type
PolledValue.make(names, { schedule: 1, initial: 5 })

// A timeout adds its error, and a callback its services.
type Late = "down" | PollingError.RunTimeout
expectTypeOf(
  PolledValue.make(names, {
    schedule: Cadence.selfUpdating({ initial: 1, next: (list) => list.length }),
    timeout: "1 second",
    equivalence: (a, b) => a.length === b.length,
    onFailure: (cause) => Alerts.useSync(() => expectTypeOf(cause).toEqualTypeOf<Cause.Cause<Late>>())
  })
).toEqualTypeOf<Effect.Effect<PolledValue.PolledValue<ReadonlyArray<string>, Late>, Late, Db | Alerts | Scope.Scope>>()

// @ts-expect-error Db is not provided
Effect.runPromise(Effect.scoped(PolledValue.make(names, { schedule: 1 })))
// @ts-expect-error a list is no duration, and there is no `next`
PolledValue.make(names, { schedule: Cadence.selfUpdating({ initial: 1 }) })

declare const value: Names
expectTypeOf(PolledValue.get(value)).toEqualTypeOf<Effect.Effect<ReadonlyArray<string>, PollingError.Stale>>()
expectTypeOf(PolledValue.refresh(value)).toEqualTypeOf<Effect.Effect<ReadonlyArray<string>, "down">>()
expectTypeOf(value.pipe(PolledValue.changes)).toEqualTypeOf<Stream.Stream<ReadonlyArray<string>>>()
expectTypeOf(value.task).toEqualTypeOf<PollingTask.PollingTask<ReadonlyArray<string>, "down">>()

const Settings = Schema.Struct({ every: Schema.FiniteFromString })
type Settings = { readonly every: number }
type Failure = PollingError.SourceError

expectTypeOf(
  PolledValue.make(FileSource.toml("a.toml", Settings), {
    schedule: Cadence.selfUpdating({ initial: "1 second", next: (settings) => settings.every })
  })
).toEqualTypeOf<
  Effect.Effect<PolledValue.PolledValue<Settings, Failure>, Failure, FileSystem.FileSystem | Scope.Scope>
>()

declare const FromDb: Schema.Codec<number, string, Db>
expectTypeOf(FileSource.text("a")).toEqualTypeOf<Effect.Effect<string, Failure, FileSystem.FileSystem>>()
expectTypeOf(FileSource.text("a", FromDb)).toEqualTypeOf<Effect.Effect<number, Failure, FileSystem.FileSystem | Db>>()
expectTypeOf(HttpSource.text("/a")).toEqualTypeOf<Effect.Effect<string, Failure, HttpClient.HttpClient>>()
expectTypeOf(HttpSource.make(JSON.parse)("/a", Settings)).toEqualTypeOf<HttpSource.HttpSource<Settings>>()
// @ts-expect-error only `text` does without a schema
FileSource.json("a")
// @ts-expect-error a size is spelt as ByteSize spells it
FileSource.json("a", Settings, { maxSize: "16 megs" })
