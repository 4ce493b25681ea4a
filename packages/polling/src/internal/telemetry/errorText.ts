// An error in words for an operator: what it is, and its chain of causes. It takes bounded work, and cannot throw.
import * as Cause from "effect/Cause"
import { isIterable } from "effect/Predicate"
import { isRedacted } from "effect/Redacted"
import { redact } from "effect/Redactable"

const MAX_LENGTH = 1000
const MAX_CAUSES = 8
const MAX_FIELDS = 20
const MAX_FIELD_LENGTH = 120

const UNREADABLE = "An error that cannot be read"

const isReference = (value: unknown): value is Record<string, unknown> => typeof value === "object" && value !== null

/** Any field may be a getter that throws. */
const read = (error: unknown, field: string): unknown => {
  try {
    return isReference(error) && field in error ? error[field] : undefined
  } catch {
    return undefined
  }
}

const textIn = (error: unknown, field: string): string | undefined => {
  const value = read(error, field)
  return typeof value === "string" && value !== "" ? value : undefined
}

/** It gives a copy, since a slice would keep the whole alive. It does not end in half a character. */
const cut = (text: string, length: number): string =>
  text.length <= length ? text : `${Array.from(text.slice(0, length - 1).replace(/[\ud800-\udbff]$/, "")).join("")}…`

/** What kind of error it is. Unlike its message, that holds no ids. */
export const kindOf = (error: unknown): string =>
  cut(textIn(error, "_tag") ?? textIn(error, "name") ?? typeof error, MAX_FIELD_LENGTH)

/** Fields whose text says what went wrong. Other texts may be anything, such as a URL with a token in it. */
const SHOWN_TEXT_FIELDS =
  /^(reason|description|kind|type|status|statusText|method|operation|syscall|table|column|constraint)$/

/** An error's `code` is a constant such as `ECONNRESET` or `42P01`. A code to sign in with is not. */
const CONSTANT = /^([A-Z][A-Z_]+|[a-z][a-z_]+|[0-9A-Z]{5})$/

const SECRET = /pass|secret|token|key|auth|credential|cookie|session|pin|otp|card|cvv|account|iban|ssn|phone/i

/** The fields of an error that has no message: numbers, flags and telling texts. Of the others it gives only the names. */
const fieldsOf = (error: object): string | undefined => {
  const names = Object.keys(error).slice(0, MAX_FIELDS)
  const fields = names.flatMap((name) => {
    const value = read(error, name)
    if (value === undefined || /^(_tag|name|message|stack|cause|errors|~.*)$/.test(name) || SECRET.test(name)) return []
    if (name === "reason" && isReference(value)) return []
    const isShownText =
      typeof value === "string" && (name === "code" ? CONSTANT.test(value) : SHOWN_TEXT_FIELDS.test(name))
    const isPlain = isShownText || typeof value === "number" || typeof value === "boolean"
    return `${cut(name, MAX_FIELD_LENGTH)}: ${isPlain ? preview(value) : "…"}`
  })
  return fields.length === 0 ? undefined : `{ ${fields.join(", ")} }`
}

/** The beginning of any value, much as `Formatter` writes it. A `Redacted` stays hidden. */
const preview = (given: unknown, budget: { items: number } = { items: 5 * MAX_FIELDS }): string => {
  const value = redact(given)
  if (typeof value === "string") return JSON.stringify(cut(value, MAX_FIELD_LENGTH))
  if (typeof value === "function") return "a function"
  if (!isReference(value)) return String(value)
  const each = <A>(items: Iterable<A>, write: (item: A) => string): string => {
    const written: Array<string> = []
    for (const item of items) {
      if (budget.items-- <= 0) return [...written, "…"].join(",")
      written.push(write(item))
    }
    return written.join(",")
  }
  // Only collections: to walk a generator would use it up.
  if (isIterable(value) && ("length" in value || "size" in value)) {
    return `[${each(value, (item) => preview(item, budget))}]`
  }
  if (typeof value.toString === "function" && value.toString !== Object.prototype.toString) {
    return cut(String(value), MAX_LENGTH)
  }
  return `{${each(Object.keys(value), (name) => `${preview(name)}:${preview(read(value, name), budget)}`)}}`
}

/** One error of the chain. `outerLines` has the messages of those that wrap it. */
const lineOf = (error: unknown, outerLines: Array<string>): string | undefined => {
  if (!isReference(error)) {
    const text = typeof error === "string" ? cut(error, MAX_LENGTH) : preview(error)
    return outerLines.some((other) => other.includes(text)) ? undefined : text
  }
  const tag = textIn(error, "_tag") ?? (error instanceof Error ? (textIn(error, "name") ?? "Error") : undefined)
  const whole = textIn(error, "message")
  if (whole === undefined) {
    // A cause with no tag is often a whole request or response, so it is treated with the same care as a tagged error.
    if (tag === undefined && outerLines.length === 0) return preview(error)
    return [tag && cut(tag, MAX_LENGTH), fieldsOf(error)].filter((part) => part !== undefined).join(" ") || undefined
  }
  const message = cut(whole, MAX_LENGTH)
  if (outerLines.some((other) => other.includes(message))) return undefined
  return tag === undefined ? message : `${cut(tag, MAX_LENGTH)}: ${message}`
}

/** Effect's errors wrap a `reason`, and a connection that tried several addresses has `errors`. */
const causeOf = (error: unknown): unknown => {
  const reason = read(error, "reason")
  const cause =
    read(error, "cause") ?? (isReference(reason) && !isRedacted(reason) ? reason : read(read(error, "errors"), "0"))
  return Cause.isCause(cause) ? Cause.squash(cause) : cause
}

const BETWEEN = "\nCaused by: "

/** The short lines leave their room to the long ones, so no long message pushes the last cause out. */
const fit = (lines: ReadonlyArray<string>): string => {
  let [room, left, limit] = [MAX_LENGTH - BETWEEN.length * (lines.length - 1), lines.length, MAX_LENGTH]
  for (const length of lines.map((line) => line.length).toSorted((a, b) => a - b)) {
    limit = Math.floor(room / left--)
    if (length > limit) break
    room -= length
  }
  return lines.map((line) => cut(line, limit)).join(BETWEEN)
}

export const errorText = (cause: Cause.Cause<unknown>): string => {
  const lines: Array<string> = []
  try {
    const seen = new Set<unknown>()
    let error = Cause.squash(cause)
    do {
      const line = lineOf(error, lines)
      if (line !== undefined) lines.push(line)
      seen.add(error)
      error = causeOf(error)
    } while (error !== undefined && error !== null && !seen.has(error) && seen.size < MAX_CAUSES)
  } catch {
    lines.push(UNREADABLE)
  }
  return fit(lines)
}
