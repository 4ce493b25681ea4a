// A key set that gains a key, and then gets a flood of made-up key ids. The part to copy is key-set/keys.ts.
import { Console, Effect } from "effect"
import { FetchHttpClient } from "effect/http"
import { startServer } from "effect-polling-harness/standIns/keySet"
import { makeKeyFinder } from "./key-set/keys.ts"

const program: Effect.Effect<void, unknown> = Effect.gen(function* () {
  const { publish, state, url } = yield* startServer
  publish("spring")
  const findKey = yield* makeKeyFinder(url, 2000)
  yield* Console.log(`found ${(yield* findKey("spring")).kid}; requests: ${state.requests}`)

  yield* Effect.sleep("2100 millis")
  publish("summer")
  const madeUp = Array.from({ length: 1000 }, (_, index) => `made-up-${index}`)
  const found = yield* Effect.forEach(["summer", ...madeUp], (kid) => Effect.isSuccess(findKey(kid)), {
    concurrency: "unbounded"
  })
  const refused = found.filter((isFound) => !isFound).length
  yield* Console.log(`found ${found.length - refused} new key, refused ${refused} ids; requests: ${state.requests}`)
}).pipe(Effect.scoped, Effect.provide(FetchHttpClient.layer))

await Effect.runPromise(program)
