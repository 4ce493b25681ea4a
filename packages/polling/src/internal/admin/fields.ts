// Reads what a request says. Whatever is wrong with it is a 400 that names the field.
import * as ByteSize from "effect/ByteSize"
import * as Effect from "effect/Effect"
import * as Base64Url from "effect/encoding/Base64Url"
import { type HttpServerRequest, MaxBodySize } from "effect/http/HttpServerRequest"
import { hasProperty, isObjectKeyword } from "effect/Predicate"
import * as Result from "effect/Result"
import type { Filter } from "../telemetry/registry.ts"
import { type Shortened, isShortened } from "./longKeys.ts"
import { invalid, Refusal } from "./refusal.ts"

export type Key = string | number

/** The readers below throw their `Refusal`, and this makes it a failure. */
export const tryReading = <A>(read: () => A): Effect.Effect<A, Refusal> =>
  Effect.suspend(() => {
    try {
      return Effect.succeed(read())
    } catch (error) {
      return error instanceof Refusal ? Effect.fail(error) : Effect.die(error)
    }
  })

const MAX_BODY = 64 * 1024

/** Rebuilds the body, if one of Express's parsers has already read it and left the result on Node's request. */
const bodyFromMiddleware = ({ headers, source }: HttpServerRequest): Uint8Array | undefined => {
  const body = hasProperty(source, "body") && hasProperty(source, "readableEnded") ? source.body : undefined
  if (body === undefined || body instanceof Uint8Array) return body
  if (typeof body === "string") return new TextEncoder().encode(body)
  const isForm = isObjectKeyword(body) && /x-www-form-urlencoded/i.test(headers["content-type"] ?? "")
  const pairs = isForm && Object.entries(body).flatMap(([name, value]) => [value].flat().map((each) => [name, each]))
  return new TextEncoder().encode(pairs ? new URLSearchParams(pairs).toString() : JSON.stringify(body))
}

const BODY_ALREADY_READ = new Refusal({
  status: 400,
  field: "body",
  message: "The server has read the body before it got here. Hand the request over before any body parser."
})

export const bodyOf = (request: HttpServerRequest): Effect.Effect<string, Refusal> => {
  const tooLarge = new Refusal({ status: 413, message: `The body is larger than ${MAX_BODY / 1024} KiB.` })
  if (Number(request.headers["content-length"]) > MAX_BODY) return Effect.fail(tooLarge)
  return request.arrayBuffer.pipe(
    Effect.provideService(MaxBodySize, ByteSize.bytes(MAX_BODY)),
    Effect.mapError(({ reason }) =>
      reason._tag === "RequestParseError" && reason.reason === "BodyTooLarge"
        ? tooLarge
        : invalid("body", undefined, "all of it")
    ),
    // A middleware may have read it already, with no limit.
    Effect.flatMap((bytes) => {
      if (bytes.byteLength > 0) return Effect.succeed(new Uint8Array(bytes))
      const parsed = bodyFromMiddleware(request)
      const isLost = parsed === undefined && Number(request.headers["content-length"]) > 0
      return isLost ? Effect.fail(BODY_ALREADY_READ) : Effect.succeed(parsed ?? new Uint8Array())
    }),
    Effect.flatMap((bytes) =>
      bytes.byteLength > MAX_BODY ? Effect.fail(tooLarge) : Effect.succeed(new TextDecoder().decode(bytes))
    )
  )
}

export const queryOf = ({ url }: HttpServerRequest): URLSearchParams => new URLSearchParams(/\?[^#]*/.exec(url)?.[0])

export const readText = (params: URLSearchParams, field: string): string | undefined => {
  const values = params.getAll(field)
  if (values.length > 1) throw invalid(field, values, "it once")
  return values[0]
}

const readFlag = (params: URLSearchParams, field: string): boolean => {
  const text = readText(params, field) ?? "false"
  if (text !== "true" && text !== "false") throw invalid(field, text, "true or false")
  return text === "true"
}

export const FLAGS = ["unhealthy", "failing", "paused"] as const

export const readFilter = (params: URLSearchParams): Filter => {
  const [unhealthy, failing, paused] = FLAGS.map((flag) => readFlag(params, flag))
  return { unhealthy, failing, paused, search: readText(params, "search") }
}

/** Nothing if it is not JSON. */
export const parse = (text: string): unknown => Result.getOrUndefined(Result.try(() => JSON.parse(text)))

/**
 * A value as letters that need no escaping. A URL cannot tell 1 from "1" or hold half a character, and a form changes
 * line ends, so whatever must come back exactly travels in this way.
 */
export const encodeParameter = (value: unknown): string => Base64Url.encode(JSON.stringify(value))

export const decodeParameter = (text: string): unknown =>
  parse(Result.getOrElse(Base64Url.decodeString(text), () => ""))

export const isKey = (value: unknown): value is Key => typeof value === "string" || Number.isFinite(value)

export const readEncodedKey = (
  params: URLSearchParams,
  field: string,
  expected: string
): Key | Shortened | undefined => {
  const text = readText(params, field)
  if (text === undefined) return undefined
  const key = decodeParameter(text)
  if (!isKey(key) && !isShortened(key)) throw invalid(field, text, expected)
  return key
}

export const EXPECTED_NAME = "the name of a task"
