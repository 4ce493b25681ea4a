// From a schema's error to words that name the field.
import type * as Schema from "effect/Schema"
import * as SchemaIssue from "effect/SchemaIssue"
import { clip, type Problem } from "./problem.ts"

const ISSUES_SHOWN = 3

const fieldName = (path: ReadonlyArray<unknown> = []): string | undefined => {
  const parts = path.map((key, index) => {
    if (typeof key !== "string") return `[${String(key)}]`
    return /^[\p{L}_$][\p{L}\d_$-]*$/u.test(key) ? `${index === 0 ? "" : "."}${key}` : `[${JSON.stringify(key)}]`
  })
  return parts.length === 0 ? undefined : clip(parts.join(""))
}

export const misfit = (error: Schema.SchemaError): Problem => {
  const { issues } = SchemaIssue.makeFormatterStandardSchemaV1()(error.issue)
  const shown = issues.slice(0, ISSUES_SHOWN).map(({ message, path }) => {
    const field = fieldName(path)
    return field === undefined ? clip(message) : `${field}: ${clip(message)}`
  })
  const more = issues.length > ISSUES_SHOWN ? `; and ${issues.length - ISSUES_SHOWN} more` : ""
  const description = `it does not fit the schema. ${shown.join("; ")}${more}.`
  return { reason: "Schema", description, field: fieldName(issues[0]?.path), cause: error }
}
