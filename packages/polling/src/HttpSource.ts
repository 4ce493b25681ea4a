/**
 * URLs as sources for `PolledValue`, fetched through Effect's `HttpClient` and decoded by a `Schema`.
 *
 * - Requests are conditional once a server has sent an `ETag` or `Last-Modified`, and a 304 is a good load.
 * - `Retry-After` and `X-Poll-Interval` hold back the next poll, whatever the schedule. A retry waits too.
 * - A stop aborts a request in flight, under every `Shutdown` policy.
 * - No credential, query or request header is put into an error or a span. The URL's path is.
 */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type { HttpClient } from "effect/http/HttpClient"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import * as Schema from "effect/Schema"
import type * as FileSource from "./FileSource.ts"
import { binaryContent, textContent, withOptions } from "./internal/sources/content.ts"
import * as formats from "./internal/sources/formats.ts"
import { httpSource } from "./internal/sources/http.ts"
import type { SourceError } from "./PollingError.ts"

/**
 * An Effect that fetches a URL. It makes conditional requests and obeys a server's delays only when a `PolledValue`
 * runs it, alone or as part of a larger Effect. Create the source once: one that is created anew for each load has no
 * `ETag` to send back.
 */
export type HttpSource<A, R = never> = Effect.Effect<A, SourceError, HttpClient | R>

/**
 * The options of a `FileSource`, with `timeout` and `maxServerDelay`. `maxSize` counts after decompression.
 */
export interface Options extends FileSource.Options {
  /** The limit from the request to the last byte of the body, without parsing. The default is 10 seconds. */
  readonly timeout?: Duration.Input | undefined
  /** The longest that `Retry-After` or `X-Poll-Interval` may hold the next poll back. The default is 1 hour. */
  readonly maxServerDelay?: Duration.Input | undefined
}

/**
 * The options of {@link text} and of a format of your own.
 */
export interface TextOptions extends Options, FileSource.TextOptions {}

/**
 * The options of {@link yaml}.
 */
export interface YamlOptions extends Options, FileSource.YamlOptions {}

/**
 * The options of {@link bytes}.
 */
export interface BytesOptions extends Omit<TextOptions, "maxDepth" | "parseOptions"> {}

/**
 * Makes sources of the URLs of one format. Give an `HttpClientRequest` to send headers, or a method other than GET.
 */
export interface Constructor<O = Options> {
  <S extends Schema.Constraint>(
    urlOrRequest: string | URL | HttpClientRequest,
    schema: S,
    options?: O
  ): HttpSource<S["Type"], S["DecodingServices"]>
}

const constructorOf =
  (format: formats.Format): Constructor<TextOptions> =>
  (urlOrRequest, schema, options) =>
    httpSource(urlOrRequest, textContent(format, schema, options), options)

/**
 * A JSON resource, read as `FileSource.json` reads a file.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { PolledValue } from "effect-polling"
 * import * as HttpSource from "effect-polling/HttpSource"
 *
 * const Flags = Schema.Record(Schema.String, Schema.Boolean)
 * const flags = PolledValue.make(HttpSource.json("https://example.com/flags.json", Flags), {
 *   schedule: "30 seconds",
 *   maxAge: "10 minutes"
 * })
 * ```
 */
export const json: Constructor = constructorOf(formats.json)

/**
 * A YAML resource, read as `FileSource.yaml` reads a file.
 */
export const yaml: Constructor<YamlOptions> = constructorOf(formats.yaml)

/**
 * A TOML resource, read as `FileSource.toml` reads a file.
 */
export const toml: Constructor = constructorOf(formats.toml)

/**
 * A text resource, without the line breaks and blank lines at its end. An HTML page is a failure, as it is in every
 * format, unless the request's `Accept` header asks for HTML.
 */
export const text: Constructor<TextOptions> &
  ((urlOrRequest: string | URL | HttpClientRequest, options: TextOptions) => HttpSource<string>) &
  ((urlOrRequest: string | URL | HttpClientRequest) => HttpSource<string>) = (
  urlOrRequest: string | URL | HttpClientRequest,
  second?: Schema.Constraint | TextOptions,
  third?: TextOptions
) => {
  const [schema = Schema.String, options] = withOptions<Schema.Constraint, TextOptions>(second, third)
  // The cast is safe: the signatures tie the result to the schema, which is `String` where none is given.
  return constructorOf(formats.text)(urlOrRequest, schema, options) as HttpSource<never>
}

type Parse<T> = (bytes: Uint8Array<ArrayBuffer>) => T

/**
 * A resource of any content, read as `FileSource.bytes` reads a file.
 *
 * A `Content-Encoding` is decoded, but an archive that the server sends as a plain file stays packed. An HTML page is a
 * failure.
 */
export const bytes: {
  <T>(
    urlOrRequest: string | URL | HttpClientRequest,
    parse: Parse<T>,
    options?: BytesOptions
  ): HttpSource<FileSource.Parsed<T>>
  (
    urlOrRequest: string | URL | HttpClientRequest,
    parse: undefined,
    options?: BytesOptions
  ): HttpSource<Uint8Array<ArrayBuffer>>
  (urlOrRequest: string | URL | HttpClientRequest, options?: BytesOptions): HttpSource<Uint8Array<ArrayBuffer>>
} = (urlOrRequest: string | URL | HttpClientRequest, second?: Parse<unknown> | BytesOptions, third?: BytesOptions) => {
  const [parse, options] = withOptions<Parse<unknown>, BytesOptions>(second, third)
  // The cast is safe: the signatures tie the result to `parse`, and to the bytes where there is none.
  return httpSource(urlOrRequest, binaryContent(parse, options), options) as HttpSource<never>
}

/**
 * Makes a constructor like {@link json} for a format of your own. `parser` is as in `FileSource.make`.
 */
export const make = (parser: (text: string) => unknown): Constructor<TextOptions> =>
  constructorOf(formats.custom(parser))
