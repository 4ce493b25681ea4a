// The JSON API.
import * as Effect from "effect/Effect"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as Response from "effect/http/HttpServerResponse"
import * as addresses from "../telemetry/addresses.ts"
import { compareKeys, type KeyQuery } from "../telemetry/registry.ts"
import { filterNames } from "../telemetry/standing.ts"
import { abridge, wholeKey, wholeName } from "./abridged.ts"
import { refuseCrossSite } from "./crossSite.ts"
import { A_NAME, bodyOf, pack, parse, queryOf, readFilter, reading, readPackedKey, readText } from "./fields.ts"
import { carryOut, readFields, readOrder, type Verb } from "./order.ts"
import { patiently } from "./patience.ts"
import { invalid, Refusal } from "./refusal.ts"

export type Answer = Effect.Effect<Response.HttpServerResponse, Refusal | addresses.AddressError>

const PAGE = 200

export const refusalAsJson = ({ field, message, status }: Refusal): Response.HttpServerResponse =>
  Response.jsonUnsafe({ error: message, field }, { status })

/** A program would take a part of the list for the whole, so it gets all or nothing. */
const names = Effect.fnUntraced(function* ({ after, limit, ...filter }: KeyQuery) {
  const { failed, tasks } = yield* addresses.namesWithin(patiently)
  if (failed !== undefined) return yield* failed
  const rest = filterNames(tasks, filter).filter(({ name }) => after === undefined || compareKeys(name, after) > 0)
  return { tasks: rest.slice(0, limit), last: rest.length > limit ? rest[limit - 1]?.name : undefined }
})

/** It fetches no row to see whether there are more, so the last page may be empty. */
const keys = (name: string, query: KeyQuery) =>
  Effect.map(patiently(addresses.keys(name, query)), (tasks) => ({ tasks, last: tasks[query.limit - 1]?.key }))

export const getTasks = Effect.fnUntraced(function* (request: HttpServerRequest) {
  const params = queryOf(request)
  const { after, filter, name } = yield* reading(() => ({
    name: readText(params, "name"),
    filter: readFilter(params),
    after: readPackedKey(params, "after", "the next of the page before")
  }))
  const query = { ...filter, after: yield* name === undefined ? wholeName(after) : wholeKey(name, after), limit: PAGE }
  const { last, tasks } = yield* name === undefined ? names(query) : keys(name, query)
  return Response.jsonUnsafe({ tasks, next: last === undefined ? undefined : pack(abridge(last)) })
})

export const getTask = Effect.fnUntraced(function* (request: HttpServerRequest) {
  const params = queryOf(request)
  const [name, key] = yield* reading(() => [readText(params, "name"), readText(params, "key")])
  if (name === undefined) return yield* invalid("name", name, A_NAME)
  return Response.jsonUnsafe(yield* patiently(addresses.inspect(name, key)))
})

const jsonOf = Effect.fnUntraced(function* (request: HttpServerRequest) {
  yield* refuseCrossSite(request)
  const text = yield* bodyOf(request)
  // No form can send this type, which holds off a browser that is too old to say where it comes from.
  const type = request.headers["content-type"]
  if (!/^application\/json\s*(;|$)/i.test(type ?? "")) return yield* invalid("content-type", type, "application/json")
  return parse(text) ?? text
})

export const postCommand = Effect.fnUntraced(function* (verb: Verb, request: HttpServerRequest) {
  const body = yield* jsonOf(request)
  yield* carryOut(yield* reading(() => readOrder(verb, body)))
  return Response.empty()
})

export const postForget = Effect.fnUntraced(function* (request: HttpServerRequest) {
  const body = yield* jsonOf(request)
  const { key, name } = yield* reading(() => readFields("forget", body))
  yield* Effect.catchTag(patiently(addresses.forget(name, key)), "InvalidOption", ({ message }) =>
    Effect.fail(new Refusal({ status: 409, message }))
  )
  return Response.empty()
})
