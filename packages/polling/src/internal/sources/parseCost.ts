// How much memory a parser will take for a text. A few bytes can stand for hundreds, so size alone does not bound it.
import * as ByteSize from "effect/ByteSize"
import type { Limits } from "./limits.ts"
import { before, findMark } from "./marks.ts"
import type { Problem } from "./problem.ts"

export type Parser = "json" | "json5" | "yaml" | "toml"

/** The bytes of V8's heap that each parser takes for a mark, with a margin: the last good value is still held. */
const COSTS: Record<Parser, Readonly<Record<string, number>>> = {
  json: { "[": 72, "{": 72, ":": 48, ",": 16 },
  // It splits the text into lines to say where a fault is.
  json5: { "[": 224, "{": 72, ":": 48, ",": 16, "\n": 24 },
  yaml: { "[": 224, "{": 72, ":": 48, ",": 16, "\n": 128, "'": 20 },
  toml: { "[": 272, "{": 272, "=": 48, ",": 16 }
}
/** A list of YAML or a table of TOML that has no brackets. */
const IMPLIED = 240
/** A string that is built piece by piece keeps each piece, once it is longer than `FLAT`. */
const PIECE = 40
const FLAT = 12
/** A piece beyond Latin-1 is a new string too, where V8 shares the others. */
const WIDE = 24
/** An object keeps keys from 0 to 1023 in an array, with room for every lower one. */
const SLOT = 16
/** A merge key of YAML may copy every key so far, but the parser copies only so many in one document. */
const [MERGED_KEY, MOST_MERGED] = [64, 100_000]
const SMALL_KEY = /(?:^|[\s,{.[])["']?(\d{1,4})["']?\s*$/

/** Whether parsing would take more than `limit` bytes, by an estimate that builds nothing. */
const isHeavier = (text: string, parser: Parser, limit: number): boolean => {
  const costs = COSTS[parser]
  /** The last small key at each depth, or in YAML each column. A higher one there is taken to be of the same object. */
  const lastKeys: Array<number> = []
  let [total, depth, lineStart, dots] = [0, 0, 0, 0]

  const keyCost = (at: number): number => {
    const digits = SMALL_KEY.exec(text.slice(Math.max(0, at - 8), at))?.[1]
    const key = Number(digits)
    if (digits === undefined || key > 1023) return 0
    const place = Math.min(255, parser === "yaml" ? at - lineStart - digits.length : depth)
    const last = lastKeys[place] ?? 0
    lastKeys[place] = key
    // `JSON.parse` knows all of an object's keys, and makes no array for a few high ones.
    return Math.min(SLOT * (key > last ? key - last : key), parser === "json" ? 272 : Infinity)
  }

  let [keys, merged] = [0, 0]
  const mergeCost = (mark: string, at: number): number => {
    if (at === lineStart && (text.startsWith("---", at) || text.startsWith("...", at))) keys = merged = 0
    if (mark !== ":") return 0
    const copies = before(text, at) === "<" ? Math.min(keys, MOST_MERGED - merged) : 0
    keys++
    merged += copies
    return MERGED_KEY * copies
  }

  const stringCost = (quote: string, at: number, end: number): number => {
    if (parser === "json" || end - at <= FLAT) return 0
    if (parser === "json5") {
      let escapes = 0
      for (let index = at; index < end; index++) if (text[index] === "\\") escapes++
      return 2 * PIECE * escapes
    }
    if (quote !== '"') return 0
    let wide = 0
    for (let index = at + FLAT; index < end; index++) if (text.charCodeAt(index) > 0xff) wide++
    return PIECE * (end - at - FLAT) + WIDE * wide
  }

  const add = (mark: string, at: number, end: number): boolean => {
    // The two brackets of `[[name]]` make one table.
    if (!(parser === "toml" && mark === "[" && at === lineStart && text[at + 1] === "[")) total += costs[mark] ?? 0
    if (mark === '"' || mark === "'") total += stringCost(mark, at, end)
    if (mark === (parser === "toml" ? "=" : ":")) total += keyCost(at)
    if (parser === "yaml") {
      total += mergeCost(mark, at)
      if (mark === "-" && /\s/.test(text.charAt(at + 1))) total += ":-".includes(before(text, at)) ? IMPLIED : 16
    } else if (mark === "[" || mark === "{") lastKeys[Math.min(255, ++depth)] = 0
    else if (mark === "]" || mark === "}") depth = Math.max(0, depth - 1)
    if (parser === "toml") {
      // Dots make tables in a key or a header, and none in a number.
      if (mark === "=" || (mark === "]" && depth === 0 && text[lineStart] === "[")) total += IMPLIED * dots
      if (mark === ".") dots++
      else if ("=],\n".includes(mark)) dots = 0
    }
    if (mark === "\n") lineStart = at + 1
    return total > limit
  }
  return findMark(text, parser === "json5" ? "json" : parser, add) !== -1
}

/** The problem of a text that is too dear to parse, if it is. */
export const tooHeavy = (text: string, parser: Parser, { maxSize }: Limits): Problem | undefined => {
  const limit = 16 * Math.max(16 * 2 ** 20, maxSize)
  // Even at its dearest, a short text comes nowhere near.
  if (text.length < 65_536 || !isHeavier(text, parser, limit)) return undefined
  const shown = ByteSize.format(ByteSize.bytes(BigInt(limit)))
  const description =
    `it has so many lines, lists, objects or long strings that parsing it would pass the limit of ${shown} of memory. ` +
    "If that is meant, raise maxSize above 16 MiB: the limit is 16 times that."
  return { reason: "TooLarge", description }
}
