// A response's bytes as the client got them, also when the client has read them itself, as it does to log them.
import * as Effect from "effect/Effect"
import { type HttpClientResponse, toWeb } from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import { hasProperty } from "effect/Predicate"
import * as Stream from "effect/Stream"
import { transport } from "./clientError.ts"
import type { Problem } from "./problem.ts"

const USED_UP: Problem = {
  reason: "Transport",
  description:
    "the HTTP client has read its body as a stream, which leaves nothing for the source. " +
    "Have the client read response.text, json or arrayBuffer, which keep the body."
}

const field = (owner: unknown, name: string): unknown => (hasProperty(owner, name) ? owner[name] : undefined)

/** Effect keeps a body that was asked for as text, JSON or bytes, and has no public way to tell that it was. */
const isKept = (response: HttpClientResponse): boolean =>
  ["arrayBufferBody", "arrayBufferEffect", "textBody", "textEffect"].some((name) => field(response, name) !== undefined)

const isUsed = (response: HttpClientResponse): boolean => {
  const source = field(response, "source")
  const readable = field(source, "body") ?? source
  return Option.exists(toWeb(response), ({ bodyUsed }) => bodyUsed) || field(readable, "readableDidRead") === true
}

export const chunksOf = (response: HttpClientResponse): Stream.Stream<Uint8Array, Problem> => {
  const kept = isKept(response)
  if (!kept && isUsed(response)) return Stream.fail(USED_UP)
  // Only a stream can be given up at the limit on size.
  const chunks = kept
    ? Stream.fromEffect(Effect.map(response.arrayBuffer, (buffer) => new Uint8Array(buffer)))
    : response.stream
  return Stream.catch(chunks, (error) =>
    error.reason._tag === "EmptyBodyError" ? Stream.empty : Stream.fail(transport("its body broke off", error))
  )
}
