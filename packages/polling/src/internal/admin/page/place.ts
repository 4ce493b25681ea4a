// What the query says: which view this is, and which command has led to it. Every link is a query alone, so the page
// need not know under which path a proxy serves it.
import { isTime } from "../../options/require.ts"
import { A_NAME, type Key, pack, readAfter, readFlag, readPackedKey, readText, unpack } from "../fields.ts"
import { type Order, readOrder, VERBS } from "../order.ts"
import { invalid } from "../refusal.ts"

export interface Place {
  readonly name?: string | undefined
  readonly key?: Key | undefined
  /** Of a name's keys, only the unhealthy. */
  readonly unhealthy?: boolean | undefined
  /** The last key of the page before. */
  readonly after?: Key | undefined
  /** In the list of tasks, how many come before this page. */
  readonly skip?: number | undefined
}

/** What every part of a page may need. */
export interface View {
  readonly place: Place
  readonly now: number
  readonly steers: boolean
  readonly token: string | undefined
}

/** Readable where it can be. */
const exactly = (field: string, value: Key | undefined): Array<Array<string>> => {
  if (value === undefined) return []
  return typeof value === "string" && !/\p{Cs}/u.test(value) ? [[field, value]] : [[`${field}64`, pack(value)]]
}

export const linkTo = ({ after, key, name, skip, unhealthy }: Place, more: Array<Array<string>> = []): string =>
  `?${new URLSearchParams([
    ...exactly("name", name),
    ...exactly("key", key),
    ...(unhealthy ? [["unhealthy", "true"]] : []),
    ...(after === undefined ? [] : [["after", pack(after)]]),
    ...(skip ? [["skip", String(skip)]] : []),
    ...more
  ])}`

export const readPlace = (params: URLSearchParams): Place => {
  const [name, key] = ["name", "key"].map(
    (field) => readText(params, field) ?? readPackedKey(params, `${field}64`, "it as the page's links do")
  )
  if (typeof name === "number" || (name === undefined && key !== undefined)) throw invalid("name", name, A_NAME)
  const skip = readText(params, "skip") ?? "0"
  if (!/^\d{1,9}$/.test(skip)) throw invalid("skip", skip, "a whole number from 0")
  return { name, key, unhealthy: readFlag(params, "unhealthy"), after: readAfter(params), skip: Number(skip) }
}

export const packOrder = ({ verb, ...body }: Order): string => `${verb}.${pack(body)}`

export const unpackOrder = (field: string, text: string | undefined): Order => {
  const [given, body = ""] = text?.split(".") ?? []
  const verb = VERBS.find((known) => known === given)
  if (verb === undefined) throw invalid(field, text, "it as the page's buttons do")
  return readOrder(verb, unpack(body))
}

/** Where a form leads once its command is given, so that loading that page again does not repeat it. */
export const linkAfter = (place: Place, order: Order, now: number): string =>
  linkTo(place, [
    ["done", packOrder(order)],
    ["at", String(now)]
  ])

const NEWS_FOR = 60_000

/** The command that has just been given. An old link, as from a bookmark, tells of none. */
export const readDone = (params: URLSearchParams, now: number): Order | undefined => {
  const at = Number(readText(params, "at"))
  return isTime(at) && Math.abs(now - at) < NEWS_FOR ? unpackOrder("done", readText(params, "done")) : undefined
}
