// Compiled, never run.
import { Context, Effect, Schema, type Scope } from "effect"
import type { KeyValueStore } from "effect/persistence/KeyValueStore"
import { expectTypeOf } from "vitest"
import * as Cursor from "../../src/Cursor.ts"
import { type PollingError, PollingTask } from "../../src/index.ts"

class Db extends Context.Service<Db, { readonly rate: number }>()("Db") {}
type Failure = PollingError.CursorError

declare const page: (after: number) => Effect.Effect<{ cursor: number; more: boolean }, "down", Db>
const feed = Cursor.make({ key: "a", schema: Schema.Int, initial: 0 }, (cursor) => page(cursor))
expectTypeOf(feed).toEqualTypeOf<
  Effect.Effect<{ cursor: number; more: boolean }, "down" | Failure, Db | KeyValueStore>
>()
expectTypeOf(PollingTask.make(feed, { schedule: 1 })).toEqualTypeOf<
  Effect.Effect<
    PollingTask.PollingTask<{ cursor: number; more: boolean }, "down" | Failure>,
    never,
    Db | KeyValueStore | Scope.Scope
  >
>()

// The position's type is the schema's, however narrow `initial` is.
Cursor.make({ key: "a", schema: Schema.NullOr(Schema.String), initial: null }, (cursor) => {
  expectTypeOf(cursor).toEqualTypeOf<string | null>()
  return Effect.succeed({ cursor: "next" })
})

const generated = Cursor.make(
  { key: "a", schema: Schema.Struct({ block: Schema.BigInt }), initial: { block: 0n } },
  Effect.fn(function* ({ block }) {
    expectTypeOf(block).toEqualTypeOf<bigint>()
    return { cursor: { block: block + 1n }, rate: (yield* Db).rate }
  })
)
expectTypeOf(generated).toEqualTypeOf<
  Effect.Effect<{ cursor: { block: bigint }; rate: number }, Failure, Db | KeyValueStore>
>()

declare const FromDb: Schema.Codec<number, string, Db>
expectTypeOf(
  Cursor.make({ key: "a", schema: FromDb, initial: 0 }, (cursor) => Effect.succeed({ cursor }))
).toEqualTypeOf<Effect.Effect<{ cursor: number }, Failure, Db | KeyValueStore>>()

// @ts-expect-error `initial` is a position
Cursor.make({ key: "a", schema: Schema.Int, initial: "0" }, page)
// @ts-expect-error the result has no `cursor`
Cursor.make({ key: "a", schema: Schema.Int, initial: 0 }, (cursor) => Effect.succeed(cursor + 1))
// @ts-expect-error an empty page must give the old position back
Cursor.make({ key: "a", schema: Schema.Int, initial: 0 }, () => Effect.succeed({ cursor: [1].at(-1) }))
