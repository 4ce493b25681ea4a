// A response's body, whichever client got it. `fetch` undoes a content coding, and Node's own clients do not.
import * as Effect from "effect/Effect"
import { type HttpClientResponse, toWeb } from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { inBrowser } from "./browser.ts"
import { decodeText } from "./charset.ts"
import { transport } from "./clientError.ts"
import type { Answer } from "./exchange.ts"
import { charset, listOf, mediaType } from "./headers.ts"
import { collect, type Limits, tooLarge } from "./limits.ts"
import type { Problem } from "./problem.ts"
import { chunksOf } from "./rawBody.ts"

type Bytes = Uint8Array<ArrayBuffer>

const FETCH_DECODES = new Set(["gzip", "x-gzip", "deflate", "br"])
const REGISTERED = new Set(["compress", "x-compress", "aes128gcm", "dcb", "dcz", "exi", "pack200-gzip"])

/** A `Response` that was made by hand, as in a test, has no URL. */
const isFetched = (response: HttpClientResponse): boolean => Option.exists(toWeb(response), ({ url }) => url !== "")

export const isGzip = (bytes: Uint8Array): boolean => bytes[0] === 0x1f && bytes[1] === 0x8b
const isZstd = (bytes: Uint8Array): boolean => bytes.subarray(0, 4).join() === "40,181,47,253"
/** Some servers leave out the zlib header that "deflate" calls for (RFC 9110 section 8.4.1.2). */
const isZlib = ([method = 0, flags = 0]: Uint8Array): boolean => method % 16 === 8 && (method * 256 + flags) % 31 === 0

const unsupported = (coding: string): Effect.Effect<never, Problem> => {
  const name = /^[\w.-]{1,40}$/.test(coding) ? `"${coding}"` : "one"
  const description = `its Content-Encoding is ${name}, which cannot be decoded here. Have the server send gzip, or none.`
  return Effect.fail({ reason: "Encoding", description })
}

const broken =
  (coding: string) =>
  (error: unknown): Problem =>
    transport(`its compressed body is broken or cut short, as ${coding}`, error)

const decompress = (bytes: Bytes, coding: string, format: string, limits: Limits): Effect.Effect<Bytes, Problem> => {
  let decoder: DecompressionStream
  try {
    // The cast is safe: a runtime throws on a format that it lacks.
    decoder = new DecompressionStream(format as CompressionFormat)
  } catch {
    return unsupported(coding)
  }
  const chunks = Stream.fromReadableStream({
    evaluate: () => new Blob([bytes]).stream().pipeThrough(decoder),
    onError: broken(coding)
  })
  return collect(chunks, limits)
}

/** A gzip file may be several, one after the other (RFC 1952 section 2.2). `DecompressionStream` may take only one. */
export const gunzip = (bytes: Bytes, limits: Limits): Effect.Effect<Bytes, Problem> => {
  const zlib = globalThis.process?.getBuiltinModule?.("node:zlib")
  if (zlib === undefined) return decompress(bytes, "gzip", "gzip", limits)
  const chunks = Stream.suspend(() =>
    Stream.fromAsyncIterable<Uint8Array, Problem>(zlib.createGunzip().end(bytes), broken("gzip"))
  )
  return collect(chunks, limits)
}

const undo = (coding: string, bytes: Bytes, response: HttpClientResponse, limits: Limits) => {
  if (coding === "gzip" || coding === "x-gzip") return isGzip(bytes) ? gunzip(bytes, limits) : Effect.succeed(bytes)
  if (coding === "deflate") return decompress(bytes, coding, isZlib(bytes) ? "deflate" : "deflate-raw", limits)
  if (coding === "br") return decompress(bytes, coding, "brotli", limits)
  // Newer versions of `fetch` have undone it.
  if (coding === "zstd") return isZstd(bytes) ? decompress(bytes, coding, "zstd", limits) : Effect.succeed(bytes)
  // Servers put all sorts here that is no coding, such as "UTF-8".
  const harmless = (): boolean =>
    /^(identity|none|binary|utf-?8|aws-chunked)$/.test(coding) ||
    decodeText(bytes, charset(response.headers))._tag === "Success"
  return !REGISTERED.has(coding) && harmless() ? Effect.succeed(bytes) : unsupported(coding)
}

/** Many servers call everything text/html, so the type alone does not make a body a page. */
export const isUnwantedPage = ({ accept, response: { headers } }: Answer, bytes: Uint8Array): boolean => {
  if (accept?.includes("html")) return false
  const page = mediaType(headers)?.includes("html") ? /^\s*</ : /^\s*<(!doctype html|html[\s>])/i
  return page.test(new TextDecoder().decode(bytes.subarray(0, 1024)))
}

const isDecodedByFetch = (response: HttpClientResponse): boolean => {
  const codings = listOf(response.headers["content-encoding"])
  return isFetched(response) && codings.length > 0 && codings.every((coding) => FETCH_DECODES.has(coding))
}

/**
 * Whether a cut would go unseen. `fetch` takes a compressed stream that ends early for whole, so it sees a cut only if
 * the response states its length or comes in chunks. On a connection that is to close, Node 20 trusts only a length.
 */
export const hidesCut = (response: HttpClientResponse, strictly: boolean): boolean => {
  const { headers } = response
  if (inBrowser() || "content-length" in headers) return false
  if (!isDecodedByFetch(response) && !(isFetched(response) && headers["content-encoding"] === "zstd")) return false
  return !("transfer-encoding" in headers) || (strictly && listOf(headers["connection"]).includes("close"))
}

/** The body, decompressed, and never more of it than the limit. */
export const readBody = Effect.fnUntraced(function* (response: HttpClientResponse, limits: Limits) {
  const { headers, status } = response
  if (Number(headers["content-length"]) > limits.maxSize) return yield* Effect.fail(tooLarge(limits))
  let bytes = yield* collect(chunksOf(response), limits)
  if (inBrowser() || isDecodedByFetch(response) || status === 204 || headers["content-length"] === "0") return bytes
  for (const coding of listOf(headers["content-encoding"]).slice(-5).toReversed()) {
    bytes = yield* undo(coding, bytes, response, limits)
  }
  return bytes
})
