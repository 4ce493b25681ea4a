// Conditional requests (RFC 9110 section 13, RFC 9111 section 4.3), by one rule: a 304 is believed only if an edit would
// have changed the validator. `judge` applies it. Any other 304 is checked with a plain request.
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
  /** How many more 304s may be believed, before a plain request checks that the validators do follow the content. */
  readonly credit: number
}

/** How far our clock may be ahead of a server that does not tell its own time. */
const SKEW = 60_000

/** A date cannot prove that it moves with each edit, so none is taken on trust for ever. */
const CREDIT = 99
/** Reproducible builds give every file one date: in 1970, 1980, 1985 or 2000. */
const REAL_DATES_BEGIN = Date.UTC(2001, 0)
/** The tags that nginx, Apache and Caddy make of a file's size and the first two seconds of 1970. */
const TAG_OF_1970 = /^"(?:[01]-[\da-f]{1,8}|[\da-f-]+-(?:0|3e8|f4240)|0[\da-z]{1,5})"$/
/** What a server adds to the tag of a body that it compresses. */
const CODING = /(?:--?|[;+:])(?:gzip|br|zstd|deflate)(?="?$)/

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

const strong = (etag: string | undefined): string | undefined => etag?.replace(/^W\//, "")

/** What is the same in the weak, the strong and the compressed form of a tag. */
const core = (etag: string | undefined): string | undefined => strong(etag)?.replace(CODING, "")

export const validatorsOf = (answer: Answer, now: number): Validators | undefined => {
  const { headers } = answer.response
  const [etag, lastModified, vary] = [headers["etag"], headers["last-modified"], listOf(headers["vary"])]
  if ((etag ?? lastModified) === undefined) return undefined
  const [date, written] = [httpDate(headers["date"]), httpDate(lastModified)]
  // A tag is often no more than the file's size and date, which nginx writes in base 16 and Caddy in base 36.
  const fresh =
    written >= (date || now - SKEW) ||
    (date > 0 && [16, 36].some((base) => etag?.includes((date / 1000).toString(base))))
  const fixedDate = Number.isNaN(written)
    ? TAG_OF_1970.test(core(etag) ?? "")
    : written < REAL_DATES_BEGIN || written > date + SKEW
  const [asked, answered] = [fingerprint(answer.sent, vary), originOf(answer, vary)]
  return { etag, lastModified, vary, asked, answered, date, received: now, fresh, credit: fixedDate ? 1 : CREDIT }
}

/** With `bare`, the tag is sent without the coding that the server has added to it. */
export const conditional = (request: Request, { etag, lastModified }: Validators, bare: boolean): Request =>
  withDefault(
    withDefault(request, "if-none-match", bare ? etag?.replace(CODING, "") : etag),
    "if-modified-since",
    lastModified
  )

/** Whether the server sent all of the content under the very tag that it was asked about, as `mod_deflate` does. */
export const isUnmatched = ({ response, sent }: Answer, { etag }: Validators): boolean =>
  response.status === 200 &&
  "if-none-match" in sent.headers &&
  CODING.test(etag ?? "") &&
  strong(response.headers["etag"]) === strong(etag)

/**
 * Takes the validators off again if the client has made another request of it than the one that got them (RFC 9111
 * sections 2 and 4.1). A signature may cover them, so a signed request stays whole, and its 304 is not believed.
 */
export const unlessChanged = (prepared: Request, { asked, vary }: Validators): Request =>
  fingerprint(prepared, vary) === asked || SIGNATURE.test(prepared.headers["authorization"] ?? "")
    ? prepared
    : HttpClientRequest.removeHeader(HttpClientRequest.removeHeader(prepared, "if-none-match"), "if-modified-since")

/** Whether an answer is to the request that got the validators, and comes from the same place. */
const isSameRequest = (answer: Answer, { answered, asked, vary }: Validators): boolean =>
  fingerprint(answer.sent, vary) === asked && originOf(answer, vary) === answered

/** Whether an answer names no other content (RFC 9111 section 4.3.4). */
export const isSameContent = ({ response: { headers } }: Answer, { etag, lastModified }: Validators): boolean => {
  if (headers["etag"] !== undefined) return core(headers["etag"]) === core(etag)
  const named = headers["last-modified"]
  return named === undefined || lastModified === undefined || named === lastModified
}

/**
 * Content that was sent in the second of its writing may have been written again in that second, under the same
 * validators (RFC 9110 section 8.8.2.2). Once that second is over, one full response settles it.
 */
const isDoubtful = ({ response }: Answer, validators: Validators, now: number): boolean => {
  if (!validators.fresh) return false
  const passed = httpDate(response.headers["date"]) - Math.max(validators.date, httpDate(validators.lastModified) || 0)
  return Number.isNaN(passed) ? now - validators.received >= 1000 : passed > 0
}

/**
 * What an answer that the server calls unchanged is worth. It is `"foreign"` if it is about another request, place or
 * content, and `"doubted"` if an edit could have left the validators as they were.
 */
export const judge = (answer: Answer, validators: Validators, now: number): "believed" | "doubted" | "foreign" => {
  if (!isSameContent(answer, validators) || !isSameRequest(answer, validators)) return "foreign"
  return isDoubtful(answer, validators, now) ? "doubted" : "believed"
}
