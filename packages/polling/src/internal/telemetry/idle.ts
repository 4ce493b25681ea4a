// `PollingRegistry.awaitIdle`. Each listing waits for its own tasks, and a directory for those that only other processes have.
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { InvalidOption } from "../../PollingError.ts"
import { despiteFakeTimers } from "../runtime/fakeImmediate.ts"
import { type AddressError, ask, listingsOf, unknown } from "./addresses.ts"
import { CurrentRegistry, type Listing, type Registry } from "./registry.ts"

/** All begin to wait now. False if none has the key. */
const awaitAll = (listings: ReadonlyArray<Listing>, key?: unknown): Effect.Effect<boolean, SqlError> => {
  const waits = listings.map((listing) => listing.awaitIdle?.(key) ?? Effect.succeed(key === undefined))
  return Effect.map(Effect.all(waits, { concurrency: "unbounded" }), (found) => found.includes(true))
}

/** A group with no keys comes last, since another task may be fetching its first list. */
const awaitProcess = Effect.fnUntraced(function* (registry: Registry) {
  const empty = new Set(Array.from(registry).filter(({ isEmptyGroup }) => isEmptyGroup?.()))
  yield* awaitAll(Array.from(registry).filter((listing) => !empty.has(listing)))
  yield* awaitAll(Array.from(empty))
})

export const awaitIdle = (name: string | undefined, key: unknown): Effect.Effect<void, AddressError> =>
  Effect.gen(function* () {
    const registry = yield* CurrentRegistry
    if (name === undefined) {
      if (key === undefined) return yield* awaitProcess(registry)
      return yield* Effect.die(
        new InvalidOption({ option: "name", value: name, expected: "the name that has the key" })
      )
    }
    if (yield* awaitAll(listingsOf(registry, name), key)) return
    if (!(yield* ask(registry, (directory) => directory.awaitIdle(name, key)))) return yield* unknown(name, key)
  }).pipe(despiteFakeTimers)
