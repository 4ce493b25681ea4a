// From text to a value of the user's schema. Files and responses share this.
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type * as SchemaAST from "effect/SchemaAST"
import * as SchemaIssue from "effect/SchemaIssue"
import { InvalidInterval, InvalidOption } from "../../PollingError.ts"
import { remembered } from "../value/sourceState.ts"
import type { Format } from "./formats.ts"
import type { LimitOptions, Limits } from "./limits.ts"
import { clip, type Problem } from "./problem.ts"
import { withHint } from "./syntax.ts"

const ISSUES_SHOWN = 3

export interface ContentOptions extends LimitOptions {
  readonly parseOptions?: SchemaAST.ParseOptions | undefined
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

const fieldName = (path: ReadonlyArray<unknown> = []): string | undefined => {
  const parts = path.map((key, index) => {
    if (typeof key !== "string") return `[${String(key)}]`
    return /^[\p{L}_$][\p{L}\d_$-]*$/u.test(key) ? `${index === 0 ? "" : "."}${key}` : `[${JSON.stringify(key)}]`
  })
  return parts.length === 0 ? undefined : clip(parts.join(""))
}

const misfit = (error: Schema.SchemaError): Problem => {
  const { issues } = SchemaIssue.makeFormatterStandardSchemaV1()(error.issue)
  const shown = issues.slice(0, ISSUES_SHOWN).map(({ message, path }) => {
    const field = fieldName(path)
    return field === undefined ? clip(message) : `${field}: ${clip(message)}`
  })
  const more = issues.length > ISSUES_SHOWN ? `; and ${issues.length - ISSUES_SHOWN} more` : ""
  const description = `it does not fit the schema. ${shown.join("; ")}${more}.`
  return { reason: "Schema", description, field: fieldName(issues[0]?.path), cause: error }
}

/** Throws on what is no schema. Text that gave a good value last time gives the same one, without being parsed. */
export const contentReader = <S extends Schema.Constraint>(
  format: Format,
  schema: S,
  limits: Limits,
  options: ContentOptions
): ((text: string) => Effect.Effect<S["Type"], Problem, S["DecodingServices"]>) => {
  if (!Schema.isSchema(schema)) {
    throw new InvalidOption({ option: "schema", value: schema, expected: "a Schema, such as Schema.Unknown" })
  }
  const decode = Schema.decodeUnknownEffect<S>(schema, options.parseOptions)
  const recall = remembered((): { good?: { readonly text: string; readonly value: S["Type"] } } => ({}))

  return Effect.fnUntraced(function* (text) {
    const memory = yield* recall
    if (memory.good?.text === text) return memory.good.value
    if (!/\S/.test(text)) return yield* Effect.fail<Problem>({ reason: "Empty", description: "it is empty." })
    const data = yield* Effect.mapError(Effect.fromResult(format.parse(text, limits)), (problem) =>
      withHint(problem, text)
    )
    const value = yield* Effect.mapError(decode(data), misfit)
    memory.good = { text, value }
    return value
  })
}
