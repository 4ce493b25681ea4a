// From an HTTP client's error to words. The error holds the whole request, so only what is chosen here is passed on.
import * as Cause from "effect/Cause"
import { type HttpClientError, isHttpClientError } from "effect/http/HttpClientError"
import { Stale } from "../../PollingError.ts"
import { clip, codeOf, type Problem } from "./problem.ts"
import { publicUrl } from "./request.ts"

const withCode = (what: string, error: unknown): string => {
  const code = codeOf(error)
  return code === undefined ? what : `${what} (${code})`
}

export const transport = (what: string, error: unknown): Problem => ({
  reason: "Transport",
  description: `${withCode(what, error)}.`
})

export const REDIRECT_LOOP = "there were too many redirects, as in a redirect loop"

/** Failures of `fetch` that have no code, by the message of their cause. */
const FETCH_FAILURES = new Map([
  ["redirect count exceeded", REDIRECT_LOOP],
  ["unexpected redirect", "the server redirects, which the client's RequestInit forbids"],
  ["URL scheme must be a HTTP(S) scheme", "the server redirects to a URL that is not HTTP"],
  ["bad port", "fetch refuses to use that port"]
])

export const unsent = (error: unknown): Problem => {
  const reason = isHttpClientError(error) ? error.reason : undefined
  if (reason?._tag === "InvalidUrlError") {
    return { reason: "Transport", description: "the URL is not valid. Give a whole one, which begins with https://." }
  }
  const inner = reason?.cause instanceof Error ? reason.cause.cause : undefined
  return transport(FETCH_FAILURES.get(inner instanceof Error ? inner.message : "") ?? "the request failed", error)
}

/** A user's own message, less what has the shape of a credential. */
const scrubbed = (message: string): string =>
  clip(message)
    .replace(/https?:\/\/[^\s"')]+/g, publicUrl)
    .replace(/\b(Bearer|Basic) +\S+/g, "$1 …")
    .replace(/((?:token|secret|password|key|assertion)(?:=|"\s*:\s*))[^\s&,]+/gi, "$1…")

const ofOtherRequest = (error: HttpClientError): string => {
  const request = `the request to ${publicUrl(error.request.url)}`
  if (error.reason._tag === "StatusCodeError") return `${request} was answered ${error.reason.response.status}`
  return withCode(error.response === undefined ? `${request} failed` : `${request} got an unreadable answer`, error)
}

/** The words of each error in a chain of causes. A client must wrap its errors in an `HttpClientError` about `url`. */
const explain = (error: unknown, url: string, hops: number): Array<string> => {
  if (hops === 0 || error === undefined) return []
  if (typeof error === "string") return [scrubbed(error)]
  if (error instanceof Stale) {
    const last = error.lastCause._tag === "Some" ? Cause.squash(error.lastCause.value) : undefined
    return ["a polled value is stale", ...explain(last, url, hops - 1)]
  }
  if (isHttpClientError(error)) {
    const { reason } = error
    if (error.response !== undefined || !publicUrl(error.request.url).endsWith(url)) return [ofOtherRequest(error)]
    return [...explain(reason.description, url, hops), ...explain(reason.cause, url, hops - 1)]
  }
  if (!(error instanceof Error)) return []
  const inner = explain(error.cause, url, hops - 1)
  // A wrapper often repeats the message of a client's error, which may quote a query or a body.
  const own = isHttpClientError(error.cause) || error.message === "" ? error.name : scrubbed(error.message)
  return [own.replace(/\.$/, ""), ...inner]
}

/** The client failed before it sent anything to `url`, as when it could not get its token. */
export const unprepared = (error: unknown, url: string): Problem => {
  const why = explain(error, url, 6).join(": ")
  if (why === "") return transport("the HTTP client could not prepare the request", error)
  const description = `the HTTP client could not prepare the request: ${why}.`
  return { reason: "Transport", description, cause: new Error(why) }
}
