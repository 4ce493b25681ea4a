import type { SourceError } from "../../PollingError.ts"

/** A `SourceError` before it is told which file or URL it is about. */
export type Problem = Omit<ConstructorParameters<typeof SourceError>[0], "source">

/** Text from outside, cut to a length that fits in a message. */
export const clip = (text: string): string => (text.length > 200 ? `${text.slice(0, 200)}…` : text)

/** The line, counted from 1, that holds `index`. */
export const lineAt = (text: string, index: number): number => {
  let line = 1
  for (let at = text.indexOf("\n"); at !== -1 && at < index; at = text.indexOf("\n", at + 1)) line++
  return line
}

/** The code of a system error, such as `ECONNREFUSED`, from anywhere in a chain of causes. It never holds user data. */
export const codeOf = (error: unknown, hops: number = 8): string | undefined => {
  if (hops === 0 || typeof error !== "object" || error === null) return undefined
  const inner = "cause" in error ? codeOf(error.cause, hops - 1) : undefined
  const own = "code" in error && typeof error.code === "string" ? /^[A-Z][A-Z\d_]+$/.exec(error.code)?.[0] : undefined
  return inner ?? own
}
