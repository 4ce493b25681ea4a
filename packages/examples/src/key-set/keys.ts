// A JSON Web Key Set (RFC 7517) that is kept fresh, and is loaded early when a key id is unknown.
import { Data, Effect, Schema } from "effect"
import { Cadence, PolledValue } from "effect-polling"
import * as HttpSource from "effect-polling/HttpSource"

export class UnknownKey extends Data.TaggedError("UnknownKey")<{ readonly kid: string }> {}

const Key = Schema.StructWithRest(Schema.Struct({ kid: Schema.optionalKey(Schema.String) }), [
  Schema.Record(Schema.String, Schema.Unknown)
])
const KeySet = Schema.Struct({ keys: Schema.Array(Key) })

/** Gives the function that finds a key. Unknown ids cause at most one request in `cooldown` milliseconds. */
export const makeKeyFinder = Effect.fnUntraced(function* (url: string, cooldown: number) {
  const keySet = yield* PolledValue.make(HttpSource.json(url, KeySet), {
    name: "key-set",
    schedule: Cadence.backoff("10 minutes", { initial: cooldown, max: "10 minutes" }),
    // A key that has been withdrawn must not be trusted for ever while its server is down.
    maxAge: "6 hours"
  })

  return Effect.fnUntraced(function* (kid: string) {
    const find = ({ keys }: typeof KeySet.Type) => keys.find((key) => key.kid === kid)
    // The id comes from the caller's token, so anyone can make one up. `refresh` would pass each one on to the server.
    const key = find(yield* PolledValue.get(keySet)) ?? find(yield* PolledValue.refreshIfOlder(keySet, cooldown))
    return key ?? (yield* new UnknownKey({ kid }))
  })
})
