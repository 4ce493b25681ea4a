import * as Duration from "effect/Duration"
import * as Formatter from "effect/Formatter"

const MAX_LENGTH = 120

/** Cuts a long text, and never between the halves of a character. */
export const shorten = (text: string, max: number = MAX_LENGTH): string =>
  text.length > max ? `${text.slice(0, max).replace(/[\ud800-\udbff]$/, "")}…` : text

/** A user's value as one short line, fit for a message. Strings are quoted, so they cannot pass for our own words. */
export const show = (value: unknown): string => {
  const text = Formatter.format(typeof value === "string" ? value.slice(0, MAX_LENGTH) : value)
  return shorten(text.replace(/[\r\n\u0085\u2028\u2029]+/g, " "))
}

export const inWords = (millis: number): string => Duration.format(Duration.millis(millis))
