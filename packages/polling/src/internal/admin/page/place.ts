// What the query says: which view this is, and which command has led to it. Every link is a query alone, so the page
// need not know under which path a proxy serves it.
import * as Effect from "effect/Effect"
import { isTime } from "../../options/require.ts"
import type { Filter } from "../../telemetry/registry.ts"
import { abridge, wholeKey, wholeName } from "../abridged.ts"
import { A_NAME, FLAGS, type Key, pack, readFilter, reading, readPackedKey, readText, unpack } from "../fields.ts"
import { type Order, readOrder, type Verb, VERBS } from "../order.ts"
import { invalid } from "../refusal.ts"
import { MAX_LABEL } from "./markup.ts"

/** The filter is for a name's keys. */
export interface Place extends Filter {
  readonly name?: string | undefined
  readonly key?: Key | undefined
  /** How many tasks or keys come before this page. */
  readonly skip?: number | undefined
  /** The command for all keys that the page is to ask about. */
  readonly ask?: Verb | undefined
}

/** What every part of a page may need. */
export interface View {
  readonly place: Place
  readonly now: number
  readonly steers: boolean
  readonly token: string | undefined
}

/** Readable where it can be. */
const exactly = (field: string, whole: Key | undefined): Array<Array<string>> => {
  if (whole === undefined) return []
  const value = abridge(whole)
  return typeof value === "string" && !/\p{Cs}/u.test(value) ? [[field, value]] : [[`${field}64`, pack(value)]]
}

export const linkTo = (place: Place, more: Array<Array<string>> = []): string =>
  `?${new URLSearchParams([
    ...exactly("name", place.name),
    ...exactly("key", place.key),
    ...FLAGS.flatMap((flag) => (place[flag] ? [[flag, "true"]] : [])),
    ...(place.search ? [["search", place.search]] : []),
    ...(place.skip ? [["skip", String(place.skip)]] : []),
    ...more
  ])}`

const readQuery = (params: URLSearchParams) => {
  const [name, key] = ["name", "key"].map(
    (field) => readText(params, field) ?? readPackedKey(params, `${field}64`, "it as the page's links do")
  )
  if (typeof name === "number" || (name === undefined && key !== undefined)) throw invalid("name", name, A_NAME)
  const skip = readText(params, "skip") ?? "0"
  if (!/^\d{1,9}$/.test(skip)) throw invalid("skip", skip, "a whole number from 0")
  const asked = readText(params, "ask")
  const ask = VERBS.find((verb) => verb === asked)
  if (ask !== asked) throw invalid("ask", asked, "it as the page's buttons do")
  return { name, key, ...readFilter(params), skip: Number(skip), ask }
}

export const readPlace = Effect.fnUntraced(function* (params: URLSearchParams) {
  const query = yield* reading(() => readQuery(params))
  const name = yield* wholeName(query.name)
  const place: Place = { ...query, name, key: name === undefined ? undefined : yield* wholeKey(name, query.key) }
  return place
})

export const packOrder = ({ verb, ...body }: Order): string => `${verb}.${pack(body)}`

export const unpackOrder = (field: string, text: string | undefined): Order => {
  const [given, body = ""] = text?.split(".") ?? []
  const verb = VERBS.find((known) => known === given)
  if (verb === undefined) throw invalid(field, text, "it as the page's buttons do")
  return readOrder(verb, unpack(body))
}

/** A command that has been given. It has `added` nothing if it was for a rerun that had been asked for already. */
export interface Done extends Order {
  readonly added: boolean
}

/** No more of it is shown. */
const shown = (text: string): string => text.slice(0, MAX_LABEL + 1)

/** Where a form leads once its command is given, so that loading that page again does not repeat it. */
export const linkAfter = (place: Place, { added, key, name, ...order }: Done, now: number): string =>
  linkTo(place, [
    ["done", packOrder({ ...order, name: shown(name), key: typeof key === "string" ? shown(key) : key })],
    ["at", String(now)],
    ...(added ? [] : [["added", "false"]])
  ])

const NEWS_FOR = 60_000

/** The command that has just been given. An old link, as from a bookmark, tells of none. */
export const readDone = (params: URLSearchParams, now: number): Done | undefined => {
  const at = Number(readText(params, "at"))
  if (!isTime(at) || Math.abs(now - at) >= NEWS_FOR) return undefined
  return { ...unpackOrder("done", readText(params, "done")), added: !params.has("added") }
}
