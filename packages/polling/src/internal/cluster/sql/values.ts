// The KeyValueStore of `layerSql`. A write from within a run lands only while this replica holds that run's row.
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as KeyValueStore from "effect/persistence/KeyValueStore"
import { CHECK_WRITE, type FencedStore } from "../../cursor/position.ts"
import { batched } from "./connection/batcher.ts"
import type { Environment } from "./replica/environment.ts"
import { BATCH, type Claim, type Query, type ValueTables, type Write } from "./tables/tables.ts"
import { idOf, toText, toValue, valueOf } from "./text.ts"

/** A pool that is never free must not keep every later call waiting for good. */
const ANSWER_WITHIN = 60_000

const REFUSED = "this replica no longer owns the polling task whose run makes the write"

/** `claimOf` gives the claim of the run that a fiber is part of. */
export const makeValues = (
  { fork, tables }: Environment<ValueTables>,
  inTransaction: Effect.Effect<boolean>,
  claimOf: (fiber: Fiber.Fiber<unknown, unknown>) => Claim | undefined
): FencedStore => {
  /** A call inside the caller's transaction is part of it, and so goes alone. */
  const together = <In extends { readonly id: string }, Out>(
    send: (inputs: ReadonlyArray<In>) => Query<ReadonlyArray<Out>>
  ) => {
    const inBatch = batched(fork, BATCH, (inputs: ReadonlyArray<In>) => Effect.timeout(send(inputs), ANSWER_WITHIN))
    return (input: In): Effect.Effect<Out | undefined, unknown> =>
      Effect.flatMap(inTransaction, (inside) =>
        inside ? Effect.map(send([input]), ([answer]) => answer) : inBatch(input)
      )
  }
  const get = together((keys) => tables.readValues(keys.map(({ id }) => id)))
  const set = together((writes: ReadonlyArray<Write>) => tables.writeValues(writes))

  const failure = (method: string, key: string | undefined, why: string, cause?: unknown) => {
    const message = `Could not ${method}${key === undefined ? "" : ` ${JSON.stringify(key)}`}: ${why}`
    return new KeyValueStore.KeyValueStoreError({ method, message, cause, ...(key !== undefined && { key }) })
  }
  const asking = <A>(method: string, key: string | undefined, query: Effect.Effect<A, unknown>) =>
    Effect.mapError(query, (cause) => failure(method, key, "the cluster's database failed", cause))
  const fenced = (
    method: string,
    key: string | undefined,
    change: (claim: Claim | undefined) => Effect.Effect<boolean | undefined, unknown>
  ): Effect.Effect<void, KeyValueStore.KeyValueStoreError> =>
    Effect.withFiber((fiber) =>
      Effect.flatMap(asking(method, key, change(claimOf(fiber))), (landed) =>
        landed ? Effect.void : failure(method, key, REFUSED)
      )
    )

  const idFor = (key: string): Effect.Effect<string> => idOf(toText(key))
  const store = KeyValueStore.makeStringOnly({
    get: (key) => Effect.flatMap(idFor(key), (id) => asking("get", key, Effect.map(get({ id }), valueOf))),
    set: (key, value) =>
      fenced("set", key, (claim) => Effect.flatMap(toValue(key, value), (stored) => set({ ...stored, claim }))),
    remove: (key) =>
      fenced("remove", key, (claim) => Effect.flatMap(idFor(key), (id) => tables.eraseValues(id, claim))),
    clear: fenced("clear", undefined, (claim) => tables.eraseValues(undefined, claim)),
    keys: Effect.map(asking("list the keys", undefined, tables.valueKeys), (keys) =>
      keys.map((key) => JSON.parse(key))
    ),
    size: asking("count the keys", undefined, tables.countValues)
  })
  // No value has the empty id, so this erases nothing.
  return { ...store, [CHECK_WRITE]: (key) => fenced("set", key, (claim) => tables.eraseValues("", claim)) }
}
