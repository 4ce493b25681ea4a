/**
 * Files as sources for `PolledValue`, read through Effect's `FileSystem` and decoded by a `Schema`.
 *
 * - UTF-8 and UTF-16 are read, with or without a byte-order mark and with any line ends. Other encodings are refused.
 * - A file that is missing, empty, broken or wrong for the schema is a `SourceError`, each time that it is read.
 * - A YAML, TOML or text file that is cut short may still parse. Save by renaming a finished file into place.
 */
import type * as ByteSize from "effect/ByteSize"
import type * as Effect from "effect/Effect"
import type { FileSystem } from "effect/FileSystem"
import * as Schema from "effect/Schema"
import type * as SchemaAST from "effect/SchemaAST"
import { fileSource } from "./internal/sources/file.ts"
import * as formats from "./internal/sources/formats.ts"
import type { SourceError } from "./PollingError.ts"

/**
 * An Effect that reads a file. Run by a `PolledValue`, it parses the file only when its text has changed.
 */
export type FileSource<A, R = never> = Effect.Effect<A, SourceError, FileSystem | R>

/**
 * The limits on a file, and how it is decoded. A bad option is an `InvalidOption` defect.
 */
export interface Options {
  /** The largest file that is read, and the most that YAML's aliases may expand to. The default is `"16 MiB"`. */
  readonly maxSize?: ByteSize.Input | undefined
  /** The most levels of arrays and objects. The default is 256. */
  readonly maxDepth?: number | undefined
  /** For the schema. `{ onExcessProperty: "error" }` catches a misspelt key. */
  readonly parseOptions?: SchemaAST.ParseOptions | undefined
}

/**
 * Makes sources of the files of one format. A relative path counts from the working directory at each load.
 */
export interface Constructor {
  <S extends Schema.Constraint>(
    path: string,
    schema: S,
    options?: Options
  ): FileSource<S["Type"], S["DecodingServices"]>
}

/**
 * A JSON file. Comments, trailing commas and the rest of JSON5 are allowed.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { PolledValue } from "effect-polling"
 * import * as FileSource from "effect-polling/FileSource"
 *
 * const Settings = Schema.Struct({ greeting: Schema.String })
 * const settings = PolledValue.make(FileSource.json("settings.json", Settings), { schedule: "5 seconds" })
 * ```
 */
export const json: Constructor = fileSource(formats.json)

/**
 * A file of one YAML 1.2 document, with anchors and merge keys. `yes`, `no` and dates are strings.
 */
export const yaml: Constructor = fileSource(formats.yaml)

/**
 * A TOML file. A date-time with an offset is a `Date`, and other dates and times are strings.
 */
export const toml: Constructor = fileSource(formats.toml)

/**
 * A text file, such as a token, without the line breaks and blank lines at its end. The schema is given the string.
 */
export const text: Constructor & ((path: string) => FileSource<string>) = (
  path: string,
  schema: Schema.Constraint = Schema.String,
  options?: Options
  // The cast is safe: the two signatures tie the result to the schema, which is `String` where none is given.
) => fileSource(formats.text)(path, schema, options) as FileSource<never>

/**
 * Makes a constructor like {@link json} for a format of your own.
 *
 * `parser` is given the decoded text, with `"\n"` for each line break. It is synchronous, and it returns the data for
 * the schema, returns a `Result`, or throws. Its error goes into the `SourceError` as it is.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import * as FileSource from "effect-polling/FileSource"
 *
 * const lines = FileSource.make((text) => text.split("\n").filter((line) => line !== ""))
 * const blocked = lines("blocked.txt", Schema.Array(Schema.String))
 * ```
 */
export const make = (parser: (text: string) => unknown): Constructor => fileSource(formats.custom(parser))
