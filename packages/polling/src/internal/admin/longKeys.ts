// Names and keys that are too long for a link. Servers and proxies refuse an address of a few kilobytes, so a link has
// only the beginning and a digest, from which the whole is found again.
import * as Effect from "effect/Effect"
import { digestOf } from "../options/digest.ts"
import * as addresses from "../telemetry/addresses.ts"
import { withDatabaseTimeout } from "./databaseTimeout.ts"

type Key = string | number

export type Shortened = readonly [start: string, digest: string]

const MAX_BYTES = 400
const START = 40
const PAGE = 1000

export const isShortened = (value: unknown): value is Shortened =>
  Array.isArray(value) && value.length === 2 && value.every((part) => typeof part === "string")

export const shortenForLink = (value: Key): Key | Shortened =>
  typeof value === "string" && new TextEncoder().encode(value.slice(0, MAX_BYTES + 1)).length > MAX_BYTES
    ? [value.slice(0, START).replace(/[\ud800-\udbff]$/, ""), digestOf(value)]
    : value

const pick = ([start, digest]: Shortened, all: ReadonlyArray<Key | undefined>): string | undefined =>
  all.find((each): each is string => typeof each === "string" && each.startsWith(start) && digestOf(each) === digest)

/** If the name or key has gone, this and `resolveKey` give its beginning. That sorts just before it, so paging goes on. */
export const resolveName = Effect.fnUntraced(function* <A extends Key | undefined>(given: A | Shortened) {
  if (!isShortened(given)) return given
  const { tasks } = yield* addresses.namesReadWith(withDatabaseTimeout)
  const names = tasks.map(({ name }) => name)
  return pick(given, names) ?? given[0]
})

export const resolveKey = Effect.fnUntraced(function* (name: string, given: Key | Shortened | undefined) {
  if (!isShortened(given)) return given
  for (let after: Key | undefined; ;) {
    const page = yield* withDatabaseTimeout(addresses.keys(name, { search: given[0], after, limit: PAGE }))
    const keys: Array<Key | undefined> = page.map(({ key }) => key)
    const found = pick(given, keys)
    if (found !== undefined || keys.length < PAGE) return found ?? given[0]
    after = keys.at(-1)
  }
})
