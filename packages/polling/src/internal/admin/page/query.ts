// What the query says: which view this is, and which command has led to it. Every link is a query alone, so the page
// need not know under which path a proxy serves it.
import * as Effect from "effect/Effect"
import { isTime } from "../../options/require.ts"
import type { Filter } from "../../telemetry/registry.ts"
import { shortenForLink, resolveKey, resolveName } from "../longKeys.ts"
import {
  EXPECTED_NAME,
  FLAGS,
  type Key,
  encodeParameter,
  readFilter,
  tryReading,
  readEncodedKey,
  readText,
  decodeParameter
} from "../fields.ts"
import { type CommandRequest, readCommandRequest, type Verb, VERBS } from "../commandRequest.ts"
import { invalid } from "../refusal.ts"
import { MAX_LABEL } from "./markup.ts"

/** The parameters of the URL. Its filter applies to the keys of `name`. */
export interface PageQuery extends Filter {
  readonly name?: string | undefined
  readonly key?: Key | undefined
  /** How many tasks or keys come before this page. */
  readonly skip?: number | undefined
  /** The command for all keys that the page is to ask about. */
  readonly ask?: Verb | undefined
}

/** What every part of a page may need. `token` goes into each form, as `crossSite.ts` explains. */
export interface PageContext {
  readonly query: PageQuery
  readonly now: number
  readonly maySteer: boolean
  readonly token: string | undefined
}

/** A plain string goes into the link as it is. Any other name or key is encoded, under `name64` or `key64`. */
const keyParameter = (field: string, whole: Key | undefined): Array<Array<string>> => {
  if (whole === undefined) return []
  const value = shortenForLink(whole)
  return typeof value === "string" && !/\p{Cs}/u.test(value)
    ? [[field, value]]
    : [[`${field}64`, encodeParameter(value)]]
}

export const linkTo = (query: PageQuery, more: Array<Array<string>> = []): string =>
  `?${new URLSearchParams([
    ...keyParameter("name", query.name),
    ...keyParameter("key", query.key),
    ...FLAGS.flatMap((flag) => (query[flag] ? [[flag, "true"]] : [])),
    ...(query.search ? [["search", query.search]] : []),
    ...(query.skip ? [["skip", String(query.skip)]] : []),
    ...more
  ])}`

const readQuery = (params: URLSearchParams) => {
  const [name, key] = ["name", "key"].map(
    (field) => readText(params, field) ?? readEncodedKey(params, `${field}64`, "it as the page's links do")
  )
  if (typeof name === "number" || (name === undefined && key !== undefined)) throw invalid("name", name, EXPECTED_NAME)
  const skip = readText(params, "skip") ?? "0"
  if (!/^\d{1,9}$/.test(skip)) throw invalid("skip", skip, "a whole number from 0")
  const asked = readText(params, "ask")
  const ask = VERBS.find((verb) => verb === asked)
  if (ask !== asked) throw invalid("ask", asked, "it as the page's buttons do")
  return { name, key, ...readFilter(params), skip: Number(skip), ask }
}

export const readPageQuery = Effect.fnUntraced(function* (params: URLSearchParams) {
  const given = yield* tryReading(() => readQuery(params))
  const name = yield* resolveName(given.name)
  const query: PageQuery = { ...given, name, key: name === undefined ? undefined : yield* resolveKey(name, given.key) }
  return query
})

export const encodeCommandRequest = ({ verb, ...body }: CommandRequest): string => `${verb}.${encodeParameter(body)}`

export const decodeCommandRequest = (field: string, text: string | undefined): CommandRequest => {
  const [given, body = ""] = text?.split(".") ?? []
  const verb = VERBS.find((known) => known === given)
  if (verb === undefined) throw invalid(field, text, "it as the page's buttons do")
  return readCommandRequest(verb, decodeParameter(body))
}

/** A command that has been given. `added` is false if it asked for a rerun that was already waiting. */
export interface SentCommand extends CommandRequest {
  readonly added: boolean
}

/** The notice shows no more than this, so the link need not carry more. */
const cutToLabel = (text: string): string => text.slice(0, MAX_LABEL + 1)

/** Where a form leads once its command is given, so that loading that page again does not repeat it. */
export const linkAfter = (query: PageQuery, { added, key, name, ...order }: SentCommand, now: number): string =>
  linkTo(query, [
    [
      "done",
      encodeCommandRequest({ ...order, name: cutToLabel(name), key: typeof key === "string" ? cutToLabel(key) : key })
    ],
    ["at", String(now)],
    ...(added ? [] : [["added", "false"]])
  ])

const NOTICE_LASTS = 60_000

/** The command that has just been given. An old link, as from a bookmark, gives nothing. */
export const readSentCommand = (params: URLSearchParams, now: number): SentCommand | undefined => {
  const at = Number(readText(params, "at"))
  if (!isTime(at) || Math.abs(now - at) >= NOTICE_LASTS) return undefined
  return { ...decodeCommandRequest("done", readText(params, "done")), added: !params.has("added") }
}
