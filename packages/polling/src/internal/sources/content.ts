// From bytes to the user's value. Files and responses share this.
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import type * as SchemaAST from "effect/SchemaAST"
import { InvalidInterval, InvalidOption } from "../../PollingError.ts"
import { requireFunction } from "../options/require.ts"
import { remembered } from "../value/sourceState.ts"
import { decodeText } from "./charset.ts"
import { callParser, type Format } from "./formats.ts"
import type { LimitOptions, Limits } from "./limits.ts"
import { misfit } from "./misfit.ts"
import type { Problem } from "./problem.ts"
import { withHint } from "./syntax.ts"

export interface ContentOptions extends LimitOptions {
  readonly parseOptions?: SchemaAST.ParseOptions | undefined
  readonly allowEmpty?: boolean | undefined
  readonly allDocuments?: boolean | undefined
}

/** How one source reads what it has loaded. Content that gave a good value last time gives the same one, unparsed. */
export interface Content<A, R> extends Pick<Format, "accept" | "showsCut"> {
  readonly isText: boolean
  readonly read: (bytes: Uint8Array, charset: string | undefined) => Effect.Effect<A, Problem, R>
}

/** A bad option makes the source a ready-made defect, which `PolledValue.make` sees before it starts anything. */
export const orDefect = <A, E, R>(build: () => Effect.Effect<A, E, R>): Effect.Effect<A, E, R> => {
  try {
    return build()
  } catch (error) {
    if (error instanceof InvalidOption || error instanceof InvalidInterval) return Effect.die(error)
    throw error
  }
}

/** The problem of empty content, or none if that is allowed. Throws on a bad option. */
const whenEmpty = ({ allowEmpty = false }: ContentOptions, mayBeEmpty: boolean): Problem | undefined => {
  if (typeof allowEmpty !== "boolean" || (allowEmpty && !mayBeEmpty)) {
    const expected = mayBeEmpty ? "true or false" : "it only to text, bytes or a parser of your own"
    throw new InvalidOption({ option: "allowEmpty", value: allowEmpty, expected })
  }
  if (allowEmpty) return undefined
  return { reason: "Empty", description: `it is empty.${mayBeEmpty ? " If that is meant, set allowEmpty." : ""}` }
}

/** Throws on a bad option. */
const chosen = (format: Format, { allDocuments = false }: ContentOptions): Format => {
  if (allDocuments === false) return format
  if (allDocuments === true && format.allDocuments !== undefined) return format.allDocuments
  const expected = format.allDocuments === undefined ? "it only to yaml" : "true or false"
  throw new InvalidOption({ option: "allDocuments", value: allDocuments, expected })
}

/** Throws on what is no schema. */
export const textContent =
  <S extends Schema.Constraint>(format: Format, schema: S, options: ContentOptions = {}) =>
  (limits: Limits): Content<S["Type"], S["DecodingServices"]> => {
    if (!Schema.isSchema(schema)) {
      throw new InvalidOption({ option: "schema", value: schema, expected: "a Schema, such as Schema.Unknown" })
    }
    const empty = whenEmpty(options, format.mayBeEmpty)
    const { parse } = chosen(format, options)
    const decode = Schema.decodeUnknownEffect<S>(schema, options.parseOptions)
    const recall = remembered((): { good?: { readonly text: string; readonly value: S["Type"] } } => ({}))

    const readText = Effect.fnUntraced(function* (text: string) {
      const memory = yield* recall
      if (memory.good?.text === text) return memory.good.value
      if (empty !== undefined && !/\S/.test(text)) return yield* Effect.fail(empty)
      const parsed = parse(text, limits)
      const data = yield* Effect.mapError(Result.isResult(parsed) ? Effect.fromResult(parsed) : parsed, (problem) =>
        withHint(problem, text)
      )
      const value = yield* Effect.mapError(decode(data), misfit)
      memory.good = { text, value }
      return value
    })
    // In two steps, so that the bytes can be freed while the text is parsed.
    const read = (bytes: Uint8Array, charset: string | undefined) =>
      Effect.flatMap(Effect.fromResult(decodeText(bytes, charset)), readText)
    return { accept: format.accept, showsCut: format.showsCut, isText: true, read }
  }

const sameBytes = (a: Uint8Array, b: Uint8Array): boolean => {
  if (a.length !== b.length) return false
  for (let index = 0; index < a.length; index++) if (a[index] !== b[index]) return false
  return true
}

/** Throws on what is no parser. */
export const binaryContent =
  (parse: (bytes: Uint8Array<ArrayBuffer>) => unknown = (bytes) => bytes, options: ContentOptions = {}) =>
  (): Content<unknown, never> => {
    requireFunction("parse", parse)
    // A schema is a function too, and is what the other constructors take in this place.
    if (Schema.isSchema(parse)) {
      throw new InvalidOption({ option: "parse", value: "a Schema", expected: "a function of the bytes" })
    }
    const empty = whenEmpty(options, true)
    const recall = remembered((): { good?: { readonly bytes: Uint8Array; readonly value: unknown } } => ({}))

    const read = Effect.fnUntraced(function* (bytes: Uint8Array) {
      const memory = yield* recall
      if (memory.good !== undefined && sameBytes(memory.good.bytes, bytes)) return memory.good.value
      if (empty !== undefined && bytes.length === 0) return yield* Effect.fail(empty)
      // A copy, which fills its whole buffer, and which the user may change or transfer.
      const value = yield* callParser(() => parse(bytes.slice()))
      memory.good = { bytes, value }
      return value
    })
    return { accept: "*/*", showsCut: false, isText: false, read }
  }

/** The second argument of `text` and `bytes` may be left out, and then the options take its place. */
export const withOptions = <Second, Options extends object>(
  second: Second | Options | undefined,
  third: Options | undefined
): [Second | undefined, Options | undefined] =>
  // The casts are safe: a schema or a parser is no plain object, and each is checked before it is used.
  third === undefined && Object.getPrototypeOf(second ?? 0) === Object.prototype
    ? [undefined, second as Options]
    : [second as Second | undefined, third]
