// Conditional requests (RFC 9110 section 13, RFC 9111 section 4.3).
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import type { Answer } from "./exchange.ts"
import { httpDate, listOf } from "./headers.ts"
import { withDefault } from "./request.ts"

type Request = HttpClientRequest.HttpClientRequest

/** What identifies the response that gave the last good value, and the request that got it. */
export interface Validators {
  readonly etag: string | undefined
  readonly lastModified: string | undefined
  readonly vary: ReadonlyArray<string>
  /** The fingerprint of the request as it was first sent. */
  readonly asked: string
  /** Where the answer came from, and the fingerprint of the request that arrived there. */
  readonly answered: string
  /** When the content was sent, by the server's clock, or `NaN`. */
  readonly date: number
  /** When it arrived, by our clock. */
  readonly received: number
  /** Whether it may have been sent in the very second in which it was written. */
  readonly fresh: boolean
}

/** How far our clock may be ahead of a server that does not tell its own time. */
const SKEW = 60_000

const OURS = /^(if-none-match|if-modified-since|cache-control|accept-encoding|user-agent)$/
/** Headers that are new in each request and choose nothing. */
const INCIDENTAL = /(request|correlation|invocation)-?id|trace|b3|baggage|date$|timestamp|nonce|signature|^dpop$/
const SIGNATURE = /signature=.*|(?<=^SharedKey\w* [^:]*:).*/i

/** All that may choose the content. Few servers name a token or a tenant in `Vary`, so most headers count anyway. */
const fingerprint = ({ headers, url, urlParams }: Request, vary: ReadonlyArray<string>): string => {
  const counts = (name: string): boolean =>
    !OURS.test(name) && (!INCIDENTAL.test(name) || vary.includes(name) || vary.includes("*"))
  const chosen = Object.keys(headers).filter(counts).toSorted()
  return JSON.stringify([url, [...urlParams], chosen.map((name) => [name, headers[name]?.replace(SIGNATURE, "")])])
}

const originOf = ({ response }: Answer, vary: ReadonlyArray<string>): string =>
  `${response.url} ${fingerprint(response.request, vary)}`

export const validatorsOf = (answer: Answer, now: number): Validators => {
  const { headers } = answer.response
  const [etag, lastModified, vary] = [headers["etag"], headers["last-modified"], listOf(headers["vary"])]
  const date = httpDate(headers["date"])
  // Like that of nginx, an ETag may be no more than the size and the second of the write, in hexadecimal.
  const fresh = httpDate(lastModified) >= (date || now - SKEW) || etag?.includes((date / 1000).toString(16)) === true
  const [asked, answered] = [fingerprint(answer.sent, vary), originOf(answer, vary)]
  return { etag, lastModified, vary, asked, answered, date, received: now, fresh }
}

/** The request itself if it cannot be made conditional. On a POST these headers would be preconditions. */
export const conditional = (request: Request, { etag, lastModified }: Validators): Request => {
  if (request.method !== "GET" || (etag ?? lastModified) === undefined) return request
  const asking = withDefault(withDefault(request, "if-none-match", etag), "if-modified-since", lastModified)
  // Left to itself `fetch` adds "no-cache", to which some servers never answer 304.
  return withDefault(asking, "cache-control", "max-age=0")
}

/**
 * Takes the validators off again if the client has made another request of it than the one that got them (RFC 9111
 * sections 2 and 4.1). A signature may cover them, so a signed request stays whole, and its 304 is not believed.
 */
export const unlessChanged = (prepared: Request, { asked, vary }: Validators): Request =>
  fingerprint(prepared, vary) === asked || SIGNATURE.test(prepared.headers["authorization"] ?? "")
    ? prepared
    : HttpClientRequest.removeHeader(HttpClientRequest.removeHeader(prepared, "if-none-match"), "if-modified-since")

const opaque = (etag: string | undefined): string | undefined => etag?.replace(/^W\//, "")

/** Whether an answer is to the request that got the validators, and comes from the same place. */
export const isSameRequest = (answer: Answer, { answered, asked, vary }: Validators): boolean =>
  fingerprint(answer.sent, vary) === asked && originOf(answer, vary) === answered

/** Whether an answer names no other content (RFC 9111 section 4.3.4). */
export const isSameContent = ({ response: { headers } }: Answer, { etag, lastModified }: Validators): boolean => {
  if (headers["etag"] !== undefined) return opaque(headers["etag"]) === opaque(etag)
  const named = headers["last-modified"]
  return named === undefined || lastModified === undefined || named === lastModified
}

/**
 * Content that was sent in the second of its writing may have been written again in that second, under the same
 * validators (RFC 9110 section 8.8.2.2). Once that second is over, one full response settles it.
 */
export const isDoubtful = ({ response }: Answer, validators: Validators, now: number): boolean => {
  if (!validators.fresh) return false
  const passed = httpDate(response.headers["date"]) - Math.max(validators.date, httpDate(validators.lastModified) || 0)
  return Number.isNaN(passed) ? now - validators.received >= 1000 : passed > 0
}
