// The JSON API.
import * as Effect from "effect/Effect"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as Response from "effect/http/HttpServerResponse"
import * as addresses from "../telemetry/addresses.ts"
import { compareKeys, type KeyQuery } from "../telemetry/registry.ts"
import { filterNames } from "../telemetry/displayState.ts"
import { shortenForLink, resolveKey, resolveName } from "./longKeys.ts"
import { refuseCrossSite } from "./crossSite.ts"
import {
  EXPECTED_NAME,
  bodyOf,
  encodeParameter,
  parse,
  queryOf,
  readFilter,
  tryReading,
  readEncodedKey,
  readText
} from "./fields.ts"
import { sendCommand, readFields, readCommandRequest, type Verb } from "./commandRequest.ts"
import { withDatabaseTimeout } from "./databaseTimeout.ts"
import { invalid, Refusal } from "./refusal.ts"

export type Reply = Effect.Effect<Response.HttpServerResponse, Refusal | addresses.AddressError>

const PAGE = 200

export const refusalAsJson = ({ field, message, status }: Refusal): Response.HttpServerResponse =>
  Response.jsonUnsafe({ error: message, field }, { status })

/** It fails if the database cannot be read, since a program would mistake a partial list for the whole. */
const names = Effect.fnUntraced(function* ({ after, limit, ...filter }: KeyQuery) {
  const { failed, tasks } = yield* addresses.namesReadWith(withDatabaseTimeout)
  if (failed !== undefined) return yield* failed
  const rest = filterNames(tasks, filter).filter(({ name }) => after === undefined || compareKeys(name, after) > 0)
  return { tasks: rest.slice(0, limit), last: rest.length > limit ? rest[limit - 1]?.name : undefined }
})

/** It fetches no row to see whether there are more, so the last page may be empty. */
const keys = (name: string, query: KeyQuery) =>
  Effect.map(withDatabaseTimeout(addresses.keys(name, query)), (tasks) => ({
    tasks,
    last: tasks[query.limit - 1]?.key
  }))

export const getTasks = Effect.fnUntraced(function* (request: HttpServerRequest) {
  const params = queryOf(request)
  const { after, filter, name } = yield* tryReading(() => ({
    name: readText(params, "name"),
    filter: readFilter(params),
    after: readEncodedKey(params, "after", "the next of the page before")
  }))
  const query = {
    ...filter,
    after: yield* name === undefined ? resolveName(after) : resolveKey(name, after),
    limit: PAGE
  }
  const { last, tasks } = yield* name === undefined ? names(query) : keys(name, query)
  return Response.jsonUnsafe({ tasks, next: last === undefined ? undefined : encodeParameter(shortenForLink(last)) })
})

export const getTask = Effect.fnUntraced(function* (request: HttpServerRequest) {
  const params = queryOf(request)
  const [name, key] = yield* tryReading(() => [readText(params, "name"), readText(params, "key")])
  if (name === undefined) return yield* invalid("name", name, EXPECTED_NAME)
  return Response.jsonUnsafe(yield* withDatabaseTimeout(addresses.inspect(name, key)))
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
  yield* sendCommand(yield* tryReading(() => readCommandRequest(verb, body)))
  return Response.empty()
})

export const postForget = Effect.fnUntraced(function* (request: HttpServerRequest) {
  const body = yield* jsonOf(request)
  const { key, name } = yield* tryReading(() => readFields("forget", body))
  yield* Effect.catchTag(withDatabaseTimeout(addresses.forget(name, key)), "InvalidOption", ({ message }) =>
    Effect.fail(new Refusal({ status: 409, message }))
  )
  return Response.empty()
})
