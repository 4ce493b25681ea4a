// From text to data, for each format. A new format is one more entry here.
import * as Json5 from "effect/encoding/Json5"
import * as Toml from "effect/encoding/Toml"
import * as Yaml from "effect/encoding/Yaml"
import * as Result from "effect/Result"
import { type Limits, tooDeep, tooLarge } from "./limits.ts"
import { measure, writtenDeeper } from "./nesting.ts"
import type { Problem } from "./problem.ts"
import { invalidJson, invalidToml, invalidYaml, rejected } from "./syntax.ts"

type Parsed = Result.Result<unknown, Problem>

export interface Format {
  /** What to ask a server for. */
  readonly accept: string
  readonly parse: (text: string, limits: Limits) => Parsed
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
    if (parsed._tag === "Failure") return Result.fail(invalidYaml(text, parsed.failure, limits))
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
    if (parsed._tag === "Failure") return Result.fail(invalidToml(parsed.failure, limits))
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
