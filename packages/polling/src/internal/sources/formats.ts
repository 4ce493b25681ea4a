// From text to data, for each format. A new format is one more entry here.
import * as Effect from "effect/Effect"
import * as Json5 from "effect/encoding/Json5"
import * as Toml from "effect/encoding/Toml"
import * as Yaml from "effect/encoding/Yaml"
import { isPromiseLike } from "effect/Predicate"
import * as Result from "effect/Result"
import { type Limits, tooDeep, tooLarge } from "./limits.ts"
import { tooHeavy } from "./parseCost.ts"
import { measure, writtenDeeper } from "./nesting.ts"
import type { Problem } from "./problem.ts"
import { invalidJson, invalidToml, invalidYaml, rejected, strayBackslash } from "./syntax.ts"
import { withoutMergeTags } from "./yamlTags.ts"

type Parsed = Result.Result<unknown, Problem>

export interface Format {
  /** What to ask a server for. */
  readonly accept: string
  /** Whether a text that is cut short never parses. */
  readonly showsCut: boolean
  /** Whether a blank text can have a meaning. */
  readonly mayBeEmpty: boolean
  /** The format that gives a list, where a text may hold several documents. */
  readonly allDocuments?: Format
  readonly parse: (text: string, limits: Limits) => Parsed | Effect.Effect<unknown, Problem>
}

const shallow = (data: unknown, limits: Limits, shared: boolean): Parsed =>
  measure(data, limits.maxDepth, shared).depth > limits.maxDepth ? Result.fail(tooDeep(limits)) : Result.succeed(data)

/** The slower parser takes comments and trailing commas, and says where a fault is. */
const parseJson5 = (text: string, limits: Limits): Parsed => {
  const heavy = tooHeavy(text, "json5", limits)
  if (heavy !== undefined) return Result.fail(heavy)
  const parsed = Result.mapError(Json5.parse(text), (error) => invalidJson(text, error))
  const stray = strayBackslash(text)
  const firstFault = parsed._tag === "Failure" ? (parsed.failure.line ?? 0) : Infinity
  return stray !== undefined && stray.line <= firstFault ? Result.fail(stray) : parsed
}

export const json: Format = {
  accept: "application/json, */*;q=0.1",
  showsCut: true,
  mayBeEmpty: false,
  parse: (text, limits) => {
    if (writtenDeeper(text, limits.maxDepth, "json")) return Result.fail(tooDeep(limits))
    const heavy = tooHeavy(text, "json", limits)
    if (heavy !== undefined) return Result.fail(heavy)
    try {
      return Result.succeed(JSON.parse(text))
    } catch {
      return parseJson5(text, limits)
    }
  }
}

const SEVERAL: Problem = {
  reason: "Syntax",
  description: "it holds several YAML documents. To read them as a list, set allDocuments."
}

const yamlAs = (list: boolean): Format => ({
  accept: "application/yaml, */*;q=0.1",
  showsCut: false,
  mayBeEmpty: false,
  parse: (written, limits) => {
    const heavy = tooHeavy(written, "yaml", limits)
    // Brackets that are never closed are many lists too, but their depth is the better reason.
    if (heavy !== undefined) return Result.fail(/[[{]{1000}/y.test(written) ? tooDeep(limits) : heavy)
    const text = withoutMergeTags(written)
    const parsed = Yaml.parseAll(text)
    if (parsed._tag === "Failure") return Result.fail(invalidYaml(text, parsed.failure, limits))
    // A "---" at the end of a file begins a document that holds nothing.
    const documents = parsed.success.filter((document) => document !== null)
    if (!list && documents.length > 1) return Result.fail(SEVERAL)
    if (list && documents.length === 0) return Result.fail({ reason: "Empty", description: "it holds no document." })
    const aliased = text.includes("*")
    // The list of documents is no level of theirs.
    const { depth, size } = measure(documents, limits.maxDepth + 1, aliased)
    if (depth > limits.maxDepth + 1) return Result.fail(tooDeep(limits))
    if (aliased && size > limits.maxSize) return Result.fail(tooLarge(limits, "its aliases expand past"))
    return Result.succeed(list ? documents : (documents[0] ?? null))
  }
})

export const yaml: Format = { ...yamlAs(false), allDocuments: yamlAs(true) }

export const toml: Format = {
  accept: "application/toml, */*;q=0.1",
  showsCut: false,
  mayBeEmpty: false,
  parse: (text, limits) => {
    if (writtenDeeper(text, limits.maxDepth + 1, "toml")) return Result.fail(tooDeep(limits))
    const heavy = tooHeavy(text, "toml", limits)
    if (heavy !== undefined) return Result.fail(heavy)
    const parsed = Toml.parse(text)
    if (parsed._tag === "Failure") return Result.fail(invalidToml(text, parsed.failure, limits))
    return shallow(parsed.success, limits, false)
  }
}

export const text: Format = {
  accept: "text/plain, */*;q=0.1",
  showsCut: false,
  mayBeEmpty: true,
  parse: (content) => {
    const { length } = content.trimEnd()
    const end = length === 0 ? 0 : content.indexOf("\n", length)
    return Result.succeed(end === -1 ? content : content.slice(0, end))
  }
}

/** Any of these, taken for data, would pass a schema of optional fields as `{}`. */
const settle = (parsed: unknown): Effect.Effect<unknown, unknown> => {
  if (Result.isResult(parsed)) return Effect.fromResult(parsed)
  // The cast is safe: a service that is missing is a defect that names it.
  if (Effect.isEffect(parsed)) return parsed as Effect.Effect<unknown, unknown>
  if (!isPromiseLike(parsed)) return Effect.succeed(parsed)
  return Effect.flatMap(Effect.tryPromise({ try: () => parsed, catch: (error) => error }), settle)
}

/** Calls a parser of the user's, which may throw, or give a `Result`, a promise or an Effect. */
export const callParser = (parse: () => unknown): Effect.Effect<unknown, Problem> =>
  Effect.suspend(() => {
    const parsed = Result.try(parse)
    // A promise is taken up in this very step, so that no interruption can leave its rejection unhandled.
    if (parsed._tag === "Success" && parsed.success instanceof Promise) parsed.success.catch(() => {})
    return parsed._tag === "Success" ? settle(parsed.success) : Effect.fail(parsed.failure)
  }).pipe(Effect.mapError(rejected))

export const custom = (parser: (text: string) => unknown): Format => ({
  accept: "*/*",
  showsCut: false,
  mayBeEmpty: true,
  parse: (content, limits) =>
    Effect.flatMap(
      callParser(() => parser(content)),
      (data) => Effect.fromResult(shallow(data, limits, true))
    )
})
