// From bytes to text. What cannot be decoded with certainty is refused, never guessed at.
import * as Result from "effect/Result"
import { show } from "../options/show.ts"
import { lineAt, type Problem } from "./problem.ts"

const FIX = "Save it as UTF-8."

const refuse = (description: string, line?: number): Result.Result<never, Problem> =>
  Result.fail({ reason: "Encoding", description, line })

const byMark = (bytes: Uint8Array): string | undefined => {
  if (bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf) return "utf-8"
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return "utf-16le"
  return bytes[0] === 0xfe && bytes[1] === 0xff ? "utf-16be" : undefined
}

/** UTF-16 without a mark shows in its ASCII characters, half of whose bytes are zero, always on the same side. */
const byZeros = (bytes: Uint8Array): string | undefined => {
  const length = Math.min(bytes.length, 1024)
  let lean = 0
  for (let index = 0; index < length; index++) if (bytes[index] === 0) lean += index % 2 === 0 ? -1 : 1
  if (Math.abs(lean) * 8 <= length) return undefined
  return lean > 0 ? "utf-16le" : "utf-16be"
}

const decoderFor = (label: string): TextDecoder | undefined => {
  try {
    return new TextDecoder(label, { fatal: true })
  } catch {
    return undefined
  }
}

const decodeAll = (decoder: TextDecoder, bytes: Uint8Array): string =>
  // In one step, some versions of Node 20 and 22 read windows-1252 as Latin-1, which has no "€" and no curly quotes.
  decoder.encoding === "windows-1252" ? decoder.decode(bytes, { stream: true }) : decoder.decode(bytes)

const undecodable = (bytes: Uint8Array, encoding: string): Result.Result<never, Problem> => {
  const text = new TextDecoder(encoding).decode(bytes)
  const index = text.indexOf("\uFFFD")
  const line = lineAt(text, index)
  const cut = index === text.length - 1 ? ", or it was cut short" : ""
  return refuse(`its encoding is not ${encoding.toUpperCase()}${cut} (line ${line}). ${FIX}`, line)
}

const countOf = (text: string, counts: (code: number) => boolean): number => {
  let count = 0
  for (let index = 0; index < text.length; index++) if (counts(text.charCodeAt(index))) count++
  return count
}

const reads = (encoding: string, bytes: Uint8Array): boolean =>
  Result.isSuccess(Result.try(() => new TextDecoder(encoding, { fatal: true }).decode(bytes)))

const EAST_ASIAN = /^(gb|big5|euc|shift)/
/** So many characters of such an encoding are not UTF-8 by chance. */
const BEYOND_CHANCE = 8

/** Servers add a default label to whatever they send. Text in a legacy encoding is hardly ever UTF-8 as well. */
const isMislabelledUtf8 = (bytes: Uint8Array, encoding: string): boolean => {
  if (encoding.startsWith("utf-")) return false
  const text = new TextDecoder().decode(bytes)
  const characters = countOf(text, (code) => code > 0x7f && code !== 0xfffd)
  if (characters === 0) return false
  // UTF-8 that is cut or damaged is still no Latin-1, which would take any bytes.
  if (!reads("utf-8", bytes))
    return encoding === "windows-1252" && characters > countOf(text, (code) => code === 0xfffd)
  return !EAST_ASIAN.test(encoding) || characters >= BEYOND_CHANCE || !reads(encoding, bytes)
}

const SLICE = 65_536

/** In slices, since a replacement holds every match in memory until it has found the last. */
const withLineFeeds = (text: string): string => {
  if (!text.includes("\r")) return text
  const slices: Array<string> = []
  for (let start = 0, end = SLICE; start < text.length; start = end, end += SLICE) {
    if (text[end] === "\n") end++
    slices.push(text.slice(start, end).split("\r\n").join("\n").split("\r").join("\n"))
  }
  return slices.join("")
}

/** The text, with "\n" for every line break. A byte-order mark wins over the `declared` charset, as in a browser. */
export const decodeText = (bytes: Uint8Array, declared: string | undefined): Result.Result<string, Problem> => {
  // The label "utf-16" says nothing of the byte order.
  const exact = declared?.toLowerCase() === "utf-16" ? undefined : declared
  const named = decoderFor(byMark(bytes) ?? exact ?? byZeros(bytes) ?? declared ?? "utf-8")
  if (named === undefined) return refuse(`its declared encoding, ${show(declared)}, is not supported. ${FIX}`)
  const decoder = isMislabelledUtf8(bytes, named.encoding) ? new TextDecoder("utf-8", { fatal: true }) : named
  let text: string
  try {
    text = decodeAll(decoder, bytes)
  } catch {
    return undecodable(bytes, decoder.encoding)
  }
  if (text.includes("\0")) return refuse(`it holds zero bytes: it is binary, or its encoding is not supported. ${FIX}`)
  // A tool that adds a mark to a file that has one leaves a second.
  return Result.succeed(withLineFeeds(text.startsWith("\uFEFF") ? text.slice(1) : text))
}
