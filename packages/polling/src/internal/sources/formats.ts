// From text to data, for each format. A new format is one more entry here.
import { isEncodingError } from "effect/encoding/EncodingError"
import * as Json5 from "effect/encoding/Json5"
import * as Toml from "effect/encoding/Toml"
import * as Yaml from "effect/encoding/Yaml"
import * as Result from "effect/Result"
import { show } from "../show.ts"
import { type Limits, tooDeep, tooLarge } from "./limits.ts"
import { measure, writtenDeeper } from "./nesting.ts"
import { clip, lineAt, type Problem } from "./problem.ts"

type Parsed = Result.Result<unknown, Problem>

export interface Format {
  /** What to ask a server for. */
  readonly accept: string
  readonly parse: (text: string, limits: Limits) => Parsed
}

const lineIn = (message: string): number | undefined => {
  const line = /.*\bline (\d+)/s.exec(message)?.[1]
  return line === undefined ? undefined : Number(line)
}

/**
 * Effect's parsers keep the whole input in their errors, and quote values in their messages. Both may be secrets, so
 * only the message is passed on, with no quotation but that of a key or of punctuation.
 */
const invalid = (format: string, { message }: Error): Problem => {
  if (/nesting depth|call stack|recursion/i.test(message.slice(0, 60))) {
    return { reason: "TooDeep", description: `it is nested deeper than the limit of the ${format} parser.` }
  }
  const [open, close] = [message.indexOf(" '"), message.lastIndexOf("'")]
  const quotesValue = open !== -1 && !/^(Duplicate key|Cannot redefine|Expected ')/.test(message) && close - open > 4
  const said = quotesValue ? message.slice(0, open) + message.slice(close + 1) : message
  return { reason: "Syntax", description: `it is not valid ${format}. ${clip(said)}.`, line: lineIn(message) }
}

const invalidJson = (text: string, error: Error): Problem => {
  const place = /line (\d+), column (\d+)/.exec(error.message)
  if (place === null) return invalid("JSON", error)
  const line = Number(place[1])
  const atEnd = line === lineAt(text, text.length) && Number(place[2]) >= text.length - text.lastIndexOf("\n")
  const description = `it is not valid JSON at ${place[0]}${atEnd ? ", where it ends too early" : ""}.`
  return { reason: "Syntax", description, line }
}

const shallow = (data: unknown, limits: Limits, shared: boolean): Parsed =>
  measure(data, limits.maxDepth, shared).depth > limits.maxDepth ? Result.fail(tooDeep(limits)) : Result.succeed(data)

export const json: Format = {
  accept: "application/json, */*;q=0.1",
  parse: (text, limits) => {
    if (writtenDeeper(text, limits.maxDepth, "json")) return Result.fail(tooDeep(limits))
    try {
      return Result.succeed(JSON.parse(text))
    } catch {
      // The slower parser takes comments and trailing commas, and says where a fault is.
      return Result.mapError(Json5.parse(text), (error) => invalidJson(text, error))
    }
  }
}

export const yaml: Format = {
  accept: "application/yaml, */*;q=0.1",
  parse: (text, limits) => {
    const parsed = Yaml.parseAll(text)
    if (parsed._tag === "Failure") return Result.fail(invalid("YAML", parsed.failure))
    // A "---" at the end of a file begins a document that holds nothing.
    const [data = null, ...others] = parsed.success.filter((document) => document !== null)
    if (others.length > 0) {
      return Result.fail({ reason: "Syntax", description: "it holds several YAML documents, and may hold only one." })
    }
    const aliased = text.includes("*")
    const { depth, size } = measure(data, limits.maxDepth, aliased)
    if (depth > limits.maxDepth) return Result.fail(tooDeep(limits))
    if (aliased && size > limits.maxSize) return Result.fail(tooLarge(limits, "its aliases expand past"))
    return Result.succeed(data)
  }
}

export const toml: Format = {
  accept: "application/toml, */*;q=0.1",
  parse: (text, limits) => {
    if (writtenDeeper(text, limits.maxDepth + 1, "toml")) return Result.fail(tooDeep(limits))
    const parsed = Toml.parse(text)
    if (parsed._tag === "Failure") return Result.fail(invalid("TOML", parsed.failure))
    return shallow(parsed.success, limits, false)
  }
}

export const text: Format = {
  accept: "text/plain, */*;q=0.1",
  parse: (content) => {
    const end = content.indexOf("\n", content.trimEnd().length)
    return Result.succeed(end === -1 ? content : content.slice(0, end))
  }
}

const rejected = (error: unknown): Problem => {
  const message = error instanceof Error ? error.message : show(error)
  const cause = isEncodingError(error) ? undefined : error
  return { reason: "Syntax", description: `its parser failed: ${clip(message)}`, line: lineIn(message), cause }
}

/** The user's own parser, which may throw or give a `Result`. */
export const custom = (parser: (text: string) => unknown): Format => ({
  accept: "*/*",
  parse: (content, limits) =>
    Result.try(() => parser(content)).pipe(
      Result.flatMap((data) => (Result.isResult(data) ? data : Result.succeed(data))),
      Result.mapError(rejected),
      Result.flatMap((data) => shallow(data, limits, true))
    )
})
