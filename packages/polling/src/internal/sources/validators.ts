// Conditional requests (RFC 9110 section 13, RFC 9111 section 4.3).
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import { httpDate } from "./headers.ts"
import { publicUrl, withDefault } from "./request.ts"

/** What identifies the response that gave the last good value. */
export interface Validators {
  readonly etag: string | undefined
  readonly lastModified: string | undefined
  /** Where it came from, after redirects. */
  readonly url: string
  /** When the server sent it, by the server's clock. */
  readonly date: number
}

/** A 304 passes the `earlier` validators, and updates those that it repeats. */
export const validatorsOf = ({ headers, url }: HttpClientResponse, earlier?: Validators): Validators => ({
  etag: headers["etag"] ?? earlier?.etag,
  lastModified: headers["last-modified"] ?? earlier?.lastModified,
  url: publicUrl(url),
  date: earlier?.date ?? httpDate(headers["date"])
})

/** The request itself if it cannot be made conditional. On a POST these headers would be preconditions. */
export const conditional = (request: HttpClientRequest, { etag, lastModified }: Validators): HttpClientRequest => {
  if (request.method !== "GET" || (etag ?? lastModified) === undefined) return request
  const asking = withDefault(withDefault(request, "if-none-match", etag), "if-modified-since", lastModified)
  // Left to itself `fetch` adds "no-cache", to which some servers never answer 304.
  return withDefault(asking, "cache-control", "max-age=0")
}

/**
 * Whether a 304 proves that the content is unchanged. It does not when a redirect now leads elsewhere. Nor does it when
 * the only validator is the very second in which the content was sent, since a second write may have followed in that
 * second (RFC 9110 section 8.8.2.2). Once that second is over, one more full response settles it.
 */
export const confirms = (notModified: HttpClientResponse, { date, etag, lastModified, url }: Validators): boolean =>
  publicUrl(notModified.url) === url &&
  !(etag === undefined && httpDate(lastModified) === date && httpDate(notModified.headers["date"]) > date)
