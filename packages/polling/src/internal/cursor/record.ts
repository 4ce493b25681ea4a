// What is stored for a cursor, and under which name. Every later release must open both as they are.
import * as Effect from "effect/Effect"
import * as Hex from "effect/encoding/Hex"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"

const VERSION = 1
const OPENING = `{"version":${VERSION},"position":`
export const PREFIX = "effect-polling-cursor-"

/** With the prefix and a suffix, this is inside a file name's 255 bytes and the 191 of the store's MySQL column. */
const MAX_NAME_LENGTH = 150

/** The record of a position that is given as JSON text. */
export const toRecord = (position: string): string => `${OPENING}${position}}`

/** What a stored text turns out to be. A torn one is the beginning of a record, as a write that is cut off leaves. */
export type Reading =
  | { readonly _tag: "Whole"; readonly position: string }
  | { readonly _tag: "Torn" | "Newer" | "Damaged" }

const parse = Schema.decodeOption(
  Schema.fromJsonString(Schema.Struct({ version: Schema.Int, position: Schema.optionalKey(Schema.Unknown) }))
)

export const fromRecord = (text: string): Reading => {
  const record = Option.getOrUndefined(parse(text))
  if (record === undefined) return { _tag: OPENING.startsWith(text.slice(0, OPENING.length)) ? "Torn" : "Damaged" }
  if (record.version > VERSION) return { _tag: "Newer" }
  if (record.version < VERSION || record.position === undefined) return { _tag: "Damaged" }
  return { _tag: "Whole", position: JSON.stringify(record.position) }
}

/**
 * The name of a key in the store. It has only what every store takes, and no capitals, since a file system or a
 * database that ignores case would give two keys one position.
 */
export const storedName = (key: string): Effect.Effect<string> => {
  const name = key.replace(/[^a-z\d-]/g, (unit) => `_${unit.charCodeAt(0).toString(16)}_`)
  if (name.length <= MAX_NAME_LENGTH) return Effect.succeed(PREFIX + name)
  return Effect.map(
    Effect.promise(() => crypto.subtle.digest("SHA-256", new TextEncoder().encode(name))),
    (digest) => `${PREFIX}sha256.${Hex.encode(new Uint8Array(digest))}`
  )
}
