// The request that an HTTP source sends, and the one thing about it that may be shown.
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import { InvalidOption } from "../../PollingError.ts"

export type Target = string | URL | HttpClientRequest.HttpClientRequest

const httpUrl = (text: string): URL | undefined => {
  const url = URL.canParse(text) ? new URL(text) : undefined
  return url?.protocol === "http:" || url?.protocol === "https:" ? url : undefined
}

/** A URL without its credentials, query and fragment. */
export const publicUrl = (text: string): string => {
  const url = httpUrl(text)
  if (url !== undefined) return url.origin + url.pathname
  // A relative URL, which the client completes, or a broken one, in which a password could stand anywhere before "@".
  return text.includes("@") && !/^\/[^/]/.test(text) ? "an invalid URL" : text.replace(/[?#].*/s, "")
}

/** A URL keeps its credentials in ASCII, so this gives one character for each byte, as `btoa` wants. */
const unescaped = (part: string): string =>
  part.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))

export const withDefault = (
  request: HttpClientRequest.HttpClientRequest,
  header: string,
  value: string | undefined
): HttpClientRequest.HttpClientRequest =>
  value === undefined || header in request.headers ? request : HttpClientRequest.setHeader(request, header, value)

export const isConditional = ({ headers }: HttpClientRequest.HttpClientRequest): boolean =>
  "if-none-match" in headers || "if-modified-since" in headers

/** Throws on what is no target. Credentials in the URL become basic authentication, since `fetch` refuses them. */
export const readTarget = (target: Target): HttpClientRequest.HttpClientRequest => {
  // A URL goes as text, which keeps a signed query exactly as it is written.
  const request = typeof target === "string" || target instanceof URL ? HttpClientRequest.get(String(target)) : target
  if (!HttpClientRequest.isHttpClientRequest(request)) {
    // The type alone, since the value may hold a secret.
    throw new InvalidOption({
      option: "url",
      value: typeof target,
      expected: "a string, a URL or an HttpClientRequest"
    })
  }
  const url = httpUrl(request.url)
  if (url === undefined || url.username + url.password === "") return request
  const credentials = btoa(unescaped(`${url.username}:${url.password}`))
  url.username = url.password = ""
  return withDefault(HttpClientRequest.setUrl(request, url.href), "authorization", `Basic ${credentials}`)
}
