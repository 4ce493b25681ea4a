// The error response to a request: a status, and a sentence that says why.
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import type { SqlError } from "effect/sql/SqlError"
import { show } from "../options/show.ts"
import type { AddressError } from "../telemetry/addresses.ts"
import { errorText } from "../telemetry/errorText.ts"

export class Refusal extends Data.TaggedError("Refusal")<{
  readonly status: 400 | 403 | 404 | 409 | 413 | 503
  readonly message: string
  /** For a 400, what was wrong. */
  readonly field?: string
}> {}

export const invalid = (field: string, value: unknown, expected: string): Refusal => {
  const problem = value === undefined ? `Missing ${field}` : `Invalid ${field}: ${show(value)}`
  return new Refusal({ status: 400, field, message: `${problem}. Give ${expected}.` })
}

export const databaseProblem = (error: SqlError): string => errorText(Cause.fail(error))

export const toRefusal = (error: Refusal | AddressError): Refusal => {
  if (error._tag === "Refusal") return error
  if (error._tag === "SqlError") {
    return new Refusal({ status: 503, message: `The cluster's database did not answer. ${databaseProblem(error)}` })
  }
  const key = error.key === undefined ? "" : ` with the key ${show(error.key)}`
  return new Refusal({ status: 404, message: `There is no task ${show(error.task)}${key}.` })
}
