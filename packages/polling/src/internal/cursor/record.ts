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

/** A spare is the record of the position before a move, and also says where that move goes. */
export const toSpare = (position: string, next: string): string => `${OPENING}${position},"next":${next}}`

export interface Whole {
  readonly _tag: "Whole"
  readonly position: string
  /** Only a spare has it, and not one that release 0.2.0 wrote. */
  readonly next: string | undefined
}

/** What a stored text turns out to be. */
export type Reading = Whole | { readonly _tag: "Newer" | "Damaged" }

const field = Schema.optionalKey(Schema.Unknown)
const parse = Schema.decodeOption(
  Schema.fromJsonString(Schema.Struct({ version: Schema.Int, position: field, next: field }))
)

export const fromRecord = (text: string): Reading => {
  // An editor may add a byte order mark.
  const record = Option.getOrUndefined(parse(text.replace(/^\uFEFF/, "")))
  if (record !== undefined && record.version > VERSION) return { _tag: "Newer" }
  if (record?.version !== VERSION || record.position === undefined) return { _tag: "Damaged" }
  return { _tag: "Whole", position: JSON.stringify(record.position), next: JSON.stringify(record.next) }
}

/** A string, number or word of JSON where one may stand. The text may end in the middle of it. */
const VALUE = /(?<=[{[:,])(?:"[^"\\\n]*(?:\\.[^"\\\n]*)*(?:"|\\?$)|[-\d][-+.\de]*|true|false|null|[tfn][a-z]*$)/g

/** Whether `text` is JSON without white space that opens as a record does, and stops short of its end. */
const beginsSomeRecord = (text: string): boolean => {
  const marks = text.replace(VALUE, "")
  const isOpen = marks.split(/[{[]/).length > marks.split(/[}\]]/).length
  return text.startsWith(OPENING) && /^[{}[\]:,]*$/.test(marks) && isOpen
}

/**
 * Whether `text` is what a write that was cut off leaves: the beginning of the record that the spare announces, or of
 * the spare's own, which mends it. Anything else may be someone's edit, and must not be overwritten.
 */
export const isTorn = (text: string, { next, position }: Whole): boolean => {
  // A power cut leaves NULs where data had not reached the disk. Single ones are rather an editor's UTF-16.
  // oxlint-disable-next-line no-control-regex
  const end = text.search(/\0{4}|\0+$/)
  // A character that was cut in two is read as U+FFFD.
  const written = (end < 0 ? text : text.slice(0, end)).replace(/\uFFFD$/, "")
  if (toRecord(position).startsWith(written)) return true
  return next === undefined ? beginsSomeRecord(written) : toRecord(next).startsWith(written)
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
