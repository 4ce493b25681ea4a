// Reading and moving one cursor's position, as JSON text, in a store whose `set` may be cut off halfway.
//
// A file store empties a file and then fills it, so a kill, a timeout or a full disk can leave a torn record. Before
// the record is overwritten, the position that it holds is copied to a spare. One of the two is always whole.
import * as Effect from "effect/Effect"
import type { KeyValueStore, KeyValueStoreError } from "effect/persistence/KeyValueStore"
import { CursorError } from "../../PollingError.ts"
import { show } from "../options/show.ts"
import { fromRecord, isTorn, type Reading, toRecord, toSpare } from "./record.ts"

export const CHECK_WRITE = "~effect-polling/checkWrite"

/** The cluster's store refuses the writes of a run that has lost its task. */
export interface FencedStore extends KeyValueStore {
  /** Fails as a write to `key` would, and stores nothing. */
  readonly [CHECK_WRITE]?: (key: string) => Effect.Effect<void, KeyValueStoreError>
}

/** Where a cursor is kept: `key` is the user's word for it, and `name` the store's. */
export interface Place {
  readonly store: FencedStore
  readonly key: string
  readonly name: string
}

const spareOf = (place: Place): Place => ({ ...place, name: `${place.name}.spare` })

const get = ({ key, name, store }: Place): Effect.Effect<string | undefined, CursorError> =>
  Effect.mapError(
    store.get(name),
    (cause) => new CursorError({ key, reason: "Read", description: "the store could not be read.", cause })
  )

const writing = ({ key }: Place, write: Effect.Effect<void, KeyValueStoreError>): Effect.Effect<void, CursorError> =>
  Effect.mapError(
    write,
    (cause) => new CursorError({ key, reason: "Write", description: "the store could not be written.", cause })
  )

const set = (place: Place, text: string): Effect.Effect<void, CursorError> =>
  writing(place, place.store.set(place.name, text))

/** How to get past a stored record that cannot be used. */
export const remedy = ({ name }: Place): string =>
  `call Cursor.set, mend "${name}" in the store, or remove it to start from initial`

interface Stored {
  readonly position: string
  /** The last write was cut off, and the position is the spare's. */
  readonly isTorn: boolean
}

const unusable = (place: Place, why: "Newer" | "Damaged"): CursorError =>
  new CursorError({
    key: place.key,
    reason: "Record",
    description:
      why === "Newer"
        ? "its record is of a later version. Upgrade effect-polling."
        : `its record is damaged. To go on, ${remedy(place)}.`
  })

/** What is stored, or `undefined` if nothing ever was. It writes nothing. */
export const peekPosition: (place: Place) => Effect.Effect<Stored | undefined, CursorError> = Effect.fnUntraced(
  function* (place) {
    const text = yield* get(place)
    if (text === undefined) return undefined
    const record = fromRecord(text)
    if (record._tag === "Whole") return { position: record.position, isTorn: false }

    const spare = record._tag === "Damaged" ? fromRecord((yield* get(spareOf(place))) ?? "") : record
    if (spare._tag === "Whole" && isTorn(text, spare)) return { position: spare.position, isTorn: true }
    return yield* unusable(place, spare._tag === "Newer" ? "Newer" : "Damaged")
  }
)

/** The position for a step to begin at, or `undefined` if there has never been one. It mends a torn record. */
export const readPosition: (place: Place) => Effect.Effect<string | undefined, CursorError> = Effect.fnUntraced(
  function* (place) {
    const stored = yield* peekPosition(place)
    if (stored?.isTorn) {
      // The record must be whole again before the next move overwrites the spare.
      yield* set(place, toRecord(stored.position))
      yield* Effect.logWarning(`The last write of cursor ${show(place.key)} was cut off; its step is repeated`)
    }
    return stored?.position
  }
)

const readRecord = (place: Place): Effect.Effect<Reading | undefined, CursorError> =>
  Effect.map(get(place), (text) => (text === undefined ? undefined : fromRecord(text)))

/** Whether the record is still as `readPosition` found it. Someone may have set, edited or removed it since. */
const isStillAt = (place: Place, position: string | undefined): Effect.Effect<boolean, CursorError> =>
  Effect.map(readRecord(place), (record) =>
    record === undefined ? position === undefined : record._tag === "Whole" && record.position === position
  )

const movePosition = (place: Place, from: string, to: string): Effect.Effect<void, CursorError> =>
  Effect.flatMap(set(spareOf(place), toSpare(from, to)), () => set(place, toRecord(to)))

/** Stores the move of a step that began when `stored` was in the record, unless that has changed. */
export const storeStep = (
  place: Place,
  stored: string | undefined,
  from: string,
  to: string
): Effect.Effect<void, CursorError> =>
  Effect.flatMap(isStillAt(place, stored), (unchanged) =>
    // If it is another replica that has moved the position, the run must still hear that it has lost its task.
    unchanged ? movePosition(place, from, to) : writing(place, place.store[CHECK_WRITE]?.(place.name) ?? Effect.void)
  )

/** Overwrites any record but a later release's. If the write is cut off, the spare has the new position. */
export const replacePosition = (place: Place, to: string): Effect.Effect<void, CursorError> =>
  Effect.flatMap(readRecord(place), (record) =>
    record?._tag === "Newer" ? Effect.fail(unusable(place, "Newer")) : movePosition(place, to, to)
  )
