// Refuses a command that a page of another site has the operator's browser send, with the operator's credentials.
//
// Over HTTPS and on loopback the browser says where a request comes from, in `Sec-Fetch-Site`, which no proxy disturbs.
// Over plain HTTP it sends only `Origin`, to compare with the host that it asked for. A proxy may have rewritten that
// host and kept no trace of it, so there the page's forms also repeat a cookie, which another site cannot read.
import * as Effect from "effect/Effect"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import { Refusal } from "./refusal.ts"

const COOKIE = "polling-form"

const tokenOf = ({ cookies }: HttpServerRequest): string | undefined =>
  /^[\da-f-]{36}$/.exec(cookies[COOKIE] ?? "")?.[0]

/** The token for the forms of a page, if they need one, and the header that gives the browser a new one. */
export const formToken = (request: HttpServerRequest): { token?: string; headers?: Record<string, string> } => {
  if (request.headers["sec-fetch-site"] !== undefined) return {}
  const known = tokenOf(request)
  if (known !== undefined) return { token: known }
  const token = crypto.randomUUID()
  // With no `Path` it is for the folder in which the browser sees the page.
  return { token, headers: { "set-cookie": `${COOKIE}=${token}; HttpOnly; SameSite=Lax` } }
}

const isOwnOrigin = (origin: string, { headers, originalUrl }: HttpServerRequest): boolean => {
  if (!URL.canParse(origin)) return false
  const { host: from, protocol } = new URL(origin)
  const hosts = [
    headers["host"] ?? (URL.canParse(originalUrl) ? new URL(originalUrl).host : undefined),
    headers["x-forwarded-host"]?.split(",")[0]?.trim(),
    /(?:^|[;,\s])host="?([^";,\s]+)/i.exec(headers["forwarded"] ?? "")?.[1]
  ]
  // As a URL, a host loses its capitals and a default port.
  const urls = hosts.flatMap((host) => (host ? [`${protocol}//${host}`] : []))
  return urls.some((url) => URL.canParse(url) && new URL(url).host === from)
}

const isFromHere = (request: HttpServerRequest, token: string | undefined): boolean => {
  const { origin, "sec-fetch-site": site } = request.headers
  if (site !== undefined) return site === "same-origin" || site === "none"
  // A browser sends `Origin` with every POST, so one without it comes from a program.
  if (origin === undefined) return true
  return isOwnOrigin(origin, request) || (token !== undefined && token === tokenOf(request))
}

const message =
  "This command came from another site, and was refused. If it came from this one, load the page again with cookies " +
  "allowed, or have the proxy pass on the Host header or set X-Forwarded-Host."

export const refuseCrossSite = (request: HttpServerRequest, token?: string): Effect.Effect<void, Refusal> =>
  isFromHere(request, token) ? Effect.void : Effect.fail(new Refusal({ status: 403, message }))
