// Reading and moving one cursor's position, as JSON text, in a store whose `set` may be cut off halfway.
//
// A file store empties a file and then fills it, so a kill, a timeout or a full disk can leave a torn record. Before
// the record is overwritten, the position that it holds is copied to a spare. One of the two is always whole.
import * as Effect from "effect/Effect"
import type { KeyValueStore } from "effect/persistence/KeyValueStore"
import { CursorError } from "../../PollingError.ts"
import { show } from "../options/show.ts"
import { fromRecord, isTorn, toRecord, toSpare } from "./record.ts"

/** Where a cursor is kept: `key` is the user's word for it, and `name` the store's. */
export interface Place {
  readonly store: KeyValueStore
  readonly key: string
  readonly name: string
}

const spareOf = (place: Place): Place => ({ ...place, name: `${place.name}.spare` })

const get = ({ key, name, store }: Place): Effect.Effect<string | undefined, CursorError> =>
  Effect.mapError(
    store.get(name),
    (cause) => new CursorError({ key, reason: "Read", description: "the store could not be read.", cause })
  )

const set = ({ key, name, store }: Place, text: string): Effect.Effect<void, CursorError> =>
  Effect.mapError(
    store.set(name, text),
    (cause) => new CursorError({ key, reason: "Write", description: "the store could not be written.", cause })
  )

/** How to get past a stored record that cannot be used. */
export const remedy = ({ name }: Place): string => `mend "${name}" in the store, or remove it to start from initial`

/** The stored position, or `undefined` if there has never been one. */
export const readPosition: (place: Place) => Effect.Effect<string | undefined, CursorError> = Effect.fnUntraced(
  function* (place) {
    const text = yield* get(place)
    if (text === undefined) return undefined
    const record = fromRecord(text)
    if (record._tag === "Whole") return record.position

    const spare = record._tag === "Damaged" ? fromRecord((yield* get(spareOf(place))) ?? "") : record
    if (spare._tag === "Whole" && isTorn(text, spare)) {
      // The record must be whole again before the next move overwrites the spare.
      yield* set(place, toRecord(spare.position))
      yield* Effect.logWarning(`The last write of cursor ${show(place.key)} was cut off; its step is repeated`)
      return spare.position
    }
    const description =
      spare._tag === "Newer"
        ? "its record is of a later version. Upgrade effect-polling."
        : `its record is damaged. To go on, ${remedy(place)}.`
    return yield* new CursorError({ key: place.key, reason: "Record", description })
  }
)

export const movePosition = (place: Place, from: string, to: string): Effect.Effect<void, CursorError> =>
  Effect.flatMap(set(spareOf(place), toSpare(from, to)), () => set(place, toRecord(to)))
