/**
 * URLs as sources for `PolledValue`, fetched through Effect's `HttpClient` and decoded by a `Schema`.
 *
 * - Requests are conditional once a server has sent an `ETag` or `Last-Modified`, and a 304 is a good load.
 * - `Retry-After` and `X-Poll-Interval` hold back the next poll, whatever the schedule.
 * - A stop aborts a request in flight, under every `Shutdown` policy.
 * - No credential, query or request header is put into an error or a span. The URL's path is.
 */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type { HttpClient } from "effect/http/HttpClient"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import * as Schema from "effect/Schema"
import type * as FileSource from "./FileSource.ts"
import * as formats from "./internal/sources/formats.ts"
import { httpSource } from "./internal/sources/http.ts"
import type { SourceError } from "./PollingError.ts"

/**
 * An Effect that fetches a URL. Conditional requests and a server's delays need a `PolledValue` to run it, alone or as
 * part of a larger Effect. Make the source once: one that is made anew for each load has no validators to send.
 */
export type HttpSource<A, R = never> = Effect.Effect<A, SourceError, HttpClient | R>

/**
 * The options of a file, where `maxSize` counts after decompression, and two more.
 */
export interface Options extends FileSource.Options {
  /** The limit of one load, from the request to the last byte of the body. The default is 10 seconds. */
  readonly timeout?: Duration.Input | undefined
  /** The longest that `Retry-After` or `X-Poll-Interval` may hold the next poll back. The default is 1 hour. */
  readonly maxServerDelay?: Duration.Input | undefined
}

/**
 * Makes sources of the URLs of one format. Give an `HttpClientRequest` to send headers, or a method other than GET.
 */
export interface Constructor {
  <S extends Schema.Constraint>(
    urlOrRequest: string | URL | HttpClientRequest,
    schema: S,
    options?: Options
  ): HttpSource<S["Type"], S["DecodingServices"]>
}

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
export const json: Constructor = httpSource(formats.json)

/**
 * A YAML resource, read as `FileSource.yaml` reads a file.
 */
export const yaml: Constructor = httpSource(formats.yaml)

/**
 * A TOML resource, read as `FileSource.toml` reads a file.
 */
export const toml: Constructor = httpSource(formats.toml)

/**
 * A text resource, without the line breaks and blank lines at its end. An HTML page is a failure, as it is in every
 * format, unless the request's `Accept` header asks for HTML.
 */
export const text: Constructor & ((urlOrRequest: string | URL | HttpClientRequest) => HttpSource<string>) = (
  urlOrRequest: string | URL | HttpClientRequest,
  schema: Schema.Constraint = Schema.String,
  options?: Options
  // The cast is safe: the two signatures tie the result to the schema, which is `String` where none is given.
) => httpSource(formats.text)(urlOrRequest, schema, options) as HttpSource<never>

/**
 * Makes a constructor like {@link json} for a format of your own. `parser` is as in `FileSource.make`.
 */
export const make = (parser: (text: string) => unknown): Constructor => httpSource(formats.custom(parser))
