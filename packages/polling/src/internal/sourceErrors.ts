import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import type * as Option from "effect/Option"
import { show } from "./show.ts"

/**
 * No load of a `PolledValue` has succeeded for its `maxAge`. The next good load makes the value fresh again.
 */
export class Stale extends Data.TaggedError("Stale")<{
  /** The time since the last good load, or since `make` while the value is still the `initial` one. */
  readonly age: Duration.Duration
  /** The `maxAge` option. */
  readonly maxAge: Duration.Duration
  /** Why the last load failed. `None` if none has failed since the last good one, as when polling has stopped. */
  readonly lastCause: Option.Option<Cause.Cause<unknown>>
  /** The name of the value's task, if it has one. */
  readonly task?: string | undefined
}> {
  override get message(): string {
    const value = this.task === undefined ? "A polled value" : `Polled value ${JSON.stringify(this.task)}`
    const stale = `${value} is ${Duration.format(this.age)} old, and its maxAge is ${Duration.format(this.maxAge)}.`
    if (this.lastCause._tag === "None") {
      return `${stale} No load has failed: one is slow, the schedule is longer than maxAge, or polling is not running.`
    }
    const error = Cause.squash(this.lastCause.value)
    return `${stale} The last load failed: ${error instanceof Error ? error.message || error.name : show(error)}`
  }
}

/**
 * A `FileSource` or an `HttpSource` could not give a value.
 *
 * It holds no part of a request but the URL, less its credentials and query, so it is safe to log.
 */
export class SourceError extends Data.TaggedError("SourceError")<{
  /** The file's path, or the URL without credentials, query and fragment. */
  readonly source: string
  /**
   * - `"NotFound"`, `"Unreadable"`: the file is missing, or is no regular file that may be read.
   * - `"Transport"`, `"Timeout"`, `"Status"`: the request failed, took too long, or got a status that gives no value.
   * - `"ContentType"`: the answer is an HTML page.
   * - `"TooLarge"`, `"TooDeep"`: the content is past `maxSize` or `maxDepth`.
   * - `"Empty"`, `"Encoding"`, `"Syntax"`, `"Schema"`: the content is blank, is no text, does not parse, or does not fit.
   */
  readonly reason:
    | "NotFound"
    | "Unreadable"
    | "Transport"
    | "Timeout"
    | "Status"
    | "ContentType"
    | "TooLarge"
    | "TooDeep"
    | "Empty"
    | "Encoding"
    | "Syntax"
    | "Schema"
  /** What is wrong, in words, and the fix where there is one. */
  readonly description: string
  /** The line of the fault, counted from 1, where it is known. */
  readonly line?: number | undefined
  /** The first field that fails the schema, such as `"servers[0].port"`. */
  readonly field?: string | undefined
  /** The response's status, if there was a response. */
  readonly status?: number | undefined
  /** The response's media type, if its body is at fault. */
  readonly contentType?: string | undefined
  /** The error of the file system, of the schema or of your own parser. Never that of the HTTP client. */
  readonly cause?: unknown
}> {
  override get message(): string {
    const type = this.contentType === undefined ? "" : ` (${this.contentType})`
    // A path or a key may hold a line break, which must not start a new line of the log.
    return `Cannot load ${this.source}${type}: ${this.description}`.replace(/[\p{Cc}\u2028\u2029]+/gu, " ")
  }
}
