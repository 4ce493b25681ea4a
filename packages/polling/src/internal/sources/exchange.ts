// One request and its body. The client's errors and spans hold the whole request, so none of them gets past this file.
import * as Effect from "effect/Effect"
import { constTrue } from "effect/Function"
import * as HttpClient from "effect/http/HttpClient"
import { isHttpClientError } from "effect/http/HttpClientError"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { collect, type Limits, tooLarge } from "./limits.ts"
import { codeOf, type Problem } from "./problem.ts"

const transport = (what: string, error: unknown): Problem => {
  const code = codeOf(error)
  return { reason: "Transport", description: `${what}${code === undefined ? "" : ` (${code})`}.` }
}

const unsent = (error: unknown): Problem =>
  isHttpClientError(error) && error.reason._tag === "InvalidUrlError"
    ? { reason: "Transport", description: "the URL is not valid. Give a whole one, which begins with https://." }
    : transport("the request failed", error)

/** The response, whatever its status. Closing the scope aborts what is left of it. */
export const send = (
  request: HttpClientRequest
): Effect.Effect<HttpClientResponse, Problem, HttpClient.HttpClient | Scope.Scope> =>
  HttpClient.HttpClient.use((client) => HttpClient.withScope(HttpClient.followRedirects(client)).execute(request)).pipe(
    Effect.provideService(HttpClient.TracerDisabledWhen, constTrue),
    // A client with `filterStatusOk` fails on a 304 or a 429, whose headers still count.
    Effect.catch((error) =>
      isHttpClientError(error) && error.reason._tag === "StatusCodeError" && error.reason.response.status >= 300
        ? Effect.succeed(error.reason.response)
        : Effect.fail(unsent(error))
    ),
    // Node's own client throws on a header that it cannot send. Other defects are bugs in the user's client.
    Effect.catchDefect((defect) =>
      isHttpClientError(defect) || codeOf(defect) !== undefined ? Effect.fail(unsent(defect)) : Effect.die(defect)
    )
  )

const gunzip = (bytes: Uint8Array<ArrayBuffer>): Stream.Stream<Uint8Array, Problem> =>
  Stream.fromReadableStream({
    evaluate: () => new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")),
    onError: (error) => transport("its compressed body is broken", error)
  })

/** The body, decompressed, and never more of it than the limit. */
export const readBody = Effect.fnUntraced(function* (response: HttpClientResponse, limits: Limits) {
  if (Number(response.headers["content-length"]) > limits.maxSize) return yield* Effect.fail(tooLarge(limits))
  const chunks = Stream.catch(response.stream, (error) =>
    error.reason._tag === "EmptyBodyError" ? Stream.empty : Stream.fail(transport("its body broke off", error))
  )
  const bytes = yield* collect(chunks, limits)
  // `fetch` has decompressed it. Node's own clients do not, and an object store sends gzip without being asked.
  return bytes[0] === 0x1f && bytes[1] === 0x8b ? yield* collect(gunzip(bytes), limits) : bytes
})
