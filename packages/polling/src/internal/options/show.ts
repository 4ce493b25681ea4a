import * as Formatter from "effect/Formatter"

const MAX_LENGTH = 120

/** A user's value as one short line, fit for a message. Strings are quoted, so they cannot pass for our own words. */
export const show = (value: unknown): string => {
  const text = Formatter.format(value).replace(/[\r\n]+/g, " ")
  return text.length > MAX_LENGTH ? `${text.slice(0, MAX_LENGTH)}…` : text
}
