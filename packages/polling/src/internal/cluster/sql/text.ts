// How names and keys are written in the tables. This is part of the stored format.
import * as Effect from "effect/Effect"

/** Well inside the 2,704 bytes that PostgreSQL can index. */
const MAX_ID_LENGTH = 500

/** JSON in ASCII, which every database stores as it is, NUL and half a surrogate pair included. */
export const toText = (value: string | number | ReadonlyArray<unknown>): string => {
  const json = JSON.stringify(value)
  if (!/[^ -~]/.test(json)) return json
  return json.replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)
}

/** The text of a task's key. The one task of `layer` has the empty text, which no JSON is. */
export const keyText = (key: string | number | undefined): string => (key === undefined ? "" : toText(key))

export const keyOf = (text: string): string | number | undefined => (text === "" ? undefined : JSON.parse(text))

/** A text that is short enough to be indexed is its own id. */
export const isOwnId = (text: string): boolean => text.length <= MAX_ID_LENGTH

export const isDigest = (id: string): boolean => id.startsWith("sha256:")

export const idOf = (text: string): Effect.Effect<string> =>
  isOwnId(text) ? Effect.succeed(text) : Effect.map(sha256(text), (digest) => `sha256:${digest}`)

export const sha256 = (text: string): Effect.Effect<string> =>
  Effect.promise(async () => {
    const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", new TextEncoder().encode(text)))
    return Array.from(digest, (byte) => byte.toString(16).padStart(2, "0")).join("")
  })

/**
 * What a service's tables begin with. The digest keeps services apart, and the letters are for people. With the longest
 * ending it stays inside PostgreSQL's 63 characters.
 */
export const tablePrefix = (service: string): Effect.Effect<string> =>
  Effect.map(sha256(toText(service)), (digest) => {
    const letters = service.toLowerCase().replace(/[^a-z0-9]+/g, "_")
    return `polling_${letters.slice(0, 16)}_${digest.slice(0, 14)}`
  })

/** An entry of the KeyValueStore, as it is stored. */
export const toValue = (
  key: string,
  value: string
): Effect.Effect<{ readonly id: string; readonly longKey: string | null; readonly text: string }> => {
  const text = toText(key)
  return Effect.map(idOf(text), (id) => ({ id, longKey: isOwnId(text) ? null : text, text: toText(value) }))
}

/** A stored value is a JSON string. One that somebody has written by hand, and is not, stands for itself. */
export const valueOf = (text: string | undefined): string | undefined => {
  if (text === undefined || text === "null") return undefined
  try {
    const value: unknown = JSON.parse(text)
    return typeof value === "string" ? value : text
  } catch {
    return text
  }
}
