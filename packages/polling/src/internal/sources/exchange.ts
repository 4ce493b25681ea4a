// One request and its response. The client's errors and spans hold the whole request, so none gets past this file.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { constTrue } from "effect/Function"
import { RequestInit } from "effect/http/FetchHttpClient"
import * as Headers from "effect/http/Headers"
import * as HttpClient from "effect/http/HttpClient"
import { type HttpClientError, isHttpClientError } from "effect/http/HttpClientError"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import type * as Scope from "effect/Scope"
import { inBrowser, setCacheMode } from "./browser.ts"
import { unprepared, unsent } from "./clientError.ts"
import { codeOf, type Problem } from "./problem.ts"
import { publicUrl, withDefault } from "./request.ts"

export interface Answer {
  /** The request as the client prepared it, before any redirect. */
  readonly sent: HttpClientRequest
  readonly response: HttpClientResponse
}

export interface SendOptions {
  /** The last word on the request, once the client has prepared it. */
  readonly amend: (prepared: HttpClientRequest) => HttpClientRequest
  /** Is given each response, a redirect too. */
  readonly heard: (response: HttpClientResponse) => void
  /** How a browser may use its cache. */
  readonly cache: RequestCache
}

const CLOSED = new Set<string | undefined>(["ECONNRESET", "ECONNABORTED", "EPIPE", "UND_ERR_SOCKET"])

/** Some APIs refuse a request that has none. A browser has its own, and another would need a preflight. */
const withUserAgent = (request: HttpClientRequest, context: Context.Context<never>): HttpClientRequest => {
  // The cast is safe: the `fetch` client reads these headers in the same way.
  const shared = Context.getOrUndefined(context, RequestInit)?.headers as Headers.Input | undefined
  return "user-agent" in Headers.fromInput(shared) ? request : withDefault(request, "user-agent", "effect-polling")
}

/** The answer, whatever its status. Closing the scope aborts what is left of it. */
export const send = (
  request: HttpClientRequest,
  { amend, cache, heard }: SendOptions
): Effect.Effect<Answer, Problem, HttpClient.HttpClient | Scope.Scope> =>
  HttpClient.HttpClient.use((client) => {
    /** Unset while the client prepares the request. An error then is not this server's, but a token server's, say. */
    let sent: HttpClientRequest | undefined

    const prepare = (given: HttpClientRequest): Effect.Effect<HttpClientRequest, HttpClientError> =>
      Effect.gen(function* () {
        sent = undefined
        const prepared = amend(yield* client.preprocess(given))
        if (inBrowser()) yield* setCacheMode(cache)
        return (sent = inBrowser() ? prepared : withUserAgent(prepared, yield* Effect.context()))
      })

    // A client with `filterStatusOk` fails on a 302, a 304 or a 429, whose headers still count.
    const answerOf = (error: HttpClientError): Effect.Effect<HttpClientResponse, HttpClientError> =>
      sent !== undefined && error.reason._tag === "StatusCodeError" && error.reason.response.status >= 300
        ? Effect.succeed(error.reason.response)
        : Effect.fail(error)

    // A server may close an idle connection just as it is used again (RFC 9110 section 9.2.2).
    const mayResend = (error: HttpClientError): boolean =>
      (sent?.method === "GET" || sent?.method === "HEAD") && error.response === undefined && CLOSED.has(codeOf(error))

    const fail = (error: unknown): Effect.Effect<never, Problem> =>
      Effect.fail(sent === undefined ? unprepared(error, publicUrl(request.url)) : unsent(error))

    const ours = HttpClient.makeWith(client.postprocess, prepare).pipe(
      HttpClient.catch(answerOf),
      HttpClient.tap((response) => Effect.sync(() => heard(response))),
      HttpClient.followRedirects(),
      HttpClient.withScope
    )
    return ours.execute(request).pipe(
      Effect.provideService(HttpClient.TracerDisabledWhen, constTrue),
      Effect.retry({ times: 1, while: mayResend }),
      Effect.map((response) => ({ sent: sent ?? request, response })),
      Effect.catch(fail),
      // Node's own client throws on a header that it cannot send. Other defects are bugs in the user's client.
      Effect.catchDefect((defect) =>
        isHttpClientError(defect) || codeOf(defect) !== undefined ? fail(defect) : Effect.die(defect)
      )
    )
  })
