// One request and its response. The client's errors and spans hold the whole request, so none gets past this file.
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { Fiber } from "effect/Fiber"
import * as HttpClient from "effect/http/HttpClient"
import { type HttpClientError, isHttpClientError } from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import { inBrowser } from "./browser.ts"
import { unprepared, unsent } from "./clientError.ts"
import { changeInit, type Defaults, displaced, withHeaders } from "./fetchInit.ts"
import { codeOf, type Problem } from "./problem.ts"
import { isConditional, publicUrl, withDefault } from "./request.ts"
import { type OnRequest, overhear } from "./wire.ts"

type Request = HttpClientRequest.HttpClientRequest

export interface Answer {
  /** The request as the client prepared it, before any redirect. */
  readonly sent: Request
  readonly response: HttpClientResponse
  /** The `Accept` header that the server was sent. */
  readonly accept: string | undefined
}

export interface SendOptions {
  /** Headers that give way to those of the request, of the client and of its `RequestInit`. */
  readonly defaults: Defaults
  /** The last word on the request, once the client has prepared it. */
  readonly amend: (prepared: Request) => Request
  /** Is given each response, a redirect too. */
  readonly heard: (response: HttpClientResponse) => void
  /** How a browser may use its cache. */
  readonly cache: RequestCache
  /** Is told when a 304 reaches the client, and when the client then tries again. */
  readonly on304?: ((event: "arrived" | "retried") => void) | undefined
}

const CLOSED = new Set<string | undefined>(["ECONNRESET", "ECONNABORTED", "EPIPE", "UND_ERR_SOCKET"])

/** Some APIs refuse a request that has none. A browser has its own, and another would need a preflight. */
const USER_AGENT = "effect-polling"

/** A client with `filterStatusOk` fails on a 302, a 304 or a 429, whose headers still count. */
const refusedIn = (error: unknown): HttpClientResponse | undefined =>
  isHttpClientError(error) && error.reason._tag === "StatusCodeError" && error.reason.response.status >= 300
    ? error.reason.response
    : undefined

/** The answer, whatever its status. Closing the scope aborts what is left of it. */
export const send = Effect.fnUntraced(function* (
  request: Request,
  { amend, cache, defaults, heard, on304 }: SendOptions
): Effect.fn.Return<Answer, Problem, HttpClient.HttpClient | Scope.Scope> {
  const client = yield* HttpClient.HttpClient
  const outerRetry = yield* Schedule.CurrentMetadata
  const own = Object.fromEntries(
    Object.entries({ ...defaults, "user-agent": USER_AGENT }).filter(([name]) => !(name in request.headers))
  )
  /** Unset while the client prepares the request. An error then is not this server's, but a token server's, say. */
  let sent: Request | undefined
  let accept: string | undefined
  /** Ends the try that is under way with an answer that the client took for a failure. */
  let takeBack: (response: HttpClientResponse) => void = () => {}

  // A 304 or a redirect is no failure, and would be the same at every try.
  const stopRetrying = (fiber: Fiber<unknown, unknown>): void => {
    const retry = fiber.getRef(Schedule.CurrentMetadata)
    const response = sent === undefined || retry === outerRetry ? undefined : refusedIn(retry.input)
    if (response === undefined || response.status >= 400) return
    if (response.status === 304) on304?.("retried")
    takeBack(response)
  }

  const prepare = Effect.fnUntraced(function* (given: Request) {
    const fiber = yield* Effect.fiber
    stopRetrying(fiber)
    sent = undefined
    let prepared = yield* client.preprocess(given)
    if (inBrowser()) changeInit(fiber, (init) => ({ cache, ...init }))
    else prepared = withDefault(prepared, "user-agent", USER_AGENT)
    return (sent = amend(HttpClientRequest.setHeaders(prepared, displaced(fiber, prepared, own))))
  })

  // Under `HttpClient.transform`, as for a rate limiter, `prepare` runs once and outside the client's layer.
  const onRequest: OnRequest = (outgoing, fiber) => {
    if (sent === undefined) return undefined
    stopRetrying(fiber)
    const theirs = displaced(fiber, outgoing, own)
    if (Object.keys(theirs).length > 0) changeInit(fiber, withHeaders(theirs))
    accept = theirs["accept"]
    return isConditional(outgoing) ? (status) => void (status === 304 && on304?.("arrived")) : undefined
  }

  const exchange = (prepared: Effect.Effect<Request, HttpClientError>) =>
    Effect.suspend(() => {
      const taken = Deferred.makeUnsafe<HttpClientResponse>()
      takeBack = (response) => void Deferred.doneUnsafe(taken, Effect.succeed(response))
      return Effect.raceFirst(Deferred.await(taken), client.postprocess(prepared))
    }).pipe(
      Effect.catch((error) => {
        const response = sent && refusedIn(error)
        return response === undefined ? Effect.fail(error) : Effect.succeed(response)
      }),
      Effect.tap((response) => Effect.sync(() => heard(response)))
    )

  // A server may close an idle connection just as it is used again (RFC 9110 section 9.2.2).
  const mayResend = (error: HttpClientError): boolean =>
    (sent?.method === "GET" || sent?.method === "HEAD") && error.response === undefined && CLOSED.has(codeOf(error))

  const fail = (error: unknown): Effect.Effect<never, Problem> =>
    Effect.fail(sent === undefined ? unprepared(error, publicUrl(request.url)) : unsent(error))

  const ours = HttpClient.makeWith(exchange, prepare).pipe(HttpClient.followRedirects(), HttpClient.withScope)
  const asking = Object.entries(defaults).reduce((asked, [name, value]) => withDefault(asked, name, value), request)
  return yield* overhear(ours.execute(asking), onRequest).pipe(
    Effect.retry({ times: 1, while: mayResend }),
    Effect.map((response) => ({
      sent: sent ?? asking,
      response,
      accept: accept ?? response.request.headers["accept"]
    })),
    Effect.catch(fail),
    // Node's own client throws on a header that it cannot send. Other defects are bugs in the user's client.
    Effect.catchDefect((defect) =>
      isHttpClientError(defect) || codeOf(defect) !== undefined ? fail(defect) : Effect.die(defect)
    )
  )
})
