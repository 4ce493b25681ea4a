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
import type * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import type * as SchemaAST from "effect/SchemaAST"
import { binaryContent, textContent, withOptions } from "./internal/sources/content.ts"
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
  /**
   * The largest file that is read, and the most that YAML's aliases may expand to. The default is `"16 MiB"`.
   * A built-in parser may take 16 times this much memory, and always 256 MiB.
   */
  readonly maxSize?: ByteSize.Input | undefined
  /** The most levels of arrays and objects. The default is 256. */
  readonly maxDepth?: number | undefined
  /** For the schema. `{ onExcessProperty: "error" }` catches a misspelt key. */
  readonly parseOptions?: SchemaAST.ParseOptions | undefined
}

/**
 * The options of {@link text} and of a format of your own.
 */
export interface TextOptions extends Options {
  /**
   * Accepts blank content, such as a block list with nothing on it. By default that is a failed load.
   *
   * A file that is rewritten in place is empty for a moment, and some servers send an empty answer to mean "unchanged".
   * With this option, either of those empties the value.
   */
  readonly allowEmpty?: boolean | undefined
}

/**
 * The options of {@link yaml}.
 */
export interface YamlOptions extends Options {
  /** Gives the schema a list of the file's documents, however many there are. Empty ones are left out. */
  readonly allDocuments?: boolean | undefined
}

/**
 * The options of {@link bytes}.
 */
export interface BytesOptions extends Pick<TextOptions, "maxSize" | "allowEmpty"> {}

/**
 * The value of a parser that returns `T`: what its promise, `Result` or Effect succeeds with.
 */
export type Parsed<T> =
  T extends PromiseLike<infer A>
    ? Parsed<A>
    : T extends Result.Success<infer A, infer _E>
      ? A
      : T extends Result.Failure<infer _A, infer _E>
        ? never
        : T extends Effect.Effect<infer A, infer _E>
          ? A
          : T

/**
 * Makes sources of the files of one format. A relative path counts from the working directory at each load.
 */
export interface Constructor<O = Options> {
  <S extends Schema.Constraint>(path: string, schema: S, options?: O): FileSource<S["Type"], S["DecodingServices"]>
}

const constructorOf =
  (format: formats.Format): Constructor<TextOptions> =>
  (path, schema, options) =>
    fileSource(path, textContent(format, schema, options), options)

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
export const json: Constructor = constructorOf(formats.json)

/**
 * A YAML 1.2 file, with anchors and merge keys. `yes`, `no` and dates are strings. A file of several documents needs
 * `allDocuments`.
 */
export const yaml: Constructor<YamlOptions> = constructorOf(formats.yaml)

/**
 * A TOML file. A date-time with an offset is a `Date`, and other dates and times are strings.
 */
export const toml: Constructor = constructorOf(formats.toml)

/**
 * A text file, such as a token, without the line breaks and blank lines at its end. The schema is given the string.
 */
export const text: Constructor<TextOptions> &
  ((path: string, options: TextOptions) => FileSource<string>) &
  ((path: string) => FileSource<string>) = (
  path: string,
  second?: Schema.Constraint | TextOptions,
  third?: TextOptions
) => {
  const [schema = Schema.String, options] = withOptions<Schema.Constraint, TextOptions>(second, third)
  // The cast is safe: the signatures tie the result to the schema, which is `String` where none is given.
  return constructorOf(formats.text)(path, schema, options) as FileSource<never>
}

type Parse<T> = (bytes: Uint8Array<ArrayBuffer>) => T

/**
 * A file of any content: its bytes, or what `parse` makes of them.
 *
 * In a `PolledValue`, `parse` runs only when the bytes have changed. It may throw, or return a `Result`, a promise or
 * an Effect.
 *
 * @example
 * ```ts
 * import { PolledValue } from "effect-polling"
 * import * as FileSource from "effect-polling/FileSource"
 * import { X509Certificate } from "node:crypto"
 *
 * const source = FileSource.bytes("server.der", (bytes) => new X509Certificate(bytes))
 * const certificate = PolledValue.make(source, { schedule: "1 minute", equivalence: Object.is })
 * ```
 */
export const bytes: {
  <T>(path: string, parse: Parse<T>, options?: BytesOptions): FileSource<Parsed<T>>
  (path: string, parse: undefined, options?: BytesOptions): FileSource<Uint8Array<ArrayBuffer>>
  (path: string, options?: BytesOptions): FileSource<Uint8Array<ArrayBuffer>>
} = (path: string, second?: Parse<unknown> | BytesOptions, third?: BytesOptions) => {
  const [parse, options] = withOptions<Parse<unknown>, BytesOptions>(second, third)
  // The cast is safe: the signatures tie the result to `parse`, and to the bytes where there is none.
  return fileSource(path, binaryContent(parse, options), options) as FileSource<never>
}

/**
 * Makes a constructor like {@link json} for a format of your own.
 *
 * `parser` is given the decoded text, with `"\n"` for each line break. It returns the data for the schema, or a
 * `Result`, promise or Effect of it. What it throws or fails with goes into the `SourceError` as it is.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import * as FileSource from "effect-polling/FileSource"
 *
 * const lines = FileSource.make((text) => text.split("\n").filter((line) => line !== ""))
 * const blocked = lines("blocked.txt", Schema.Array(Schema.String), { allowEmpty: true })
 * ```
 */
export const make = (parser: (text: string) => unknown): Constructor<TextOptions> =>
  constructorOf(formats.custom(parser))
